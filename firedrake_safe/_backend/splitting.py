"""Let `lhs` and `rhs` look at each node of an expression once.

UFL searches coefficients for arguments as if they were trees. The fitted flux of a tensor shares its nodes so
often that, in three dimensions, that search would take minutes.
"""

from ufl.algorithms import formtransformations
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals


def _has_terminal(expression: Expr, types: type | tuple[type, ...]) -> bool:
    return any(isinstance(terminal, types) for terminal in traverse_unique_terminals(expression))


def register_splitting() -> None:
    """Put a search with the same answers in the place of UFL's."""
    formtransformations._expr_has_terminal_types = _has_terminal
