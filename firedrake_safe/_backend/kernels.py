"""Run the C kernels of this package over the cells of a mesh."""

from functools import cache
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from firedrake import Function, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import op2
from ufl.core.expr import Expr

from firedrake_safe._backend.library import c_source


class Tables(NamedTuple):
    """The sizes that a kernel is compiled for, and the arrays that are its last arguments."""

    sizes: dict[str, float]
    arrays: tuple[np.ndarray, ...]


@cache
def _kernel(path: str, sizes: tuple[tuple[str, float], ...]) -> op2.Kernel:
    source = "".join(f"#define {size} ({value})\n" for size, value in sizes)
    source += c_source(path)
    return op2.Kernel(
        source + "".join(f"#undef {size}\n" for size, _ in sizes), f"{PurePath(path).name}_kernel"
    )


def run_on_cells(path: str, tables: Tables, result: Function, *inputs: Function) -> None:
    """Fill `result` by the function NAME_kernel of NAME.c, where `path` is PACKAGE/NAME."""
    mesh = result.function_space().mesh()
    op2.par_loop(
        _kernel(path, tuple(tables.sizes.items())),
        mesh.cell_set,
        result.dat(op2.WRITE, result.cell_node_map()),
        *(function.dat(op2.READ, function.cell_node_map()) for function in inputs),
        *(
            op2.Global(array.size, array.ravel(), array.dtype, comm=mesh.comm)(op2.READ)
            for array in tables.arrays
        ),
    )


class NodeTable:
    """So many numbers at each node of a space, for `run_code`. Like a Function, it has a `dat`."""

    def __init__(self, V: WithGeometry, width: int, dtype: type = float) -> None:
        self.dat = op2.Dat(V.node_set**width, dtype=dtype)
        self.function_space = lambda: V


def run_code(
    code: str, name: str, result: Function | NodeTable, *inputs: Function | NodeTable, add: bool = False
) -> None:
    """Call the C function `name` of `code` on each cell. It fills its part of `result`, or adds to it."""
    op2.par_loop(
        op2.Kernel(code, name),
        result.function_space().mesh().cell_set,
        result.dat(op2.INC if add else op2.WRITE, result.function_space().cell_node_map()),
        *(table.dat(op2.READ, table.function_space().cell_node_map()) for table in inputs),
    )


def least_over_cells(expression: Expr, V: WithGeometry) -> Function:
    """Return at each node the least of the values that an expression has there in the cells around it."""
    return assemble(interpolate(expression, V, access=op2.MIN))
