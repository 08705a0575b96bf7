"""The potential ψ of a drift. The schemes see it within each cell, so u must carry its jumps."""

import numpy as np
import ufl
from firedrake.mesh import MeshGeometry
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_safe._arguments.coefficients import (
    Coefficient,
    as_expression,
    as_shaped,
    refuse_cells,
    values_at_centres,
)
from firedrake_safe._arguments.field import element_of
from firedrake_safe._arguments.pointwise import as_pointwise, fields_in, is_uniform, polynomials_in
from firedrake_safe._backend.symbolic.expressions import rewrite

# A comparison would pass for any u that is still zero, so a second one shifts its fields by this much.
SHIFT = 0.01
SAME_WITHIN = 1e-8
REMEDY = (
    "take the level as the unknown and write u = exp(potential - level), or potential = ln(u) + level. "
    "If the potential does not jump, interpolate it into CG"
)


def with_potential(
    u: Expr, given: Coefficient, mesh: MeshGeometry, *, at_vertices: bool
) -> tuple[Expr, Expr | None]:
    """Return u and ψ, if u exp(−ψ) has none of the jumps of ψ. A uniform ψ drives nothing, and is None.

    A scheme that works `at_vertices` sees a step within a cell, but cannot tell on which side a vertex is.
    """
    as_shaped(given, "potential", mesh, inherit=True)
    if not isinstance(given, Expr) or is_uniform(given):
        return u, None
    potential = as_pointwise(given, "potential")
    jumps = _jumping_parts(potential, at_vertices)
    if not set(jumps) <= set(unique_pre_traversal(u)):
        raise ValueError(
            "potential holds a term that can jump between cells, such as a DG Function or a conditional, "
            f"and u does not hold it; {REMEDY}."
        )
    if jumps:
        _compare_jumps(u, potential, jumps, mesh)
    if not at_vertices:
        return u, potential
    centred = {
        node: _at_centre(node, mesh)
        for part in jumps
        for node in unique_pre_traversal(part)
        if isinstance(node, classes.Condition) and not _continuous_fields(node)
    }
    return rewrite(u, centred.get), rewrite(potential, centred.get)


def _jumping_parts(scalar: Expr, at_vertices: bool) -> list[Expr]:
    """Return the discontinuous fields and geometry, and the conditionals that are steps."""
    if is_uniform(scalar):
        return []
    if polynomials_in(scalar) == [scalar]:
        return [scalar] if fields_in(scalar) and not _continuous_fields(scalar) else []
    whole = scalar.ufl_operands[0] if isinstance(scalar, classes.Indexed) else scalar
    if isinstance(whole, classes.GeometricQuantity) or _is_step(scalar, at_vertices):
        return [scalar]
    parts = (part for operand in scalar.ufl_operands for part in _jumping_parts(operand, at_vertices))
    return list(dict.fromkeys(parts))


def _is_step(node: Expr, at_vertices: bool) -> bool:
    """Say whether a node switches at a place. A conditional whose branches hold its fields is a law."""
    if not isinstance(node, classes.Conditional) or is_uniform(node.ufl_operands[0]):
        return False
    deciding, *branches = map(_continuous_fields, node.ufl_operands)
    return not deciding or not (at_vertices or set(deciding) <= set().union(*branches))


def _compare_jumps(u: Expr, potential: Expr, jumps: list[Expr], mesh: MeshGeometry) -> None:
    """Refuse unless ∂u/∂g = u ∂ψ/∂g for each part g that jumps, at the present values and beside them."""
    variables, slopes = {part: ufl.variable(part) for part in jumps}, []
    trials = {part: ufl.as_ufl(1) for part in polynomials_in(u) if extract_arguments(part)}
    factors = [part for part in _continuous_fields(u) if part not in polynomials_in(potential)]
    marked = rewrite(potential, variables.get)
    for shifted in {}, {part: part + SHIFT for part in factors}:
        density = rewrite(u, (shifted | trials | variables).get)
        slopes += [[ufl.diff(density, g), density * ufl.diff(marked, g)] for g in variables.values()]
    own, wanted = values_at_centres(
        as_expression(ufl.as_matrix(slopes), "potential", mesh, inherit=True), mesh
    ).T
    with np.errstate(invalid="ignore"):
        differs = (abs(own - wanted) > SAME_WITHIN * (abs(own) + abs(wanted))).any(axis=0)
    refuse_cells(differs, mesh, "potential can jump between cells, and ln(u) has another jump", REMEDY)


def _at_centre(condition: Expr, mesh: MeshGeometry) -> Expr:
    vertices = classes.CellVertices(mesh)
    centre = sum(vertices[i, :] for i in range(vertices.ufl_shape[0])) / vertices.ufl_shape[0]
    return rewrite(condition, lambda node: centre if isinstance(node, classes.SpatialCoordinate) else None)


def _continuous_fields(scalar: Expr) -> list[Expr]:
    return [field for field in fields_in(scalar) if element_of(field) in ufl.H1 and not is_uniform(field)]
