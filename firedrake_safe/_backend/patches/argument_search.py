"""Let `lhs` and `rhs` look at each node of an expression once.

They search coefficients for arguments as if they were trees. The fitted flux of a tensor shares its nodes so
often that, in three dimensions, that search would stall a script.
"""

from ufl.algorithms import formtransformations
from ufl.algorithms.analysis import has_type


def register_splitting() -> None:
    """Put UFL's other search, which has the same answers, in its place."""
    formtransformations._expr_has_terminal_types = has_type
