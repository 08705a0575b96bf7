"""The fitted flux of any degree: Galerkin's flux plus a remainder in the top derivatives.

From S. Wu and L. T. Zikatanov, "On the unisolvence for the quasi-polynomial spaces of differential
forms" (2020). Their flux (Π e^ψ)⁻¹ d Π e^ψ u equals du − Π_w(θ ∧ u), where Π_w keeps the canonical
moments under w = e^ψ = exp(−θ·x). In that form nothing overflows. Π_w reproduces the degrees below r,
so only the r-th derivatives of u see it; and it commutes with affine maps, so the work is done on the
reference cell.
"""

import ufl
from firedrake import Constant
from ufl.core.expr import Expr

from fiat_ext.forms import exponents
from fiat_ext.simplex import FormSpace
from firedrake_safe._arguments.boundaries import boundary_vertex_indicator
from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.field import Space
from firedrake_safe._backend.reference_derivatives import reference_derivative
from firedrake_safe.transport.remainder import remainders

# The flux has reached its limit to round-off here, and the kernel's moments would soon underflow.
LARGEST_PECLET = 1e14
TOP_MODE_VISCOSITY = 0.02


def fitted_flux(
    u: Expr, space: Space, diffusion: Expr, velocity: Expr, *, trimmed: bool, peclet_cap: float
) -> Expr:
    """Return α du − b ∧ u + α (I − Π_w)(θ ∧ u), where θ = α⁻¹b is taken from the cell means."""
    mesh, dimension, degree = space.mesh, space.dimension, space.degree
    means = cell_mean(diffusion, mesh), cell_mean(velocity, mesh)
    theta, *scales = _kernel_inputs(*means, space, peclet_cap)
    if space.on_simplices:
        form_degree = space.form_degree + 1
        trimmed = trimmed or form_degree == dimension
        flux_space = FormSpace(dimension, form_degree, degree - (not trimmed), trimmed)
        pulled_back = space.pull_back(u)
        derivatives = [
            reference_derivative(component, powers)
            for powers in exponents(dimension, [degree])
            for component in pulled_back
        ]
        table = remainders(mesh, flux_space, degree, list(range(dimension)), [*theta, *scales], *means)
        remainder = ufl.dot(ufl.as_vector(derivatives), table)
    else:
        # The weight factorises, and each component is interpolated along its own direction only.
        line = FormSpace(1, 1, degree, trimmed=True)
        remainder = ufl.as_vector(
            [
                reference_derivative(u, tuple(degree * (axis == i) for axis in range(dimension)))
                * remainders(mesh, line, degree, [i], [theta[i], *scales], *means)[0, 0]
                for i in range(dimension)
            ]
        )
    return diffusion * (space.d(u) + space.push_forward_derivative(remainder)) - space.wedge(velocity, u)


def _kernel_inputs(diffusion: Expr, velocity: Expr, space: Space, cap: float) -> tuple[Expr, Expr, Expr]:
    """Return the weight's θ on the reference cell, the factor on its remainder, and a viscosity over α.

    The paper's remainder stops a boundary layer from oscillating. From degree 3 on it also amplifies some
    waves by a tenth in each cell, which ruins a fine mesh. So above the cap only the cells at the boundary
    keep it, from degree 4 on with a capped weight. The others fit the velocity up to the cap, and leave the
    excess to Galerkin's flux, with a viscosity on the top modes of du that can only dissipate.
    """
    mesh = space.mesh
    jacobian = ufl.Jacobian(mesh) if space.on_simplices else cell_mean(ufl.Jacobian(mesh), mesh)
    # Dividing last keeps vertices of equal weight exactly tied.
    scale, drift = (1, ufl.inv(diffusion) * velocity) if diffusion.ufl_shape else (diffusion, velocity)
    theta = ufl.dot(drift, jacobian) / scale
    damping = _at_least_one(ufl.dot(theta, theta) / LARGEST_PECLET**2)
    if cap >= LARGEST_PECLET:
        return theta / damping, damping, ufl.zero()

    limit = Constant(cap)
    # |θ|h, with h taken along θ from the cell's edges: the same in any units, and right for thin cells.
    square = ufl.dot(theta, theta)
    if space.on_simplices:
        square = 2 * (square - sum(theta) ** 2 / (space.dimension + 1))
    excess = _at_least_one(square / limit**2)
    at_boundary = cell_mean(boundary_vertex_indicator(mesh), mesh) > 0
    damping = ufl.conditional(at_boundary, damping if space.degree < 4 else excess, excess)
    viscosity = TOP_MODE_VISCOSITY * limit * (excess - 1)
    return (
        theta / damping,
        ufl.conditional(at_boundary, damping, 1),
        ufl.conditional(at_boundary, 0, viscosity),
    )


def _at_least_one(square: Expr) -> Expr:
    """Return max(1, √square), with a finite derivative at zero."""
    return ufl.sqrt(ufl.max_value(1, square))
