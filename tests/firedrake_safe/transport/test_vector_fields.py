"""Stability over long times, the weak divergence, and the open boundaries of vector fields."""

import numpy as np
import pytest
from firedrake import *

from benchmarks.growth import growth_rates, moved_box, vortex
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


@pytest.mark.parallel([1, 3])
def test_200_turnovers_keep_the_weak_divergence_and_gain_no_energy():
    mesh = crooked_mesh(2, 6)
    V, potentials = FunctionSpace(mesh, "N1curl", 3), FunctionSpace(mesh, "CG", 3)
    u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
    # A field with no weak divergence and no flux through the walls.
    field = project(curl(x * (1 - x) * y * (1 - y) * (1 + x)), V)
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
    assert (np.diff(norms) < 1e-3 * norms[0]).all()
    assert assemble(inner(field, grad(TestFunction(potentials))) * dx).dat.norm < 1e-11 * norms[0]


def operator(field, family, diffusion, velocity):
    if family == "RT":
        return -grad(diffusion * div(field) - dot(velocity, field))
    wedge = cross(velocity, field) if len(field) == 3 else dot(perp(velocity), field)
    return curl(diffusion * curl(field) - wedge)


@pytest.mark.parametrize("family, degree, keyword", [("N1curl", 2, "inflow"), ("RT", 1, "boundary_values")])
def test_order_with_open_boundaries_and_a_source(family, degree, keyword):
    errors, diffusion = [], Constant(0)
    for cells in (4, 8, 16, 32):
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
    print(rates(errors))
    assert rates(errors)[1:].mean(axis=0).min() > degree - 0.3


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("family, dimension", [("N1curl", 2), ("RT", 2), ("N1curl", 3)])
def test_the_field_outside_flushes_out_the_old_one_when_the_flow_reverses(family, dimension):
    V = FunctionSpace(crooked_mesh(dimension, 6 if dimension == 2 else 3), family, 1)
    velocity, outside, field, old = (
        Constant([0] * dimension),
        Constant([0] * dimension),
        *map(Function, (V, V)),
    )
    data = {"diffusion": 0, "velocity": velocity, "inflow": {"on_boundary": outside}}
    u, v = TrialFunction(V), TestFunction(V)
    F = safe_form(u, v, **data, source=old - u)
    solver = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), field))
    for flow, value in ((1, 0.3, 0.5), (1, 2, 3)), ((-1, -0.6, 0), (2, 0, -1)):
        velocity.assign(flow[:dimension]), outside.assign(value[:dimension])
        field.interpolate(-outside)
        for _ in range(40):
            old.assign(field)
            solver.solve()
        assert l2_norm(field - outside, 2) < 1e-6


def test_a_grazing_outflow_gets_a_warning():
    V = FunctionSpace(crooked_mesh(2, 3), "N1curl", 1)
    with pytest.warns(UserWarning, match="outflow names a boundary that the flow runs along"):
        safe_form(TrialFunction(V), TestFunction(V), diffusion=1e-6, velocity=(1, 0), outflow=(2, 4))
