"""`make check`: each feature once, against an exact answer, with as few kernels as will do."""

import numpy as np
import pytest
from firedrake import *

from fiat_ext import weighted_element
from firedrake_safe import *


@pytest.fixture
def comm():
    return COMM_WORLD


def distance(u, exact):
    return np.abs(u.dat.data_ro - Function(u.function_space()).interpolate(exact).dat.data_ro).max(initial=0)


@pytest.mark.parametrize("degree, options", [(1, EAFE_PARAMETERS), (2, HIGH_ORDER_PARAMETERS)])
def test_a_boundary_layer_is_exact_at_the_vertices(comm, degree, options):
    mesh = UnitIntervalMesh(8, comm=comm)
    V = FunctionSpace(mesh, "CG", degree)
    u, layer = Function(V), exp(30 * (SpatialCoordinate(mesh)[0] - 1))
    F, bcs = safe_form(u, TestFunction(V), diffusion=1, velocity=30), DirichletBC(V, layer, (1, 2))
    solve(F == 0, u, bcs=bcs, solver_parameters=options)
    assert distance(Function(FunctionSpace(mesh, "CG", 1)).interpolate(u), layer) < 1e-7
    assert abs(boundary_flux(F, V, 2, bcs=bcs)) < 1e-6


def test_a_front_is_limited_and_keeps_its_mass(comm):
    V = FunctionSpace(UnitIntervalMesh(16, comm=comm), "CG", 1)
    u, v = Function(V), TestFunction(V)
    data = {"diffusion": 0, "velocity": 1, "inflow": {"on_boundary": 1}, "scheme": "streamline"}
    solve(safe_form(u, v, **data, source=-100 * u) == 0, u, solver_parameters=STREAMLINE_PARAMETERS)
    BoundsLimiter(V, lower=0, upper=1).apply(u)
    assert u.dat.data_ro.min() >= 0 and assemble(u * dx) == pytest.approx(0.01, rel=1e-6)


def test_a_regular_mesh_is_monotone(comm):
    V = FunctionSpace(UnitIntervalMesh(8, comm=comm), "CG", 1)
    assert check_monotone(safe_form(TrialFunction(V), TestFunction(V), diffusion=1, velocity=30))


def test_a_uniform_magnetic_field_is_carried(comm):
    V = FunctionSpace(UnitSquareMesh(2, 2, comm=comm), "N1curl", 1)
    flux = safe_flux(Function(V).interpolate(Constant((1, 2))), diffusion=1e-3, velocity=(3, 0))
    assert assemble(flux * dx) == pytest.approx(-6)


def test_a_uniform_magnetic_field_flows_in(comm):
    V, field = FunctionSpace(UnitSquareMesh(2, 2, comm=comm), "N1curl", 1), Constant((1, 2))
    u, data = Function(V), {"diffusion": 1e-3, "velocity": (3, 1), "inflow": {"on_boundary": field}}
    F = safe_form(u, TestFunction(V), **data, reaction=1, source=field)
    solve(F == 0, u, solver_parameters=INDUCTION_PARAMETERS)
    assert distance(u, field) < 1e-6


def test_darcy_flow_is_uniform(comm):
    mesh = UnitSquareMesh(4, 4, quadrilateral=True, comm=comm)
    S = FunctionSpace(mesh, "LumpedF", 1)
    W = S * FunctionSpace(mesh, "DQ", 0)
    (sigma, p), (tau, v), w = TrialFunctions(W), TestFunctions(W), Function(W)
    a = lumped_mass(sigma, tau) + (div(sigma) * v - p * div(tau)) * dx
    L, walls = -dot(tau, FacetNormal(mesh)) * ds(1), DirichletBC(W.sub(0), 0, (3, 4))
    solve(a == L, w, bcs=walls, solver_parameters=LUMPED_SCHUR_PARAMETERS)
    assert distance(w.sub(1), 1 - SpatialCoordinate(mesh)[0]) < 1e-6


