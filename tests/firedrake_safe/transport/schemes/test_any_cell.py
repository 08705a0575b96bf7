"""Surfaces, curves, prisms and curved cells."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import check_monotone, safe_flux, safe_form
from helpers import crooked_mesh, extremes, l2_norm, mesh_from_cells, rates, shake


def shaken_sphere(make, level):
    mesh = make(level)
    points = mesh.coordinates.dat.data_with_halos
    points += 0.1 / 2**level * np.sin(points @ np.random.default_rng(0).uniform(100, 1000, (3, 3)))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return mesh


def annulus(cells, degree, quadrilateral=False):
    """A quarter of one, with cells that follow the circles."""
    square = shake(UnitSquareMesh(cells, cells, quadrilateral=quadrilateral), 0.15 / cells)
    x, y = SpatialCoordinate(square)
    polar = (1 + x) * as_vector([cos(pi * y / 2), sin(pi * y / 2)])
    return Mesh(Function(VectorFunctionSpace(square, "CG", degree)).interpolate(polar))


def slanted_prisms(cells):
    mesh = ExtrudedMesh(crooked_mesh(2, cells), cells)
    points = mesh.coordinates.dat.data
    points[:, 2] *= 1 + 0.3 * points[:, 0] * points[:, 1]
    return mesh


def solution(V, bcs=None, **data):
    F, u = safe_form(TrialFunction(V), TestFunction(V), **data), Function(V)
    solve(lhs(F) == rhs(F), u, bcs=bcs)
    return u


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["icosahedral", "cubed", "circle", "curved"])
def test_equilibria_are_exact(kind):
    mesh = {
        "icosahedral": lambda: shaken_sphere(UnitIcosahedralSphereMesh, 1),
        "cubed": lambda: shaken_sphere(UnitCubedSphereMesh, 2),
        "circle": lambda: CircleManifoldMesh(9),
        "curved": lambda: annulus(4, 2),
    }[kind]()
    x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 1)
    potential = Function(V).interpolate(x[0] * x[1] + x[0])
    equilibrium = Function(V, val=np.exp(-potential.dat.data_ro_with_halos / 0.2))
    data = {"diffusion": 0.2, "velocity": -grad(potential)}
    scale = extremes(equilibrium)[1]
    assert np.allclose(
        assemble(safe_form(equilibrium, TestFunction(V), **data)).dat.data_ro / scale, 0, atol=1e-13
    )
    if kind == "icosahedral":
        assert l2_norm(safe_flux(equilibrium, **data), 1) < 1e-13 * scale


@pytest.mark.parametrize(
    "make, scheme, degree",
    [
        (UnitIcosahedralSphereMesh, "eafe", 1),
        (UnitCubedSphereMesh, "eafe", 1),
        (UnitIcosahedralSphereMesh, "trimmed", 2),
        (UnitCubedSphereMesh, "streamline", 1),
    ],
)
def test_order_on_the_sphere_whatever_the_normal_velocity(make, scheme, degree):
    """u = xy is a spherical harmonic, −Δu = 6u. Flat cells limit the order to 2."""
    errors = []
    for level in (2, 3, 4, 5):
        mesh = shaken_sphere(make, level)
        x, y, z = position = SpatialCoordinate(mesh)
        data = {"diffusion": 1, "reaction": 1, "source": 7 * x * y + x**2 - y**2, "scheme": scheme}
        normal = Constant(4**level) * cross(Jacobian(mesh)[:, 0], Jacobian(mesh)[:, 1])
        velocity = as_vector([-y, x, 0]) + 5 * normal
        u = solution(FunctionSpace(mesh, "CG", degree), velocity=velocity, dx=dx(degree=2 * degree), **data)
        errors.append(l2_norm(u - position[0] * y, 4))
    assert rates(errors)[-2:].mean() > 1.8


@pytest.mark.parametrize(
    "kind, scheme, degree",
    [
        ("curved", "eafe", 1),
        ("curved", "trimmed", 2),
        ("curved", "streamline", 3),
        ("prisms", "eafe", 1),
        ("prisms", "streamline", 1),
        ("prisms", "trimmed", 2),
    ],
)
def test_order_when_diffusion_dominates(kind, scheme, degree):
    errors = []
    for cells in (4, 8, 16, 32) if kind == "curved" else (2, 4, 8, 16):
        mesh = annulus(cells, max(degree, 2)) if kind == "curved" else slanted_prisms(cells)
        x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", degree)
        exact, velocity = sin(sum(x)) + x[0] ** 2, Constant((1, -0.5, 0.7)[: len(x)])
        sides = ("on_boundary", "top", "bottom") if mesh.extruded else ("on_boundary",)
        data = {"diffusion": 1, "velocity": velocity, "source": div(velocity * exact - grad(exact))}
        bcs = [DirichletBC(V, exact, side) for side in sides]
        u = solution(V, bcs, **data, scheme=scheme, dx=dx(degree=2 * degree + 1))
        errors.append(l2_norm(u - exact, 2 * degree + 2))
    assert rates(errors)[-1] > degree + 0.75


@pytest.mark.parallel([1, 3])
def test_flow_along_columns_is_exact_at_the_nodes():
    mesh = ExtrudedMesh(crooked_mesh(2, 3), 6)
    mesh.coordinates.dat.data[:, 2] **= 2
    V, z = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[2]
    bcs = [DirichletBC(V, 0, "bottom"), DirichletBC(V, 1, "top")]
    u = solution(V, bcs, diffusion=0.1, velocity=(0, 0, 2))
    exact = Function(V).interpolate((exp(20 * z) - 1) / (np.exp(20) - 1))
    assert np.allclose(u.dat.data_ro, exact.dat.data_ro, rtol=0, atol=1e-13)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("thickness", [1e-4, 100])
def test_prisms_over_a_delaunay_base_keep_the_bounds(thickness):
    rows, columns = np.indices((7, 7)).reshape(2, -1)
    points = np.column_stack([columns + rows / 2, rows * 0.85]) / 6
    points += np.random.default_rng(0).uniform(-0.01, 0.01, points.shape)
    first = (7 * rows + columns)[(rows < 6) & (columns < 6), None]
    base = mesh_from_cells(np.vstack([first + [0, 1, 7], first + [1, 8, 7]]), points)
    mesh = ExtrudedMesh(base, 4, layer_height=thickness)
    V, (x, y, _) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    data = {
        "diffusion": 1e-3,
        "velocity": (1 + y, 0.3, Constant(thickness) * (1 + x)),
        "inflow": {("on_boundary", "top"): conditional(y > 0.4, 1, 0)},
        "boundary_values": {"bottom": 1},
    }
    low, high = extremes(solution(V, **data))
    assert -1e-12 < low and 0.99 < high < 1 + 1e-12
    assert check_monotone(lhs(safe_form(TrialFunction(V), TestFunction(V), **data)))
