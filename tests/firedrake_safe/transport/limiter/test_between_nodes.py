import numpy as np
import pytest
from firedrake import *

from firedrake_safe import BoundsLimiter
from helpers import crooked_mesh, extremes, random_function, unstructured_quadrilaterals

MESHES = {
    "intervals": lambda: crooked_mesh(1, 9),
    "triangles": lambda: crooked_mesh(2, 5),
    "tetrahedra": lambda: crooked_mesh(3, 2),
    "quadrilaterals": lambda: unstructured_quadrilaterals(2),
    "hexahedra": lambda: UnitCubeMesh(2, 2, 2, hexahedral=True),
    "prisms": lambda: ExtrudedMesh(crooked_mesh(2, 3), 2),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "cells, degree",
    [("intervals", 8), ("triangles", 2), ("triangles", 6), ("tetrahedra", 3), ("quadrilaterals", 4)]
    + [("hexahedra", 3), ("prisms", 2)],
)
def test_the_function_is_bounded_everywhere(cells, degree):
    V = FunctionSpace(MESHES[cells](), "CG", degree)
    rough, beyond = Function(V).assign(0.5 + random_function(V)), []
    for between_nodes in False, True:
        u, limiter = Function(rough), BoundsLimiter(V, lower=0, upper=1, between_nodes=between_nodes)
        limiter.apply(u)
        assert abs(assemble((u - rough) * dx)) < 1e-12 and 0 <= extremes(u)[0] < extremes(u)[1] <= 1
        beyond.append(assemble(max_value(abs(u - 0.5) - 0.5, 0) * dx(degree=13)))
    assert beyond[0] > 1e-5 and beyond[1] < 1e-14
    # A linear function is its own Bernstein polynomial.
    linear = Function(V).interpolate(0.01 + 0.98 * SpatialCoordinate(V.mesh())[0])
    limiter.apply(u.assign(linear))
    assert np.array_equal(u.dat.data_ro, linear.dat.data_ro)


def test_with_conditions_one_bound_and_local_bounds():
    V = FunctionSpace(MESHES["triangles"](), "CG", 3)
    x, bc = SpatialCoordinate(V.mesh())[0], DirichletBC(V, 0.25, 1)
    u = Function(V).assign(0.3 + random_function(V))
    bc.apply(u)
    BoundsLimiter(V, lower=0, bcs=bc, between_nodes=True).apply(u, around=Function(V).interpolate(x - 0.2))
    assert assemble((u - 0.25) ** 2 * ds(1)) < 1e-28 and assemble(min_value(u, 0) * dx(degree=13)) > -1e-14
    with pytest.raises(ValueError, match="^between_nodes needs plain CG"):
        BoundsLimiter(FunctionSpace(V.mesh(), "KMV", 2), between_nodes=True)
