"""The edge-averaged flux of degree 1, in plain UFL.

From J. Xu and L. Zikatanov, "A monotone finite element scheme for convection-diffusion equations"
(1999). Every edge carries the flux of Scharfetter and Gummel.
"""

from itertools import combinations, product
from math import prod

import ufl
from ufl.classes import CellCoordinate, FacetJacobianDeterminant, ReferenceFacetVolume
from ufl.core.expr import Expr

from firedrake_safe._arguments.cell_means import Mean, cell_mean
from firedrake_safe._arguments.field import Space

SERIES_BELOW = 0.25
# The coefficients of s², s⁴, … in s / (eˢ − 1).
BERNOULLI_SERIES = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)
NEGLIGIBLE_ABOVE = 500


def edge_flux(conductance: Expr, drift: Expr, start: Expr, end: Expr) -> Expr:
    """Return κ B(β/κ) u_end − κ B(−β/κ) u_start, with the Bernoulli function B(s) = s / (eˢ − 1).

    UFL differentiates both branches of a conditional, so each gets an argument that is harmless
    where it is not taken. The upwind part of B is written without κ, or its derivative would cancel.
    """
    # A conductance that has turned negative since the form was checked gives NaN, not a wrong number.
    conductance = ufl.conditional(conductance > 0, conductance, ufl.sqrt(ufl.min_value(conductance, 0) - 1))
    small = abs(drift) < SERIES_BELOW * conductance
    huge = abs(drift) > NEGLIGIBLE_ABOVE * conductance

    square = (ufl.conditional(small, drift, 0) / conductance) ** 2
    series = 0
    for coefficient in reversed(BERNOULLI_SERIES):
        series = square * (coefficient + series)

    peclet = ufl.conditional(ufl.Or(small, huge), conductance, abs(drift)) / conductance
    decay = ufl.exp(-peclet)
    diffusive = ufl.conditional(small, 1 + series, ufl.conditional(huge, 0, peclet * decay / (1 - decay)))
    speed = ufl.conditional(small, 0, abs(drift))
    return (conductance * diffusive + (speed - drift) / 2) * end - (
        conductance * diffusive + (speed + drift) / 2
    ) * start


def simplex_flux(u: Expr, space: Space, diffusion: Expr, velocity: Expr, mean: Mean) -> Expr:
    """Return the edge-averaged α∇u − b u for the cell means of α and b."""
    diffusion, velocity = mean(diffusion, space.mesh), mean(velocity, space.mesh)
    if not diffusion.ufl_shape:
        return edge_averaged(u, space, ufl.Identity(space.dimension), diffusion, velocity)
    symmetric = ufl.sym(diffusion)
    fitted = edge_averaged(u, space, symmetric, ufl.as_ufl(1), ufl.inv(symmetric) * velocity)
    return fitted + ufl.skew(diffusion) * ufl.grad(u)


def edge_averaged(u: Expr, space: Space, anisotropy: Expr, scale: Expr, drift: Expr) -> Expr:
    """Return A (κ∇u − β u) as Σ_E ω_E κ (B(s) u_j − B(−s) u_i) t, over the edges t = x_j − x_i.

    Here s = t·β / κ and ω_E = −∇λ_i·A∇λ_j. The symmetric tensor A may be singular.
    """
    mesh, dimension = space.mesh, space.dimension
    jacobian, inverse = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
    corners = [ufl.zero(dimension), *(jacobian[:, i] for i in range(dimension))]
    gradients = [inverse[i, :] for i in range(dimension)]
    gradients.insert(0, -sum(gradients))
    slopes = _reference_gradient(u, space)
    origin_value = u - ufl.dot(slopes, CellCoordinate(mesh))
    values = [origin_value, *(origin_value + slope for slope in slopes)]

    flux = ufl.zero(dimension)
    for i, j in combinations(range(dimension + 1), 2):
        tangent = corners[j] - corners[i]
        weight = -ufl.dot(gradients[i], anisotropy * gradients[j])
        flux += weight * edge_flux(scale, ufl.dot(drift, tangent), values[i], values[j]) * tangent
    return flux


def cube_flux(u: Expr, space: Space, diffusion: Expr, velocity: Expr, *, averaged: bool) -> Expr:
    """Return the flux that is fitted along the line through the point in each reference direction.

    At a vertex those lines are edges. If `averaged`, each edge has its own mean velocity, such that
    vertex quadrature of the flux of u = 1 against ∇v gives −∫ b·∇v exactly.
    """
    mesh, dimension = space.mesh, space.dimension
    position, inverse = CellCoordinate(mesh), ufl.JacobianInverse(mesh)
    if averaged:
        diffusion = cell_mean(diffusion, mesh)
    metric = inverse * diffusion * inverse.T
    slopes = _reference_gradient(u, space)
    flux = []
    for i in range(dimension):
        across = [axis for axis in range(dimension) if axis != i]
        drift = ufl.dot(inverse[i, :], velocity)
        if averaged:
            hats = _multilinear_hats([position[axis] for axis in across])
            share = len(hats) * ufl.CellVolume(mesh) / abs(ufl.JacobianDeterminant(mesh))
            drift = share * sum(hat * ufl.cell_avg(drift * hat) for hat in hats)
        start = u - position[i] * slopes[i]
        fitted = edge_flux(metric[i, i], drift, start, start + slopes[i])
        flux.append(fitted + sum(metric[i, axis] * slopes[axis] for axis in across))
    return ufl.Jacobian(mesh) * ufl.as_vector(flux)


def lumped_on_facets(density: Expr, space: Space) -> Expr:
    """Return the ρ_h for which vertex quadrature of ρ_h u v over a facet is ∫ ρ I_h(uv)."""
    mesh, dimension = space.mesh, space.dimension
    if dimension == 1:
        return density
    position = list(CellCoordinate(mesh))
    if space.on_simplices:
        hats, share = [1 - sum(position), *position], dimension
    else:
        hats = _multilinear_hats(position)
        area_element = ReferenceFacetVolume(mesh) * abs(FacetJacobianDeterminant(mesh))
        share = len(hats) // 2 * ufl.FacetArea(mesh) / area_element
    return share * sum(hat * ufl.facet_avg(density * hat) for hat in hats)


def _reference_gradient(u: Expr, space: Space) -> Expr:
    return ufl.dot(ufl.grad(u), ufl.Jacobian(space.mesh))


def _multilinear_hats(coordinates: list[Expr]) -> list[Expr]:
    return [prod(factors) for factors in product(*((1 - x, x) for x in coordinates))]
