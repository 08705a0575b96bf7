"""Derivatives in the coordinates of the reference cell, as UFL expressions."""

from typing import Any

import ufl
from firedrake.mesh import MeshGeometry
from firedrake.mg.ufl_utils import ReconstructIntegrand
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


class _EarlyReferenceGrad(Grad):
    """A gradient in reference coordinates that waits until the form compiler has pulled its operand back.

    The chain rule through `grad` would give the same, but is far slower to compile. This is no new UFL
    type: with the type code of Grad, all algorithms without a rule below take it for a linear operator.
    UFL compares and signs nodes by their type codes too, so the operand must hold `_MinusOne`.
    """

    __slots__ = ("mesh",)

    def __new__(cls, operand: Expr, mesh: MeshGeometry) -> Expr:
        if isinstance(operand, Zero):
            return Zero((*operand.ufl_shape, mesh.topological_dimension))
        return Expr.__new__(cls)

    def __init__(self, operand: Expr, mesh: MeshGeometry) -> None:
        super().__init__(operand)
        # The operand may be one field of a Function on several meshes.
        self.mesh, self._dim = mesh, mesh.topological_dimension  # type: ignore[misc]

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        return _EarlyReferenceGrad(operand, self.mesh)


class _MinusOne(FloatValue):
    """A factor that no other form has: UFL hashes and signs a number with its class. It would drop a 1."""

    __slots__ = ()


@DerivativeRuleDispatcher.process.register(_EarlyReferenceGrad)
@GateauxDerivativeRuleset.process.register(_EarlyReferenceGrad)
def _pass_through(rules: Any, node: Expr) -> Expr:
    return rules.reuse_if_untouched(node)


@GradRuleset.process.register(_EarlyReferenceGrad)
def _differentiate_again(rules: Any, node: _EarlyReferenceGrad) -> Expr:
    return _pushed_forward(_EarlyReferenceGrad(node, node.mesh))


@FunctionPullbackApplier.process.register(_EarlyReferenceGrad)
def _release(rules: Any, node: Expr) -> Expr:
    return ReferenceGradRuleset(node.ufl_shape[-1])(rules(node.ufl_operands[0]))


@ReconstructIntegrand.process.register(_EarlyReferenceGrad)
def _move_to_level(rules: Any, node: _EarlyReferenceGrad) -> Expr:
    return _EarlyReferenceGrad(rules(node.ufl_operands[0]), rules.dispatch(node.mesh, rules.dispatch))


def _marked(expression: Expr) -> Expr:
    return _MinusOne(-1.0) * -expression


def _pushed_forward(gradient: _EarlyReferenceGrad) -> Expr:
    *kept, reference, physical = ufl.indices(len(gradient.ufl_shape) + 1)
    inverse = ufl.JacobianInverse(gradient.mesh)
    return ufl.as_tensor(gradient[*kept, reference] * inverse[reference, physical], (*kept, physical))


def transparent_grad(expression: Expr, mesh: MeshGeometry) -> Expr:
    """Return the gradient as a node that `derivative` passes through, whatever the expression is."""
    return _pushed_forward(_EarlyReferenceGrad(_marked(expression), mesh))


def reference_derivative(expression: Expr, powers: tuple[int, ...], mesh: MeshGeometry) -> Expr:
    """Return a partial derivative of a scalar in the reference coordinates."""
    axes = [axis for axis, power in enumerate(powers) for _ in range(power)]
    expression = _marked(expression)
    for _ in axes:
        expression = _EarlyReferenceGrad(expression, mesh)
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
