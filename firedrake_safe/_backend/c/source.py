"""Read a C file of this package, and the signatures that it declares."""

import re
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from posixpath import dirname, join, normpath
from typing import NamedTuple

import numpy as np
from firedrake.utils import IntType, ScalarType

#: `lanes` is a vector of doubles, and `petsc_int` and `scalar` depend on the build of PETSc.
TYPES = {
    "double": np.dtype(np.float64),
    "lanes": np.dtype(np.float64),
    "int": np.dtype(np.intc),
    "int8_t": np.dtype(np.int8),
    "int32_t": np.dtype(np.int32),
    "int64_t": np.dtype(np.int64),
    "petsc_int": np.dtype(IntType),
    "scalar": np.dtype(ScalarType),
}
PARAMETER = re.compile(r"(const\s+)?(\w+)\s+(\(?\*\s*(?:restrict\s+)?)?(\w+)\)?((?:\[.*\])?)", re.DOTALL)


class Parameter(NamedTuple):
    """A parameter of a C function."""

    name: str
    dtype: np.dtype
    is_array: bool
    is_written: bool

    def check(self, array: np.ndarray, function: str) -> None:
        """Refuse an array that C would misread."""
        if not self.is_array:
            raise TypeError(f"{self.name} of {function} is a number, and not an array.")
        if not isinstance(array, np.ndarray) or array.dtype != self.dtype:
            given = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
            raise TypeError(f"{self.name} of {function} must be an array of {self.dtype}, not of {given}.")
        if not array.flags.c_contiguous or (self.is_written and not array.flags.writeable):
            raise TypeError(
                f"{self.name} of {function} must have no gaps, and be writeable if it is a result."
            )


@cache
def c_source(path: str) -> str:
    """Return a file, named from the root of the package, with our own headers in place of their #include.

    PyOP2's cache knows code by its text alone, so it would miss a change of a header.
    """
    text = files("firedrake_safe").joinpath(path).read_text(encoding="utf-8")
    return re.sub(
        r'^#include "(.+)"$', lambda line: c_source(normpath(join(dirname(path), line[1]))), text, flags=re.M
    )


def definitions(macros: Mapping[str, object]) -> str:
    """Return the lines that define macros."""
    return "".join(f"#define {name} {value}\n" for name, value in macros.items())


@cache
def signature(path: str, function: str) -> tuple[np.dtype | None, tuple[Parameter, ...]]:
    """Return the type of the result of a function in a file, or None for void, and its parameters."""
    found = re.search(rf"^(?:static )?(\w+) {function}\(([^;{{]*)\)\s*{{", c_source(path), re.MULTILINE)
    if not found:
        raise LookupError(f"{path} does not define {function}.")
    parameters = []
    for declaration in found[2].split(","):
        if not (parts := PARAMETER.fullmatch(declaration.strip())) or parts[2] not in TYPES:
            raise TypeError(
                f"{function} in {path} has the parameter {declaration!r}; use one of {list(TYPES)}."
            )
        is_array = bool(parts[3] or parts[5])
        parameters.append(Parameter(parts[4], TYPES[parts[2]], is_array, is_array and not parts[1]))
    return None if found[1] == "void" else TYPES[found[1]], tuple(parameters)
