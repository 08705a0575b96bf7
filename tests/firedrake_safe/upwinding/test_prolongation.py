import re
import warnings

import numpy as np
import pytest
from firedrake import *

from de_rham import (
    COMPLEXES,
    apply,
    columns,
    csr,
    derivatives_of,
    interior_of,
    nodes_of,
    spaces_of,
    swirl,
    unresolved,
)
from firedrake_safe import safe_form, upwinded_prolongation
from helpers import as_scipy, crooked_mesh, l2_norm, mesh_from_cells, random_function


def exponential_hats(coarse, fine, rate):
    """The functions c₀ + c₁ exp(−rate x) between the coarse nodes, by fine node and coarse node."""
    order = np.argsort(coarse)
    cell = np.searchsorted(coarse[order], fine).clip(1, len(coarse) - 1)
    left, right = coarse[order][cell - 1], coarse[order][cell]
    start, end = (left, right) if rate > 0 else (right, left)
    rising = np.expm1(-rate * (fine - start)) / np.expm1(-rate * (end - start))
    rising = rising if rate > 0 else 1 - rising
    hats = np.zeros((len(fine), len(coarse)))
    hats[np.arange(len(fine)), order[cell]] = rising
    hats[np.arange(len(fine)), order[cell - 1]] = 1 - rising
    return hats


@unresolved
@pytest.mark.parametrize("rate", [1e-3, -7, 300, 1e4, -1e200])
def test_in_one_dimension_the_columns_are_the_exponentials(rate):
    meshes = MeshHierarchy(UnitIntervalMesh(5), 6)
    for mesh in meshes:
        mesh.coordinates.dat.data[:] += mesh.coordinates.dat.data**2 / 4
    coarse, fine = (FunctionSpace(mesh, "CG", 1) for mesh in (meshes[0], meshes[-1]))
    exact = exponential_hats(nodes_of(coarse).ravel(), nodes_of(fine).ravel(), rate)
    assert (
        np.abs(columns(coarse, fine, diffusion=1 / abs(rate), velocity=np.sign(rate)) - exact).max() < 1e-12
    )


@pytest.mark.parametrize("name", ["intervals", "triangles", "triangles-div", "tetrahedra"])
def test_zero_velocity_gives_the_whitney_forms(name):
    meshes = MeshHierarchy(COMPLEXES[name][0](), 1, refinements_per_level=2)
    n = meshes[0].geometric_dimension
    anisotropy = np.eye(n) + 0.4 * np.tri(n)
    for coarse, fine in zip(*(spaces_of(name, mesh) for mesh in meshes), strict=True):
        whitney = random_function(coarse)
        matrix = upwinded_prolongation(coarse, fine, diffusion=anisotropy, velocity=(0,) * n)
        expected = Function(fine).interpolate(whitney).dat.data_ro
        assert np.abs(apply(matrix, whitney, fine).dat.data_ro - expected).max() < 1e-11


@unresolved
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", COMPLEXES)
def test_the_prolongations_commute_with_d_and_the_functions_sum_to_one(name):
    coarse, _, fine = MeshHierarchy(COMPLEXES[name][0](), 2)
    spaces = list(zip(spaces_of(name, coarse), spaces_of(name, fine), strict=True))
    derivatives = list(zip(derivatives_of(name, coarse), derivatives_of(name, fine), strict=True))
    for diffusion in 0.2, 1e-2, 1e-300:
        matrices = [
            upwinded_prolongation(*pair, diffusion=diffusion, velocity=swirl(fine)) for pair in spaces
        ]
        for lower, upper, (coarse_d, fine_d) in zip(matrices, matrices[1:], derivatives, strict=False):
            assert (fine_d @ lower - upper @ coarse_d).norm() < 1e-12 * (upper @ coarse_d).norm()
        assert (matrices[0].getRowSum() - 1).norm(PETSc.NormType.INFINITY) < 1e-12


@pytest.mark.parametrize("name", ["triangles", "quadrilaterals-div", "tetrahedra"])
def test_the_columns_are_harmonic_under_the_weight(name):
    """(4.16) and (4.17) in the interior of one cell, as Firedrake assembles them."""
    points = {
        "triangles": [(0, 0), (1, 0.2), (0.3, 0.8)],
        "quadrilaterals-div": [(0, 0), (1, 0.2), (0.9, 0.7), (-0.1, 1)],
        "tetrahedra": [(0, 0, 0), (1, 0.2, 0), (0.3, 0.8, 0.1), (0.2, 0.1, 0.9)],
    }[name]
    coarse, *_, fine = MeshHierarchy(mesh_from_cells([range(len(points))], points), 3)
    velocity = (1, 0.5, -0.3)[: len(points[0])]
    weight = exp(dot(Constant(velocity), SpatialCoordinate(fine)) / 0.2)
    spaces = spaces_of(name, fine)
    bases = [
        columns(*pair, diffusion=0.2, velocity=velocity)
        for pair in zip(spaces_of(name, coarse), spaces, strict=True)
    ]
    for V, basis, (_, d) in zip(spaces, bases, COMPLEXES[name][1], strict=False):
        stiffness = as_scipy(weight * inner(d(TrialFunction(V)), d(TestFunction(V))) * dx(degree=14))
        assert np.abs((stiffness @ basis)[interior_of(V)]).max() < 1e-9
    for lower, V, basis, d in zip(spaces, spaces[1:-1], bases[1:], derivatives_of(name, fine), strict=False):
        mass = as_scipy(weight * inner(TrialFunction(V), TestFunction(V)) * dx(degree=14))
        assert np.abs((csr(d).T @ mass @ basis)[interior_of(lower)]).max() < 1e-10


