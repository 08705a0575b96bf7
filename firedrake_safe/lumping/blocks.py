"""Invert a lumped operator block by block."""

from math import prod

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

from firedrake_safe.lumping.cellwise import allocate, is_cellwise
from firedrake_safe.lumping.measure import dx_lumped
from firedrake_safe.lumping.points import collocated_rows, members_of_points

# Beyond this, the inverse of a block would have hardly a correct digit.
LARGEST_CONDITION = 1e14
# Blocks are inverted in batches that stay in the cache.
BATCH_ENTRIES = 2**15
SCALAR = from_numpy_dtype(PETSc.ScalarType)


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
        ranges = self._x.getOwnershipRanges()
        owners = np.searchsorted(ranges, self._members, side="right") - 1
        origins = np.column_stack([owners, self._members - ranges[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(V.comm)
        self._forest.setGraph(self._x.local_size, None, origins)
        self.matrix = allocate(self._spread(np.repeat(sizes, sizes)), V)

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
        if is_cellwise(operator):
            return self._gather(collocated_rows(operator, self._spread(self._place), self._width))
        return np.array([self._apply(operator, self._place == j) for j in range(self._width)]).T.copy()

    def _apply(self, operator: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        operator.mult(self._spread(values), self._y)
        return self._gather(self._y.array)

    def _spread(self, values: np.ndarray) -> PETSc.Vec:
        """Return the vector that has these values at the members."""
        arguments = SCALAR, values.astype(PETSc.ScalarType), self._x.array, MPI.REPLACE
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
        return self._x

    def _gather(self, values: np.ndarray) -> np.ndarray:
        """Return the values, or rows of values, at the members from those at this rank's unknowns."""
        grouped = np.empty((len(self._members), *values.shape[1:]), PETSc.ScalarType)
        unit = SCALAR.Create_contiguous(prod(values.shape[1:])).Commit()
        self._forest.bcastBegin(unit, values, grouped, MPI.REPLACE)
        self._forest.bcastEnd(unit, values, grouped, MPI.REPLACE)
        unit.Free()
        return grouped

    def _require(self, condition: bool | np.bool_, complaint: str) -> None:
        if not self._comm.allreduce(bool(condition), MPI.LAND):
            raise ValueError(f"{self._name} {complaint}.")
