"""Write an expression as Σ a_k(t) F_k(x), so that a time step need evaluate only the numbers a_k."""

from collections.abc import Iterable
from functools import cache
from itertools import product

import ufl
from firedrake import Constant
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains
from ufl.utils.stacks import StackDict

ONE = ufl.as_ufl(1)
# The a_k, which we call signals, and their F_k.
Terms = dict[Expr, Expr]
# These are linear in their first operand, and have only indices beside it.
LINEAR = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Restricted)


def depends_on(expression: Expr, time: Constant | None) -> bool:
    """Say whether the time occurs in an expression."""
    return any(terminal is time for terminal in traverse_unique_terminals(expression))


def value_of(signal: Expr) -> float:
    """Evaluate a scalar without a mesh or derivatives. `float` would take thirty times as long."""
    return float(signal.evaluate((), {}, (), StackDict()))


def time_derivative(expression: Expr, time: Constant) -> Expr:
    """Differentiate with respect to a Constant."""
    variable = ufl.variable(time)
    return expand_derivatives(ufl.diff(ufl.replace(expression, {time: variable}), variable))


def separate(expression: Expr, time: Constant | None) -> Terms | None:
    """Return the terms of an expression, or None if the time and the place are entwined."""
    if not depends_on(expression, time):
        return {ONE: expression}

    @cache
    def terms(node: Expr) -> Terms:
        operands = node.ufl_operands
        if not depends_on(node, time):
            return {ONE: node}
        if _is_signal(node):
            return {node: ONE}
        if isinstance(node, classes.Sum):
            return _collect(term for operand in operands for term in terms(operand).items())
        if isinstance(node, classes.Product):
            pairs = product(*(terms(operand).items() for operand in operands))
            return _collect((a * b, classes.Product(f, g)) for (a, f), (b, g) in pairs)
        if isinstance(node, classes.Division) and len(divisors := terms(operands[1])) == 1:
            ((b, g),) = divisors.items()
            return _collect((a / b, classes.Division(f, g)) for a, f in terms(operands[0]).items())
        if isinstance(node, classes.Variable):
            return terms(operands[0])
        if isinstance(node, LINEAR):
            return {a: type(node)(f, *operands[1:]) for a, f in terms(operands[0]).items()}
        if isinstance(node, classes.ListTensor):
            rows = [terms(operand) for operand in operands]
            zero = classes.Zero(operands[0].ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
            return {a: classes.ListTensor(*(row.get(a, zero) for row in rows)) for keys in rows for a in keys}
        if isinstance(node, classes.Sin | classes.Cos):
            # A plane wave, sin(ω t − k x), by the sum of angles.
            angles = terms(operands[0])
            a, b = sum(a * f for a, f in angles.items() if a != ONE), angles.get(ONE, ufl.zero())
            if _is_signal(a) and isinstance(node, classes.Sin):
                return {ufl.sin(a): ufl.as_ufl(ufl.cos(b)), ufl.cos(a): ufl.as_ufl(ufl.sin(b))}
            if _is_signal(a):
                return {ufl.cos(a): ufl.as_ufl(ufl.cos(b)), -ufl.sin(a): ufl.as_ufl(ufl.sin(b))}
        raise _Entwined

    try:
        return terms(remove_complex_nodes(expand_derivatives(expression)))
    except _Entwined:
        return None


class _Entwined(Exception):
    pass


def _is_signal(node: Expr) -> bool:
    return not (node.ufl_shape or node.ufl_free_indices or extract_domains(node))


def _collect(pairs: Iterable[tuple[Expr, Expr]]) -> Terms:
    terms: Terms = {}
    for signal, factor in pairs:
        terms[signal] = terms[signal] + factor if signal in terms else factor
    return terms
