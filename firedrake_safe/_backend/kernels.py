"""Run the C kernels of this package over the cells of a mesh."""


from firedrake import Function, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import op2
from ufl.core.expr import Expr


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
