"""Let `lhs` and `rhs` look at each node of an expression once.

Upstream: they search coefficients for arguments as if they were trees. The fitted flux of a tensor shares its
nodes so often that, in three dimensions, that search would stall a script. UFL's other search has the same
answers.
"""

from ufl.algorithms import formtransformations
from ufl.algorithms.analysis import has_type

upstream = formtransformations._expr_has_terminal_types
formtransformations._expr_has_terminal_types = has_type
