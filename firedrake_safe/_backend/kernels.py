"""Reduce an expression over the cells around each node."""

from firedrake import Function, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import op2
from ufl.core.expr import Expr


def least_over_cells(expression: Expr, V: WithGeometry) -> Function:
    """Return at each node the least of the values that an expression has there in the cells around it."""
    return assemble(interpolate(expression, V, access=op2.MIN))
