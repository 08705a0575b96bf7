import numpy as np
import pytest
from firedrake import *
from scipy.sparse.csgraph import connected_components

from firedrake_safe import dx_lumped
from helpers import as_scipy, crooked_mesh, l2_norm, random_function, unstructured_quadrilaterals


@pytest.fixture(scope="module")
def mesh():
    return unstructured_quadrilaterals(2)


def trace_jumps(mesh, family, degree):
    u, n = random_function(FunctionSpace(mesh, family, degree)), FacetNormal(mesh)
    continuous, free = (n, perp(n)) if family == "QtildeF" else (perp(n), n)
    return [assemble(jump(u, direction) ** 2 * dS(degree=14)) for direction in (continuous, free)]


@pytest.mark.parametrize("family", ["QtildeE", "QtildeF"])
@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_conformity(mesh, family, degree):
    continuous, free = trace_jumps(mesh, family, degree)
    assert continuous < 1e-24 * free


@pytest.mark.parallel(3)
@pytest.mark.parametrize("family", ["QtildeE", "QtildeF"])
def test_conformity_across_ranks(family):
    continuous, free = trace_jumps(unstructured_quadrilaterals(3), family, 2)
    assert continuous < 1e-24 * free


@pytest.mark.parametrize("family", ["Q", "QtildeE", "QtildeF"])
@pytest.mark.parametrize("degree", [1, 2, 6])
def test_one_mass_block_per_lobatto_point(mesh, family, degree):
    V = FunctionSpace(mesh, family, degree)
    x, y = SpatialCoordinate(mesh)
    coefficient = 1 + x if family == "Q" else as_matrix([[3 + x, 0.7 + y], [0.7 + y, 4]])
    mass = as_scipy(inner(coefficient * TrialFunction(V), TestFunction(V)) * dx_lumped(V))
    blocks, _ = connected_components(abs(mass) > 1e-12 * abs(mass).max())
    assert blocks == FunctionSpace(mesh, "Q", degree).dim()
    assert np.linalg.eigvalsh(mass.toarray()).min() > 0


@pytest.mark.parametrize("family", ["QtildeE", "QtildeF"])
def test_plain_dx_integrates_the_mass_exactly(family):
    u = random_function(FunctionSpace(UnitSquareMesh(2, 2, quadrilateral=True), family, 2))
    assert assemble(inner(u, u) * dx) == pytest.approx(l2_norm(u, 12) ** 2, rel=1e-12)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_cg1_lumps_to_row_sums(dimension):
    V = FunctionSpace(crooked_mesh(dimension, 3), "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    assert np.allclose(
        as_scipy(u * v * dx_lumped(V)).toarray(), np.diag(assemble(v * dx).dat.data_ro), atol=1e-15
    )


def test_a_subdomain_keeps_the_lumping():
    mesh = UnitSquareMesh(2, 2, quadrilateral=True)
    x, _ = SpatialCoordinate(mesh)
    mesh = RelabeledMesh(
        mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 0))], [7]
    )
    V = FunctionSpace(mesh, "Q", 2)
    mass = as_scipy(TrialFunction(V) * TestFunction(V) * dx_lumped(V)(7))
    assert mass.trace() == pytest.approx(0.5) == abs(mass).sum()


def test_spaces_that_do_not_lump_are_refused(mesh):
    for V in (
        FunctionSpace(UnitSquareMesh(1, 1), "CG", 2),
        FunctionSpace(mesh, "RTCF", 1),
        FunctionSpace(mesh, "Q", 3, variant="equispaced"),
    ):
        with pytest.raises(ValueError, match="V has the element .* does not lump"):
            dx_lumped(V)
    with pytest.raises(ValueError, match=r"W.sub\(0\)"):
        dx_lumped(V * V)
    with pytest.raises(TypeError, match="V must be a FunctionSpace"):
        dx_lumped(mesh)
