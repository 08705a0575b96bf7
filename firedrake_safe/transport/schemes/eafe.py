"""The edge-averaged flux of degree 1 on any product of simplices, in plain UFL.

From J. Xu and L. Zikatanov, "A monotone finite element scheme for convection-diffusion equations" (1999).
Each factor of the cell carries the flux of Scharfetter and Gummel on its edges. The diffusion that couples
two factors, which a right prism or a box does not have, is Galerkin's.
"""

from functools import partial

import ufl
from ufl.core.expr import Expr

from firedrake_safe._arguments.cell_means import cell_mean, unrolled_cell_mean
from firedrake_safe._arguments.coefficients import SINGULAR_BELOW
from firedrake_safe._arguments.field import Space
from firedrake_safe._arguments.geometry import refuse_pinched_cells
from firedrake_safe._backend.symbolic.expressions import flushed, is_gradient
from firedrake_safe.transport.equation import ConvectionDiffusion
from firedrake_safe.transport.schemes.edge_flux import (
    EDGE_BY_EDGE,
    Corners,
    EdgeFluxes,
    edge_averaged,
    edge_flux,
    flux_tested,
    flux_vector,
    unit_edge,
)
from firedrake_safe.transport.vertex_rule import VERTEX_QUADRATURE, lumped_in_cells

# The cosine of a right angle in a mesh file.
RIGHT_ANGLE = 1e-10


