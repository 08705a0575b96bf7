"""The fitted flux of any degree: Galerkin's flux plus a correction in the top derivatives.

From S. Wu and L. T. Zikatanov, "On the unisolvence for the quasi-polynomial spaces of differential
forms" (2020). Their flux (Π e^ψ)⁻¹ d Π e^ψ u equals du − Π_w(θ ∧ u), where Π_w keeps the canonical
moments under w = e^ψ = exp(−θ·x). In that form nothing overflows. Π_w reproduces the degrees below r,
so only the r-th derivatives of u see it; and it commutes with affine maps, so the work is done on the
reference cell.
"""

from functools import partial

import ufl
from firedrake import Constant
from ufl.core.expr import Expr

from fiat_ext.forms import exponents
from fiat_ext.simplex import FormSpace
from firedrake_safe._arguments.cell_means import cell_mean, unrolled_cell_mean
from firedrake_safe._backend.symbolic.reference_derivatives import reference_derivative
from firedrake_safe.transport.equation import ConvectionDiffusion
from firedrake_safe.transport.schemes import galerkin
from firedrake_safe.transport.schemes.cell_constants import cell_constants
from firedrake_safe.transport.schemes.flux_correction import flux_corrections
from firedrake_safe.transport.schemes.peclet import LARGEST_PECLET, Peclet

# In units of |b|h.
JUMP_VISCOSITY = Constant(0.5)


def form(equation: ConvectionDiffusion, v: Expr, dx: ufl.Measure, *, trimmed: bool, cap: float) -> ufl.Form:
    """Return (J(u), dv) + (σu − f, v), and for a vector field the viscosity on the jumps of du."""
    space = equation.space
    result = ufl.inner(flux(equation, trimmed=trimmed, cap=cap), space.d(v)) * dx
    if space.family != "CG" and cap < LARGEST_PECLET:
        result += _jump_form(equation, v, cap)
    return result + equation.local_form(v, dx)


def flux(equation: ConvectionDiffusion, *, trimmed: bool, cap: float, rule: type[Peclet] = Peclet) -> Expr:
    """Return α du − b ∧ u + p α (I − Π_w)(θ ∧ u) + (1 − p) ν (I − P) du.

    Here θ = α⁻¹b is taken from the cell means, p is the share of the published flux, ν a multiple of |b|h,
    and P projects onto the degrees below r − 1. The `rule` decides on θ, p and ν.
    """
    u, space, diffusion = equation.u, equation.space, equation.diffusion
    velocity = space.tangential(equation.velocity)
    peclet = rule(space, diffusion, velocity, cap, cell_mean)
    theta, *scales = peclet.kernel_inputs()

    # On a product of simplices the weight factorises, and each factor's components are fitted along it only.
    components: list[Expr] = []
    for axes in space.factors:
        form_degree = space.form_degree + 1
        is_trimmed = trimmed or form_degree == len(axes)
        flux_space = FormSpace(len(axes), form_degree, space.degree - (not is_trimmed), is_trimmed)
        derivatives = [
            reference_derivative(component, (0,) * axes[0] + tuple(powers), space.mesh)
            for powers in exponents(len(axes), [space.degree])
            for component in space.pull_back(u)
        ]
        table = flux_corrections(flux_space, axes, [*(theta[axis] for axis in axes), *scales], peclet)
        components += ufl.dot(ufl.as_vector(derivatives), table)
    correction = space.push_forward_derivative(ufl.as_vector(components))

    if diffusion.ufl_shape or peclet.diffusion is not diffusion:
        shares = cell_constants(space.mesh, *peclet.shares())
        correction = shares[0] * (diffusion * correction) + shares[1] * correction
    return galerkin.flux(equation, correction)


def _jump_form(equation: ConvectionDiffusion, v: Expr, cap: float) -> ufl.Form:
    """Return Σ_F ∫ c (1 − p) |b| h h_F r⁻⁴ [du]·[dv], which vector fields need above the cap.

    Galerkin's form gains energy at a rate |b|/h from the jumps in the other trace of u. If u is weakly free
    of divergence, those come with jumps and high modes in du, which can be damped without a divergence.
    """
    equation = equation.on_facets()
    space, mesh = equation.space, equation.space.mesh
    # The derivative of these means is taken on the facets, so their quadrature is written out.
    mean = partial(unrolled_cell_mean, degree=2) if space.is_affine else cell_mean
    peclet = Peclet(space, equation.diffusion, equation.velocity, cap, mean)
    values = cell_constants(mesh, 1 - peclet.published, peclet.speed * ufl.CellVolume(mesh))
    share = ufl.min_value(values("+")[0], values("-")[0])
    size = ufl.avg(values)[1] * space.dimension / ufl.FacetArea(mesh)
    jumps = ufl.inner(ufl.jump(space.d(equation.u)), ufl.jump(space.d(v)))
    return JUMP_VISCOSITY / space.degree**4 * share * size * jumps * ufl.dS(mesh, degree=2 * space.degree - 2)
