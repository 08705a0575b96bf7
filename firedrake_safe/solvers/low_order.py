"""A p-multigrid preconditioner whose coarse level is the edge-averaged operator."""

import numpy as np
import ufl
from firedrake import P1PC
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from firedrake_safe._arguments.field import space_of
from firedrake_safe._backend.linear_system import posed_by_forms
from firedrake_safe._backend.symbolic.reference_derivatives import outermost_reference_derivatives
from firedrake_safe.solvers.offsets import StartsFromOffset
from firedrake_safe.transport.schemes import eafe
from firedrake_safe.transport.schemes.cell_constants import CellConstants
from firedrake_safe.transport.schemes.flux_correction import FluxCorrections


class LowOrderPC(StartsFromOffset, P1PC):
    """`firedrake.P1PC`, with "eafe" in place of each fitted flux on the coarse level.

    On CG1 the fitted flux of a higher degree is Galerkin's, which multigrid cannot solve when convection
    dominates. The other terms of the form are coarsened as they are. It is for scalar CG spaces on
    simplices, and takes the options of P1PC, under the prefix `pmg_`.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        """Build the two levels."""
        with posed_by_forms(pc.getDM()):
            super().initialize(pc)

    def coarsen_form(self, form: ufl.Form, fine_to_coarse_map: dict) -> ufl.Form:
        """Return the form on CG1, with the difference of the two fluxes where the correction stood."""
        coarse = super().coarsen_form(expand_derivatives(form), fine_to_coarse_map)
        if len(coarse.arguments()) < 2:
            return coarse
        # The correction is a sum of top derivatives times rows of the operator. The first row carries all.
        substitutes = {
            node: ufl.as_tensor(np.full(node.ufl_shape, len(extract_arguments(node))).tolist())
            for node in outermost_reference_derivatives(coarse)
        }
        # In an adjoint form, it is the test function that is fitted.
        fitted = next((u for node in substitutes for u in extract_arguments(node)), coarse.arguments()[1])
        for operator in coarse.base_form_operators():
            if isinstance(operator, FluxCorrections):
                first = _upwinding(fitted, *operator.cell_means())
                substitutes[operator] = ufl.outer(ufl.unit_vector(0, operator.ufl_shape[0]), first)
            elif isinstance(operator, CellConstants):
                substitutes[operator] = ufl.as_vector([0, 1])
        return ufl.replace(coarse, substitutes)


def _upwinding(u: Expr, diffusion: Expr, velocity: Expr) -> Expr:
    """Return the edge-averaged flux less Galerkin's, on the reference cell."""
    space = space_of(u, "LowOrderPC's unknown")
    if space.family != "CG" or not space.on_simplices:
        raise ValueError("LowOrderPC needs a scalar CG space on simplices; use a direct solver for this one.")
    fitted = eafe.simplex_flux(u, space, diffusion, velocity)
    excess = fitted + velocity * u - diffusion * ufl.grad(u)
    return ufl.dot(excess, ufl.Jacobian(space.mesh))
