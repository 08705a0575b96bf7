"""Streamline diffusion in conservative form.

From A. N. Brooks and T. J. R. Hughes, "Streamline upwind/Petrov-Galerkin formulations for convection
dominated flows with particular emphasis on the incompressible Navier-Stokes equations" (1982).
"""

import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_safe._arguments.field import Space
from firedrake_safe._backend.symbolic.expressions import has_time_derivative, pointwise_derivative
from firedrake_safe.transport.equation import ConvectionDiffusion

# Irksome's step is hidden from the form. This part of the steady τ gave the least error in moving fronts.
UNSTEADY_SHARE = 0.25


def stabilising_flux(flux: Expr, local: Expr, velocity: Expr, time: Expr) -> Expr:
    """Return τ R b, for the residual R of −div(flux) + local = 0. As a flux, it cannot spoil conservation."""
    return time * (local - ufl.div(flux)) * velocity


def fluxes(equation: ConvectionDiffusion) -> list[Expr]:
    """Return Galerkin's flux α∇u − b u, the one that stabilises it, and that of a time derivative."""
    u, space, time = equation.u, equation.space, _streamline_time(equation)
    velocity = space.tangential(equation.velocity)
    diffusive = equation.diffusion * ufl.grad(u)
    galerkin = (space.tangential(diffusive) if equation.diffusion.ufl_shape else diffusive) - velocity * u
    steady, unsteady = equation.local_terms
    return [galerkin, stabilising_flux(galerkin, steady, velocity, time), time * unsteady * velocity]


def form(equation: ConvectionDiffusion, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return (α∇u − b u + τ R b, ∇v) + (σu − f, v)."""
    galerkin, *stabilising = fluxes(equation)
    result = equation.guard() * ufl.dot(galerkin, ufl.grad(v)) * dx + equation.local_form(v, dx)
    # UFL would take τ for a polynomial of high degree. R vanishes at each point for the exact solution, so
    # any rule that is rich enough to be stable is consistent too.
    if not {"quadrature_degree", "quadrature_rule"} & set(dx.metadata()):
        dx = dx(degree=2 * equation.space.degree - equation.space.is_affine)
    for flux in stabilising:
        if not isinstance(flux, ufl.classes.Zero):
            result += ufl.dot(flux, ufl.grad(v)) * dx
    return result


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
    space, velocity, (i, j) = equation.space, equation.velocity, ufl.indices(2)
    metric = _barycentric_metric(space)
    squared_flow: Expr = 2 * space.degree**2 * (velocity[i] * metric[i, j] * velocity[j])
    diffusion = 6 * space.degree**2 * (equation.diffusion * metric)[i, i]
    reaction = equation.reaction - pointwise_derivative(equation.source, equation.u)
    if has_time_derivative(equation.source):
        squared_flow /= UNSTEADY_SHARE**2
    squared_rate = squared_flow + diffusion**2 + reaction**2
    # Where all rates vanish, so does the velocity that τ multiplies.
    return 1 / ufl.sqrt(ufl.conditional(squared_rate > 0, squared_rate, 1))
