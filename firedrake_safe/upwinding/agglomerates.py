"""The cellular complex whose cells are labelled unions of finer ones."""

import numpy as np
from firedrake import Function
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from firedrake_safe._backend.layout import nodes_of_cells
from firedrake_safe.upwinding.complexes import (
    Coarsening,
    Complex,
    closure,
    number_globally,
    owned_points,
    sparse,
    sum_over_ranks,
)
from firedrake_safe.upwinding.skeleton import faces_of, vertex_coordinates

FLAT_ANGLE = 1e-5


def agglomerate_repeatedly(fine: Complex, levels: list[Function], name: str, flat: bool) -> list[Coarsening]:
    """Coarsen by each labelling in turn. Each must keep the agglomerates of the one before whole.

    If `flat`, which needs a single level, the interfaces are cut wherever they bend.
    """
    mesh = fine.mesh
    cells = closure(mesh, mesh.topological_dimension)[:, 0]
    representatives, coarsenings = cells, []
    for level in levels:
        labels = np.zeros(len(fine.dimension), dtype=int)
        labels[cells] = _read_labels(level, name)
        _refuse(
            labels[cells][labels[cells] != labels[representatives]],
            mesh.comm,
            f"{name}: the agglomerate with label {{}} cuts through one of the next finer level; order the "
            "levels from coarse to fine, each made of whole agglomerates of the next.",
        )
        coarsenings.append(_agglomerate(fine, labels, name, flat))
        fine, representatives = coarsenings[-1].coarse, coarsenings[-1].parent[representatives]
    return coarsenings


def _read_labels(function: Function, name: str) -> np.ndarray:
    mesh = function.function_space().mesh()
    values = function.dat.data_ro[nodes_of_cells(function.function_space())[:, 0]]
    labels = np.rint(np.nan_to_num(values).clip(-(2.0**53), 2.0**53)).astype(int)
    _refuse(values[~(abs(values - labels) < 1e-6)], mesh.comm, f"{name} must hold whole numbers, not {{}}.")

    # Each label is counted by one rank, so that none of them sees all.
    mine, ranks = np.unique(labels), mesh.comm.size
    received = np.concatenate(mesh.comm.alltoall([mine[mine % ranks == rank] for rank in range(ranks)]))
    received, counts = np.unique(received, return_counts=True)
    _refuse(
        received[counts > 1],
        mesh.comm,
        f"{name}: the agglomerate with label {{}} lies on several MPI ranks; label each rank's cells "
        "separately, or partition the mesh by agglomerates with distribution_parameters.",
    )
    return labels


def _refuse(offenders: np.ndarray, comm: MPI.Comm, message: str) -> None:
    """Raise the same ValueError on all ranks if any has an offender."""
    found = comm.allreduce(np.sort(offenders)[:1].tolist())
    if found:
        raise ValueError(message.format(min(found)))


def _agglomerate(fine: Complex, labels: np.ndarray, name: str, flat: bool) -> Coarsening:
    """Find the coarse cells from the top dimension down.

    Two fine cells belong together if they have the same label, or facet marker, and share a facet that
    no third cell of the coarse skeleton has.
    """
    mesh, size, top = fine.mesh, len(labels), fine.mesh.topological_dimension
    incidence, owned = abs(fine.d), owned_points(mesh)
    numbers = number_globally(mesh, fine.dimension >= 0)
    colours = np.where(fine.dimension == top, labels, _facet_markers(fine))
    parent, on_skeleton = np.full(size, -1), np.ones(size, dtype=bool)
    for dimension in range(top, -1, -1):
        pieces = np.flatnonzero(on_skeleton & (fine.dimension == dimension))
        pieces = pieces[np.argsort(numbers[pieces])]
        valence = sum_over_ranks(mesh, owned[pieces] @ incidence[pieces])
        shades = np.unique(colours[pieces], return_inverse=True)[1]
        shared = (sparse(1, shades, pieces, (size, size)) @ incidence).tocoo()
        is_joint = np.zeros(size, dtype=bool)
        is_joint[shared.col[(shared.data == 2) & (valence[shared.col] == 2)]] = True

        if dimension == top:
            members = _members(pieces, shades, size)
            _refuse(
                labels[~_is_ball(members, is_joint, fine, dimension) @ members > 0],
                mesh.comm,
                f"{name}: the agglomerate with label {{}} is not contractible, or is pinched; make it one "
                "piece, joined through facets, that has no holes and does not touch itself.",
            )
        else:
            if flat and dimension > 0:
                is_joint &= _is_level(pieces, fine, dimension)
            members, is_joint = _interfaces(pieces, is_joint, fine, dimension)

        # The lower dimensions will overwrite the boundary.
        covered = _close(members, incidence, dimension).tocoo()
        parent[covered.col] = covered.row
        on_skeleton = (valence > 0) & ~is_joint
    return Coarsening.by_representatives(fine, parent)


