import numpy as np
import pytest
from firedrake import *

from benchmarks.hodge.hodge_laplace import box, errors_and_iterations
from firedrake_safe import LUMPED_SCHUR_PARAMETERS, coderivative, dx_lumped, harmonic_forms
from helpers import crooked_mesh, cubical_mesh, grid_without, l2_norm, rates, shake

TWO_HOLES = [np.s_[1:3, 1:3], np.s_[4:5, 3:5]]


def holed_square(comm=COMM_WORLD):
    return shake(grid_without(TWO_HOLES, 6, comm), 0.02)


@pytest.mark.parametrize(
    "dimension, form_degree, degree",
    [(2, k, r) for k in (1, 2) for r in (1, 2, 3)] + [(3, 1, 1), (3, 2, 1), (3, 3, 3)],
)
def test_order_r_with_flat_iteration_counts(dimension, form_degree, degree):
    if dimension == 2:
        meshes = list(MeshHierarchy(cubical_mesh("2D"), 3))[2:]
    else:
        meshes = [box(3, cells * (6 if degree == 1 else 3)) for cells in (1, 2)]
    results = np.array([errors_and_iterations(mesh, form_degree, degree) for mesh in meshes])
    assert rates(results[:, :2]).min() > degree - 0.1
    assert results[1, 2] <= min(results[0, 2] + 4, 25)


@pytest.mark.parametrize(
    "dimension, form_degree, degree", [(2, 1, 1), (2, 1, 2), (3, 1, 1), (3, 2, 1), (3, 2, 2)]
)
def test_orders_on_simplices(dimension, form_degree, degree):
    sizes = (16, 32) if dimension == 2 else (8 // degree, 16 // degree)
    results = [errors_and_iterations(box(dimension, n, "simplices"), form_degree, degree) for n in sizes]
    ((sigma, u),) = rates(np.array(results)[:, :2])
    # At degree 2, σ has bubbles whose derivatives the space of u does not hold.
    assert sigma > 0.9 and u > degree - 0.1


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_coderivative_on_triangles(degree):
    errors = []
    for cells in (16, 32):
        mesh = crooked_mesh(2, cells)
        p = np.prod([sin(pi * x) for x in SpatialCoordinate(mesh)])
        errors.append(l2_norm(coderivative(p, FunctionSpace(mesh, "LumpedF", degree)) + grad(p)))
    # At degree 2 the rule is consistent to order 2 only through the divergence, as in a solve.
    assert rates(errors) > 0.85


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "family, degree, natural, essential",
    [("Q", 1, 1, 0), ("RTCE", 2, 2, 2), ("RTCF", 1, 2, 2), ("DQ", 1, 0, 1)],
)
def test_betti_numbers_of_a_square_with_holes(family, degree, natural, essential):
    V = FunctionSpace(holed_square(), family, degree)
    assert len(harmonic_forms(V)) == natural
    assert len(harmonic_forms(V, essential="on_boundary")) == essential


@pytest.mark.parametrize("family, tunnels, cavity", [("NCE", (2, 0), (0, 1)), ("NCF", (0, 2), (1, 0))])
def test_betti_numbers_with_tunnels_and_with_a_cavity(family, tunnels, cavity):
    shell = ExtrudedMesh(CubedSphereMesh(1, refinement_level=1), 2, extrusion_type="radial")
    for mesh, sides, expected in (
        (ExtrudedMesh(holed_square(), 2), ["on_boundary"], tunnels),
        (shell, [], cavity),
    ):
        V = FunctionSpace(mesh, family, 1)
        assert (
            len(harmonic_forms(V)),
            len(harmonic_forms(V, essential=[*sides, "top", "bottom"])),
        ) == expected


@pytest.mark.parametrize("width, height", [(1e-9, 1e-9), (1e6, 1e6), (1e3, 1)])
def test_many_holes_in_any_units(width, height):
    mesh = grid_without([np.s_[1::2, 1::2]], 11)
    mesh.coordinates.dat.data[:] *= width, height
    assert len(harmonic_forms(FunctionSpace(mesh, "RTCE", 2))) == 25


