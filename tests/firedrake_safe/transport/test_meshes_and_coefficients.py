"""The meshes and coefficients that users bring, against exact solutions and symmetries."""

import numpy as np
import pytest
import ufl
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from scipy.stats import ortho_group

from firedrake_safe import boundary_flux, check_monotone, safe_flux, safe_form
from helpers import ROOT, as_scipy, extremes, jittered_points, l2_norm, mesh_from_cells, rates

MESHES = ROOT / "tests" / "meshes"


def form(V, diffusion, velocity, **options):
    """The coefficients are Functions, of the same elements wherever a test allows, to share kernels."""
    mesh = V.mesh()
    diffusion = Function(FunctionSpace(mesh, "DG", 0)).interpolate(diffusion)
    if not isinstance(velocity, ufl.core.expr.Expr):
        velocity = Constant(velocity)
    return safe_form(TrialFunction(V), TestFunction(V), diffusion=diffusion, velocity=velocity, **options)


def solution(a, bcs, source=0):
    u = Function(a.arguments()[0].function_space())
    solve(a == Constant(source) * a.arguments()[0] * dx, u, bcs=bcs)
    return u


def nodal_error(u, exact):
    return np.abs(extremes(Function(u.function_space()).interpolate(u - exact))).max()


def across(V, diffusion, velocity):
    """Solve from u = 1 on side 1 to u = 0 on side 2, and return u and the flux through side 1."""
    a, bcs = form(V, diffusion, velocity), [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
    u = solution(a, bcs)
    return u, -boundary_flux(action(a, u), V, 1, bcs=bcs)


def layer(x, peclet):
    return (1 - exp(Constant(peclet) * (x - 1))) / Constant(1 - np.exp(-peclet))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", ["plate.msh", "plate_22.msh"])
@pytest.mark.parametrize("jump", [1e-8, 1e8])
def test_gmsh_files_with_two_orientations_and_a_jump_of_diffusion(name, degree, jump):
    mesh = Mesh(str(MESHES / name))
    V, (x, _) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    right = assemble(TestFunction(FunctionSpace(mesh, "DG", 0)) * dx(2)).dat.data_ro > 0
    diffusion = Function(FunctionSpace(mesh, "DG", 0), val=np.where(right, jump, 1))
    u, _ = across(V, diffusion, (0, 0))
    middle = Constant(1 / (1 + jump))
    assert nodal_error(u, conditional(x < 0.5, 1 + 2 * x * (middle - 1), 2 * middle * (1 - x))) < 1e-12
    # With a flow, a constant must cross the jump. Round-off grows where no side holds the better conductor.
    u = solution(form(V, diffusion, (1, 0), outflow=2), DirichletBC(V, 1, 1))
    assert nodal_error(u, 1) < 1e-14 * max(jump, 10)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("length", "aspect"), [(1, 1), (1e-9, 1), (1e3, 1), (1, 1e4), (1, 1e-4), (1e-9, 1e4)]
)
def test_graded_and_thin_cells_in_any_unit(length, aspect, degree):
    mesh = UnitSquareMesh(32, 2)
    points = mesh.coordinates.dat.data
    points[:, 0] = 1 - (1 - points[:, 0]) ** 4
    points *= [length, length / aspect]
    V, (x, _) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    u, flux = across(V, Constant(length / 100), (1, 0))
    assert nodal_error(u, layer(x / Constant(length), 100)) < {1: 1e-9, 2: 1e-4}[degree]
    assert flux * aspect / length == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("degree", "quadrilateral"), [(1, False), (1, True), (2, False)])
def test_periodic_mesh(degree, quadrilateral):
    errors = []
    for cells in (8, 16):
        mesh = PeriodicUnitSquareMesh(cells, cells, quadrilateral=quadrilateral)
        V, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
        u, v = TrialFunction(V), TestFunction(V)
        exact, velocity = sin(2 * pi * x) * cos(2 * pi * y), as_vector([2 + sin(2 * pi * y), 1])
        source = exact - div(grad(exact) - velocity * exact)
        found = Function(V)
        solve(form(V, Constant(1), velocity) + u * v * dx == source * v * dx(degree=6), found)
        errors.append(l2_norm(found - exact))
    assert rates(errors) == pytest.approx(degree + 1, abs=0.2)
    assert degree > 1 or check_monotone(form(V, Constant(1), velocity))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["RT", "DG", "split", "subfunction"])