@pytest.mark.parametrize("name", ["triangles", "quadrilaterals-div", "tetrahedra"])
def test_the_closed_forms_can_be_left_as_they_are(name):
    coarse, _, fine = MeshHierarchy(COMPLEXES[name][0](), 2)
    pairs = list(zip(spaces_of(name, coarse), spaces_of(name, fine), strict=True))
    below, above = derivatives_of(name, coarse), derivatives_of(name, fine)
    options = {"diffusion": 0.5, "velocity": swirl(fine)}
    for pair, d_below, d in zip(pairs[1:], below, above[1:], strict=False):
        basis, upwinded = (columns(*pair, upwind_closed_forms=flag, **options) for flag in (False, True))
        plain = columns(*pair, diffusion=1, velocity=0 * swirl(fine))
        assert np.abs((basis - plain) @ csr(d_below)).max() < 1e-12 < np.abs(basis - plain).max()
        assert np.abs(csr(d) @ (basis - upwinded)).max() < 1e-12 * np.abs(csr(d) @ basis).max()


def test_a_tensor_diffusion_is_a_change_of_coordinates():
    stretch, velocity = np.array([[2, 0.5], [-0.3, 0.7]]), np.array([3, 1.0])
    coarse, _, fine = MeshHierarchy(crooked_mesh(2, 3), 2)
    for family in "CG", "N1curl":
        spaces = FunctionSpace(coarse, family, 1), FunctionSpace(fine, family, 1)
        isotropic = columns(*spaces, diffusion=1, velocity=velocity)
        original = fine.coordinates.dat.data_ro.copy()
        fine.coordinates.dat.data[:] = original @ stretch.T
        assert (
            np.abs(
                columns(*spaces, diffusion=stretch @ stretch.T, velocity=stretch @ velocity) - isotropic
            ).max()
            < 1e-12
        )
        fine.coordinates.dat.data[:] = original


def test_on_rectangles_the_forms_are_tensor_products():
    coarse, *_, fine = MeshHierarchy(RectangleMesh(3, 2, 1, 1, quadrilateral=True), 3)
    rates = 20, -9
    ticks = np.linspace(0, 1, 4), np.linspace(0, 1, 3)
    spaces = [FunctionSpace(mesh, "Q", 1) for mesh in (coarse, fine)]
    coarse_nodes, fine_nodes = map(nodes_of, spaces)
    hats = [
        exponential_hats(ticks[i], fine_nodes[:, i], rates[i])[
            :, np.rint(coarse_nodes[:, i] / ticks[i][1]).astype(int)
        ]
        for i in range(2)
    ]
    assert np.abs(columns(*spaces, diffusion=1, velocity=rates) - hats[0] * hats[1]).max() < 1e-12

    # The 1-form y dx is upwinded factor by factor.
    spaces = [FunctionSpace(mesh, "RTCE", 1) for mesh in (coarse, fine)]
    x, y = SpatialCoordinate(coarse)
    matrix = upwinded_prolongation(*spaces, diffusion=1, velocity=rates)
    form = apply(matrix, Function(spaces[0]).interpolate(as_vector([y, 0])), spaces[1])
    factors = [Function(FunctionSpace(fine, "Q", 1)) for _ in range(2)]
    for i, factor in enumerate(factors):
        factor.dat.data[:] = exponential_hats(ticks[i], fine_nodes[:, i], rates[i]) @ ticks[i]
    assert l2_norm(form - factors[1] * grad(factors[0]), 4) < 1e-12


