"""The quantity that is carried may be any pointwise expression."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import boundary_flux, safe_flux, safe_form
from helpers import crooked_mesh, l2_norm, random_function, rates, shake, unstructured_quadrilaterals

FLOW = {"diffusion": 0.02, "velocity": (1, 2)}


def entries(form):
    return np.concatenate([part.data_ro.ravel() for part in assemble(form).dat])


@pytest.mark.parametrize(
    "family, degree, scheme", [("CG", 1, None), ("CG", 1, "streamline"), ("CG", 2, None), ("N1curl", 1, None)]
)
def test_a_sum_of_fields_is_the_field_that_it_adds_up_to(family, degree, scheme):
    V = FunctionSpace(crooked_mesh(2, 3), family, degree)
    new, old, v, share = random_function(V), random_function(V, 1), TestFunction(V), Constant(0.7)
    mean = Function(V).assign(0.7 * new + 0.3 * old)

    def form(u):
        return safe_form(u, v, **FLOW, source=-40 * u, inflow={1: 0 * old}, scheme=scheme)

    linear = form(share * TrialFunction(V) + (1 - share) * old)
    for F in form(share * new + (1 - share) * old), action(lhs(linear), new) - rhs(linear):
        assert np.allclose(entries(F), entries(form(mean)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals", "prisms"])
def test_under_eafe_an_expression_is_its_interpolant(cells):
    mesh = unstructured_quadrilaterals(2) if cells == "quadrilaterals" else crooked_mesh(2, 3)
    V = FunctionSpace(shake(ExtrudedMesh(mesh, 2), 0.03) if cells == "prisms" else mesh, "CG", 1)
    S, x, v = random_function(V), SpatialCoordinate(V.mesh()), TestFunction(V)
    u = max_value(S, 0) ** 1.5 + sin(5 * x[0])
    data = {"diffusion": 0.1, "velocity": x, "reaction": 2, "boundary_values": {1: 3}, "outflow": 2}
    expected = entries(safe_form(Function(V).interpolate(u), v, **data))
    assert np.allclose(entries(safe_form(u, v, **data)), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("degree, scheme", [(1, "streamline"), (2, None), (2, "galerkin")])
def test_orders_for_a_nonlinear_u(degree, scheme):
    def error(cells):
        mesh = shake(UnitSquareMesh(cells, cells), 0.2 / cells)
        V, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
        S, exact, velocity = Function(V), sin(2 * x + y), as_vector([1 + y, 1])
        diffusion = Constant(1 if scheme == "galerkin" else 1e-7)
        carried = exact + exact**3
        data = {"source": div(velocity * carried - diffusion * grad(carried)), "scheme": scheme}
        F = safe_form(
            S + S**3,
            TestFunction(V),
            diffusion=diffusion,
            velocity=velocity,
            boundary_values={(1, 2, 3, 4): carried},
            **data,
        )
        solve(F == 0, S)
        return l2_norm(S - exact)

    assert rates([error(cells) for cells in (4, 8, 16, 32)])[-1] > degree + 0.5


@pytest.mark.parallel([1, 3])
def test_a_nonlinear_flux_keeps_the_mass():
    mesh = UnitIntervalMesh(40)
    V = FunctionSpace(mesh, "CG", 1)
    S, old = Function(V), Function(V)
    fraction = S**2 / (S**2 + (1 - S) ** 2 / 4)
    F = safe_form(
        fraction,
        TestFunction(V),
        diffusion=0,
        velocity=1,
        inflow={(1, 2): 1},
        time_derivative=(S - old) / 0.01,
    )
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(F, S), solver_parameters={"snes_rtol": 1e-12}
    )
    for _ in range(20):
        old.assign(S)
        solver.solve()
    assert assemble(S * dx) == pytest.approx(0.2, abs=1e-11)
    assert boundary_flux(F, V, 1, bcs=None) == pytest.approx(-1, abs=1e-12)


def test_each_species_may_hold_the_others():
    mesh = crooked_mesh(2, 3)
    W = VectorFunctionSpace(mesh, "CG", 1, dim=2)
    c, old, v = random_function(W), random_function(W, 1), TestFunction(W)
    mobile = c / (3 + c[0] + c[1])
    expected = entries(safe_form(Function(W).interpolate(mobile), v, **FLOW, source=old - c))
    assert np.allclose(entries(safe_form(mobile, v, **FLOW, time_derivative=c - old)), expected, atol=1e-12)
    fluxes = safe_flux(mobile, **FLOW, space=W), safe_flux(Function(W).interpolate(mobile), **FLOW)
    assert l2_norm(fluxes[0] - fluxes[1], 0) < 1e-12


def test_an_expression_may_be_affine_in_a_trial_function_or_hold_no_field():
    V = FunctionSpace(crooked_mesh(2, 3), "CG", 1)
    (x, _), v, known = SpatialCoordinate(V.mesh()), TestFunction(V), random_function(V)
    F = safe_form(exp(x) * TrialFunction(V) + x, v, **FLOW)
    assert np.allclose(
        entries(action(lhs(F), known) - rhs(F)), entries(safe_form(exp(x) * known + x, v, **FLOW))
    )
    assert np.allclose(entries(safe_form(Constant(2), v, **FLOW)), entries(-2 * (v.dx(0) + 2 * v.dx(1)) * dx))


@pytest.mark.parametrize("family", ["CG", "RT"])
def test_galerkin_is_the_plain_form(family):
    V = FunctionSpace(crooked_mesh(2, 3), family, 1)
    u, v, b = random_function(V), TestFunction(V), Constant((1, 2))
    d, carried = (grad, b * u) if family == "CG" else (div, dot(b, u))
    expected = entries((inner(0.02 * d(u) - carried, d(v)) + inner(u, v)) * dx)
    assert np.allclose(entries(safe_form(u, v, **FLOW, time_derivative=u, scheme="galerkin")), expected)


def test_what_cannot_be_served_is_named():
    mesh = UnitSquareMesh(2, 2)
    V, edges = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "N1curl", 1)
    u, trial, B, x = Function(V), TrialFunction(V), Function(edges), SpatialCoordinate(mesh)
    for carried, space, options, message in [
        (u + u.dx(0), V, {}, "u holds a derivative"),
        (u * FacetNormal(mesh)[0], V, {}, "u holds a quantity of the facets"),
        (u * cell_avg(u), V, {}, "u holds a mean"),
        (2 * interpolate(u * u, V), V, {}, "u holds an external operator"),
        (trial**2, V, {}, "u is not linear in its trial function"),
        (max_value(trial, 0), V, {}, "u is not linear in its trial function"),
        (u * TestFunction(V), V, {}, "u holds a test function"),
        (u * SpatialCoordinate(UnitSquareMesh(1, 1))[0], V, {}, "u lives on another mesh"),
        (u**2, V, {"scheme": "trimmed"}, "u must be a sum of fields .* 'trimmed'"),
        (u * x, V, {}, "v must have the same"),
        (x[0] * B, edges, {}, "u must be a sum of fields"),
        (B + x, edges, {}, "u must be a sum of fields"),
        (as_vector([B[1], B[0]]), edges, {}, "u must be a sum of fields"),
        (B + Function(FunctionSpace(mesh, "RT", 1)), edges, {}, "u must be a sum of fields"),
    ]:
        with pytest.raises(ValueError, match=f"^{message}"):
            safe_form(carried, TestFunction(space), **FLOW, **options)
    with pytest.raises(TypeError, match="^u must be .* space=V"):
        safe_flux(2 * u, **FLOW)
    with pytest.raises(TypeError, match="^space must be a FunctionSpace"):
        safe_flux(2 * u, **FLOW, space=u)


def test_a_root_of_a_field_that_touches_zero_has_a_finite_flux():
    V = FunctionSpace(crooked_mesh(2, 5), "CG", 1)
    n = Function(V).interpolate(max_value(random_function(V), 0))
    expected = safe_flux(Function(V).interpolate(n**1.5), **FLOW)
    assert l2_norm(safe_flux(n**1.5, **FLOW, space=V) - expected, 2) < 1e-13


def test_it_need_not_be_finite_outside_the_subdomain():
    mesh = UnitSquareMesh(4, 4)
    inside = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    V = FunctionSpace(RelabeledMesh(mesh, [inside], [7]), "CG", 1)
    porosity = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(
        conditional(SpatialCoordinate(V.mesh())[0] < 0.5, 0.5, 0)
    )
    c, v, data = random_function(V), TestFunction(V), FLOW | {"dx": dx(7), "outflow": 4}
    linear = safe_form(TrialFunction(V) / porosity + 1, v, **data)
    for F in safe_form(c / porosity + 1, v, **data), action(lhs(linear), c) - rhs(linear):
        assert np.allclose(entries(F), entries(safe_form(Function(V).assign(2 * c + 1), v, **data)))
