import runpy

import numpy as np
import pytest
from firedrake import *

from benchmarks.solvers import induction_step
from benchmarks.solvers.iterations import FLOWS, iteration_counts, unit_box
from firedrake_safe import (
    EAFE_PARAMETERS,
    HIGH_ORDER_PARAMETERS,
    RECIRCULATING_PARAMETERS,
    STREAMLINE_PARAMETERS,
    VECTOR_PARAMETERS,
    LowOrderPC,
    safe_form,
    spacetime_form,
)
from firedrake_safe.solvers import options
from helpers import as_scipy, crooked_mesh


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension, cells", [(2, 32), (2, 128), (3, 16)])
def test_degree_1(dimension, cells):
    V = FunctionSpace(unit_box(dimension, cells), "CG", 1)
    assert max(max(iteration_counts(V, EAFE_PARAMETERS, flow)) for flow in FLOWS) <= 15


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_higher_degrees(degree):
    V = FunctionSpace(unit_box(2, 32), "CG", degree)
    assert max(iteration_counts(V, HIGH_ORDER_PARAMETERS, "constant")) <= 40
    # Closed stream lines with less diffusion are beyond this preconditioner.
    assert max(iteration_counts(V, HIGH_ORDER_PARAMETERS, "vortex", (1, 1e-2, 1e-4))) <= 40


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_higher_degrees_on_closed_stream_lines(degree):
    V = FunctionSpace(unit_box(2, 32), "CG", degree)
    assert max(max(iteration_counts(V, RECIRCULATING_PARAMETERS, flow)) for flow in FLOWS) <= 40


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree, cells", [(1, 32), (1, 128), (2, 32)])
def test_streamline_diffusion(degree, cells):
    V = FunctionSpace(unit_box(2, cells), "CG", degree)
    assert max(iteration_counts(V, STREAMLINE_PARAMETERS, "constant")) <= 20
    assert max(iteration_counts(V, STREAMLINE_PARAMETERS, "vortex", (1, 1e-2))) <= 20
    # The direct solver ends what the multigrid has not solved in 30 iterations.
    assert max(iteration_counts(V, STREAMLINE_PARAMETERS, "vortex", (1e-6, 1e-8))) <= 32


@pytest.mark.parametrize(
    "name, degree",
    [
        pytest.param("EAFE", 1, marks=pytest.mark.parallel(3)),
        pytest.param("HIGH_ORDER", 2, marks=pytest.mark.parallel(3)),
        ("EAFE", 1),
        ("RECIRCULATING", 2),
    ],
)
def test_without_hypre_they_warn_and_fall_back(monkeypatch, name, degree):
    monkeypatch.setattr("firedrake_safe._backend.hypre.HAS_HYPRE", False)
    parameters = runpy.run_path(options.__file__)[f"{name}_PARAMETERS"]
    monkeypatch.undo()
    assert "hypre" not in str(parameters)
    with pytest.warns(UserWarning, match="without hypre"):
        assert (
            max(
                iteration_counts(FunctionSpace(unit_box(2, 8), "CG", degree), parameters, "vortex", (1, 1e-6))
            )
            <= 2
        )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_vector_fields(family):
    V = FunctionSpace(unit_box(2, 32, levels=2), family, 1)
    assert max(iteration_counts(V, VECTOR_PARAMETERS, "constant")) <= 20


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


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree, cells, walls", [(1, 8, True), (1, 16, True), (1, 8, False), (2, 4, True)])
def test_a_step_of_induction(degree, cells, walls):
    assert max(induction_step.iteration_counts(crooked_mesh(3, cells), cells, degree, walls)[1]) <= 30
