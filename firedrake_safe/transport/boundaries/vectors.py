"""The terms of open boundaries and of weakly imposed values, for vector fields.

Integration by parts leaves −∫ J·(n ∧ v) on the boundary. Each condition says what the flux J is there.

Of −J = b ∧ u, the part with b·n holds the trace n ∧ u, and damps where the flow leaves. The part with the
tangential velocity holds the other trace, which the space does not control. It carries the field along the
boundary, downwind in some cells, and grows at a rate |b|/h unless the first part outweighs it.
"""

import warnings

import ufl
from firedrake import Constant, assemble
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from firedrake_safe._backend.symbolic.expressions import estimated_degree
from firedrake_safe.transport.equation import TINY, ConvectionDiffusion

# The tangent of the least angle to the boundary at which a field can leave with no help from outside.
FREE_SLOPE = Constant(0.5)
# In units of the speed that does not leave freely.
PENALTY = Constant(2)


def inflow_form(equation: ConvectionDiffusion, v: Expr, value: Expr, ds: ufl.Measure) -> ufl.Form:
    """Return ∫ (b⁺ ∧ u + (b − b⁺) ∧ g)·(n ∧ v), where b⁺ is the velocity that leaves freely."""
    space, leaving = equation.space, _leaving(equation)
    carried = space.wedge(leaving, equation.u) + space.wedge(equation.velocity - leaving, value)
    trace = space.wedge(ufl.FacetNormal(space.mesh), v)
    return ufl.inner(carried, trace) * _one_rule(equation, value, ds)


def weak_value_form(equation: ConvectionDiffusion, v: Expr, value: Expr, ds: ufl.Measure) -> ufl.Form:
    """Return the terms that hold n ∧ u to n ∧ g: Nitsche's, and a penalty unless the flow leaves freely."""
    u, space, velocity = equation.u, equation.space, equation.velocity
    normal, diffusion = ufl.FacetNormal(space.mesh), equation.within(equation.diffusion)
    misfit, trace = space.wedge(normal, u - value), space.wedge(normal, v)
    inverse_height = ufl.FacetArea(space.mesh) / ufl.CellVolume(space.mesh)
    penalty = 2 * space.degree * (space.degree + 1) * inverse_height * diffusion
    penalty += PENALTY * _length(velocity - _leaving(equation))
    flux = diffusion * space.d(u) - space.wedge(velocity, u)
    terms = ufl.inner(penalty * misfit - flux, trace) - ufl.inner(misfit, diffusion * space.d(v))
    return terms * _one_rule(equation, value, ds)


def warn_of_grazing_outflow(equation: ConvectionDiffusion, ds: ufl.Measure) -> None:
    """Warn if a flow that dominates leaves, at present, at too small an angle for `outflow` to be stable."""
    mesh, velocity = equation.space.mesh, equation.velocity
    speed, normal_speed = _length(velocity), ufl.dot(velocity, ufl.FacetNormal(mesh))
    held = _length(velocity - _leaving(equation))
    grazing = ufl.And(normal_speed > -1e-12 * speed, held > 0.1 * speed)
    dominant = held * ufl.CellVolume(mesh) / ufl.FacetArea(mesh) > equation.diffusion + 1e6 * TINY
    with stop_annotating():
        area = assemble(ufl.conditional(ufl.And(grazing, dominant), 1, 0) * ds(degree=2))
    if area > 0:
        warnings.warn(
            "outflow names a boundary that the flow runs along, or leaves at less than 25 degrees. A vector "
            "field can grow without bound there. Name it in inflow, with the field outside, or leave "
            "it a wall.",
            stacklevel=4,
        )


def _leaving(equation: ConvectionDiffusion) -> Expr:
    """Return b where the flow leaves steeply, 0 where it does not leave, and between them b·n and a share."""
    normal = ufl.FacetNormal(equation.space.mesh)
    normal_speed = ufl.dot(equation.velocity, normal)
    along, outwards = equation.velocity - normal_speed * normal, ufl.max_value(normal_speed, 0)
    return outwards * normal + outwards / ufl.max_value(outwards, FREE_SLOPE * _length(along)) * along


def _length(vector: Expr) -> Expr:
    """Return a length that is never zero, and so has a derivative."""
    return ufl.sqrt(ufl.dot(vector, vector) + TINY**2)


def _one_rule(equation: ConvectionDiffusion, value: Expr, ds: ufl.Measure) -> ufl.Measure:
    """Use one rule for both sides of the equation, or a uniform field would not solve it."""
    field = equation.diffusion * equation.u + value
    degree = estimated_degree(equation.space.wedge(equation.velocity, field))
    return ds(degree=degree + equation.space.degree + (0 if equation.space.is_affine else 2))