def _is_level(pieces: np.ndarray, fine: Complex, dimension: int) -> np.ndarray:
    """Say of each facet between two pieces, edges or triangles, whether they have the same tangent space."""
    corners = vertex_coordinates(fine.mesh)[faces_of(fine.mesh, dimension, pieces, 0)]
    frames = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))[0]
    projections = (frames @ frames.transpose(0, 2, 1)).reshape(len(pieces), corners.shape[2] ** 2)
    # |P + Q|² = 4 dimension − 2 sin² of the angle between them.
    return np.sum((abs(fine.d[pieces]).T @ projections) ** 2, axis=1) > 4 * dimension - 2 * FLAT_ANGLE**2


def _members(pieces: np.ndarray, groups: np.ndarray, size: int) -> csr_array:
    """Return the matrix whose row for the first piece of each group marks that group."""
    return sparse(1, pieces[np.unique(groups, return_index=True)[1]][groups], pieces, (size, size))


def _interfaces(
    pieces: np.ndarray, is_joint: np.ndarray, fine: Complex, dimension: int
) -> tuple[csr_array, np.ndarray]:
    """Join pieces into balls, and return those with the joints that were used."""
    incidence = abs(fine.d)
    while True:
        links = incidence[pieces][:, np.flatnonzero(is_joint)]
        members = _members(pieces, connected_components(links @ links.T, directed=False)[1], len(is_joint))
        broken = ~_is_ball(members, is_joint, fine, dimension) @ members
        # Cut out the pieces along which an interface meets itself. One that is no ball for another
        # reason, such as a closed curve, stays in its fine pieces.
        slits = (members @ incidence @ diags_array((~is_joint).astype(float)) > 1).astype(float)
        culprits = (slits @ incidence.T) * members
        loose = culprits.sum(axis=0) + (culprits.sum(axis=1) == 0) @ members * broken
        cuts = is_joint & (loose @ incidence > 0)
        if not cuts.any():
            return members, is_joint
        is_joint = is_joint & ~cuts


def _facet_markers(fine: Complex) -> np.ndarray:
    plex, markers = fine.mesh.topology_dm, np.full(len(fine.dimension), -1)
    if plex.hasLabel("Face Sets"):
        for marker in plex.getLabelIdIS("Face Sets").indices:
            markers[plex.getStratumIS("Face Sets", marker).indices] = marker
    return np.where(fine.dimension == fine.mesh.topological_dimension - 1, markers, -1)


def _close(sets: csr_array, incidence: csr_array, dimension: int) -> csr_array:
    """Add to each row, a set of cells, all their faces."""
    for _ in range(dimension):
        sets = sets + sets @ incidence
    return sets.sign()


def _is_ball(members: csr_array, is_joint: np.ndarray, fine: Complex, dimension: int) -> np.ndarray:
    """Say whether each row, a set of cells, is a ball without its boundary.

    An interface may touch itself at a vertex; an agglomerate may not. Up to three dimensions,
    connectedness and Euler's characteristic decide.
    """
    incidence, parity = abs(fine.d), (-1.0) ** fine.dimension
    boundary = members @ incidence @ diags_array((~is_joint).astype(float))
    is_ball = (boundary > 1).sum(axis=1) == 0
    characteristic = _close(members, incidence, dimension) @ parity
    is_ball &= characteristic - _close(boundary, incidence, dimension - 1) @ parity == (-1) ** dimension
    if dimension == fine.mesh.topological_dimension:
        is_ball &= characteristic == 1
    is_ball &= _count_components(members, incidence) == 1
    return is_ball & (_count_components(boundary, incidence) == 1) if dimension > 1 else is_ball


def _count_components(sets: csr_array, incidence: csr_array) -> np.ndarray:
    """Count the parts of each row, a set of cells, that are connected through facets."""
    size, cells = sets.shape[1], sets.tocoo()
    facets = incidence[cells.col].tocoo()
    # A facet links only cells of the same set.
    keys, links = np.unique(cells.row[facets.row].astype(int) * size + facets.col, return_inverse=True)
    graph = sparse(1, facets.row, links, (cells.nnz, len(keys)))
    parts = connected_components(graph @ graph.T, directed=False)[1]
    return np.bincount(cells.row[np.unique(parts, return_index=True)[1]], minlength=size)
