"""The arrays of Functions, for C functions. A `par_loop` costs more to start than a small time step."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyop2 import op2

# A place among the values on one rank, in C an int32_t. PETSc's global numbers may need 64 bits, but a step
# would take longer to read those.
PLACE = np.int32


class Local:
    """The values of a Function on this rank, those that it owns first, as one flat array.

    Attributes
    ----------
    values, address
        The array, and where it starts.
    """

    def __init__(self, function: Function) -> None:
        self.function, self._dat = function, function.dat
        self.values = self._dat._data.reshape(-1)
        self.address = self.values.ctypes.data
        self._owned = owned_size(function.function_space())
        self._halo = self._dat.dataset.halo if function.comm.size > 1 else None

    @cached_property
    def vector(self) -> PETSc.Vec:
        """The owned values, in the same memory. Unlike `dat.vec`, it has all those of a restricted space."""
        sizes = self._owned, PETSc.DETERMINE
        return PETSc.Vec().createWithArray(self.values[: self._owned], sizes, comm=self.function.comm)

    def touch(self) -> None:
        """Tell Firedrake that the values have changed."""
        self._dat.increment_dat_version()
        self._dat.halo_valid = False

    @contextmanager
    def holding(self, values: np.ndarray | None = None) -> Iterator[None]:
        """Take other values for a while, if there are any, and afterwards the present ones again."""
        present = self.values.copy()
        self.values[:] = present if values is None else values
        self.touch()
        try:
            yield
        finally:
            self.values[:] = present
            self.touch()

    def fill_halo(self) -> None:
        """Copy the values that other ranks own."""
        if self._halo is not None:
            self._halo.global_to_local_begin(self._dat, op2.WRITE)
            self._halo.global_to_local_end(self._dat, op2.WRITE)

    def empty_halo(self) -> None:
        """Add the values that other ranks own to theirs, and leave zeros."""
        if self._halo is not None:
            self._halo.local_to_global_begin(self._dat, op2.INC)
            self._halo.local_to_global_end(self._dat, op2.INC)
            self.values[self._owned :] = 0


def owned_size(V: WithGeometry) -> int:
    """Return the number of values that a Function in V has on this rank, without the halo."""
    return int(V.node_set.size) * V.block_size


def left_out(V: WithGeometry) -> np.ndarray:
    """Say for each of those values whether it is on the boundary set of a restricted space."""
    if not V.boundary_set:
        return np.zeros(owned_size(V), dtype=bool)
    return np.repeat(V.dof_dset.lgmap.block_indices[: V.node_set.size] < 0, V.block_size)


def is_view(function: Function) -> bool:
    """Say whether a Function is a component of a vector, with gaps between its values."""
    return isinstance(function.dat, op2.DatView)


def nodes_of_cells(V: WithGeometry, halo: bool = False) -> np.ndarray:
    """Return the local numbers of the nodes in each cell of this rank, or also its halo, column by column."""
    mesh, table = V.mesh(), V.cell_node_map()
    nodes = table.values_with_halo if halo else table.values
    if not mesh.extruded:
        return nodes
    count = mesh.layers - 1
    layers = np.arange(count, dtype=nodes.dtype)[:, None]
    if mesh.extruded_periodic and table.offset_quotient is not None:
        layers = (layers + table.offset_quotient) % count - table.offset_quotient % count
    return (nodes[:, None] + layers * table.offset).reshape(-1, table.arity)