def test_velocity_from_other_spaces_and_zero_in_places(kind, degree):
    """The flow is the curl of a stream function that is flat in places, so it carries u = 1 exactly."""
    mesh = Mesh(str(MESHES / "plate.msh"))
    V, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    stream = Function(FunctionSpace(mesh, "CG", 1)).interpolate(max_value(0, y - 0.5 + 0.2 * x))
    RT = FunctionSpace(mesh, "RT", 1)
    mixed = Function(FunctionSpace(mesh, "DG", 0) * RT)
    mixed.sub(1).interpolate(curl(stream))
    velocity = {
        "RT": lambda: Function(RT).assign(mixed.sub(1)),
        "DG": lambda: Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(curl(stream)),
        "split": lambda: split(mixed)[1],
        "subfunction": lambda: mixed.sub(1),
    }[kind]()
    u = solution(form(V, Constant(1e-4), velocity, outflow=2), DirichletBC(V, 1, (1, 4)))
    assert nodal_error(u, 1) < 1e-10
    flux = safe_flux(u, diffusion=1e-4, velocity=velocity)
    assert assemble(flux[0] * ds(2)) == pytest.approx(-0.7, abs=1e-10)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_rank_without_cells(degree):
    results = []
    for comm in (COMM_SELF, COMM_WORLD):
        V = FunctionSpace(UnitSquareMesh(1, 1, comm=comm), "CG", degree)
        u, flux = across(V, Constant(0.5), (1, 0))
        results.append([flux, l2_norm(u)])
    assert comm.allreduce(V.mesh().cell_set.size, min) == 0
    assert results[1] == pytest.approx(results[0], rel=1e-12)
    assert degree > 1 or check_monotone(form(V, Constant(0.5), (1, 0), outflow=2))
    with pytest.raises(ValueError, match="diffusion is negative"):
        assemble(form(V, Constant(-1), (1, 0)))


@pytest.mark.parametrize(
    ("dimension", "family", "degree"),
    [(2, "CG", 1), (2, "CG", 2), (2, "CG", 3), (2, "N1curl", 1), (2, "RT", 1), (3, "CG", 1)],
)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    log_peclet=st.integers(-3, 8),
    log_length=st.integers(-9, 3),
    log_time=st.integers(-12, 9),
)
def test_numbering_rotation_and_units_do_not_matter(
    dimension, family, degree, seed, log_peclet, log_length, log_time
):
    random = np.random.default_rng(seed)
    points = jittered_points(dimension, 4 if dimension == 2 else 2, seed)
    if dimension == 3:
        points += random.uniform(-0.05, 0.05, points.shape)
    cells, velocity = Delaunay(points).simplices, random.normal(size=dimension)

    def spectrum(cells, points, length, time, velocity):
        """The eigenvalues of the operator's symmetric and skew parts depend on no basis."""
        V = FunctionSpace(mesh_from_cells(cells, length * points), family, degree)
        diffusion = Constant(10.0**-log_peclet * length**2 / time)
        a = form(V, diffusion, velocity * length / time, outflow="on_boundary")
        mass = inner(TrialFunction(V), TestFunction(V)) * dx
        root = np.linalg.inv(np.linalg.cholesky(as_scipy(mass).toarray()))
        matrix = time * root @ as_scipy(a).toarray() @ root.T
        return np.linalg.eigvalsh(matrix + matrix.T + 1j * (matrix - matrix.T))

    order, turn = random.permutation(len(points)), ortho_group.rvs(dimension, random_state=random)
    renumbered = random.permuted(random.permutation(np.argsort(order)[cells]), axis=1)
    first = spectrum(cells, points, 1, 1, velocity)
    second = spectrum(renumbered, points[order] @ turn.T, 10.0**log_length, 10.0**log_time, turn @ velocity)
    assert np.abs(second - first).max() < 1e-10 * np.abs(first).max()
