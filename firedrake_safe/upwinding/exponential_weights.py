"""The exponential weight and the metric of each coarse cell."""

from dataclasses import dataclass, replace

import numpy as np
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.coefficients import (
    Coefficient,
    as_diffusion,
    as_velocity,
    check_cell_values,
    values_at_centres,
)
from firedrake_safe._backend.layout import points_of_cells
from firedrake_safe.upwinding.complexes import Coarsening, closure, sparse, sum_over_ranks
from firedrake_safe.upwinding.local_problems import factorised_solve
from firedrake_safe.upwinding.skeleton import Skeleton, cell_volumes, faces_of, vertex_coordinates

# The Péclet number of a fine cell, for each degree, up to which it resolves a layer.
RESOLVED_PECLET = 2
# Beyond this Péclet number of a fine cell, round-off would upwind the edges that lie across the flow.
LARGEST_PECLET = 1e4


@dataclass(frozen=True)
class Weights:
    """The drift θ = α⁻¹b and the metric α⁻¹, up to a factor, integrated over the cells around each point.

    Attributes
    ----------
    log2_peclet
        The binary logarithm of the largest change of θ·x within a cell of the mesh.
    """

    mesh: MeshGeometry
    volumes: np.ndarray
    drifts: np.ndarray
    metrics: np.ndarray
    log2_peclet: float

    @classmethod
    def from_coefficients(
        cls, mesh: MeshGeometry, diffusion: Coefficient, velocity: Coefficient
    ) -> "Weights":
        """Check the user's coefficients, and take their means over the cells."""
        size = mesh.geometric_dimension
        diffusion, velocity = as_diffusion(diffusion, mesh, size), as_velocity(velocity, mesh, size)
        alpha, b = (values_at_centres(cell_mean(value, mesh), mesh) for value in (diffusion, velocity))
        check_cell_values(mesh, {"diffusion": alpha, "velocity": b}, definite=True)
        alpha = alpha[:, None, None] * np.eye(size) if alpha.ndim == 1 else alpha

        # The magnitudes are kept apart, as logarithms, because their ratio may overflow.
        strength = alpha.diagonal(axis1=1, axis2=2).max(axis=1)
        speed = np.maximum(abs(b).max(axis=1), np.finfo(float).tiny)
        alpha = alpha / strength[:, None, None]
        metric = np.linalg.inv((alpha + alpha.transpose(0, 2, 1)) / 2)
        direction = np.einsum("cij,cj->ci", metric, b / speed[:, None])
        change = np.ptp(
            np.einsum("cvi,ci->cv", vertex_coordinates(mesh)[closure(mesh, 0)], direction), axis=1
        )
        direction[change > 0] /= change[change > 0, None]
        with np.errstate(divide="ignore"):
            log2_peclet = np.log2(change) + np.log2(speed) - np.log2(strength)
        drift = direction * np.exp2(np.minimum(log2_peclet, np.log2(LARGEST_PECLET)))[:, None]

        points = points_of_cells(mesh)
        shape = (mesh.topology_dm.getChart()[1], len(points))
        around = sparse(cell_volumes(mesh)[:, None], points, np.arange(len(points))[:, None], shape)
        volumes, drifts, metrics = (
            sum_over_ranks(mesh, around @ values)
            for values in (np.ones(len(points)), drift, metric.reshape(-1, size**2))
        )
        return cls(
            mesh,
            volumes,
            drifts,
            metrics,
            mesh.comm.allreduce(float(log2_peclet.max(initial=-np.inf)), MPI.MAX),
        )

    def without_drift(self) -> "Weights":
        """Return the weights of zero velocity."""
        return replace(self, drifts=np.zeros_like(self.drifts), log2_peclet=-np.inf)

    def skeleton(self, whole: Coarsening, dimension: int, blocks: np.ndarray, steepest: float) -> Skeleton:
        """Return the pieces of the coarse cells T of one dimension, with φ_T = θ_T·x.

        Parameters
        ----------
        whole
            The coarsening of the mesh itself.
        blocks, steepest
            A number for each point, and a limit on the change of φ over the pieces with equal numbers.
            It is met by scaling all of φ_T.
        """
        pieces = whole.inside(dimension, dimension)
        _, first, parents = np.unique(whole.parent[pieces], return_index=True, return_inverse=True)
        members = sparse(1, parents, pieces, (len(first), len(self.volumes)))
        volumes = (members @ self.volumes)[:, None]
        drifts, metrics = (
            (members @ self.drifts / volumes)[parents],
            (members @ self.metrics / volumes)[parents],
        )

        x, vertices = vertex_coordinates(self.mesh), faces_of(self.mesh, dimension, pieces, 0)
        edges = x[vertices] - x[vertices[:, :1]]
        gram = edges @ metrics.reshape(-1, x.shape[1], x.shape[1]) @ edges.transpose(0, 2, 1)
        unweighted = Skeleton(self.mesh, dimension, pieces, np.zeros(vertices.shape), gram)
        if dimension < self.mesh.topological_dimension and drifts.any():
            x = _flatten(x, unweighted, whole)
        exponents = np.einsum("tvi,ti->tv", x[vertices] - x[vertices[first[parents], :1]], drifts)

        numbers = np.unique(blocks[pieces], return_inverse=True)[1]
        highest, lowest = np.full(len(pieces), -np.inf), np.full(len(pieces), np.inf)
        np.maximum.at(highest, numbers, exponents.max(axis=1))
        np.minimum.at(lowest, numbers, exponents.min(axis=1))
        changes = np.full(len(first), steepest, dtype=float)
        np.maximum.at(changes, parents, (highest - lowest)[numbers])
        return replace(unweighted, exponents=exponents * (steepest / changes[parents, None]))


def _flatten(x: np.ndarray, unweighted: Skeleton, whole: Coarsening) -> np.ndarray:
    """Replace the coordinates inside each coarse cell by harmonic functions, which moves no flat cell.

    On a bent cell θ·x can peak in the interior, and the local problem would be nearly singular.
    """
    inner = whole.inside(0, unweighted.dimension)
    gradient = unweighted.gather(1) @ whole.fine.d
    laplacian = unweighted.test(gradient[:, inner], unweighted.mass(1))[0] @ gradient
    x = x.copy()
    x[inner] -= factorised_solve(csr_array(laplacian[:, inner]), laplacian @ x, whole.parent[inner])
    return x
