"""The flux of Scharfetter and Gummel along one edge, and along all the edges of a simplex, in plain UFL."""

from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from ufl.classes import CellCoordinate, Zero
from ufl.core.expr import Expr

from firedrake_safe._arguments.field import Space

SERIES_BELOW = 0.25
# The coefficients of s², s⁴, … in s / (eˢ − 1).
BERNOULLI_SERIES = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)
NEGLIGIBLE_ABOVE = 500
# The form compiler would otherwise add up the edges' fluxes first, and lose the small ones in the large.
EDGE_BY_EDGE = {"mode": "vanilla"}

#: A flux as a sum of scalars times edges of the reference cell.
EdgeFluxes: TypeAlias = list[tuple[Expr, np.ndarray]]


class Corners(NamedTuple):
    """The values of u at the corners of a simplex along some reference axes, and less the first."""

    axes: list[int]
    values: list[Expr]
    rises: list[Expr]

    @classmethod
    def extrapolated(cls, u: Expr, space: Space, axes: list[int]) -> "Corners":
        """Follow the gradient from any point. Each value has the round-off of the largest."""
        slopes, position = reference_gradient(u, space), CellCoordinate(space.mesh)
        origin = u - sum(slopes[axis] * position[axis] for axis in axes)
        rises = [ufl.zero(), *(slopes[axis] for axis in axes)]
        return cls(axes, [origin + rise for rise in rises], rises)

    @classmethod
    def at_vertices(cls, u: Expr, space: Space, axes: list[int]) -> "Corners":
        """Let each vertex contribute its own value, with all its digits.

        This is for vertex quadrature, of terms in which a value has the same factor at all the corners.
        """
        position = [CellCoordinate(space.mesh)[axis] for axis in axes]
        values = [(len(axes) + 1) * hat * u for hat in (1 - sum(position), *position)]
        return cls.extrapolated(u, space, axes)._replace(values=values)


def edge_flux(conductance: Expr, drift: Expr, corners: Corners, start: int = 0, end: int = 1) -> Expr:
    """Return κ B(β/κ) u_end − κ B(−β/κ) u_start, with the Bernoulli function B(s) = s / (eˢ − 1).

    That is the upwind flux plus κ B(|β|/κ) (u_end − u_start). So nothing cancels, in the derivative either.
    """
    upwind = (abs(drift) - drift) / 2 * corners.values[end] - (abs(drift) + drift) / 2 * corners.values[start]
    if isinstance(conductance, Zero):
        return upwind
    return upwind + _fitted_conductance(conductance, drift) * (corners.rises[end] - corners.rises[start])


def _fitted_conductance(conductance: Expr, drift: Expr) -> Expr:
    """Return κ B(|β|/κ).

    UFL differentiates both branches of a conditional, so each gets an argument that is harmless where it is
    not taken.
    """
    small = abs(drift) <= SERIES_BELOW * conductance
    huge = abs(drift) > NEGLIGIBLE_ABOVE * conductance
    divisor = ufl.conditional(ufl.And(conductance > 0, ufl.Not(huge)), conductance, 1)

    square = (ufl.conditional(small, drift, 0) / divisor) ** 2
    series = 0
    for coefficient in reversed(BERNOULLI_SERIES):
        series = square * (coefficient + series)

    peclet = ufl.conditional(ufl.Or(small, huge), divisor, abs(drift)) / divisor
    decay = ufl.exp(-peclet)
    share = ufl.conditional(small, 1 + series, ufl.conditional(huge, 0, peclet * decay / (1 - decay)))
    return conductance * share - ufl.conditional(small, abs(drift) / 2, 0)


def reference_gradient(u: Expr, space: Space) -> Expr:
    """Return the derivatives of u by the reference coordinates."""
    return ufl.dot(ufl.grad(u), ufl.Jacobian(space.mesh))


def edge_averaged(
    corners: Corners,
    space: Space,
    anisotropy: Expr,
    scale: Expr,
    drift: Expr,
    gradients: list[Expr] | None = None,
) -> EdgeFluxes:
    """Return A (κ∇u − β u) as Σ_E ω_E κ (B(s) u_j − B(−s) u_i) t, over the edges t = x_j − x_i.

    Here s = t·β / κ and ω_E = −∇λ_i·A∇λ_j. The symmetric tensor A may be singular. The `gradients` ∇λ_1,
    ∇λ_2, … are by default those of the reference coordinates.
    """
    jacobian, inverse = ufl.Jacobian(space.mesh), ufl.JacobianInverse(space.mesh)
    gradients = gradients or [inverse[axis, :] for axis in corners.axes]
    gradients = [-sum(gradients), *gradients]
    drops = [0, *(ufl.dot(drift, jacobian[:, axis]) for axis in corners.axes)]
    places = [0 * unit_edge(0, space), *(unit_edge(axis, space) for axis in corners.axes)]
    return [
        (
            -ufl.dot(gradients[i], anisotropy * gradients[j])
            * edge_flux(scale, drops[j] - drops[i], corners, i, j),
            places[j] - places[i],
        )
        for i, j in combinations(range(len(places)), 2)
    ]


def unit_edge(axis: int, space: Space) -> np.ndarray:
    """Return the edge of the reference cell along an axis."""
    return np.eye(space.dimension, dtype=int)[axis]


def flux_vector(fluxes: EdgeFluxes, space: Space) -> Expr:
    """Return the flux as a vector."""
    components = [sum(int(edge[axis]) * value for value, edge in fluxes) for axis in range(space.dimension)]
    return ufl.Jacobian(space.mesh) * ufl.as_vector(components)


def flux_tested(fluxes: EdgeFluxes, v: Expr, space: Space) -> Expr:
    """Return the flux times ∇v, such that an edge leaves no round-off at vertices other than its ends."""
    slopes = reference_gradient(v, space)
    return sum(
        value * sum(int(step) * slopes[axis] for axis, step in enumerate(edge)) for value, edge in fluxes
    )
