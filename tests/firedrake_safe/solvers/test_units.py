"""No solver depends on units or on offsets, and each solves the problems of the adjoint."""

import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional

import firedrake_safe
from benchmarks.solvers.iterations import iteration_counts, unit_box
from firedrake_safe import LUMPED_SCHUR_PARAMETERS, coderivative, harmonic_forms, lumped_mass, safe_form
from helpers import crooked_mesh, l2_norm, recording

PRESETS = {
    "EAFE": ("CG", 1),
    "STREAMLINE": ("CG", 1),
    "HIGH_ORDER": ("CG", 2),
    "RECIRCULATING": ("CG", 2),
    "INDUCTION": ("N1curl", 1),
    "VECTOR": ("N1curl", 1),
}


def flows(degree=1, length=1, barrier=0.01, places=(0.5,), permeability=1e-15, offset=0, **options):
    """What enters and what leaves, over the exact flow through barriers in series that are two cells wide."""
    mesh = UnitSquareMesh(12, 12, quadrilateral=degree > 1)
    x = Function(FunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh)[0])
    K = Function(x.function_space())
    K.dat.data[:] = permeability * np.where(
        np.abs(x.dat.data_ro[:, None] - places).min(1) < 1 / 12, barrier, 1
    )
    points = mesh.coordinates.dat.data
    points[:, 1] += 0.02 * np.sin(np.pi * points[:, 1]) * np.sin(20 * points[:, 0]) * (degree == 1)
    points[:, 0] *= length
    W = FunctionSpace(mesh, "LumpedF", degree) * FunctionSpace(mesh, "DQ" if degree > 1 else "DG", degree - 1)
    (sigma, p), (tau, v), w, n = TrialFunctions(W), TestFunctions(W), Function(W), FacetNormal(mesh)
    a = lumped_mass(sigma, tau, coefficient=1 / K) + (div(sigma) * v - p * div(tau)) * dx
    load = -dot(tau, n) * Constant(offset + 1) * ds(1) - dot(tau, n) * Constant(offset) * ds(2)
    solve(a == load, w, DirichletBC(W.sub(0), 0, (3, 4)), solver_parameters=LUMPED_SCHUR_PARAMETERS | options)
    exact = permeability / length / (1 + len(places) / 6 * (1 / barrier - 1))
    return np.array([-assemble(dot(w.sub(0), n) * ds(1)), assemble(dot(w.sub(0), n) * ds(2))]) / exact


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "case",
    [
        {"offset": 1e7},
        {"length": 1e4, "barrier": 1e-8},
        {"barrier": 1e-10, "places": (0.25, 0.75)},
        {"offset": 1e7, "mat_type": "aij", "ksp_type": "fgmres"},
        {"offset": 1e7, "lumped_pc_type": "cholesky", "lumped_ksp_type": "preonly"},
        {"permeability": 1e-20, "lumped_pc_type": "lu"},
        {"permeability": 1e-20, "lumped_pc_type": "bjacobi"},
        {"permeability": 1e20, "lumped_pc_type": "lu"},
    ],
    ids=str,
)
def test_darcy_flow_keeps_its_mass(degree, case):
    assert flows(degree, **case) == pytest.approx(1, abs=1e-6)


@pytest.mark.parallel([1, 3])
def test_a_balance_beyond_floating_point_is_refused():
    with pytest.warns(UserWarning, match="LumpedSchurPC"), pytest.raises(ConvergenceError):
        flows(length=1e4, barrier=1e-12, places=(0.25, 0.75))


def test_an_ordinary_flow_takes_one_solve_and_sweeps_are_not_repeated(tmp_path):
    cases = {}, {"offset": 1e7, "lumped_ksp_type": "preonly"}, {"offset": 1e7}
    for number, case in enumerate(cases):
        flows(**case, lumped_ksp_converged_reason=f":{tmp_path}/{number}::append")
    assert [(tmp_path / str(number)).read_text().count("converged") for number in range(3)] == [1, 1, 2]


