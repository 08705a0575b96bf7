import numpy as np
import pytest
from firedrake import *

from firedrake_safe import EAFE_PARAMETERS, HIGH_ORDER_PARAMETERS, LowOrderPC, safe_form, spacetime_form
from helpers import as_scipy, crooked_mesh


def iteration_counts(mesh, degree, parameters, cases):
    V = FunctionSpace(mesh, "CG", degree)
    u, v, solution = TrialFunction(V), TestFunction(V), Function(V)
    diffusion, velocity = Constant(1), Function(VectorFunctionSpace(mesh, "CG", 1))
    a = safe_form(u, v, diffusion=diffusion, velocity=velocity)
    problem = LinearVariationalProblem(a, v * dx, solution, bcs=DirichletBC(V, 0, "on_boundary"))
    solver = LinearVariationalSolver(problem, solver_parameters={**parameters, "ksp_max_it": 100})
    x, y, *z = SpatialCoordinate(mesh)
    flows = {"constant": (1, 0.6, 0.3), "vortex": (0.5 - y, x - 0.5, 0)}
    counts = []
    for flow, value in cases:
        velocity.interpolate(as_vector(flows[flow][: 2 + len(z)]))
        diffusion.assign(value)
        solution.zero()
        solver.solve()
        counts.append(solver.snes.ksp.getIterationNumber())
    return counts


CASES = [(flow, value) for flow in ("constant", "vortex") for value in (1, 1e-2, 1e-4, 1e-8)]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("sizes", [(32, 32), (128, 128), (16, 16, 16)], ids=str)
def test_degree_1(sizes):
    mesh = UnitSquareMesh(*sizes) if len(sizes) == 2 else UnitCubeMesh(*sizes)
    assert max(iteration_counts(mesh, 1, EAFE_PARAMETERS, CASES)) <= 15


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_higher_degrees(degree):
    """Closed stream lines at diffusion 1e-8 are beyond this preconditioner."""
    assert max(iteration_counts(UnitSquareMesh(32, 32), degree, HIGH_ORDER_PARAMETERS, CASES[:-1])) <= 40


@pytest.mark.parallel(3)
def test_degree_2_on_three_ranks():
    assert max(iteration_counts(UnitSquareMesh(32, 32), 2, HIGH_ORDER_PARAMETERS, CASES[:-1])) <= 40


@pytest.mark.parametrize("diffusion", [0.01, ((0.02, 0.01), (0.01, 0.03))])
def test_the_coarse_level_is_the_eafe_operator(diffusion):
    mesh = crooked_mesh(2, 3)

    def form(degree):
        V = FunctionSpace(mesh, "CG", degree)
        u, v = TrialFunction(V), TestFunction(V)
        return u * v * dx + Constant(3) * safe_form(u, v, diffusion=diffusion, velocity=(1, 2))

    fine, eafe = form(2), form(1)
    coarse = LowOrderPC().coarsen_form(fine, dict(zip(fine.arguments(), eafe.arguments(), strict=True)))
    assert np.abs(as_scipy(coarse) - as_scipy(eafe)).max() < 1e-13


@pytest.mark.parametrize("scheme", ["eafe", "streamline"])
def test_spacetime(scheme):
    V = FunctionSpace(UnitCubeMesh(16, 16, 16), "CG", 1)
    F = spacetime_form(TrialFunction(V), TestFunction(V), diffusion=1, source=1, scheme=scheme)
    problem = LinearVariationalProblem(lhs(F), rhs(F), Function(V), bcs=DirichletBC(V, 0, (1, 2, 3, 4, 5)))
    solver = LinearVariationalSolver(problem, solver_parameters=EAFE_PARAMETERS)
    solver.solve()
    assert solver.snes.ksp.getIterationNumber() <= 10
