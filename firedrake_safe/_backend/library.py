"""Call the functions of a C file of this package on NumPy arrays."""

import ctypes
import re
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
INTEGERS = {"int32_t": np.dtype(np.int32), "int64_t": np.dtype(np.int64), "petsc_int": np.dtype(IntType)}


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
    address. The width of PETSc's integers depends on the build, so that of each array of integers is checked.
    """

    def __init__(self, path: str, comm: MPI.Comm) -> None:
        self._library = compilation.load(PREAMBLE + c_source(path), "c", ldargs=("-lm",), comm=comm)
        self._path = path

    def __call__(self, name: str, *arguments: np.ndarray | float | None) -> int:
        """Call a function."""
        for place, kind in integer_arrays(self._path, name).items():
            if isinstance(array := arguments[place], np.ndarray) and array.dtype != INTEGERS[kind]:
                raise TypeError(f"Argument {place} of {name} must hold {kind}, not {array.dtype}.")
        return getattr(self._library, name)(*map(_as_c, arguments))


@cache
def integer_arrays(path: str, name: str) -> dict[int, str]:
    """Return the C type of each argument of a function that is an array of integers, by its place."""
    # A function that a macro declares is not checked.
    parameters = "".join(re.findall(rf"^int {name}\((.*?)\)", c_source(path), re.MULTILINE | re.DOTALL)[:1])
    return {
        place: kind
        for place, parameter in enumerate(parameters.split(","))
        for kind in INTEGERS
        if f"{kind} *" in parameter
    }


def _as_c(argument: np.ndarray | float | None) -> object:
    if argument is None:
        return None
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_int64(int(argument)) if isinstance(argument, Integral) else ctypes.c_double(argument)
