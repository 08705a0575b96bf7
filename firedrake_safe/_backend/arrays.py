"""The arrays of Functions, for C functions. A `par_loop` costs more to start than a small time step."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from pyop2 import op2

from firedrake_safe._backend.layout import owned_size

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


def is_view(function: Function) -> bool:
    """Say whether a Function is a component of a vector, with gaps between its values."""
    return isinstance(function.dat, op2.DatView)
