"""Streamline diffusion in conservative form.

From A. N. Brooks and T. J. R. Hughes, "Streamline upwind/Petrov-Galerkin formulations for convection
dominated flows with particular emphasis on the incompressible Navier-Stokes equations" (1982).
"""

import numpy as np
import ufl
from ufl.classes import Zero
from ufl.core.expr import Expr

from firedrake_safe._arguments.field import Space
from firedrake_safe._arguments.pointwise import summands
from firedrake_safe._backend.symbolic.expressions import has_time_derivative, pointwise_derivative
from firedrake_safe._backend.symbolic.quadrature import has_own_rule
from firedrake_safe.transport.equation import ConvectionDiffusion
from firedrake_safe.transport.schemes import galerkin

# Under Irksome's Dt in the source. This part of the steady τ gave the least error in moving fronts.
UNSTEADY_SHARE = 0.25


def stabilising_flux(flux: Expr, local: Expr, velocity: Expr, time: Expr) -> Expr:
    """Return τ R b, for the residual R of −div(flux) + local = 0. As a flux, it cannot spoil conservation."""
    return time * (local - ufl.div(flux)) * velocity


def fluxes(equation: ConvectionDiffusion, factor: Expr) -> list[Expr]:
    """Return the flux that stabilises Galerkin's, and that of Irksome's `Dt`, for a factor on τ."""
    velocity, time = equation.space.tangential(equation.total_velocity), factor * _streamline_time(equation)
    steady, unsteady = equation.local_terms
    return [stabilising_flux(galerkin.flux(equation), steady, velocity, time), time * unsteady * velocity]


def form(equation: ConvectionDiffusion, v: Expr, dx: ufl.Measure, factor: Expr) -> ufl.Form:
    """Return (τ R b, ∇v), for a factor on τ."""
    # UFL would take τ for a polynomial of high degree. R vanishes at each point for the exact solution, so
    # any rule that is rich enough to be stable is consistent too.
    if not has_own_rule(dx):
        dx = dx(degree=2 * equation.space.degree - equation.space.is_affine)
    terms = [flux for flux in fluxes(equation, factor) if not isinstance(flux, Zero)]
    return sum((ufl.dot(flux, ufl.grad(v)) * dx for flux in terms), ufl.Form([]))


def _barycentric_metric(space: Space) -> Expr:
    """Return Σ ∇λ ⊗ ∇λ over the barycentric coordinates, which measures a stretched cell in each direction.

    It is written with indices, as Firedrake walks over every node of a form a dozen times in each solve.
    """
    pairs = np.eye(space.dimension)
    for axes in space.factors:
        pairs[np.ix_(axes, axes)] += 1
    inverse, (a, b, i, j) = ufl.JacobianInverse(space.mesh), ufl.indices(4)
    return ufl.as_tensor(ufl.as_matrix(pairs.tolist())[a, b] * inverse[a, i] * inverse[b, j], (i, j))


def _streamline_time(equation: ConvectionDiffusion) -> Expr:
    """Return τ: the shortest of the times to cross a cell by flow and by diffusion, and to react."""
    space, velocity, (i, j) = equation.space, equation.total_velocity, ufl.indices(2)
    metric = _barycentric_metric(space)
    squared_flow: Expr = 2 * space.degree**2 * (velocity[i] * metric[i, j] * velocity[j])
    diffusion = 6 * space.degree**2 * (equation.diffusion * metric)[i, i]
    reaction = equation.reaction - _rate_of_source(equation)
    if has_time_derivative(equation.source):
        squared_flow /= UNSTEADY_SHARE**2
    squared_rate = squared_flow + diffusion**2 + reaction**2
    # Where all rates vanish, so does the velocity that τ multiplies.
    return 1 / ufl.sqrt(ufl.conditional(squared_rate > 0, squared_rate, 1))


def _rate_of_source(equation: ConvectionDiffusion) -> Expr:
    """Return ∂f/∂u, as the fields of a sum u change alike. Any other u may have no inverse, and gets 0."""
    fields = dict.fromkeys(summands(equation.u)) if equation.is_linear else ()
    rate = sum(pointwise_derivative(equation.source, field) for field in fields)
    if not isinstance(rate, Expr) or isinstance(rate, Zero) or equation.u in fields:
        return rate
    factors = sum(pointwise_derivative(equation.u, field) for field in fields)
    return rate / ufl.conditional(ufl.eq(factors, 0), 1, factors)
