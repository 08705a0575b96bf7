"""The edge-averaged flux of degree 1 on any product of simplices, in plain UFL.

From J. Xu and L. Zikatanov, "A monotone finite element scheme for convection-diffusion equations" (1999).
Each factor of the cell carries the flux of Scharfetter and Gummel on its edges. The diffusion that couples
two factors, which a right prism or a box does not have, is Galerkin's.
"""

import ufl
from ufl.core.expr import Expr

from firedrake_safe._arguments.cell_means import Mean, cell_mean, unrolled_cell_mean
from firedrake_safe._arguments.coefficients import SINGULAR_BELOW
from firedrake_safe._arguments.field import Space
from firedrake_safe._backend.expressions import is_gradient
from firedrake_safe.transport.edge_flux import corner_values, edge_averaged, edge_flux, reference_gradient
from firedrake_safe.transport.equation import Equation
from firedrake_safe.transport.vertex_rule import VERTEX_QUADRATURE, lumped_in_cells


def form(equation: Equation, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return (J(u), ∇v), and (σu − f, v) lumped."""
    u, space, mesh = equation.u, equation.space, equation.space.mesh
    vertices = dx(**VERTEX_QUADRATURE)
    if space.is_affine:
        flux = simplex_flux(u, space, equation.diffusion, equation.velocity, cell_mean)
    elif space.on_simplices:
        flux = simplex_flux(u, space, equation.diffusion, equation.velocity, _pointwise)
        dx = dx if dx.metadata() else dx(degree=2 * mesh.ufl_coordinate_element().degree())
    else:
        flux = _product_flux(u, space, cell_mean(equation.diffusion, mesh), equation.velocity, averaged=True)
        dx = vertices
    weight = 1 if space.is_affine else lumped_in_cells(ufl.sign(ufl.CellVolume(mesh)), space, space.factors)
    return equation.guard() * ufl.dot(flux, ufl.grad(v)) * dx + equation.local_form(weight * v, vertices)


def flux(equation: Equation) -> Expr:
    """Return the flux for use under any measure."""
    u, space, diffusion, velocity = equation.u, equation.space, equation.diffusion, equation.velocity
    mean = unrolled_cell_mean if space.is_affine else _pointwise
    guard = equation.guard(mean(diffusion, space.mesh))
    if space.on_simplices:
        return guard * simplex_flux(u, space, diffusion, velocity, mean)
    return guard * _product_flux(u, space, diffusion, velocity, averaged=False)


def _pointwise(value: Expr, mesh: object) -> Expr:
    return value


def simplex_flux(u: Expr, space: Space, diffusion: Expr, velocity: Expr, mean: Mean) -> Expr:
    """Return the edge-averaged α∇u − b u for the means of α and b."""
    return _factor_flux(u, space, space.factors[0], mean(diffusion, space.mesh), mean(velocity, space.mesh))


def _product_flux(u: Expr, space: Space, diffusion: Expr, velocity: Expr, *, averaged: bool) -> Expr:
    """Return the flux that is fitted in each factor through the point. At a vertex those are faces or edges.

    If `averaged`, each has its own mean velocity, such that vertex quadrature of the flux of u = 1 against ∇v
    gives −∫ b·∇v exactly.
    """
    jacobian, inverse = ufl.Jacobian(space.mesh), ufl.JacobianInverse(space.mesh)
    if space.is_immersed and not diffusion.ufl_shape and is_gradient(velocity):
        # The drop of the potential along each edge keeps its equilibrium, however skew the cell.
        drops = ufl.dot(velocity, jacobian)
        along = [edge_flux(diffusion, drops[i], *corner_values(u, space, [i])) for (i,) in space.factors]
        return ufl.dot(ufl.as_vector(along), inverse)

    metric, slopes = inverse * diffusion * inverse.T, reference_gradient(u, space)
    components = []
    for axes in space.factors:
        others = [factor for factor in space.factors if factor != axes]
        drifts = [ufl.dot(inverse[axis, :], velocity) for axis in axes]
        if averaged:
            drifts = [lumped_in_cells(drift, space, others) for drift in drifts]
        if len(axes) == 1:
            fitted = [edge_flux(metric[axes[0], axes[0]], drifts[0], *corner_values(u, space, axes))]
        else:
            carried = sum(drift * jacobian[:, axis] for drift, axis in zip(drifts, axes, strict=True))
            within = _factor_flux(u, space, axes, diffusion, carried)
            fitted = [ufl.dot(inverse[axis, :], within) for axis in axes]
        for axis, value in zip(axes, fitted, strict=True):
            components.append(value + sum(metric[axis, j] * slopes[j] for factor in others for j in factor))
    return jacobian * ufl.as_vector(components)


def _factor_flux(u: Expr, space: Space, axes: list[int], diffusion: Expr, velocity: Expr) -> Expr:
    """Return the flux of one simplex, which sees the coefficients in the span of its gradients."""
    inverse, identity = ufl.JacobianInverse(space.mesh), ufl.Identity(space.mesh.geometric_dimension)
    gradients = [inverse[axis, :] for axis in axes]
    frame = identity if len(axes) == space.mesh.geometric_dimension else _orthonormal(gradients)
    if not diffusion.ufl_shape:
        drift = velocity if space.on_simplices else frame.T * (frame * velocity)
        return edge_averaged(u, space, identity, diffusion, drift, axes)
    symmetric = ufl.sym(diffusion)
    exponent, rest = split_velocity(frame * symmetric * frame.T, frame * velocity)
    slopes, jacobian = reference_gradient(u, space), ufl.Jacobian(space.mesh)
    rotated = ufl.skew(diffusion) * sum(slopes[axis] * inverse[axis, :] for axis in axes)
    return (
        edge_averaged(u, space, symmetric, ufl.as_ufl(1), frame.T * exponent, axes)
        + edge_averaged(u, space, identity, ufl.zero(), frame.T * rest, axes)
        + sum(ufl.dot(inverse[axis, :], rotated) * jacobian[:, axis] for axis in axes)
    )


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
