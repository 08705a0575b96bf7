"""Call the functions of a C file of this package on NumPy arrays."""

import ctypes
from importlib.resources import files
from numbers import Integral

import numpy as np
from firedrake.utils import IntType, complex_mode
from mpi4py import MPI
from pyop2 import compilation

PREAMBLE = f"""
#include <stdint.h>
#include <string.h>
#include <tgmath.h>
typedef {"double complex" if complex_mode else "double"} scalar;
typedef int{8 * IntType.itemsize}_t petsc_int;
"""


class Library:
    """NAME.c, where `path` is PACKAGE/NAME, compiled for this machine and kept in PyOP2's cache.

    Its functions return an int. They take integers as int64_t, other numbers as double, and arrays by
    address.
    """

    def __init__(self, path: str, comm: MPI.Comm) -> None:
        source = files("firedrake_safe").joinpath(f"{path}.c").read_text(encoding="utf-8")
        self._library = compilation.load(PREAMBLE + source, "c", ldargs=("-lm",), comm=comm)

    def __call__(self, name: str, *arguments: np.ndarray | float | None) -> int:
        """Call a function."""
        return getattr(self._library, name)(*map(_as_c, arguments))


def _as_c(argument: np.ndarray | float | None) -> object:
    if argument is None:
        return None
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_int64(int(argument)) if isinstance(argument, Integral) else ctypes.c_double(argument)
