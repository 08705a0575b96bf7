import numpy as np
import pytest
from firedrake import *

from firedrake_safe import safe_flux, safe_form
from helpers import crooked_mesh, l2_norm, random_function, rates, run_script


@pytest.mark.parallel([1, 3])
def test_crank_nicolson_in_one_form_has_order_2_in_a_flow_that_changes():
    mesh = crooked_mesh(2, 4)
    V, (x, y), t, dt = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(0), Constant(1)
    u, new, old, time = TrialFunction(V), Function(V), Function(V), variable(t)
    # It lies in the space, so all the error is that of the steps.
    exact, velocity = sin(3 * time + 1) * x * y + cos(2 * time) * x * x, as_vector([1 + y * t, cos(t)])
    F = safe_form(
        (u + old) / 2,
        TestFunction(V),
        diffusion=1e-3,
        velocity=velocity,
        source=diff(exact, time) + div(velocity * exact - 1e-3 * grad(exact)),
        time_derivative=(u - old) / dt,
        boundary_values={"on_boundary": exact},
        scheme="streamline",
    )
    solver, errors = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), new)), []
    for steps in 10, 20, 40, 80:
        dt.assign(1 / steps), t.assign(0), old.interpolate(exact)
        for step in range(steps):
            t.assign((step + 0.5) / steps)
            solver.solve()
            old.assign(new)
        t.assign(1)
        errors.append(l2_norm(new - exact))
    assert rates(errors).min() > 1.95


def test_the_state_at_rest_is_the_steady_solution_for_any_step():
    V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
    u, v, bc, dt = TrialFunction(V), TestFunction(V), DirichletBC(V, 0, "on_boundary"), Constant(1)
    data = {"diffusion": 1e-3, "velocity": 1, "scheme": "streamline"}
    steady, new, old = Function(V), Function(V), Function(V)
    F = safe_form(u, v, **data, source=1 - 2 * u)
    solve(lhs(F) == rhs(F), steady, bcs=bc)
    F = safe_form((u + old) / 2, v, **data, source=1 - (u + old), time_derivative=(u - old) / dt)
    solver = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), new, bcs=bc))
    for courant in 0.05, 2:
        dt.assign(courant / 20), old.assign(0)
        for _ in range(int(60 / courant) + 50):
            solver.solve()
            old.assign(new)
        assert errornorm(steady, new) < 1e-11


def test_stabilisation_scales_what_is_added_to_galerkins_flux():
    V = FunctionSpace(crooked_mesh(2, 3), "CG", 1)
    u, v, factor = random_function(V), TestFunction(V), Constant(0.25)
    data = {"diffusion": 0.01, "velocity": (1, 2), "time_derivative": random_function(V, 1)}
    plain, whole = (safe_form(u, v, **data, scheme=scheme) for scheme in ("galerkin", "streamline"))
    data |= {"scheme": "streamline", "stabilisation": factor}
    flux_form = dot(safe_flux(u, **data), grad(v)) * dx(degree=1) + data["time_derivative"] * v * dx
    for F in safe_form(u, v, **data), flux_form:
        assert np.allclose(assemble(F - 0.75 * plain - 0.25 * whole).dat.data_ro, 0, atol=1e-14)
    assert abs(assemble(plain - whole).dat.data_ro).max() > 0.1
    for value, scheme in (-1, "streamline"), (np.nan, "streamline"), (u, "streamline"), (0.25, "eafe"):
        with pytest.raises(ValueError, match="^stabilisation (must be a number|does not apply)"):
            safe_form(u, v, **data | {"stabilisation": value, "scheme": scheme})


def test_irksomes_steppers(tmp_path):
    """Irksome must be imported before UFL has handled any form, so this runs on its own."""
    run_script("tests/firedrake_safe/transport/irksome_orders.py", directory=tmp_path)
