"""The potential ψ of a drift. The schemes see it within each cell, so u must carry its jumps."""

import ufl
from firedrake.mesh import MeshGeometry
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from firedrake_safe._arguments.coefficients import (
    Coefficient,
    as_expression,
    as_shaped,
    refuse_cells,
    values_at_centres,
)
from firedrake_safe._arguments.field import element_of
from firedrake_safe._arguments.pointwise import as_pointwise, is_uniform, polynomials_in
from firedrake_safe._backend.symbolic.expressions import rewrite

# The fields are shifted by this much for the comparison, which would pass for any u that is still zero.
SHIFT = 0.01
SAME_WITHIN = 1e-8
REMEDY = (
    "take the level as the unknown and write u = exp(potential - level), or potential = ln(u) + level. "
    "If the potential does not jump, interpolate it into CG"
)


def with_potential(u: Expr, given: Coefficient, mesh: MeshGeometry) -> tuple[Expr, Expr | None]:
    """Return u and ψ, if u exp(−ψ) has none of the jumps of ψ. A uniform ψ drives nothing, and is None."""
    as_shaped(given, "potential", mesh, inherit=True)
    if not isinstance(given, Expr) or is_uniform(given):
        return u, None
    potential = as_pointwise(given, "potential")
    jumps = _jumping_parts(potential)
    if not set(jumps) <= set(unique_pre_traversal(u)):
        raise ValueError(
            "potential holds a term that can jump between cells, such as a DG Function or a conditional "
            f"in x, and u does not hold it; {REMEDY}."
        )
    if jumps:
        _compare_jumps(u, potential, jumps, mesh)
    # At a vertex on the line where a condition switches, round-off would choose the side.
    centred = {
        node: _at_centre(node, mesh)
        for part in jumps
        for node in unique_pre_traversal(part)
        if _is_switch(node)
    }
    return rewrite(u, centred.get), rewrite(potential, centred.get)


def _jumping_parts(scalar: Expr) -> list[Expr]:
    """Return the discontinuous fields and geometry, and the conditionals that switch at a place."""
    if is_uniform(scalar):
        return []
    if polynomials_in(scalar) == [scalar]:
        return [scalar] if _is_field(scalar) and not _is_continuous_field(scalar) else []
    whole = scalar.ufl_operands[0] if isinstance(scalar, classes.Indexed) else scalar
    if isinstance(whole, classes.GeometricQuantity) or any(map(_is_switch, scalar.ufl_operands)):
        return [scalar]
    return list(dict.fromkeys(part for operand in scalar.ufl_operands for part in _jumping_parts(operand)))


def _is_switch(node: Expr) -> bool:
    """Say whether a node is a condition that depends on the place. One in the fields is part of a law."""
    if not isinstance(node, classes.Condition) or is_uniform(node):
        return False
    return not any(map(_is_continuous_field, polynomials_in(node)))


def _compare_jumps(u: Expr, potential: Expr, jumps: list[Expr], mesh: MeshGeometry) -> None:
    """Refuse unless ∂u/∂g = u ∂ψ/∂g for each part g that jumps, near the present values."""
    variables = {part: ufl.variable(part) for part in jumps}
    shifted = {
        part: ufl.as_ufl(SHIFT) if extract_arguments(part) else part + SHIFT
        for part in polynomials_in(u) + polynomials_in(potential)
        if _is_continuous_field(part)
    }
    u, potential = (rewrite(scalar, (shifted | variables).get) for scalar in (u, potential))
    slopes = ufl.as_matrix([[ufl.diff(u, g), u * ufl.diff(potential, g)] for g in variables.values()])
    own, wanted = values_at_centres(as_expression(slopes, "potential", mesh, inherit=True), mesh).T
    differs = (abs(own - wanted) > SAME_WITHIN * (abs(own) + abs(wanted))).any(axis=0)
    refuse_cells(differs, mesh, "potential can jump between cells, and ln(u) has another jump", REMEDY)


def _at_centre(condition: Expr, mesh: MeshGeometry) -> Expr:
    vertices = classes.CellVertices(mesh)
    centre = sum(vertices[i, :] for i in range(vertices.ufl_shape[0])) / vertices.ufl_shape[0]
    return rewrite(condition, lambda node: centre if isinstance(node, classes.SpatialCoordinate) else None)


def _is_field(part: Expr) -> bool:
    return any(isinstance(node, classes.FormArgument) for node in traverse_unique_terminals(part))


def _is_continuous_field(part: Expr) -> bool:
    return _is_field(part) and not is_uniform(part) and element_of(part) in ufl.H1
