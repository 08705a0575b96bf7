"""The matrix of one time step at degree 1, on the simplices that fill the prisms cell × step.

Firedrake has no meshes of four dimensions, so NumPy does this, for all cells at once. With the vertices
of a cell in a global order, simplex k has the vertices 0..k at the start of the step and k..d at its end.
Neighbouring prisms then split their common side alike.
"""

import numpy as np
import scipy.sparse
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    assemble,
)
from firedrake.functionspaceimpl import WithGeometry
from scipy.special import exprel

from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.coefficients import check_cell_values, values_at_centres
from firedrake_safe._backend.layout import count_nodes, nodes_of_cells, with_halo
from firedrake_safe.spacetime.equation import TIME_DIFFUSION, ParabolicEquation


class Prisms:
    """The geometry of the cells that this rank owns, and the equation on them."""

    def __init__(
        self, V: WithGeometry, equation: ParabolicEquation, scheme: str, outlets: list[ufl.Measure]
    ) -> None:
        mesh, dimension = equation.mesh, equation.dimension
        self.equation, self.scheme, self._node_count = equation, scheme, count_nodes(V, halo=True)
        self.step = Constant(1)
        mass = np.eye(dimension + 1) / (dimension + 1) if scheme == "eafe" else _mass(dimension + 1)
        sides = [np.delete(np.eye(dimension + 2), vertex, axis=0) for vertex in range(dimension + 2)]
        self.side_masses = np.array([side.T @ mass @ side for side in sides])
        self.corner_space = FunctionSpace(mesh, "DG", 1, variant="equispaced")
        x = SpatialCoordinate(mesh)

        # The order of the coordinates, unlike Firedrake's numbering, is the same on any number of ranks.
        nodes = nodes_of_cells(V)
        places = with_halo(Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(x))
        order = np.lexsort(places.reshape(-1, dimension)[nodes].transpose(2, 0, 1))
        self.nodes = np.take_along_axis(nodes, order, 1)
        self.corners = np.take_along_axis(nodes_of_cells(self.corner_space), order, 1)

        self.points = np.stack([self.at_corners(component) for component in x], axis=2)
        edges = self.points[:, 1:] - self.points[:, :1]
        self.volumes = np.abs(np.linalg.det(edges)) / np.prod(np.arange(1, dimension + 1))
        gradients = np.linalg.inv(edges).transpose(0, 2, 1)
        self.gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

        # The outward normal times the area of the facet opposite each vertex, where that is an outlet.
        self.outlets = np.zeros_like(self.gradients)
        if outlets:
            shares = assemble(sum(TestFunction(self.corner_space) * ds for ds in outlets)).dat.data_ro[
                self.corners
            ]
            areas = shares.sum(axis=1, keepdims=True) - dimension * shares
            self.outlets = -self.gradients * (areas / np.linalg.norm(self.gradients, axis=2))[..., None]

    def at_corners(self, expression: ufl.core.expr.Expr) -> np.ndarray:
        """Evaluate a scalar at the vertices of each cell."""
        return Function(self.corner_space).interpolate(expression).dat.data_ro[self.corners]

    def assemble_step(
        self, step: float, sources: np.ndarray, *, last: bool
    ) -> tuple[scipy.sparse.coo_array, np.ndarray]:
        """Return the matrix and the load, for the unknowns 2·node (start) and 2·node + 1 (end).

        The coefficients are taken as they stand. `sources` is f at the corners, at the start and the end.
        """
        dimension, size = self.equation.dimension, 2 * self._node_count
        means = self._cell_means(step)
        matrix, load = scipy.sparse.csr_array((size, size)), np.zeros(size)
        for k in range(dimension + 1):
            vertices = np.r_[: k + 1, k : dimension + 1]
            levels = (np.arange(dimension + 2) > k).astype(int)
            gradients = np.pad(self.gradients[:, vertices], ((0, 0), (0, 0), (0, 1)))
            gradients[:, k + 1] = np.eye(dimension + 1)[-1] / step - gradients[:, k + 2 :].sum(axis=1)
            gradients[:, k] -= gradients[:, k + 1]
            if self.scheme == "eafe":
                times = np.broadcast_to(step * levels[:, None], (*gradients.shape[:2], 1))
                points = np.concatenate([self.points[:, vertices], times], axis=2)
                local, weights = _eafe(points, gradients, TIME_DIFFUSION * step, means)
            else:
                local, weights = _streamline(gradients, means)
            volumes = self.volumes[:, None, None] * step / (dimension + 1)
            local *= volumes

            # The side opposite each vertex but k stands on a facet of the cell; or it is the end of the step.
            leaving = np.maximum(np.einsum("cvx,cx->cv", self.outlets, means["velocity"]), 0)[:, vertices]
            leaving *= (vertices != k) * step / dimension
            if last and k == 0:
                leaving[:, 0] = self.volumes
            local += np.tensordot(leaving, self.side_masses, 1)

            unknowns = 2 * self.nodes[:, vertices] + levels
            rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
            matrix += scipy.sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (size, size))
            np.add.at(
                load, unknowns, np.einsum("cij,jc->ci", volumes * weights, sources[levels, :, vertices])
            )
        return matrix.tocoo(), load

    def _cell_means(self, step: float) -> dict[str, np.ndarray]:
        equation, mesh = self.equation, self.equation.mesh
        expressions = {name: getattr(equation, name) for name in ("diffusion", "velocity", "reaction")}
        if self.scheme == "streamline":
            columns = [equation.diffusion[:, i] for i in range(equation.dimension)]
            expressions["the diffusion's slope"] = ufl.as_vector(
                [equation.divergence(column) for column in columns]
            )
            expressions["the velocity's divergence"] = equation.divergence(equation.velocity)
        means = {name: values_at_centres(cell_mean(value, mesh), mesh) for name, value in expressions.items()}
        check_cell_values(mesh, means)
        if self.scheme == "streamline":
            means["streamline time"] = values_at_centres(
                equation.streamline_time(self.step.assign(step), 1), mesh
            )
        cells = nodes_of_cells(FunctionSpace(mesh, "DG", 0))[:, 0]
        return {name: values[cells] for name, values in means.items()}


