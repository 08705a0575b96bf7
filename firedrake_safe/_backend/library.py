"""Call the functions of a C file of this package on NumPy arrays."""

import ctypes
from collections.abc import Callable
from functools import cache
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
TYPES = {"i": ctypes.c_int64, "d": ctypes.c_double, "p": ctypes.c_void_p}


@cache
def c_source(path: str) -> str:
    """Return the text of NAME.c, where `path` is PACKAGE/NAME."""
    return files("firedrake_safe").joinpath(f"{path}.c").read_text(encoding="utf-8")


def c_function(code: str, name: str, arguments: str, comm: MPI.Comm) -> Callable[..., float]:
    """Compile a function that returns a double, and costs less to call than one of a `Library`.

    `arguments` has a letter for each: i for an int64_t, d for a double, and p for an address.
    """
    function = getattr(compilation.load(code, "c", comm=comm), name)
    function.argtypes, function.restype = [TYPES[letter] for letter in arguments], ctypes.c_double
    return function


class Library:
    """NAME.c, where `path` is PACKAGE/NAME, compiled for this machine and kept in PyOP2's cache.

    Its functions return an int. They take integers as int64_t, other numbers as double, and arrays by
    address.
    """

    def __init__(self, path: str, comm: MPI.Comm) -> None:
        self._library = compilation.load(PREAMBLE + c_source(path), "c", ldargs=("-lm",), comm=comm)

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
