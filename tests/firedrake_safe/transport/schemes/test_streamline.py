import numpy as np
import pytest
from firedrake import *

from firedrake_safe import safe_flux, safe_form
from helpers import crooked_mesh, l2_norm, random_function, rates, shake, unstructured_quadrilaterals


def error_on(mesh, degree, size):
    """With a full tensor, a velocity that has divergence, and weak boundary values."""
    x = SpatialCoordinate(mesh)
    exact = sin(2 * x[0] + 1) * exp(sum(x) / 2)
    velocity = as_vector([1 + x[0], *(0.5 - x[0] * xi / 4 for xi in list(x)[1:])])
    diffusion = Constant(size * (np.eye(len(x)) + 0.4))
    V = FunctionSpace(mesh, "CG", degree)
    F = safe_form(
        TrialFunction(V),
        TestFunction(V),
        diffusion=diffusion,
        velocity=velocity,
        reaction=0.5,
        source=div(velocity * exact - diffusion * grad(exact)) + 0.5 * exact,
        boundary_values={"on_boundary": exact},
        scheme="streamline",
        dx=dx(degree=2 * degree + 1),
    )
    u = Function(V)
    solve(lhs(F) == rhs(F), u)
    return l2_norm(u - exact, 2 * degree + 2)


@pytest.mark.parametrize(
    "kind, degree, sizes",
    [
        ("triangles", 1, (8, 16, 32, 64)),
        ("triangles", 2, (4, 8, 16, 32)),
        ("triangles", 4, (4, 8, 16, 32)),
        ("quadrilaterals", 2, (2, 4, 8, 16)),
        ("tetrahedra", 1, (2, 4, 8, 16)),
    ],
)
def test_orders(kind, degree, sizes):
    dimension = 3 if kind == "tetrahedra" else 2
    make = unstructured_quadrilaterals if kind == "quadrilaterals" else lambda n: crooked_mesh(dimension, n)
    errors = [[error_on(mesh, degree, size) for size in (1, 1e-7, 0)] for mesh in map(make, sizes)]
    diffusive, convective, pure = rates(errors)[-2:].mean(axis=0)
    assert diffusive > degree + 0.75
    assert min(convective, pure) > degree + 0.5


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("diffusion", [1, 1e-9, 0])
def test_a_solution_in_the_space_is_exact_on_stretched_cells(diffusion):
    mesh = crooked_mesh(2, 5)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[0.6, 0.8], [-8e-5, 6e-5]]
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    exact, velocity = Function(V).interpolate(1 + x * y - y**2), as_vector([1 + y, 2 + y])
    data = {"diffusion": Constant(diffusion), "velocity": velocity, "scheme": "streamline"}
    flux = data["diffusion"] * grad(exact) - velocity * exact
    u = Function(V)
    data["source"] = exact**3 - u**3 - div(flux)
    F = safe_form(u, TestFunction(V), **data, boundary_values={"on_boundary": exact})
    solve(F == 0, u, solver_parameters={"snes_rtol": 1e-14, "snes_max_it": 8})
    assert np.allclose(u.dat.data_ro, exact.dat.data_ro, atol=1e-9, rtol=0)
    if diffusion < 1:
        assert l2_norm(safe_flux(u, **data) - flux, 4) < 1e-9 * l2_norm(flux, 4)


def test_the_rate_of_a_source_counts_as_a_reaction():
    V = FunctionSpace(shake(UnitSquareMesh(4, 4), 0.05), "CG", 1)
    old, new, v = random_function(V), random_function(V, 1), TestFunction(V)
    data, rate = {"diffusion": 1e-3, "velocity": (1, 2), "scheme": "streamline"}, Constant(40)
    expected = assemble(safe_form(new, v, **data, reaction=rate, source=rate * old)).dat.data_ro
    linear = safe_form(TrialFunction(V), v, **data, source=-rate * (TrialFunction(V) - old))
    for F in (safe_form(new, v, **data, source=-rate * (new - old)), action(lhs(linear), new) - rhs(linear)):
        assert np.allclose(assemble(F).dat.data_ro, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("scheme, degree", [("streamline", 1), ("streamline", 2), ("eafe", 1)])
def test_dispersion_where_the_fluid_rests(scheme, degree):
    """|b| has no slope where b = 0. Neither the residual nor the Jacobian may notice."""
    mesh = UnitSquareMesh(4, 4)
    V, W, (x, y) = (
        FunctionSpace(mesh, "CG", degree),
        VectorFunctionSpace(mesh, "CG", 1),
        SpatialCoordinate(mesh),
    )
    b = Function(W).interpolate(as_vector([max_value(y - 0.5, 0), 0]))
    u, v, hair = Function(V).interpolate(x * x + y), TestFunction(V), Constant(1e-30)
    forms = [
        safe_form(u, v, diffusion=1e-3 + 0.1 * speed, velocity=b, scheme=scheme)
        for speed in (sqrt(dot(b, b)), dot(b, b) ** 0.5, sqrt(dot(b, b) + hair))
    ]
    root, power, smoothed = (assemble(form).dat.data_ro for form in forms)
    assert np.allclose(root, smoothed, rtol=0, atol=1e-13) and np.allclose(
        power, smoothed, rtol=0, atol=1e-13
    )
    assert np.isfinite(assemble(derivative(forms[0], b, b)).dat.data_ro).all()
