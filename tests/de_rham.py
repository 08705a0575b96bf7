"""The lowest-order complexes, and what the tests of upwinding do with them."""

import numpy as np
import pytest
import scipy.sparse
from firedrake import *
from scipy.spatial import Delaunay

from firedrake_safe import upwinded_prolongation
from helpers import crooked_mesh, jittered_points, mesh_from_cells, unstructured_quadrilaterals


def crooked_tetrahedra(comm=COMM_WORLD):
    points = np.vstack([np.indices((2, 2, 2)).reshape(3, -1).T, [(0.4, 0.55, 0.35)]])
    return mesh_from_cells(Delaunay(points).simplices, points, comm)


# The mesh, and the families with the d that leads to each.
COMPLEXES = {
    "intervals": (
        lambda: mesh_from_cells([(0, 1), (2, 1), (2, 3), (3, 4)], jittered_points(1, 4)),
        [("DG", lambda u: u.dx(0))],
    ),
    "triangles": (lambda: crooked_mesh(2, 3), [("N1curl", grad), ("DG", curl)]),
    "triangles-div": (lambda: crooked_mesh(2, 3), [("RT", curl), ("DG", div)]),
    "quadrilaterals": (lambda: unstructured_quadrilaterals(2), [("RTCE", grad), ("DQ", curl)]),
    "quadrilaterals-div": (lambda: unstructured_quadrilaterals(2), [("RTCF", curl), ("DQ", div)]),
    "tetrahedra": (crooked_tetrahedra, [("N1curl", grad), ("RT", curl), ("DG", div)]),
}

unresolved = pytest.mark.filterwarnings("ignore:fine is too coarse")


def spaces_of(name, mesh):
    families = ["CG", *(family for family, _ in COMPLEXES[name][1])]
    return [FunctionSpace(mesh, family, 0 if family in ("DG", "DQ") else 1) for family in families]


def derivatives_of(name, mesh):
    spaces = spaces_of(name, mesh)
    return [
        assemble(interpolate(d(TrialFunction(source)), target)).petscmat
        for source, target, (_, d) in zip(spaces, spaces[1:], COMPLEXES[name][1], strict=False)
    ]


def swirl(mesh):
    """A velocity that varies, and has a divergence."""
    x = SpatialCoordinate(mesh)
    return as_vector([(1, 0.5, -0.3)[i] + x[i - 1 if i else len(x) - 1] / 2 for i in range(len(x))])


def csr(matrix):
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def columns(coarse, fine, **coefficients):
    return csr(upwinded_prolongation(coarse, fine, **coefficients)).toarray()


def apply(matrix, function, space):
    result = Function(space)
    with function.dat.vec_ro as x, result.dat.vec_wo as y:
        matrix.mult(x, y)
    return result


def nodes_of(V):
    mesh = V.mesh()
    points = Function(VectorFunctionSpace(mesh, V.ufl_element())).interpolate(SpatialCoordinate(mesh))
    return points.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def interior_of(V):
    return np.setdiff1d(range(V.dim()), DirichletBC(V, 0, "on_boundary").nodes)


def labelled(mesh, rule):
    """The labels that a rule gives to the centres of the cells."""
    cells = FunctionSpace(mesh, "DG", 0)
    labels = Function(cells)
    labels.dat.data[:] = rule(nodes_of(cells))
    return labels
