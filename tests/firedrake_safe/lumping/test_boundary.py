import numpy as np
import pytest
from firedrake import *

from firedrake_safe import LumpedInverse, ds_lumped, dx_lumped
from helpers import crooked_mesh, cubical_mesh


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, family, degree, exact_degree",
    [
        ("2D", "LumpedF", 3, 5),
        ("intervals", "Q", 2, 3),
        ("3D", "LumpedE", 1, 1),
        (1, "CG", 2, 0),
        (2, "KMV", 3, 3),
        (2, "LumpedE", 2, 1),
        (3, "LumpedE", 2, 2),
        (3, "LumpedF", 1, 1),
    ],
)
def test_it_lumps_and_is_exact_for_polynomials(kind, family, degree, exact_degree):
    mesh = cubical_mesh(kind) if isinstance(kind, str) else crooked_mesh(kind, 3)
    V, x, n = FunctionSpace(mesh, family, degree), SpatialCoordinate(mesh), mesh.geometric_dimension
    u, v = TrialFunction(V), TestFunction(V)
    LumpedInverse(inner(u, v) * dx_lumped(V) + inner(u, v) * ds_lumped(V))
    # On the sides across the last axis, the power is 0 and 1.
    expected = 1 + (2 * n - 2) / (exact_degree + 1) if exact_degree else 2 * n
    assert assemble(x[n - 1] ** exact_degree * ds_lumped(V)) == pytest.approx(expected, rel=1e-12)


def test_ids():
    V = FunctionSpace(ExtrudedMesh(RectangleMesh(2, 2, 2, 3, quadrilateral=True), 2, 2.5), "LumpedE", 1)
    areas = [assemble(1 * ds_lumped(V)(ids)) for ids in (1, (3, "top"), "on_boundary", None)]
    assert np.allclose(areas, [15, 16, 50, 62])
    with pytest.raises(ValueError, match="ds_lumped names the boundary 5"):
        ds_lumped(V)(5)
    with pytest.raises(ValueError, match="does not lump"):
        ds_lumped(FunctionSpace(V.mesh(), "NCE", 1))
