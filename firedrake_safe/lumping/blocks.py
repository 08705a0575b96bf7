"""Invert a lumped operator block by block."""

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_safe.lumping.cellwise import is_cellwise
from firedrake_safe.lumping.measure import dx_lumped
from firedrake_safe.lumping.points import collocated_rows, members_of_points

# Beyond this, the inverse of a block would have hardly a correct digit.
LARGEST_CONDITION = 1e14
# Blocks are inverted in batches that stay in the cache.
BATCH_ENTRIES = 2**15


class BlockInverse:
    """The inverse of an operator on V that couples only the degrees of freedom of one point.

    The blocks are read off from products with the operator: one for each column of the largest
    block, which gives that column of all blocks at once. The operator need not be assembled, so the
    zeros between the blocks are never stored. For cell integrals on Qtilde, one pass over the cells
    replaces those products. One more product shows that the rest are zeros. A block is inverted by
    the rank that owns its point.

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
        starts, self._members = members_of_points(V)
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
        rows = self._rows(operator)
        probe = np.random.default_rng(self._comm.rank).uniform(1, 2, len(self._place))
        product = self._apply(operator, probe)
        self._require(np.isfinite(product).all(), "has entries that are not finite; check its coefficient")

        lumped = regular = True
        for batch in self._batches:
            blocks = rows.take(batch, axis=0)[:, :, : batch.shape[1]]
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

    def _rows(self, operator: PETSc.Mat) -> np.ndarray:
        """Return the rows of the blocks, in the order of the members."""
        if not is_cellwise(operator):
            return np.array(
                [self._apply(operator, self._place == j).copy() for j in range(self._width)]
            ).T.copy()
        rows = collocated_rows(operator, self._spread(self._place), self._width)
        spread = PETSc.Vec().createWithArray(rows, (rows.size, None), comm=self._comm)
        members, places = (
            PETSc.IS().createBlock(self._width, indices, comm=PETSc.COMM_SELF)
            for indices in (self._members, np.arange(len(self._members), dtype=PETSc.IntType))
        )
        grouped = np.empty((len(self._members), self._width), PETSc.ScalarType)
        target = PETSc.Vec().createWithArray(grouped, comm=PETSc.COMM_SELF)
        PETSc.Scatter().create(spread, members, target, places).scatter(spread, target)
        return grouped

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
