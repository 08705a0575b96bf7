"""Tell the cells in which the flow crosses the boundary from those in which it runs along it."""

import numpy as np
import ufl
from firedrake import TensorFunctionSpace, TestFunction, assemble
from firedrake.mesh import MeshGeometry
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import boundary_measures, boundary_vertex_indicator, whole_boundary
from firedrake_safe._arguments.cell_means import Mean
from firedrake_safe._arguments.field import Space
from firedrake_safe._backend.changes import ChangeDetector
from firedrake_safe._backend.symbolic.external_operators import FollowsMesh


class BoundaryNormals(FollowsMesh):
    """The mean of n ⊗ n around each vertex on the boundary, and zero at the other vertices."""

    _changes: ChangeDetector | None = None

    @classmethod
    def of(cls, mesh: MeshGeometry) -> "BoundaryNormals":
        """Return the Function, with its values: the adjoint copies it before it is first evaluated."""
        normals = cls(TensorFunctionSpace(mesh, "CG", 1))
        with stop_annotating():
            normals.update()
        return normals

    def update(self) -> None:
        """Follow the coordinates of the mesh."""
        space = self.function_space()
        mesh = space.mesh()
        normal = ufl.FacetNormal(mesh)
        self._changes = self._changes or ChangeDetector(normal, mesh)
        if not self._changes.changed():
            return
        sides = boundary_measures(whole_boundary(mesh), "mesh", mesh)
        integrand = ufl.inner(ufl.outer(normal, normal), TestFunction(space))
        # With one point on a facet, Firedrake's kernel for unstructured hexahedra does not compile.
        sums = assemble(sum(integrand * side(degree=2) for side in sides)).dat.data_ro
        sums = sums.reshape(-1, *space.value_shape)
        # A hat function leaves round-off on the facets that it does not touch.
        touches = boundary_vertex_indicator(mesh).dat.data_ro[:, None, None] > 0
        areas = np.trace(sums, axis1=1, axis2=2)[:, None, None]
        means = np.divide(sums, areas, out=np.zeros_like(sums), where=touches)
        self.dat.data_wo[:] = means.reshape(self.dat.data_ro.shape)
        self._changes.reset()


def normal_speed_squared(velocity: Expr, space: Space, mean: Mean) -> Expr:
    """Return the mean of (b̄·n)(b·n) over a cell's vertices on the boundary, or zero if it has none.

    Here b is extrapolated to the vertices from its moments, so a flow into a corner does not cross.
    """
    mesh = space.mesh
    normals = BoundaryNormals.of(mesh)
    mean_normals, mean_velocity = mean(normals, mesh), mean(velocity, mesh)
    centred = mean_normals * mean_velocity
    # The covariance of two linear functions is so many times larger over the vertices than over the cell.
    spread = space.dimension + 2 if space.on_simplices else 3
    at_vertices = centred + spread * (mean(normals * velocity, mesh) - centred)
    return ufl.dot(mean_velocity, at_vertices) / ufl.max_value(ufl.tr(mean_normals), 1e-3)
