"""Locate points in a mesh.

Upstream: on a cell that is not affine, Firedrake takes the last iterate of Newton's method for the reference
point, converged or not. Now and then that lies within a cell which does not hold the point. The search is
replaced on the one mesh, and only while our points are located.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake import VertexOnlyMesh
from firedrake.mesh import MeshGeometry, VertexOnlyMeshMissingPointsError

from firedrake_safe._backend.layout import nodes_of_cells

# A point may lie outside the mesh by this share of a cell.
TOLERANCE = 1e-6


def point_cloud(mesh: MeshGeometry, points: np.ndarray) -> MeshGeometry:
    """Return the VertexOnlyMesh of points, which are the same on all ranks and must lie in the mesh."""
    tolerance = mesh.tolerance
    # Firedrake renews its tree of cells only after a write that it has seen.
    mesh.coordinates.dat.increment_dat_version()
    if not mesh.is_piecewise_linear_simplex_domain():
        mesh.locate_cells_ref_coords_and_dists = partial(
            _locate, mesh, mesh.locate_cells_ref_coords_and_dists
        )
    try:
        return VertexOnlyMesh(mesh, points, tolerance=TOLERANCE)
    except VertexOnlyMeshMissingPointsError as error:
        raise ValueError(f"{error.n_missing_points} of the points lie outside the mesh.") from None
    finally:
        vars(mesh).pop("locate_cells_ref_coords_and_dists", None)
        mesh.tolerance = tolerance


def _locate(
    mesh: MeshGeometry,
    search: Callable,
    points: np.ndarray,
    tolerance: float,
    cells_ignore: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Search again without each cell whose reference point does not map to the point."""
    cells, places, distances = search(points, tolerance, cells_ignore)
    if not len(found := np.flatnonzero(cells >= 0)):
        return cells, places, distances
    X, n = mesh.coordinates.function_space(), mesh.topological_dimension
    element = X.finat_element.fiat_equivalent
    shares = element.tabulate(0, places[found, :n])[(0,) * n]
    coordinates = mesh.coordinates.dat._data.reshape(-1, mesh.geometric_dimension)
    nodes = coordinates[nodes_of_cells(X, halo=True)[cells[found]]]
    misses = np.abs(np.einsum("ip,pix->px", shares, nodes) - points[found]).max(axis=1)
    # On a manifold, a point may lie off the cell.
    slack = TOLERANCE if n == mesh.geometric_dimension else 0.05
    if len(wrong := found[misses > slack * np.ptp(nodes, axis=1).max(axis=1)]):
        ignored = np.column_stack([cells] if cells_ignore is None else [cells, cells_ignore])[wrong]
        cells[wrong], places[wrong], distances[wrong] = _locate(
            mesh, search, points[wrong], tolerance, ignored
        )
    return cells, places, distances
