"""The points of a lumped space: which unknowns meet at each, and the mass that couples them."""

import numpy as np
import ufl
from finat.ufl import BrokenElement, TensorElement
from firedrake import Function, FunctionSpace, TestFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe._backend.kernels import NodeTable, run_code
from firedrake_safe.lumping.cellwise import tabulate


def members_of_points(V: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return, in CSR form, the global numbers of V's unknowns at each point that this rank owns."""
    layout = V.dof_dset.layout_vec
    if not V.finat_element.value_shape:
        members = np.arange(*layout.getOwnershipRange(), dtype=PETSc.IntType)
        return np.arange(0, len(members) + 1, V.block_size), members

    points, labels = _point_numbers(V)
    with labels.dat.vec_ro as numbers:
        columns = numbers.array_r.real.astype(PETSc.IntType)
    csr = np.arange(len(columns) + 1, dtype=PETSc.IntType), columns, np.ones(len(columns))
    sizes = layout.getSizes(), points.dof_dset.layout_vec.getSizes()
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=V.comm).transpose().getValuesCSR()[:2]


def collocated_rows(operator: PETSc.Mat, places: PETSc.Vec, width: int) -> np.ndarray:
    """Return the rows of the blocks of a cellwise operator on Qtilde, supposing that it is lumped.

    At its own point a shape function is the Piola map of a unit vector, so none need be evaluated.
    `places` holds the column of each unknown within its block.
    """
    context = operator.getPythonContext()
    test, trial = context.a.arguments()
    V, mesh = test.function_space(), context.a.ufl_domain()
    if V.ufl_element().mapping() == "covariant Piola":
        piola = ufl.JacobianInverse(mesh).T
    else:
        piola = ufl.Jacobian(mesh) / ufl.JacobianDeterminant(mesh)
    directions = piola * ufl.as_matrix(V.finat_element.fiat_equivalent.proxy.tolist())
    (points, nodes), n = _lagrange_nodes(V), mesh.topological_dimension
    entries = TestFunction(
        FunctionSpace(mesh, TensorElement(BrokenElement(points.ufl_element()), shape=(n, n)))
    )
    columns = ({test: directions * entries[:, j], trial: directions[:, j]} for j in range(n))
    form = sum(ufl.replace(context.a, column) for column in columns)
    shares = assemble(form, form_compiler_parameters=context.fc_params)

    place, rows = Function(V), NodeTable(V, width)
    place.dat.data_wo[:] = places.array_r
    for bc in context.row_bcs:
        bc.set(place, -1)
    # The element numbers its functions by direction, then by point.
    count = len(nodes) // n
    code = f"""
        void add(PetscScalar *out, const PetscScalar *in, const PetscScalar *place) {{
            PetscScalar (*rows)[{width}] = (void *)out, (*shares)[{n}][{n}] = (void *)in;
            const int nodes[] = {{{", ".join(map(str, nodes))}}};
            for (int p = 0; p < {count}; p++)
                for (int i = 0, row = p; i < {n}; i++, row += {count})
                    for (int j = 0, column = p; j < {n}; j++, column += {count})
                        if (place[row] >= 0 && place[column] >= 0)
                            rows[row][(int)place[column]] += shares[nodes[p]][i][j];
        }}"""
    run_code(code, "add", rows, shares, place, add=True)
    result, (fixed,) = rows.dat.data.reshape(-1, width), np.nonzero(place.dat.data_ro < 0)
    result[fixed, places.array_r[fixed].astype(int)] = 1
    return result


def _lagrange_nodes(V: WithGeometry) -> tuple[WithGeometry, np.ndarray]:
    """Return Q_r or KMV_r, and for each of the element's degrees of freedom the node at its point."""
    element = V.finat_element.fiat_equivalent
    points = FunctionSpace(V.mesh(), "KMV" if V.mesh().ufl_cell().is_simplex else "Q", element.get_order())
    places = np.array([next(iter(node.pt_dict)) for node in element.dual_basis()])
    return points, np.argmax(tabulate(points, places), axis=0)


def _point_numbers(V: WithGeometry) -> tuple[WithGeometry, Function]:
    """Return the space Q_r, and for each unknown of V the global number of Q_r's node at its point.

    Points are matched on the reference cell only, which is right on periodic meshes too.
    """
    points, nodes = _lagrange_nodes(V)
    numbers, labels = Function(points), Function(V)
    with numbers.dat.vec_wo as vector:
        vector.array[:] = np.arange(*vector.getOwnershipRange())
    code = f"""
        void label(PetscScalar *labels, const PetscScalar *numbers) {{
            const int nodes[] = {{{", ".join(map(str, nodes))}}};
            for (int i = 0; i < {len(nodes) * V.block_size}; i++)
                labels[i] = numbers[nodes[i / {V.block_size}]];
        }}"""
    run_code(code, "label", labels, numbers)
    return points, labels