class Transport:
    """The solution is size × (offset × a uniform field + one that depends on no unit)."""

    def __init__(self, name, factor=1, size=1, offset=0):
        mesh = unit_box(2, 16, levels=2) if name == "VECTOR" else crooked_mesh(2, 16)
        V, (x, y), factor = FunctionSpace(mesh, *PRESETS[name]), SpatialCoordinate(mesh), Constant(factor)
        u, v, self.w = TrialFunction(V), TestFunction(V), Function(V)
        self.reaction = Function(FunctionSpace(mesh, "R", 0), val=2)
        data = {"diffusion": factor / 500, "velocity": (factor, factor / 2)}
        self.a = safe_form(u, v, **data, scheme="streamline" if name == "STREAMLINE" else None)
        self.a += factor * self.reaction * inner(u, v) * dx
        self.level = Function(V).interpolate(Constant(np.full(V.value_shape, size * offset)))
        self.load, self.size = action(self.a, self.level), Constant(size)
        varying = as_vector([y, x * x]) if V.value_shape else y + x * x
        self.bc = DirichletBC(V, self.level + self.size * varying, "on_boundary")
        self.options = getattr(firedrake_safe, f"{name}_PARAMETERS") | {"ksp_max_it": 20}

    def solve(self, options):
        self.w.zero()
        solve(self.a == self.load, self.w, bcs=self.bc, solver_parameters=options)
        return (self.w.dat.data_ro - self.level.dat.data_ro) / float(self.size)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", PRESETS)
def test_presets_in_any_units_and_with_an_offset(name):
    expected = Transport(name).solve(None)
    for units in {"factor": 1e-20}, {"factor": 1e20}, {"factor": 1e-30, "size": 1e-30}, {"offset": 1e6}:
        problem = Transport(name, **units)
        assert np.abs(problem.solve(problem.options) - expected).max() < 1e-6


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", ["HIGH_ORDER", "RECIRCULATING", "VECTOR"])
@pytest.mark.parametrize("is_kept", [False, True])
def test_presets_that_coarsen_the_form_in_the_adjoint(name, is_kept):
    problem = Transport(name)
    options, reaction, w = problem.options | {"ksp_rtol": 1e-11}, problem.reaction, problem.w

    def objective(options):
        if is_kept:
            posed = LinearVariationalProblem(problem.a, problem.load, w, problem.bc)
            LinearVariationalSolver(posed, solver_parameters=options).solve()
        else:
            solve(problem.a == problem.load, w, bcs=problem.bc, solver_parameters=options)
        return assemble(inner(w, w) * dx)

    with recording():
        functional = ReducedFunctional(objective(options), Control(reaction))
    one, values = Function(reaction.function_space(), val=1), []
    taped = assemble(action(functional.derivative(), one)), assemble(action(functional.hessian(one), one))
    for value in 2.001, 1.999, 2:
        reaction.assign(value)
        values.append(objective(None))
    differences = (values[0] - values[1]) / 2e-3, (values[0] + values[1] - 2 * values[2]) / 1e-6
    assert taped == pytest.approx(differences, rel=1e-5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name, degree", [("STREAMLINE", 1), ("RECIRCULATING", 2)])
def test_a_preset_that_turns_to_the_direct_solver_says_so_once(name, degree):
    V, options = FunctionSpace(unit_box(2, 8), "CG", degree), getattr(firedrake_safe, f"{name}_PARAMETERS")
    if name == "STREAMLINE":
        options = options | {"first": options["first"] | {"patience": 1}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert max(iteration_counts(V, options, "vortex", (1e-2, 1e-4, 1e-6))) < 10
    said = [warning for warning in caught if "direct solver" in str(warning.message)]
    assert len(said) == (name == "STREAMLINE" or V.comm.size > 1)


@pytest.mark.parametrize("length, origin", [(1e-20, 0), (1e20, 0), (1, 1e7)])
def test_harmonic_forms_and_the_coderivative_in_any_units(length, origin):
    mesh = crooked_mesh(2, 4)
    mesh.coordinates.dat.data[:] = length * (origin + mesh.coordinates.dat.data_ro)
    (uniform,) = harmonic_forms(FunctionSpace(mesh, "N1curl", 1), essential=(1, 2))
    assert l2_norm(abs(uniform[0]) - Constant(1 / length), 2) < 1e-6
    V, slope = FunctionSpace(mesh, "LumpedF", 1), Constant((1 / length, 0))
    pressure = dot(slope, SpatialCoordinate(mesh)) - Constant(origin)
    assert l2_norm(coderivative(pressure, V, bcs=DirichletBC(V, -slope, "on_boundary")) + slope, 2) < 1e-6
