"""Stability over long times, the weak divergence, and the open boundaries of vector fields."""

import numpy as np
import pytest
from firedrake import *

from benchmarks.transport.growth import growth_rates, moved_box, vortex
from firedrake_safe import safe_form
from helpers import crooked_mesh, l2_norm, rates


@pytest.mark.parametrize(
    "family, degree, dimension, cells",
    [("CG", 2, 2, 16), ("N1curl", 1, 2, 12), ("RT", 2, 2, 8), ("N1curl", 3, 2, 7), ("N1curl", 1, 3, 4)],
)
def test_no_mode_grows_in_a_plane_flow(family, degree, dimension, cells):
    V = FunctionSpace(moved_box(dimension, cells, 0.2), family, degree)
    assert growth_rates(V, (1e-4, 1e-7, 0)).max() < 1e-3


def test_the_published_flux_has_a_spurious_dynamo():
    V = FunctionSpace(moved_box(2, 7, 0.2), "N1curl", 3)
    assert growth_rates(V, [1e-7], peclet_cap=np.inf) > 0.01


def test_200_turnovers_keep_the_weak_divergence_and_gain_no_energy():
    mesh = crooked_mesh(2, 6)
    V, potentials = FunctionSpace(mesh, "N1curl", 3), FunctionSpace(mesh, "CG", 3)
    u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
    # A field with no weak divergence and no flux through the walls.
    field = project(curl(x * (1 - x) * y * (1 - y) * (1 + x)), V, solver_parameters={"pc_type": "lu"})
    a = safe_form(u, v, diffusion=Constant(0), velocity=vortex(mesh))
    mass, middle = inner(u, v) * dx, Function(V)
    problem = LinearVariationalProblem(mass + 0.25 * a, mass(v, field), middle, constant_jacobian=True)
    solver, norms = LinearVariationalSolver(problem), [l2_norm(field, 6)]
    # The midpoint rule damps nothing. The centre of the vortex turns in the time 2.
    for _ in range(4):
        for _ in range(200):
            solver.solve()
            field.assign(2 * middle - field)
        norms.append(l2_norm(field, 6))
    assert max(norms[1:]) < norms[0] and np.diff(np.log(norms)).max() / 100 < 1e-4
    assert assemble(inner(field, grad(TestFunction(potentials))) * dx).dat.norm < 1e-11 * norms[0]


def operator(field, family, diffusion, velocity):
    if family == "RT":
        return -grad(diffusion * div(field) - dot(velocity, field))
    wedge = cross(velocity, field) if len(field) == 3 else dot(perp(velocity), field)
    return curl(diffusion * curl(field) - wedge)


@pytest.mark.parametrize("family, degree, keyword", [("N1curl", 2, "inflow"), ("RT", 1, "boundary_values")])
def test_order_with_open_boundaries_and_a_source(family, degree, keyword):
    errors, diffusion = [], Constant(0)
    for cells in (8, 16, 32, 64):
        mesh = crooked_mesh(2, cells)
        V, (x, y) = FunctionSpace(mesh, family, degree), SpatialCoordinate(mesh)
        exact, velocity = as_vector([sin(x + 2 * y), cos(y - 2 * x)]), Constant((1, 0.7))
        data = {"diffusion": diffusion, "velocity": velocity, keyword: {"on_boundary": exact}}
        source = operator(exact, family, diffusion, velocity) + exact
        F = safe_form(TrialFunction(V), TestFunction(V), **data, reaction=1, source=source, dx=dx(degree=5))
        u, row = Function(V), []
        # Danckwerts's condition is that of the exact solution only without diffusion.
        for value in (0,) if keyword == "inflow" else (0, 1):
            diffusion.assign(value)
            solve(lhs(F) == rhs(F), u)
            row.append(l2_norm(u - exact, 6))
        errors.append(row)
    assert rates(errors).mean(axis=0).min() > degree - (0.6 if keyword == "inflow" else 0.1)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("family, dimension", [("N1curl", 2), ("RT", 2), ("N1curl", 3)])
def test_a_disturbance_leaves_whichever_way_the_flow_runs(family, dimension):
    mesh = crooked_mesh(dimension, 6 if dimension == 2 else 3)
    V, x = FunctionSpace(mesh, family, 1), SpatialCoordinate(mesh)
    velocity, outside, field, old = (
        Constant([0] * dimension),
        Constant((1, 2, 3)[:dimension]),
        Function(V),
        Function(V),
    )
    u, v = TrialFunction(V), TestFunction(V)
    F = safe_form(u, v, diffusion=0, velocity=velocity, inflow={"on_boundary": outside}, source=old - u)
    solver = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), field))
    # The equation keeps the weak divergence, or curl, up to the boundary. So a disturbance must have none.
    bubble = np.prod([4 * c * (1 - c) for c in x])
    loop = grad(bubble) if family == "RT" else curl(bubble if dimension == 2 else bubble * outside)
    for flow in (1, 0.8, 0.9), (-0.8, -1, -0.9):
        velocity.assign(flow[:dimension])
        assert l2_norm(field.project(outside + loop, solver_parameters={"pc_type": "lu"}) - outside, 2) > 1
        for _ in range(40):
            old.assign(field)
            solver.solve()
        # Without any diffusion, a trace of it stays on these few cells.
        assert l2_norm(field - outside, 2) < 0.01


def test_a_grazing_outflow_gets_a_warning():
    V = FunctionSpace(crooked_mesh(2, 3), "N1curl", 1)
    with pytest.warns(UserWarning, match="outflow names a boundary that the flow runs along"):
        safe_form(TrialFunction(V), TestFunction(V), diffusion=1e-6, velocity=(1, 0), outflow=(2, 4))
