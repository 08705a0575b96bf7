"""Call a C function on NumPy arrays, which are checked against its declaration."""

import ctypes
import operator
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2 import compilation
from pyop2.caching import memory_cache

from firedrake_safe._backend.c.source import TYPES, Parameter, c_source, definitions, signature


@memory_cache(hashkey=lambda code, comm: code)
def _library(code: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Load each file once for a communicator. PyOP2 starts the compiler at each load, to ask its version."""
    return compilation.load(code, "c", ldargs=("-lm",), comm=comm)


class CFunction:
    """A function of a C file, compiled for this machine and kept in PyOP2's cache. Making one is collective.

    Parameters
    ----------
    path, name
        The file, named from the root of the package, and the function.
    macros
        These are defined before the file.
    generated
        Code that follows the file, such as the body of a function that the file only declares.
    """

    def __init__(
        self, path: str, name: str, comm: MPI.Comm, *, macros: Mapping[str, object] = {}, generated: str = ""
    ) -> None:
        result, parameters = signature(path, name)
        scalar = "double" if TYPES["scalar"].kind == "f" else "double complex"
        macros = {"petsc_int": f"{TYPES['petsc_int']}_t", "scalar": scalar, **macros}
        code = definitions(macros) + c_source(path) + generated
        self._name, self._function = name, _library(code, comm=comm)[name]
        self._function.restype = None if result is None else np.ctypeslib.as_ctypes_type(result)
        self._function.argtypes = [
            ctypes.c_void_p if parameter.is_array else np.ctypeslib.as_ctypes_type(parameter.dtype)
            for parameter in parameters
        ]
        self._open = list(enumerate(parameters))
        self._arguments: list[Any] = [None] * len(parameters)
        self._kept: list[Any] = []

    def __call__(self, *arguments: np.ndarray | float | None) -> Any:
        """Call it with the arguments that are not bound, in their order. None is a null pointer."""
        if len(arguments) != len(self._open):
            raise TypeError(f"{self._name} takes {self.open_names}.")
        converted = self._arguments.copy()
        for (place, parameter), argument in zip(self._open, arguments, strict=False):
            converted[place] = self._convert(parameter, argument)
        return self._function(*converted)

    @property
    def open_names(self) -> list[str]:
        """The names of the parameters that are not bound."""
        return [parameter.name for _, parameter in self._open]

    def bind(self, **arguments: np.ndarray | float | None) -> "CFunction":
        """Return the function with some arguments fixed, by their names in C. They are checked only once."""
        bound, given = copy(self), dict(arguments)
        bound._arguments, bound._kept = self._arguments.copy(), [*self._kept, *arguments.values()]
        bound._open = [(place, parameter) for place, parameter in self._open if parameter.name not in given]
        for place, parameter in self._open:
            if parameter.name in given:
                bound._arguments[place] = self._convert(parameter, given.pop(parameter.name))
        if given:
            raise TypeError(f"{self._name} has no open parameters {list(given)}.")
        return bound

    def of_numbers(self) -> Callable[..., Any]:
        """Return it for a hot loop, with no Python on the way. Only numbers may be open, and come last."""
        count = len(self._arguments) - len(self._open)
        if any(parameter.is_array or place < count for place, parameter in self._open):
            raise TypeError(f"{self._name} must have all arguments bound but the numbers at its end.")
        call = partial(self._function, *self._arguments[:count])
        vars(call)["kept"] = self._kept
        return call

    def _convert(self, parameter: Parameter, argument: Any) -> int | float | None:
        if not parameter.is_array:
            return float(argument) if parameter.dtype.kind == "f" else operator.index(argument)
        if argument is None:
            return None
        parameter.check(argument, self._name)
        return argument.ctypes.data
