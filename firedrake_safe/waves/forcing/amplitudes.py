"""The value of a signal: a scalar that is the same in all places."""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from math import isfinite
from typing import Any

import mpmath
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr

from firedrake_safe._backend.symbolic.expressions import constants_for_reals
from firedrake_safe.waves.forcing.signals import value_of

OPERATIONS: dict[type, Callable] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: abs,
    classes.MinValue: min,
    classes.MaxValue: max,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.AndCondition: operator.and_,
    classes.OrCondition: operator.or_,
    classes.NotCondition: operator.not_,
    classes.Atan2: mpmath.atan2,
    classes.Conj: mpmath.conj,
    classes.Real: mpmath.re,
} | {kind: getattr(mpmath, kind.__name__.lower()) for kind in classes.MathFunction.__subclasses__()}


class Amplitude:
    """A signal of numbers, Constants and Functions in the Real space. Errors call it `name`."""

    def __init__(self, signal: Expr, name: str) -> None:
        self._name, signal = name, expand_derivatives(signal)
        self._stand_ins = constants_for_reals(signal)
        self._signal = ufl.replace(signal, self._stand_ins) if self._stand_ins else signal

    def __call__(self) -> float:
        """Return the present value."""
        for function, constant in self._stand_ins.items():
            constant.dat.data[:] = function.dat.data_ro
        try:
            with suppress(OverflowError):
                if isfinite(value := value_of(self._signal)):
                    return value
            # Late in a run, tanh t, 1 / cosh t and their rates are quotients of numbers that no float holds.
            value = float(_without_overflow(self._expanded))
        except (ArithmeticError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self._name} cannot be evaluated at this time: {self._signal}: {error}."
            ) from None
        if not isfinite(value):
            raise ValueError(f"{self._name} is not finite; check its coefficients.")
        return value

    @cached_property
    def _expanded(self) -> Expr:
        return expand_indices(self._signal)


def _without_overflow(node: Expr) -> Any:
    """Evaluate a scalar in numbers whose exponent has no bound."""
    if isinstance(node, classes.Conditional):
        condition, first, second = node.ufl_operands
        return _without_overflow(first if _without_overflow(condition) else second)
    if isinstance(node, classes.Variable):
        return _without_overflow(node.ufl_operands[0])
    if type(node) in OPERATIONS:
        return OPERATIONS[type(node)](*map(_without_overflow, node.ufl_operands))
    return mpmath.mpf(value_of(node))
