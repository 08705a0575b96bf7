"""Refuse the shape derivative of a form with our external operators, by name.

Upstream: assembly cannot put the value of an external operator into a shape derivative, and ends in
"Derivatives should be applied before executing replace". No rule of the operator's own is asked before that.
"""

from typing import Any

from ufl.algorithms.apply_derivatives import DerivativeRuleDispatcher
from ufl.classes import CoordinateDerivative
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_safe._backend.symbolic.external_operators import CellwiseOperator

_upstream = vars(DerivativeRuleDispatcher)["process"].dispatcher.dispatch(CoordinateDerivative)


@DerivativeRuleDispatcher.process.register(CoordinateDerivative)
def _refuse_shape_derivative(rules: Any, node: Expr) -> Expr:
    if any(isinstance(part, CellwiseOperator) for part in unique_pre_traversal(node)):
        raise NotImplementedError(
            "The schemes 'trimmed' and 'full' have no shape derivative, nor has a form with coefficients "
            "from a Submesh's parent; use 'streamline' or 'eafe', with coefficients on the unknown's mesh."
        )
    return _upstream(rules, node)
