"""The fitted flux of higher degree in space-time, where no angle has a meaning."""

from math import inf

import ufl
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import boundary_vertex_indicator
from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.field import Space
from firedrake_safe.transport.equation import ConvectionDiffusion
from firedrake_safe.transport.schemes import fitted
from firedrake_safe.transport.schemes.peclet import LARGEST_PECLET, SCALAR_VISCOSITY, Peclet, default_cap


class _UnitFreePeclet(Peclet):
    """It measures only by the diffusion, which is definite, and so does not depend on the unit of time.

    Above the cap, the cells at the boundary keep the published flux. The others fit the velocity up to the
    cap, and have a viscosity for the excess.
    """

    def kernel_inputs(self) -> tuple[Expr, Expr, Expr]:
        excess = ufl.max_value(1, self.number / self.cap)
        if not self.capped:
            return self.theta / excess, excess, ufl.zero()
        at_boundary = cell_mean(boundary_vertex_indicator(self.space.mesh), self.space.mesh) > 0
        kept = ufl.max_value(1, self.number / LARGEST_PECLET) if self.space.degree < 4 else excess
        return (
            self.theta / ufl.conditional(at_boundary, kept, excess),
            ufl.conditional(at_boundary, kept, 1),
            ufl.conditional(at_boundary, 0, SCALAR_VISCOSITY * self.cap * (excess - 1)),
        )

    def shares(self) -> tuple[Expr, Expr]:
        return ufl.as_ufl(1), ufl.zero()


def fitted_flux(u: Expr, space: Space, diffusion: Expr, velocity: Expr, *, trimmed: bool) -> Expr:
    """Return the flux for a diffusion and a velocity that have time as their last axis."""
    data = ConvectionDiffusion.convert(
        u, space, None, diffusion=diffusion, velocity=velocity, reaction=0, source=0
    )
    cap = inf if space.degree < 3 else default_cap(space)
    return fitted.flux(data, trimmed=trimmed, cap=cap, rule=_UnitFreePeclet)
