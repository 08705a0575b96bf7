"""Derivatives in the coordinates of the mesh: the rules that UFL lacks, and a way to refuse.

UFL takes `CellVolume`, `FacetArea` and `CellVertices` for constants, without a word. Our forms use the
"moving" classes here, and the forms of others stay as they are.
"""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import CoordinateDerivativeRuleset, apply_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

rule = CoordinateDerivativeRuleset.process.register


class _OwnSignature:
    __slots__ = ()

    def _ufl_signature_data_(self, renumbering: dict) -> tuple:
        return "moving", *super()._ufl_signature_data_(renumbering)  # type: ignore[misc]


class MovingCellVolume(_OwnSignature, classes.CellVolume):
    """The volume of a cell, for use under `dx`."""

    name = "moving_volume"


class MovingFacetArea(_OwnSignature, classes.FacetArea):
    """The area of a facet."""

    name = "moving_facet_area"


class MovingCellVertices(_OwnSignature, classes.CellVertices):
    """The vertices of a straight simplex."""

    name = "moving_vertices"


class _Refusal(classes.FloatValue):
    """A factor that raises when it is differentiated. It is −1, as UFL would drop a 1."""

    message: str


def without_shape_derivative(expression: Expr, message: str) -> Expr:
    """Return the same expression, whose derivative in the coordinates raises NotImplementedError."""
    refusal = _Refusal(-1.0)
    refusal.message = message
    return refusal * -expression


@rule(_Refusal)
def _refuse(rules: Any, node: _Refusal) -> Expr:
    raise NotImplementedError(node.message)


def _lowered(expression: Expr) -> Expr:
    """Bring an expression into the state that a form has when its shape derivative is taken."""
    lowered = apply_geometry_lowering(apply_algebra_lowering(expression), (classes.CellCoordinate,))
    return apply_derivatives(lowered)


def _stretch(rules: Any, node: Expr) -> Expr:
    """Return the relative change of the element of volume, or of area, that a node integrates with."""
    on_facet = isinstance(node, classes.FacetAvg | classes.FacetArea)
    tangents = (classes.FacetJacobian if on_facet else classes.Jacobian)(extract_unique_domain(node))
    square = _lowered(ufl.det(tangents.T * tangents))
    return rules(square) / (2 * square)


@rule(classes.CellAvg)
@rule(classes.FacetAvg)
def _mean(rules: Any, node: Expr) -> Expr:
    mean, (operand,) = type(node), node.ufl_operands
    if extract_unique_domain(node).is_piecewise_linear_simplex_domain():
        return mean(rules(operand))
    stretch = _stretch(rules, node)
    return mean(rules(operand) + operand * stretch) - node * mean(stretch)


@rule(MovingCellVolume)
@rule(MovingFacetArea)
def _size(rules: Any, node: Expr) -> Expr:
    mean = classes.CellAvg if isinstance(node, MovingCellVolume) else classes.FacetAvg
    return node * mean(_stretch(rules, node))


@rule(MovingCellVertices)
def _vertices(rules: Any, node: Expr) -> Expr:
    mesh = extract_unique_domain(node)
    corners = np.eye(node.ufl_shape[0])[:, 1:].tolist()
    steps = [ufl.as_vector(corner) - classes.CellCoordinate(mesh) for corner in corners]
    x, jacobian = ufl.SpatialCoordinate(mesh), ufl.Jacobian(mesh)
    return rules(_lowered(ufl.as_matrix([list(x + jacobian * step) for step in steps])))
