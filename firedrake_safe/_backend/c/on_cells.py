"""Run a C function over the cells of a mesh, on Functions and tables that match its declaration."""

from functools import cache
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from firedrake import Function
from pyop2 import op2

from firedrake_safe._backend.c.source import c_source, definitions, signature


class Tables(NamedTuple):
    """The sizes that a kernel is compiled for, and the arrays that are its last arguments."""

    sizes: dict[str, float]
    arrays: tuple[np.ndarray, ...]


@cache
def _kernel(path: str, name: str, sizes: tuple[tuple[str, float], ...]) -> op2.Kernel:
    macros = {size: f"({value})" for size, value in sizes}
    return op2.Kernel(
        definitions(macros) + c_source(path) + "".join(f"#undef {size}\n" for size in macros), name
    )


def run_on_cells(path: str, tables: Tables, result: Function, *inputs: Function) -> None:
    """Fill `result` by the function NAME_kernel of the file NAME.c, named from the root of the package.

    Only its first parameter is written to. A table with gaps is copied.
    """
    name, mesh = f"{PurePath(path).stem}_kernel", result.function_space().mesh()
    arrays, parameters = [array.ravel() for array in tables.arrays], signature(path, name)[1]
    values = [np.empty(0, function.dat.dtype) for function in (result, *inputs)] + arrays
    if [parameter.is_written for parameter in parameters] != [True] + [False] * (len(values) - 1):
        raise TypeError(f"{name} must take its result and {len(values) - 1} const arrays, as it is given.")
    for parameter, array in zip(parameters, values, strict=True):
        parameter.check(array, name)
    op2.par_loop(
        _kernel(path, name, tuple(tables.sizes.items())),
        mesh.cell_set,
        result.dat(op2.WRITE, result.cell_node_map()),
        *(function.dat(op2.READ, function.cell_node_map()) for function in inputs),
        *(op2.Global(array.size, array, array.dtype, comm=mesh.comm)(op2.READ) for array in arrays),
    )