def test_the_edge_functions_give_the_transposed_eafe_matrix():
    """Remark 4.4: a_h(u, v) = Σ_e μ_e ∫_e du ∫_e (α dv + β v), for upwinded v."""
    coarse, fine = MeshHierarchy(crooked_mesh(2, 4), 1)
    alpha, b = 0.2, np.array([1, -0.6])
    V, W = FunctionSpace(coarse, "CG", 1), FunctionSpace(fine, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    x, basis = nodes_of(V), columns(V, W, diffusion=alpha, velocity=b)
    laplacian = as_scipy(inner(grad(u), grad(v)) * dx).tocoo()
    matrix = np.zeros((V.dim(), V.dim()))
    for i, j, entry in zip(laplacian.row, laplacian.col, laplacian.data, strict=True):
        if i < j:
            # Along an edge v = c₀ + c₁ qˢ, so its ends and middle give c₀, and the integrand is β c₀.
            middle = np.linalg.norm(nodes_of(W) - (x[i] + x[j]) / 2, axis=1).argmin()
            for test, (start, end) in ((i, (1, 0)), (j, (0, 1))):
                half = basis[middle, test]
                constant = (start * end - half**2) / (start + end - 2 * half)
                matrix[test, [i, j]] += -entry * np.array([-1, 1]) * (b @ (x[j] - x[i])) * constant
    eafe = as_scipy(safe_form(u, v, diffusion=alpha, velocity=-b, scheme="eafe")).toarray()
    assert np.abs(matrix - eafe.T).max() < 1e-10


@unresolved
@pytest.mark.parametrize("name", ["triangles", "quadrilaterals"])
def test_the_functions_stay_bounded_at_any_peclet_number(name):
    coarse, *_, fine = MeshHierarchy(COMPLEXES[name][0](), 4)
    basis = columns(
        spaces_of(name, coarse)[0], spaces_of(name, fine)[0], diffusion=1e-300, velocity=(1e300, -3e299)
    )
    assert basis.min() > -0.05 and basis.max() < 1.05


@pytest.mark.parametrize("name", ["intervals", "triangles", "tetrahedra"])
def test_the_warning_tells_the_refinements_that_silence_it(name):
    meshes = MeshHierarchy(COMPLEXES[name][0](), 3)
    spaces = [FunctionSpace(mesh, "CG", 1) for mesh in meshes]
    n = meshes[0].geometric_dimension
    options = {"diffusion": (0.025, 0.05, 0.12)[n - 1], "velocity": (1, 0.5, -0.3)[:n]}
    with pytest.warns(UserWarning, match="Refine it 2 more times") as record:
        upwinded_prolongation(*spaces[:2], **options)
    assert record[0].filename == __file__
    assert 4 < float(re.search(r"reaches ([\d.]+)\. ", str(record[0].message))[1]) <= 8
    with pytest.warns(UserWarning, match="Refine it 1 more time "):
        upwinded_prolongation(spaces[0], spaces[2], **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        upwinded_prolongation(spaces[0], spaces[3], **options)


@pytest.mark.parallel([1, 3])
def test_bad_input():
    meshes = MeshHierarchy(UnitSquareMesh(2, 2), 1)
    coarse, fine = (FunctionSpace(mesh, "CG", 1) for mesh in meshes)
    unrelated = HierarchyBase([UnitSquareMesh(2, 2), UnitSquareMesh(3, 3)], {}, {})
    x, _ = SpatialCoordinate(meshes[1])
    cases = [
        ((fine, coarse), {}, "two levels of one MeshHierarchy"),
        ((FunctionSpace(UnitSquareMesh(2, 2), "CG", 1), fine), {}, "two levels of one MeshHierarchy"),
        ([FunctionSpace(mesh, "CG", 1) for mesh in unrelated], {}, "fine must be a refinement of coarse"),
        ((coarse, FunctionSpace(meshes[1], "CG", 2)), {}, "the same element"),
        ((coarse, FunctionSpace(meshes[1], "BDM", 1)), {}, "fine must be scalar CG"),
        ((coarse, FunctionSpace(meshes[1], "CG", 1, variant="alfeld")), {}, "fine must be scalar CG"),
        ((VectorFunctionSpace(meshes[0], "CG", 1), fine), {}, "coarse must be scalar CG"),
        ((coarse, fine * fine), {}, "mixed"),
        ((coarse, FunctionSpace(ExtrudedMesh(meshes[1], 1), "CG", 1)), {}, "not extruded"),
        ((coarse, FunctionSpace(PeriodicUnitSquareMesh(3, 3), "CG", 1)), {}, "periodic"),
        ((Function(fine), fine), {}, "coarse must hold labels"),
        ((meshes[0], fine), {}, "coarse must be a function space"),
        ((coarse, meshes[1]), {}, "fine must be a function space"),
        ((coarse, fine), {"diffusion": x - 0.1}, "diffusion is not positive"),
        ((coarse, fine), {"velocity": (np.nan, 0)}, "velocity is not finite"),
        ((coarse, fine), {"velocity": 1}, "velocity has shape"),
    ]
    for spaces, options, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            upwinded_prolongation(*spaces, **{"diffusion": 1, "velocity": (1, 0)} | options)
