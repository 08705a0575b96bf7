"""Derivatives in the coordinates of the reference cell, as UFL expressions."""

from typing import Any

import ufl
from ufl.algorithms.apply_derivatives import (
    DerivativeRuleDispatcher,
    GateauxDerivativeRuleset,
    GradRuleset,
    ReferenceGradRuleset,
)
from ufl.algorithms.apply_function_pullbacks import FunctionPullbackApplier
from ufl.classes import FloatValue, Grad, Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_unique_domain


class _EarlyReferenceGrad(Grad):
    """A gradient in reference coordinates that waits until the form compiler has pulled its operand back.

    The chain rule through `grad` would give the same, but is far slower to compile. This is no new UFL
    type: with the type code of Grad, all algorithms without a rule below take it for a linear operator.
    UFL compares and signs nodes by their type codes too, so the operand must hold `_MinusOne`.
    """

    __slots__ = ()

    def __init__(self, operand: Expr) -> None:
        super().__init__(operand)
        self._dim = extract_unique_domain(operand).topological_dimension  # type: ignore[misc]

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        return Zero(self.ufl_shape) if isinstance(operand, Zero) else _EarlyReferenceGrad(operand)


class _MinusOne(FloatValue):
    """A factor that no other form has: UFL hashes and signs a number with its class. It would drop a 1."""

    __slots__ = ()


@DerivativeRuleDispatcher.process.register(_EarlyReferenceGrad)
@GateauxDerivativeRuleset.process.register(_EarlyReferenceGrad)
def _pass_through(rules: Any, node: Expr) -> Expr:
    return rules.reuse_if_untouched(node)


@GradRuleset.process.register(_EarlyReferenceGrad)
def _chain_rule(rules: Any, node: Expr) -> Expr:
    inverse = ufl.JacobianInverse(extract_unique_domain(node))
    *kept, reference, physical = ufl.indices(len(node.ufl_shape) + 2)
    gradient = _EarlyReferenceGrad(node)[*kept, reference] * inverse[reference, physical]
    return ufl.as_tensor(gradient, (*kept, physical))


@FunctionPullbackApplier.process.register(_EarlyReferenceGrad)
def _release(rules: Any, node: Expr) -> Expr:
    return ReferenceGradRuleset(node.ufl_shape[-1])(rules(node.ufl_operands[0]))


def reference_derivative(expression: Expr, powers: tuple[int, ...]) -> Expr:
    """Return a partial derivative of a scalar in the reference coordinates."""
    axes = [axis for axis, power in enumerate(powers) for _ in range(power)]
    expression = _MinusOne(-1.0) * -expression
    for _ in axes:
        expression = _EarlyReferenceGrad(expression)
    return expression[*axes]


def outermost_reference_derivatives(form: ufl.Form) -> set[Expr]:
    """Return the tensors that `reference_derivative` has indexed in a form."""
    nodes = {
        node
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, _EarlyReferenceGrad)
    }
    return nodes - {node.ufl_operands[0] for node in nodes}