def test_periodic_meshes_mixed_conditions_and_triangles():
    assert len(harmonic_forms(FunctionSpace(cubical_mesh("periodic 2D"), "RTCE", 1))) == 2
    (uniform,) = harmonic_forms(FunctionSpace(cubical_mesh("2D"), "RTCE", 2), essential=(1, 2))
    assert l2_norm(uniform[1]) < 1e-11
    assert len(harmonic_forms(FunctionSpace(PeriodicUnitSquareMesh(4, 4, direction="x"), "N1curl", 1))) == 1


@pytest.mark.parallel([1, 3])
def test_they_are_harmonic_orthonormal_and_the_same_on_one_rank():
    signatures = []
    for comm in (COMM_WORLD, COMM_SELF):
        mesh = holed_square(comm)
        basis = harmonic_forms(FunctionSpace(mesh, "RTCE", 2))
        assert np.allclose(
            [[assemble(inner(p, q) * dx) for p in basis] for q in basis], np.eye(2), atol=1e-12
        )
        for q in basis:
            assert l2_norm(curl(q)) < 1e-10 and l2_norm(coderivative(q, FunctionSpace(mesh, "Q", 2))) < 1e-9
        signatures.append([assemble(inner(q, perp(SpatialCoordinate(mesh))) * dx) for q in basis])
    assert np.allclose(*signatures, rtol=1e-7)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("essential", [None, "on_boundary"])
def test_the_problem_with_harmonic_forms(essential):
    mesh = grid_without(TWO_HOLES, 6)
    S, V = FunctionSpace(mesh, "Q", 2), FunctionSpace(mesh, "RTCE", 2)
    W, (x, y) = S * V, SpatialCoordinate(mesh)
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    a = sigma * tau * dx_lumped(S) + (inner(grad(sigma), v) - inner(u, grad(tau)) + curl(u) * curl(v)) * dx
    bcs = [DirichletBC(W.sub(i), 0, essential) for i in (0, 1)] if essential else []
    f, basis = as_vector([x * y - y, x]), harmonic_forms(V, essential=essential)
    p = sum(Constant(assemble(inner(f, q) * dx)) * q for q in basis)
    w, load = Function(W), inner(f - p, v) * dx
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(basis)])
    solve(a == load, w, bcs=bcs, nullspace=nullspace, solver_parameters=LUMPED_SCHUR_PARAMETERS)
    assert l2_norm(p) > 0.01
    assert assemble(action(a, w) - load, bcs=bcs).dat.norm < 1e-8 * assemble(load).dat.norm


def test_bad_input():
    mesh = cubical_mesh("2D")
    with pytest.raises(ValueError, match="QtildeE space, which is that of σ"):
        harmonic_forms(FunctionSpace(mesh, "QtildeE", 1))
    for V in (
        VectorFunctionSpace(mesh, "Q", 1),
        FunctionSpace(mesh, "S", 2),
        FunctionSpace(UnitSquareMesh(1, 1), "BDM", 1),
    ):
        with pytest.raises(ValueError, match="must be Q, RTCE"):
            harmonic_forms(V)
    with pytest.raises(ValueError, match="essential names the boundary 7"):
        harmonic_forms(FunctionSpace(mesh, "RTCE", 1), essential=7)


def test_harmonic_forms_of_a_field_and_of_a_restricted_space():
    mesh = UnitSquareMesh(4, 4)
    V = FunctionSpace(mesh, "N1curl", 1)
    assert len(harmonic_forms((FunctionSpace(mesh, "CG", 1) * V).sub(1), essential=(1, 2))) == 1
    with pytest.raises(ValueError, match="^V is a restricted space.*essential"):
        harmonic_forms(RestrictedFunctionSpace(V, boundary_set=(1, 2)))