def test_a_wave_keeps_its_energy(comm):
    V = FunctionSpace(UnitSquareMesh(4, 4, quadrilateral=True, comm=comm), "LumpedE", 1)
    u, v, E, rate = TrialFunction(V), TestFunction(V), Function(V), Function(V)
    leapfrog = Leapfrog(inner(u, v) * dx_lumped(V), curl(u) * curl(v) * dx)
    E.dat.data[::3] = 1
    dt = leapfrog.largest_stable_step()
    before = leapfrog.energy(E, rate, dt)
    for _ in range(100):
        leapfrog.step(E, rate, dt)
    assert before > 0 and leapfrog.energy(E, rate, dt) == pytest.approx(before, rel=1e-10)


def test_a_pulse_leaves_through_a_layer(comm):
    V, t = FunctionSpace(UnitIntervalMesh(100, comm=comm), "CG", 1), Constant(0)
    u, v, fields = TrialFunction(V), TestFunction(V), (Function(V), Function(V))
    pulse = (t - 0.5) * exp(-100 * (t - 0.5) ** 2) * point_source(V, [0.4])
    forms = u * v * dx_lumped(V), inner(grad(u), grad(v)) * dx
    leapfrog = Leapfrog(*forms, source=pulse, damping=u * v * ds_lumped(V)(1), time=t, layer={2: 0.3})
    leapfrog.step(*fields, 0.005, count=120)
    assert Probe(V, [0.5])(fields[0]) == pytest.approx(-1 / 400, rel=0.01)
    leapfrog.step(*fields, 0.005, count=300)
    assert abs(Probe(V, [0.5])(fields[0])) < 2e-5


def test_a_tube_has_one_harmonic_field(comm):
    mesh = PeriodicUnitSquareMesh(4, 4, direction="x", quadrilateral=True, comm=comm)
    assert len(harmonic_forms(FunctionSpace(mesh, "RTCE", 1))) == 1


def test_a_source_heats_space_time(comm):
    mesh = UnitSquareMesh(3, 3, comm=comm)
    V = FunctionSpace(mesh, "CG", 1)
    u = Function(V)
    solve(spacetime_form(u, TestFunction(V), diffusion=1, source=1) == 0, u, bcs=DirichletBC(V, 0, 3))
    assert distance(u, SpatialCoordinate(mesh)[1]) < 1e-10


def test_upwinded_test_functions_find_a_linear_solution(comm):
    meshes = MeshHierarchy(UnitSquareMesh(2, 2, comm=comm), 1)
    coarse, fine = (FunctionSpace(mesh, "CG", 1) for mesh in meshes)
    u, v, x = TrialFunction(fine), TestFunction(fine), SpatialCoordinate(meshes[1])[0]
    a, bcs = (inner(grad(u), grad(v)) + 7 * u.dx(0) * v) * dx, DirichletBC(fine, x, "on_boundary")
    solution = upwinded_solve(a == 7 * v * dx, coarse, diffusion=1, velocity=(7, 0), bcs=bcs)
    assert distance(solution, SpatialCoordinate(solution.function_space().mesh())[0]) < 1e-8


def test_weighted_moments_and_physical_weights_reproduce_a_constant(comm):
    mesh, field = UnitSquareMesh(2, 2, comm=comm), Constant((1, 2))
    V = FunctionSpace(mesh, weighted_element("N1curl", triangle, 1, weight=lambda x: 1.0))
    u = weighted_interpolate(
        field, FunctionSpace(mesh, "N1curl", 1), log_weight=9 * SpatialCoordinate(mesh)[0]
    )
    assert distance(u, field) < 1e-10 and distance(Function(V).interpolate(u), field) < 1e-10
    E = FunctionSpace(mesh, "PhysicalE", 1)
    ends = small_cells(E).vertices
    assert np.allclose(Function(E).interpolate(field).dat.data_ro, (ends[:, 1] - ends[:, 0]) @ (1, 2))
