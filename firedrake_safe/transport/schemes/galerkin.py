"""Galerkin's flux, with no stabilisation. The other schemes above degree 1 add to it."""

import ufl
from ufl.core.expr import Expr

from firedrake_safe.transport.equation import ConvectionDiffusion


def flux(equation: ConvectionDiffusion, correction: Expr | None = None) -> Expr:
    """Return α du − b ∧ u. A correction is added to the diffusive part."""
    u, space = equation.u, equation.space
    diffusive = equation.diffusion * space.d(u)
    if correction is not None:
        diffusive = diffusive + correction
    if equation.diffusion.ufl_shape:
        diffusive = space.tangential(diffusive)
    return diffusive - space.wedge(space.tangential(equation.total_velocity), u)


def form(equation: ConvectionDiffusion, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return (α du − b ∧ u, dv) + (σu − f, v)."""
    dx = equation.with_rule(dx)
    return equation.guard() * ufl.inner(flux(equation), equation.space.d(v)) * dx + equation.local_form(v, dx)
