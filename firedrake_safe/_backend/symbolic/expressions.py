"""Look into UFL expressions that may hold nodes of other packages, such as Irksome's `Dt`."""

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from firedrake import Constant, Function
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_coefficients
from ufl.algorithms.apply_derivatives import CoordinateDerivativeRuleset, GateauxDerivativeRuleset
from ufl.classes import (
    ComponentTensor,
    Conditional,
    Division,
    ExternalOperator,
    FormArgument,
    Grad,
    Indexed,
    ListTensor,
    MultiIndex,
    Power,
    Product,
    RealValue,
    Sqrt,
    Sum,
    Zero,
)
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains


def lives_on(expression: Expr, mesh: ufl.Mesh) -> bool:
    """Say whether an expression holds nothing of another mesh."""
    return all(domain is mesh for domain in extract_domains(expression))


def weighted_terms(form: ufl.BaseForm) -> list[tuple[Expr | float, ufl.BaseForm]]:
    """Return the weights and the terms of a FormSum, or any other form with the weight 1."""
    if isinstance(form, ufl.FormSum):
        return list(zip(form.weights(), form.components(), strict=True))
    return [(1, form)]


def constants_for_reals(expression: Expr) -> dict[Function, Constant]:
    """Return a Constant for each Function in the Real space, for which UFL would need a point in the mesh."""
    reals = [f for f in extract_coefficients(expression) if f.ufl_element().family() == "Real"]
    return {f: Constant(f.dat.data_ro.reshape(f.ufl_shape)) for f in reals}


def _is_time_derivative(node: Expr) -> bool:
    return type(node).__name__ == "TimeDerivative"


def has_time_derivative(expression: Expr) -> bool:
    """Say whether an expression holds Irksome's `Dt`."""
    return any(map(_is_time_derivative, unique_pre_traversal(expression)))


def split_in_time(expression: Expr) -> tuple[Expr, Expr]:
    """Return the terms without `Dt`, and those with it. Some of Irksome's steppers need them apart."""
    nothing = Zero(expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions)
    operands = expression.ufl_operands
    if not has_time_derivative(expression):
        return expression, nothing
    if isinstance(expression, Sum | ListTensor):
        choices = list(zip(*map(split_in_time, operands), strict=True))
    elif isinstance(expression, Product | Division | Indexed | ComponentTensor):
        at = int(isinstance(expression, Product) and not has_time_derivative(operands[0]))
        if has_time_derivative(operands[1 - at]):
            return nothing, expression
        choices = [(*operands[:at], part, *operands[at + 1 :]) for part in split_in_time(operands[at])]
    else:
        return nothing, expression
    steady, unsteady = (expression._ufl_expr_reconstruct_(*choice) for choice in choices)
    return steady, unsteady


def with_operands(node: Expr, operands: Sequence[Expr]) -> Expr:
    """Return the same operation on other operands."""
    return node if tuple(operands) == node.ufl_operands else node._ufl_expr_reconstruct_(*operands)


def rewrite(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace each node for which the rule has an answer."""

    def visit(node: Expr, *operands: Expr) -> Expr:
        if (answer := rule(node)) is not None:
            return answer
        return with_operands(node, operands)

    return map_expr_dag(visit, expression)


def estimated_degree(expression: Expr) -> Any:
    """Return UFL's estimate of the degree, or of one by direction. An external operator is a Function."""

    def function(node: Expr) -> Expr | None:
        return ufl.Coefficient(node.ufl_function_space()) if isinstance(node, ExternalOperator) else None

    return estimate_total_polynomial_degree(rewrite(expression, function))


def highest_degree(expression: Expr) -> int:
    """Return the estimate of the degree in the direction that has the highest."""
    degree = estimated_degree(expression)
    return max(degree) if isinstance(degree, tuple) else degree


def with_finite_slopes(expression: Expr) -> Expr:
    """Give each root the slope 0 where its radicand vanishes, as |b| = √(b·b) needs in a fluid at rest."""

    def visit(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Sqrt | Power):
            base, power = (*operands, ufl.as_ufl(0.5))[:2]
            if not (isinstance(power, RealValue) and float(power).is_integer()):
                # From the power 2 on, the first two derivatives are finite as they are.
                singular = ufl.And(ufl.eq(base, 0), ufl.And(ufl.lt(abs(power - 1), 1), ufl.ne(power, 1)))
                root = node._ufl_expr_reconstruct_(ufl.conditional(singular, 1, base), *operands[1:])
                return ufl.conditional(singular, 0, root)
        return with_operands(node, operands)

    return map_expr_dag(visit, expression)


class _Flushed(Conditional):
    __slots__ = ()

    def _ufl_expr_reconstruct_(self, *operands: Expr) -> Expr:
        return _Flushed(*operands)


@CoordinateDerivativeRuleset.process.register(_Flushed)
@GateauxDerivativeRuleset.process.register(_Flushed)
def _keep_slope(rules: Any, node: _Flushed) -> Expr:
    return rules(node.ufl_operands[2])


def flushed(value: Expr, is_round_off: Expr) -> Expr:
    """Return a scalar, or 0 where a condition says that it is round-off. Its derivatives stay as they are."""
    return _Flushed(is_round_off, Zero(), value)


def pointwise_derivative(expression: Expr, u: Expr) -> Expr:
    """Return ∂expression/∂u for a scalar field or component u, with its derivatives held fixed."""
    whole = u if isinstance(u, FormArgument) else u.ufl_operands[0]
    if whole not in unique_pre_traversal(expression):
        return ufl.zero(*expression.ufl_shape)
    # UFL differentiates by coefficients only. The stand-in for a trial function drops out, by linearity.
    unknown = ufl.Coefficient(whole.ufl_function_space()) if isinstance(whole, ufl.Argument) else whole
    direction = ufl.Coefficient(whole.ufl_function_space())
    unit = ufl.as_ufl(1) if u is whole else ufl.unit_vector(int(u.ufl_operands[1][0]), len(whole))

    def steady(node: Expr) -> Expr | None:
        if _is_time_derivative(node):
            return ufl.zero(*node.ufl_shape)
        return unknown if isinstance(node, FormArgument) and node == whole else None

    def uniform(node: Expr) -> Expr | None:
        if isinstance(node, Grad) and direction in unique_pre_traversal(node):
            return ufl.zero(*node.ufl_shape)
        return unit if node is direction else None

    # UFL would take a bare external operator for a form.
    negative = ufl.derivative(-rewrite(expression, steady), unknown, direction)
    return rewrite(-expand_derivatives(negative), uniform)


def is_gradient(vector: Expr) -> bool:
    """Say whether a vector is written as a sum of multiples of gradients."""
    if isinstance(vector, Sum | Product | Division | ComponentTensor | Indexed):
        return all(
            isinstance(operand, MultiIndex)
            or not (operand.ufl_shape or operand.ufl_free_indices)
            or is_gradient(operand)
            for operand in vector.ufl_operands
        )
    return isinstance(vector, Grad) and len(vector.ufl_shape) == 1
