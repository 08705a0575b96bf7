"""The boundaries, subdomains and extent of a mesh."""

from collections.abc import Iterable
from itertools import combinations
from numbers import Integral
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, TestFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from firedrake_safe._backend.internals import boundary_markers
from firedrake_safe._backend.layout import has_sides, nodes_of_cells, with_halo

BoundaryIds = int | str | Iterable[int | str]
Conditions: TypeAlias = DirichletBC | Iterable[DirichletBC] | None


def boundary_measures(ids: BoundaryIds, name: str, mesh: MeshGeometry) -> list[ufl.Measure]:
    """Return a measure for each boundary id, spelt as for DirichletBC."""
    sides = ufl.Measure("ds_v" if mesh.extruded else "ds", domain=mesh)
    known = {marker: sides(marker) for marker in boundary_markers(mesh)}
    named = {"on_boundary": sides}
    if mesh.extruded and not mesh.extruded_periodic:
        named |= {"bottom": ufl.Measure("ds_b", domain=mesh), "top": ufl.Measure("ds_t", domain=mesh)}
    measures: dict = dict(known)
    measures |= named
    wanted = listed(ids)
    for marker in wanted:
        if isinstance(marker, bool) or not isinstance(marker, Integral | str):
            raise TypeError(f"{name} must be a boundary id or a tuple of them, not {marker!r}.")
        if marker not in measures:
            raise ValueError(
                f"{name} names the boundary {marker!r}, which the mesh lacks; choose from {list(measures)}."
            )
    if "on_boundary" in wanted:
        wanted = [marker for marker in wanted if marker in named]
    return [measures[marker] for marker in dict.fromkeys(wanted)]


def whole_boundary(mesh: MeshGeometry) -> list[str]:
    """Return the names that cover the boundary: on an extruded mesh, "on_boundary" is only its sides."""
    return ["on_boundary", *(["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else [])]


def listed(ids: BoundaryIds) -> list:
    """Return one boundary id, or several, as a list."""
    return list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]


def refuse_repeats(named: list[tuple[str, int | str]]) -> None:
    """Refuse pairs of an argument's name and a boundary id, if two of them cover the same boundary."""
    for (first, one), (second, other) in combinations(named, 2):
        numbered = isinstance(one, Integral) or isinstance(other, Integral)
        if one == other or (numbered and "on_boundary" in (one, other)):
            raise ValueError(
                f"{second} names the boundary {other!r}, and {first} names {one!r} too, so it is named "
                "twice; give each boundary one condition."
            )


def as_conditions(bcs: Conditions, space: WithGeometry) -> list[DirichletBC]:
    """Return a list of Dirichlet conditions on a space, its fields or their components."""
    conditions = [] if bcs is None else [bcs] if isinstance(bcs, DirichletBC) else bcs
    conditions = list(conditions) if isinstance(conditions, Iterable) else [conditions]
    for bc in conditions:
        if not isinstance(bc, DirichletBC):
            raise TypeError(f"bcs must be a DirichletBC, a list of them, or None, not {bc!r}.")
        whole = bc.function_space()
        while whole != space and whole.parent is not None:
            whole = whole.parent
        if whole != space:
            raise ValueError("bcs must be conditions on the space of the problem, not on another space.")
        if whole.parent is not None:
            raise ValueError(
                "bcs are on a field of a mixed or vector space, but the problem is on that field alone; "
                "pose both on W.sub(i).collapse()."
            )
    return conditions


def subdomain_indicator(measure: ufl.Measure, name: str, mesh: MeshGeometry) -> Function | None:
    """Return the DG0 Function that is 1 on the cells of a measure, or None if those are all."""
    if not isinstance(measure, ufl.Measure) or measure.integral_type() != "cell":
        raise TypeError(f"{name} must be a measure on cells, such as dx or dx(1), not {measure!r}.")
    if measure.subdomain_id() == "everywhere":
        return None
    cells = FunctionSpace(mesh, "DG", 0)
    with stop_annotating():
        volumes = assemble(TestFunction(cells) * ufl.dx(measure.subdomain_id(), domain=mesh))
    if not mesh.comm.allreduce(np.count_nonzero(volumes.dat.data_ro)):
        raise ValueError(
            f"{name} names the subdomain {measure.subdomain_id()!r}, which has no cells in the mesh; "
            "give the id of a marked subdomain."
        )
    return Function(cells, val=(with_halo(volumes) > 0).astype(float))


def boundary_vertex_indicator(mesh: MeshGeometry) -> Function:
    """Return the CG1 Function that is 1 at the vertices on the boundary, and 0 at the others."""
    space = FunctionSpace(mesh, "CG", 1)
    # Firedrake warns of a condition on a mesh that is closed or periodic.
    sides = [side for side in whole_boundary(mesh) if side != "on_boundary" or has_sides(mesh)]
    with stop_annotating():
        indicator = Function(space)
        for side in sides:
            DirichletBC(space, 1, side).apply(indicator)
    return indicator


def cells_at_boundary(mesh: MeshGeometry) -> np.ndarray:
    """Return the local numbers of the cells that have a vertex on the boundary, those of the halo too."""
    indicator = boundary_vertex_indicator(mesh)
    corners = nodes_of_cells(indicator.function_space(), halo=True)
    return np.flatnonzero(with_halo(indicator)[corners].any(axis=1))


def bounding_box(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of each coordinate, over all ranks."""
    points = mesh.coordinates.dat.data_ro.real.reshape(-1, mesh.geometric_dimension)
    bounds = np.array([(-points).max(axis=0, initial=-np.inf), points.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return -bounds[0], bounds[1]
