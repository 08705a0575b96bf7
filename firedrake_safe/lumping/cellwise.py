"""Matrices as dense blocks, cell by cell.

Firedrake finds the pattern of a matrix by hashing every entry, and stores the zeros of a lumped one. For
the blocks of a lumped system that takes longer than the solve.
"""

import numpy as np
import ufl
from firedrake import DirichletBC, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe._backend.internals import add_element_matrices
from firedrake_safe._backend.kernels import NodeTable, run_code


def is_cellwise(operator: PETSc.Mat) -> bool:
    """Say whether an operator is matrix-free, from integrals over the cells of one mesh, and on Qtilde."""
    if operator.getType() != "python":
        return False
    context = operator.getPythonContext()
    form = context.a
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        return False
    spaces = [argument.function_space() for argument in form.arguments()]
    return (
        {integral.integral_type() for integral in form.integrals()} == {"cell"}
        and len(ufl.domain.extract_domains(form)) == 1
        and all(isinstance(bc, DirichletBC) for bc in (*context.bcs, *context.bcs_col))
        and all(V.block_size == 1 and not V.boundary_set for V in spaces)
        and spaces[1].ufl_element().family() in ("QtildeE", "QtildeF")
    )


def element_matrices(operator: PETSc.Mat) -> np.ndarray:
    """Return the matrix of a cellwise operator in each cell of this rank, without essential conditions."""
    context = operator.getPythonContext()
    rows, columns = (argument.function_space().cell_node_map().arity for argument in context.a.arguments())
    cells = FunctionSpace(context.a.ufl_domain(), "DG", 0)
    result = NodeTable(cells, rows * columns)
    add_element_matrices(context.a, context.fc_params, result)
    return result.dat.data_ro.reshape(-1, rows, columns)


def tabulate(V: WithGeometry, points: np.ndarray) -> np.ndarray:
    """Return the reference basis of a scalar space, by function and point."""
    return V.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]


def allocate(lengths: PETSc.Vec, trial: WithGeometry) -> PETSc.Mat:
    """Return an AIJ matrix with room for so many entries in each row."""
    counts, domain = lengths.array_r.real.astype(PETSc.IntType), trial.dof_dset.layout_vec
    room = np.minimum(counts, domain.local_size), np.minimum(counts, domain.size - domain.local_size)
    matrix = PETSc.Mat().createAIJ((lengths.getSizes(), domain.getSizes()), nnz=room, comm=trial.comm)
    # PETSc sets this itself only on the ranks that have rows, and then the others wait for ever.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def sum_of_blocks(
    blocks: np.ndarray, test: WithGeometry, rows: np.ndarray, trial: WithGeometry, columns: np.ndarray
) -> PETSc.Mat:
    """Return the sum of dense blocks, each in the rows and columns that have these global numbers."""
    lengths = test.dof_dset.layout_vec.duplicate()
    lengths.setValues(rows, np.full(rows.size, columns.shape[1]), addv=True)
    lengths.assemble()
    matrix = allocate(lengths, trial)
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    if len(blocks):
        matrix.setValuesRCV(rows, columns, blocks, addv=True)
    matrix.assemble()
    return matrix


def unknowns_by_cell(V: WithGeometry) -> np.ndarray:
    """Return the global numbers of the unknowns in each cell of this rank, in the element's order."""
    size, cells = V.cell_node_map().arity, FunctionSpace(V.mesh(), "DG", 0)
    numbers, result = NodeTable(V, 1, PETSc.IntType), NodeTable(cells, size, PETSc.IntType)
    numbers.dat.data_wo[:] = np.arange(*V.dof_dset.layout_vec.getOwnershipRange())
    code = f"""
        void copy(PetscInt *to, const PetscInt *from) {{
            for (int i = 0; i < {size}; i++) to[i] = from[i];
        }}"""
    run_code(code, "copy", result, numbers)
    return result.dat.data_ro.reshape(-1, size)
