"""The terms of open boundaries and of weakly imposed values."""

from dataclasses import replace

import ufl
from firedrake import Constant, FunctionSpace
from ufl.classes import FacetJacobianDeterminant, ReferenceCellVolume, ReferenceFacetVolume
from ufl.core.expr import Expr

from firedrake_safe._arguments.field import Space
from firedrake_safe._backend.symbolic.expressions import highest_degree
from firedrake_safe._backend.symbolic.shape_derivatives import without_shape_derivative
from firedrake_safe.transport.equation import ConvectionDiffusion
from firedrake_safe.transport.vertex_rule import VERTEX_QUADRATURE, lumped_on_facets

# Under "eafe", the value is held this far outside, as a part of h² / (the size of the mesh).
GHOST_DISTANCE = 0.05


def outflow_form(
    u: Expr, v: Expr, space: Space, velocity: Expr, ds: ufl.Measure, *, lumped: bool
) -> ufl.Form:
    """Return ∫ (b ∧ u)·(n ∧ v) over the part of a boundary where the flow does not enter."""
    normal = ufl.FacetNormal(space.mesh)
    normal_speed = ufl.dot(velocity, normal)
    if space.family != "CG":
        # The term does not vanish for a tangential flow, so round-off must not decide about it.
        entering = normal_speed < -1e-12 * ufl.sqrt(ufl.dot(velocity, velocity))
        return (
            ufl.conditional(entering, 0, 1) * ufl.inner(space.wedge(velocity, u), space.wedge(normal, v)) * ds
        )
    leaving = (normal_speed + abs(normal_speed)) / 2
    if lumped:
        return lumped_on_facets(leaving, space, ds) * ufl.inner(u, v) * ds(**VERTEX_QUADRATURE)
    return leaving * ufl.inner(u, v) * ds


def inflow_form(
    equation: ConvectionDiffusion, v: Expr, value: Expr, ds: ufl.Measure, *, lumped: bool
) -> ufl.Form:
    """Return ∫ (b·n) û v, where û is the value g where the flow enters, and u where it leaves."""
    space = equation.space
    normal_speed = ufl.dot(equation.total_velocity, ufl.FacetNormal(space.mesh))
    leaving, entering = (normal_speed + abs(normal_speed)) / 2, (normal_speed - abs(normal_speed)) / 2
    if lumped:
        leaving, entering = (lumped_on_facets(speed, space, ds) for speed in (leaving, entering))
        return (leaving * equation.u + entering * value) * v * ds(**VERTEX_QUADRATURE)
    # One rule for both sides of the equation, or a constant would not solve it where the flow turns.
    degree = highest_degree(normal_speed * (equation.u + value) * v)
    return (leaving * equation.u + entering * value) * v * ds(degree=_with_geometry(degree, space))


def weak_value_form(
    equation: ConvectionDiffusion, v: Expr, value: Expr, ds: ufl.Measure, *, lumped: bool
) -> ufl.Form:
    """Return the upwind flux for the flow, and Nitsche's terms for the diffusion.

    These would spoil the bounds of "eafe". It gets the flux to a point O(h²) outside, which keeps its order.
    """
    u, space, mesh = equation.u, equation.space, equation.space.mesh
    normal, diffusion = ufl.FacetNormal(mesh), equation.within(equation.diffusion)
    conductance = ufl.dot(normal, diffusion * normal)
    inverse_height = _inverse_height(space)
    # The drift in a potential counts as a part of the diffusion, so that an equilibrium has no flux.
    form = inflow_form(replace(equation, potential=None), v, value, ds, lumped=lumped)
    if lumped:
        cells_across = Constant(FunctionSpace(mesh, "DG", 0).dim() ** (1 / space.dimension))
        penalty = cells_across / GHOST_DISTANCE * inverse_height * lumped_on_facets(conductance, space, ds)
        return form + penalty * (u - value) * v * ds(**VERTEX_QUADRATURE)
    # Enough for coercivity, by the trace inequality, even if all but one of a cell's facets are held.
    penalty = 2 * space.degree * (space.degree + 1) * inverse_height * conductance
    test_flux = ufl.dot(diffusion * normal, ufl.grad(v))
    terms = (u - value) * (penalty * v - test_flux) - ufl.dot(diffusion * ufl.grad(u), normal) * v
    degree = highest_degree(conductance * (u + value) * v)
    if equation.potential is not None:
        drift = ufl.dot(diffusion * ufl.grad(equation.potential), normal)
        terms += (drift * u + (abs(drift) - drift) / 2 * (u - value)) * v
    return form + terms * ds(degree=_with_geometry(degree, space))


def _inverse_height(space: Space) -> Expr:
    """Return the area of a facet over the volume of its cell."""
    mesh = space.mesh
    if space.is_affine:
        # Unlike FacetArea and CellVolume, these have shape derivatives.
        area = ReferenceFacetVolume(mesh) * abs(FacetJacobianDeterminant(mesh)) if space.dimension > 1 else 1
        return area / (ReferenceCellVolume(mesh) * abs(ufl.JacobianDeterminant(mesh)))
    return without_shape_derivative(
        ufl.FacetArea(mesh) / ufl.CellVolume(mesh),
        "boundary_values has a shape derivative on straight simplices only; use inflow or a DirichletBC.",
    )


def _with_geometry(degree: int, space: Space) -> int:
    """Return a quadrature degree with a margin for cells that are not affine."""
    return degree + (0 if space.is_affine else 2)
