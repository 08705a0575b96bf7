"""A diode in silicon, with lengths in µm, on raw Gmsh tetrahedra."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import boundary_flux, dx_lumped, safe_form, solver_options
from helpers import ROOT, random_function, slopes


def diode(mesh, scheme, voltages, lifetime):
    """Return the current at the last voltage, and the most iterations that a linear solve has taken."""
    V = FunctionSpace(mesh, "CG", 1)
    W, x, bias, counts = V * V * V, SpatialCoordinate(mesh)[0], Constant(0), []
    state, doping = Function(W), 1e4 * tanh(20 * (x - 0.5))
    (psi, electrons, holes), (v, v_n, v_p) = split(state), TestFunctions(W)
    n, p = 0.01 * exp(psi - electrons), 0.01 * exp(holes - psi)
    both = {"source": (1e-4 - n * p) / (lifetime * (n + p + 0.02)), "scheme": scheme}
    F = 16.7 * inner(grad(psi), grad(v)) * dx - (p - n + doping) * v * dx_lumped(V)
    F += safe_form(n, v_n, diffusion=1e9, potential=psi, **both)
    F += safe_form(p, v_p, diffusion=5e8, potential=-psi, **both)
    neutral, applied = sign(doping) * ln(abs(doping) / 0.01 + 1), bias * (1 - x)
    state.sub(0).interpolate(neutral)
    bcs = [DirichletBC(W.sub(i), applied + rest, (1, 2)) for i, rest in enumerate([neutral, 0, 0])]
    problem, options = NonlinearVariationalProblem(F, state, bcs), solver_options(W, drift_diffusion=True)
    solver = NonlinearVariationalSolver(problem, solver_parameters=options, pre_apply_bcs=False)
    solver.snes.ksp.setMonitor(lambda ksp, step, norm: counts.append(step))
    for voltage in voltages:
        bias.assign(Constant(voltage))
        solver.solve()
    fluxes = [boundary_flux(F, W.sub(i), 2, bcs=bcs, unknown=state) for i in (1, 2)]
    return fluxes[1] - fluxes[0], max(counts)


@pytest.mark.parallel([1, 3])
def test_in_3d_the_counts_are_flat_and_the_current_tends_to_that_of_1d():
    voltages, lifetime = [0, -3, -6], Constant(1e-7)
    exact, _ = diode(UnitIntervalMesh(1000), "eafe", voltages, lifetime)
    meshes = MeshHierarchy(Mesh(str(ROOT / "tests" / "meshes" / "cube.msh")), 1)
    currents, counts = np.transpose([diode(mesh, "galerkin", voltages, lifetime) for mesh in meshes])
    coarse, fine = abs(currents / exact - 1)
    assert fine < coarse / 2 < 0.1
    assert counts[1] <= counts[0] + 2 <= 10


def test_the_adjoint_takes_the_options_too():
    mesh = Mesh(str(ROOT / "tests" / "meshes" / "cube.msh"))
    lifetime = Function(FunctionSpace(mesh, "CG", 1)).assign(1e-7)
    direction = Function(lifetime).assign(1e-7 * (1 + random_function(lifetime.function_space())))
    taped, differences = slopes(
        lambda: diode(mesh, "galerkin", [0, 3], lifetime)[0], lifetime, direction, 1e-4
    )
    assert taped == pytest.approx(differences, rel=1e-5)


def test_it_needs_several_fields():
    with pytest.raises(ValueError, match="^drift_diffusion=True needs a mixed space"):
        solver_options(FunctionSpace(UnitIntervalMesh(2), "CG", 1), drift_diffusion=True)
