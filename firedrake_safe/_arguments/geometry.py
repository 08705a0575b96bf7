"""Find the cells of a mesh whose Jacobian is singular."""

from itertools import combinations
from math import prod

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, SpatialCoordinate, VectorFunctionSpace
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from firedrake_safe._arguments.coefficients import refuse_cells, refuse_points
from firedrake_safe._backend.changes import ChangeDetector
from firedrake_safe._backend.layout import least_over_cells

# The relative error of a coordinate that has been through a few operations.
ROUND_OFF = 4 * np.finfo(float).eps


def refuse_cells_without_volume(mesh: MeshGeometry) -> None:
    """Raise the same ValueError on all ranks if a cell has no volume, with the centre of one such cell."""
    refuse_cells(
        _is_singular(mesh, 0),
        mesh,
        "The mesh has a cell without volume",
        "remove the cell, or move its vertices apart",
    )


def refuse_pinched_cells(mesh: MeshGeometry, remedy: str) -> None:
    """Refuse cells without volume, and those with a corner that has none, by the place of that corner.

    There two vertices coincide, or the edges lie in a line or a plane. Gauss's rules never meet such a
    corner, but a rule at the vertices divides by zero. The `remedy` ends the message.
    """
    refuse_cells_without_volume(mesh)
    if mesh.is_piecewise_linear_simplex_domain():
        return
    refuse_points(
        _is_singular(mesh, 1),
        lambda: _vertices(mesh),
        mesh,
        "The mesh has a pinched cell, with two vertices that coincide or a corner that is flat,",
        remedy,
    )


@no_annotations
def _is_singular(mesh: MeshGeometry, degree: int) -> np.ndarray:
    """Say at which nodes of DG0 or CG1 the round-off in the coordinates could account for all of det J."""
    # Many forms ask, so the mesh keeps the answer. It is no key, as two loads of one file compare equal.
    if "safe_singular" not in vars(mesh):
        mesh.safe_singular = ChangeDetector(mesh.coordinates), {}
    changes, answers = mesh.safe_singular
    if changes.changed():
        answers.clear()
        changes.reset()
    if degree not in answers:
        margins = least_over_cells(_margin(mesh), FunctionSpace(mesh, "CG" if degree else "DG", degree))
        answers[degree] = ~(margins.dat.data_ro.real > 0)
    return answers[degree]


def _margin(mesh: MeshGeometry) -> Expr:
    """Return |det J| less its error. The sign does not depend on the unit along any axis."""
    jacobian, x, axes = ufl.Jacobian(mesh), SpatialCoordinate(mesh), range(mesh.topological_dimension)
    lengths = [sum(abs(jacobian[i, j]) for j in axes) for i in range(len(x))]
    errors = [ROUND_OFF * (abs(x[i]) + length) for i, length in enumerate(lengths)]
    margin = 0
    # A surface has volume if one of its projections has.
    for rows in combinations(range(len(x)), len(axes)):
        volume = abs(ufl.det(ufl.as_matrix([[jacobian[i, j] for j in axes] for i in rows])))
        noise = sum(errors[i] * prod(lengths[k] for k in rows if k != i) for i in rows)
        margin = ufl.max_value(margin, volume - noise)
    return margin


@no_annotations
def _vertices(mesh: MeshGeometry) -> np.ndarray:
    return Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)).dat.data_ro.real
