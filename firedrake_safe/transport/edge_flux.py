"""The flux of Scharfetter and Gummel along one edge, and along all the edges of a simplex, in plain UFL."""

from itertools import combinations

import ufl
from ufl.classes import CellCoordinate
from ufl.core.expr import Expr

from firedrake_safe._arguments.field import Space

SERIES_BELOW = 0.25
# The coefficients of s², s⁴, … in s / (eˢ − 1).
BERNOULLI_SERIES = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)
NEGLIGIBLE_ABOVE = 500


def edge_flux(conductance: Expr, drift: Expr, start: Expr, end: Expr) -> Expr:
    """Return κ B(β/κ) u_end − κ B(−β/κ) u_start, with the Bernoulli function B(s) = s / (eˢ − 1).

    For κ = 0 it is the upwind flux. UFL differentiates both branches of a conditional, so each gets an
    argument that is harmless where it is not taken. The upwind part of B is written without κ, or its
    derivative would cancel.
    """
    if isinstance(conductance, ufl.classes.Zero):
        return ((abs(drift) - drift) * end - (abs(drift) + drift) * start) / 2
    small = abs(drift) <= SERIES_BELOW * conductance
    huge = abs(drift) > NEGLIGIBLE_ABOVE * conductance
    divisor = ufl.conditional(ufl.And(conductance > 0, ufl.Not(huge)), conductance, 1)

    square = (ufl.conditional(small, drift, 0) / divisor) ** 2
    series = 0
    for coefficient in reversed(BERNOULLI_SERIES):
        series = square * (coefficient + series)

    peclet = ufl.conditional(ufl.Or(small, huge), divisor, abs(drift)) / divisor
    decay = ufl.exp(-peclet)
    diffusive = ufl.conditional(small, 1 + series, ufl.conditional(huge, 0, peclet * decay / (1 - decay)))
    speed = ufl.conditional(small, 0, abs(drift))
    return (conductance * diffusive + (speed - drift) / 2) * end - (
        conductance * diffusive + (speed + drift) / 2
    ) * start


def corner_values(u: Expr, space: Space, axes: list[int]) -> list[Expr]:
    """Return u at the corners of the simplex through the point, along some reference axes."""
    slopes, position = reference_gradient(u, space), CellCoordinate(space.mesh)
    origin = u - sum(slopes[axis] * position[axis] for axis in axes)
    return [origin, *(origin + slopes[axis] for axis in axes)]


def reference_gradient(u: Expr, space: Space) -> Expr:
    """Return the derivatives of u by the reference coordinates."""
    return ufl.dot(ufl.grad(u), ufl.Jacobian(space.mesh))


def edge_averaged(
    u: Expr, space: Space, anisotropy: Expr, scale: Expr, drift: Expr, axes: list[int] | None = None
) -> Expr:
    """Return A (κ∇u − β u) as Σ_E ω_E κ (B(s) u_j − B(−s) u_i) t, over the edges t = x_j − x_i.

    Here s = t·β / κ and ω_E = −∇λ_i·A∇λ_j. The symmetric tensor A may be singular. The edges are those of the
    cell, or of its factor along some reference axes.
    """
    axes = space.factors[0] if axes is None else axes
    jacobian, inverse = ufl.Jacobian(space.mesh), ufl.JacobianInverse(space.mesh)
    flux = ufl.zero(space.mesh.geometric_dimension)
    corners = [flux, *(jacobian[:, axis] for axis in axes)]
    gradients = [inverse[axis, :] for axis in axes]
    gradients.insert(0, -sum(gradients))
    values = corner_values(u, space, axes)
    for i, j in combinations(range(len(corners)), 2):
        tangent = corners[j] - corners[i]
        weight = -ufl.dot(gradients[i], anisotropy * gradients[j])
        flux += weight * edge_flux(scale, ufl.dot(drift, tangent), values[i], values[j]) * tangent
    return flux
