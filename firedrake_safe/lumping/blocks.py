"""Invert a lumped operator block by block."""

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import op2

from fiat_ext import Qtilde
from firedrake_safe.lumping.measure import dx_lumped

# Beyond this, the inverse of a block would have hardly a correct digit.
LARGEST_CONDITION = 1e14
# Blocks are inverted in batches that stay in the cache.
BATCH_ENTRIES = 2**15


class BlockInverse:
    """The inverse of an operator on V that couples only the degrees of freedom of one point.

    The blocks are read off from products with the operator: one for each column of the largest
    block, which gives that column of all blocks at once. The operator need not be assembled, so the
    zeros between the blocks are never stored. One more product shows that they are zeros. A block
    is inverted by the rank that owns its point.

    Parameters
    ----------
    V
        The space, one that `dx_lumped` accepts.
    name
        What the errors call the operator.

    Attributes
    ----------
    matrix
        The inverse, after `update`.
    """

    @PETSc.Log.EventDecorator("LumpedBlocks")
    def __init__(self, V: WithGeometry, name: str) -> None:
        try:
            dx_lumped(V)
        except ValueError as error:
            raise ValueError(f"{name} is not lumped, as dx_lumped refuses its space: {error}") from None
        self._name, self._comm = name, V.comm
        # A vector in the order of the members holds the blocks of this rank one after the other.
        starts, self._members = _members_of_points(V)
        sizes = np.diff(starts)
        self._batches = [
            batch[:, None] + np.arange(size, dtype=batch.dtype)
            for size in np.unique(sizes[sizes > 0])
            for firsts in [starts[:-1][sizes == size]]
            for batch in np.array_split(firsts, 1 + len(firsts) * size**2 // BATCH_ENTRIES)
        ]
        self._place = np.arange(len(self._members)) - np.repeat(starts[:-1], sizes)
        self._width = V.comm.allreduce(int(sizes.max(initial=0)), MPI.MAX)

        self._x, self._y = V.dof_dset.layout_vec.duplicate(), V.dof_dset.layout_vec.duplicate()
        self._grouped = PETSc.Vec().createSeq(len(self._members), comm=PETSc.COMM_SELF)
        indices = PETSc.IS().createGeneral(self._members, comm=PETSc.COMM_SELF)
        self._gather = PETSc.Scatter().create(self._x, indices, self._grouped, None)

        lengths = self._spread(np.repeat(sizes, sizes)).array_r.real.astype(PETSc.IntType)
        room = np.minimum(lengths, len(lengths)), np.minimum(lengths, self._x.size - len(lengths))
        self.matrix = PETSc.Mat().createAIJ((self._x.getSizes(),) * 2, bsize=1, nnz=room, comm=V.comm)

    @PETSc.Log.EventDecorator("LumpedInvert")
    def update(self, operator: PETSc.Mat) -> None:
        """Fill `matrix` with the inverse of the operator."""
        columns = np.empty((self._width, len(self._place)), PETSc.ScalarType)
        for j, column in enumerate(columns):
            column[:] = self._apply(operator, self._place == j)
        probe = np.random.default_rng(self._comm.rank).uniform(1, 2, len(self._place))
        product = self._apply(operator, probe)
        self._require(np.isfinite(product).all(), "has entries that are not finite; check its coefficient")

        lumped = regular = True
        for batch in self._batches:
            blocks = columns[: batch.shape[1]].take(batch, axis=1).transpose(1, 2, 0)
            sizes = np.abs(blocks)
            defect = product[batch] - np.einsum("bij,bj->bi", blocks, probe[batch])
            lumped &= (np.abs(defect) <= 1e-11 * sizes.sum(axis=2)).all()
            try:
                inverses = np.linalg.inv(blocks)
            except np.linalg.LinAlgError:
                regular = False
                continue
            # This measure of the condition does not change when a row or a column is scaled.
            regular &= np.einsum("bij,bji->bi", np.abs(inverses), sizes).max() < LARGEST_CONDITION
            self.matrix.setValuesRCV(self._members[batch], self._members[batch], inverses)
        self.matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        self._require(
            lumped,
            "is not lumped: it couples different points. It must hold no derivative, and be integrated "
            "with dx_lumped(V) of its own space V",
        )
        self._require(
            regular,
            "has a singular block. Its coefficient must be invertible, and dx_lumped(V) cover every cell",
        )
        self.matrix.assemble()

    def _spread(self, values: np.ndarray) -> PETSc.Vec:
        self._grouped.array[:] = values
        self._gather.scatter(self._grouped, self._x, mode=PETSc.ScatterMode.REVERSE)
        return self._x

    def _apply(self, operator: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        operator.mult(self._spread(values), self._y)
        self._gather.scatter(self._y, self._grouped)
        return self._grouped.array_r

    def _require(self, condition: bool | np.bool_, complaint: str) -> None:
        if not self._comm.allreduce(bool(condition), MPI.LAND):
            raise ValueError(f"{self._name} {complaint}.")


def _members_of_points(V: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return, in CSR form, the global numbers of V's unknowns at each point that this rank owns."""
    layout = V.dof_dset.layout_vec
    element = V.finat_element
    if not element.value_shape:
        members = np.arange(*layout.getOwnershipRange(), dtype=PETSc.IntType)
        return np.arange(0, len(members) + 1, V.block_size), members

    points, labels = _point_numbers(V, element.fiat_equivalent)
    with labels.dat.vec_ro as numbers:
        columns = numbers.array_r.real.astype(PETSc.IntType)
    csr = np.arange(len(columns) + 1, dtype=PETSc.IntType), columns, np.ones(len(columns))
    sizes = layout.getSizes(), points.dof_dset.layout_vec.getSizes()
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=V.comm).transpose().getValuesCSR()[:2]


def _point_numbers(V: WithGeometry, element: Qtilde) -> tuple[WithGeometry, Function]:
    """Return the space Q_r, and for each unknown of V the global number of Q_r's node at its point.

    Points are matched on the reference cell only, which is right on periodic meshes too.
    """
    points = FunctionSpace(V.mesh(), "Q", element.get_order())
    grid, dimension = element.dual.grid, element.dual.grid.shape[1]
    lagrange = points.finat_element.fiat_equivalent.tabulate(0, grid)[(0,) * dimension]
    nodes = np.argmax(np.abs(element.dual.weights).sum(axis=1) @ lagrange.T, axis=1)

    numbers, labels = Function(points), Function(V)
    with numbers.dat.vec_wo as vector:
        vector.array[:] = np.arange(*vector.getOwnershipRange())
    code = f"""
        void label(PetscScalar *labels, const PetscScalar *numbers) {{
            const int nodes[] = {{{", ".join(map(str, nodes))}}};
            for (int i = 0; i < {len(nodes) * V.block_size}; i++)
                labels[i] = numbers[nodes[i / {V.block_size}]];
        }}"""
    op2.par_loop(
        op2.Kernel(code, "label"),
        V.mesh().cell_set,
        labels.dat(op2.WRITE, V.cell_node_map()),
        numbers.dat(op2.READ, points.cell_node_map()),
    )
    return points, labels
