"""Arrays and matrices cell by cell.

Firedrake finds the pattern of a matrix by hashing every entry, and stores the zeros of a lumped one. For
the blocks of a lumped system that takes longer than the solve.
"""

import numpy as np
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe._backend.kernels import NodeTable, run_code


def tabulate(V: WithGeometry, points: np.ndarray) -> np.ndarray:
    """Return the reference basis of a scalar space, by function and point."""
    return V.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]


def allocate(lengths: PETSc.Vec) -> PETSc.Mat:
    """Return a square AIJ matrix with room for so many entries in each row."""
    counts = lengths.array_r.real.astype(PETSc.IntType)
    room = np.minimum(counts, lengths.local_size), np.minimum(counts, lengths.size - lengths.local_size)
    matrix = PETSc.Mat().createAIJ((lengths.getSizes(),) * 2, nnz=room, comm=lengths.comm)
    # PETSc sets this itself only on the ranks that have rows, and then the others wait for ever.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def by_cell(V: WithGeometry, numbers: np.ndarray) -> np.ndarray:
    """Take integers at the nodes that each rank owns to the cells of this rank, in the element's order."""
    size, cells = V.cell_node_map().arity, FunctionSpace(V.mesh(), "DG", 0)
    table, result = NodeTable(V, 1, PETSc.IntType), NodeTable(cells, size, PETSc.IntType)
    table.dat.data_wo[:] = numbers
    code = f"""
        void copy(PetscInt *to, const PetscInt *from) {{
            for (int i = 0; i < {size}; i++) to[i] = from[i];
        }}"""
    run_code(code, "copy", result, table)
    return result.dat.data_ro.reshape(-1, size)