def form(equation: ConvectionDiffusion, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return (J(u), ∇v), and (r + σu − f, v) lumped."""
    space, diffusion, velocity = equation.space, equation.diffusion, equation.velocity
    mesh = space.mesh
    equation.checks.append(partial(refuse_pinched_cells, mesh, "use scheme='streamline' on this mesh"))
    equation.checks[-1]()
    edges, simplex = dx(metadata=EDGE_BY_EDGE, **VERTEX_QUADRATURE), (space, space.factors[0])
    if space.is_affine:
        corners = Corners.at_vertices(equation.u, equation.potential, *simplex)
        fluxes = _simplex_fluxes(corners, space, cell_mean(diffusion, mesh), cell_mean(velocity, mesh))
    elif space.on_simplices:
        corners = Corners.extrapolated(equation.u, equation.potential, *simplex)
        fluxes = _simplex_fluxes(corners, space, diffusion, velocity)
        edges = dx if dx.metadata() else dx(degree=2 * mesh.ufl_coordinate_element().degree())
    else:
        fluxes = _product_fluxes(equation, cell_mean(diffusion, mesh), velocity, averaged=True)
    weight = 1 if space.is_affine else _lumped_one(space, space.factors)
    local = equation.local_form(weight * v, dx(**VERTEX_QUADRATURE))
    return equation.guard() * flux_tested(fluxes, v, space) * edges + local


def flux(equation: ConvectionDiffusion) -> Expr:
    """Return the flux for use under any measure."""
    space, diffusion, velocity = equation.space, equation.diffusion, equation.velocity
    if space.is_affine:
        diffusion, velocity = (unrolled_cell_mean(value, space.mesh) for value in (diffusion, velocity))
    guard = equation.guard(diffusion)
    if space.on_simplices:
        return guard * simplex_flux(equation.u, space, diffusion, velocity, equation.potential)
    return guard * flux_vector(_product_fluxes(equation, diffusion, velocity, averaged=False), space)


def simplex_flux(
    u: Expr, space: Space, diffusion: Expr, velocity: Expr, potential: Expr | None = None
) -> Expr:
    """Return the edge-averaged α(∇u − u∇ψ) − b u, for the values of α and b at the point."""
    corners = Corners.extrapolated(u, potential, space, space.factors[0])
    return flux_vector(_simplex_fluxes(corners, space, diffusion, velocity), space)


def _product_fluxes(
    equation: ConvectionDiffusion, diffusion: Expr, velocity: Expr, *, averaged: bool
) -> EdgeFluxes:
    """Return the flux that is fitted in each factor through the point. At a vertex those are faces or edges.

    If `averaged`, each has its own mean velocity, such that vertex quadrature of the flux of u = 1 against ∇v
    gives −∫ b·∇v exactly.
    """
    u, potential, space = equation.u, equation.potential, equation.space
    jacobian, inverse = ufl.Jacobian(space.mesh), ufl.JacobianInverse(space.mesh)
    factors = [Corners.extrapolated(u, potential, space, axes) for axes in space.factors]
    if space.is_immersed and not diffusion.ufl_shape and is_gradient(velocity):
        # The drop of the potential along each edge keeps its equilibrium, however skew the cell.
        drops = ufl.dot(velocity, jacobian)
        along = [edge_flux(diffusion, drops[corners.axes[0]], corners) for corners in factors]
        components = inverse * inverse.T * ufl.as_vector(along)
        return [(value, unit_edge(axis, space)) for axis, value in enumerate(components)]

    metric, slopes = inverse * diffusion * inverse.T, [s for corners in factors for s in corners.slopes()]
    fluxes: EdgeFluxes = []
    for corners in factors:
        axes = corners.axes
        others = [factor for factor in space.factors if factor != axes]
        drifts = [ufl.dot(inverse[axis, :], velocity) for axis in axes]
        if averaged:
            drifts = [lumped_in_cells(drift, space, others) for drift in drifts]
        if len(axes) == 1:
            conductance, edge = metric[axes[0], axes[0]], unit_edge(axes[0], space)
            if averaged and potential is None:
                corners = corners._replace(values=Corners.at_vertices(u, None, space, axes).values)
            fluxes.append((edge_flux(conductance, drifts[0], corners), edge))
            if averaged and potential is not None:
                mean = lumped_in_cells(conductance, space, others)
                fluxes.append((edge_flux(mean, drifts[0], _lost_digits(u, corners, space)), edge))
        else:
            carried = sum(drift * jacobian[:, axis] for drift, axis in zip(drifts, axes, strict=True))
            fluxes += _simplex_fluxes(corners, space, diffusion, carried)
            if averaged and not space.is_curved:
                share = 1 if potential is None else _lumped_one(space, others)
                misses = _lost_digits(u, corners, space)
                fluxes += _simplex_fluxes(misses, space, share * diffusion, carried, _within(space, axes))
        for axis in axes:
            across = sum(_coupling(metric, axis, j) * slopes[j] for factor in others for j in factor)
            fluxes.append((across, unit_edge(axis, space)))
    return fluxes


def _lumped_one(space: Space, factors: list[list[int]]) -> Expr:
    return lumped_in_cells(ufl.sign(ufl.CellVolume(space.mesh)), space, factors)


def _coupling(metric: Expr, i: int, j: int) -> Expr:
    """Return the diffusion between two axes. Its round-off at a right angle would swamp a low density."""
    return flushed(metric[i, j], metric[i, j] ** 2 <= RIGHT_ANGLE**2 * metric[i, i] * metric[j, j])


def _lost_digits(u: Expr, rounded: Corners, space: Space) -> Corners:
    """Return values whose fluxes add up to zero, but take the round-off out of a box or a right prism.

    A slanted cell has other weights at each corner, so the corners cannot simply bring their own values.
    These need weights that are the same at all the corners.
    """
    exact = Corners.at_vertices(u, None, space, rounded.axes)
    misses = [one - other for one, other in zip(exact.values, rounded.values, strict=True)]
    return rounded._replace(values=misses, rises=[ufl.zero()] * len(misses))


def _within(space: Space, axes: list[int]) -> list[Expr]:
    """Return the gradients of some reference coordinates within the face that they span."""
    tangents = ufl.as_matrix([list(ufl.Jacobian(space.mesh)[:, axis]) for axis in axes])
    gradients = ufl.inv(tangents * tangents.T) * tangents
    return [gradients[i, :] for i in range(len(axes))]


def _simplex_fluxes(
    corners: Corners, space: Space, diffusion: Expr, velocity: Expr, gradients: list[Expr] | None = None
) -> EdgeFluxes:
    """Return the flux of one simplex, which sees the coefficients in the span of its gradients."""
    identity, axes = ufl.Identity(space.mesh.geometric_dimension), corners.axes
    gradients = gradients or [ufl.JacobianInverse(space.mesh)[axis, :] for axis in axes]
    frame = identity if len(axes) == space.mesh.geometric_dimension else _orthonormal(gradients)
    if not diffusion.ufl_shape:
        drift = velocity if space.on_simplices else frame.T * (frame * velocity)
        return edge_averaged(corners, space, identity, diffusion, drift, gradients)
    symmetric = ufl.sym(diffusion)
    exponent, rest = split_velocity(frame * symmetric * frame.T, frame * velocity)
    slope = sum(rise * gradient for rise, gradient in zip(corners.slopes(), gradients, strict=True))
    rotated = ufl.skew(diffusion) * slope
    return [
        *edge_averaged(corners, space, symmetric, ufl.as_ufl(1), frame.T * exponent, gradients),
        *edge_averaged(corners, space, identity, ufl.zero(), frame.T * rest, gradients),
        *((ufl.dot(g, rotated), unit_edge(axis, space)) for axis, g in zip(axes, gradients, strict=True)),
    ]


def split_velocity(tensor: Expr, velocity: Expr) -> tuple[Expr, Expr]:
    """Return θ and b − αθ, for a symmetric α. Here θ = α⁻¹b, or the best multiple of αb if α is singular.

    No diffusion balances the rest, so it is to be upwinded.
    """
    size, trace = len(velocity), ufl.tr(tensor)
    trace = ufl.conditional(trace > 0, trace, 1)
    unit = tensor / trace
    regular = ufl.det(unit) > SINGULAR_BELOW
    solved = ufl.inv(ufl.conditional(regular, unit, ufl.Identity(size))) * velocity
    once = unit * velocity
    twice = unit * once
    # The second term keeps round-off in αb from being taken for a direction.
    square = ufl.dot(twice, twice) + SINGULAR_BELOW * ufl.dot(velocity, velocity)
    factor = ufl.dot(once, once) / ufl.conditional(square > 0, square, 1)
    return (
        ufl.conditional(regular, solved, factor * once) / trace,
        ufl.conditional(regular, ufl.zero(size), velocity - factor * twice),
    )


def _orthonormal(vectors: list[Expr]) -> Expr:
    """Return an orthonormal basis of the vectors' span, as rows."""
    rows: list[Expr] = []
    for vector in vectors:
        for row in rows:
            vector = vector - ufl.dot(row, vector) * row
        rows.append(vector / ufl.sqrt(ufl.dot(vector, vector)))
    return ufl.as_matrix([list(row) for row in rows])