def _mass(vertices: int) -> np.ndarray:
    return (1 + np.eye(vertices)) / (vertices * (vertices + 1))


def _stiffness(gradients: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    return gradients[..., :-1] @ diffusion @ gradients[..., :-1].transpose(0, 2, 1)


def _eafe(
    points: np.ndarray, gradients: np.ndarray, epsilon: float, means: dict
) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix of Σ_E ω_E (B(s) u_j − B(−s) u_i)(v_j − v_i) and the source's, per unit volume."""
    identity, diffusion = np.eye(points.shape[1]), means["diffusion"]
    symmetric = (diffusion + diffusion.transpose(0, 2, 1)) / 2
    drift = np.linalg.solve(symmetric, means["velocity"][..., None])
    in_space = _stiffness(gradients, symmetric), (points[..., :-1] @ drift)[..., 0]
    in_time = epsilon * gradients[..., -1:] * gradients[:, None, :, -1], points[..., -1] / epsilon
    local = (1 - identity) * sum(
        stiffness / exprel(levels[:, None, :] - levels[:, :, None])
        for stiffness, levels in (in_space, in_time)
    )
    local += identity * (means["reaction"][:, None] / len(identity) - local.sum(axis=1))[:, None, :]
    return local + _stiffness(gradients, diffusion - symmetric), _mass(len(identity))


def _streamline(gradients: np.ndarray, means: dict) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix of streamline diffusion and the source's, per unit volume."""
    vertices = gradients.shape[1]
    along_flow = gradients[..., :-1] @ means["velocity"][..., None] + gradients[..., -1:]
    upwinding = means["streamline time"][:, None, None] * along_flow
    weights = _mass(vertices) + upwinding / vertices
    residual = along_flow - gradients[..., :-1] @ means["the diffusion's slope"][..., None]
    residual += means["the velocity's divergence"][:, None, None] / vertices
    local = _stiffness(gradients, means["diffusion"]) - along_flow / vertices
    return local + means["reaction"][:, None, None] * weights + upwinding * residual.transpose(
        0, 2, 1
    ), weights
