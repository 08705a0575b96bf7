import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, set_working_tape, taylor_test
from pyadjoint import continue_annotation, pause_annotation

from firedrake_safe import boundary_flux, safe_form
from helpers import run_demo

# In A/cm² at 0.2, 0.3, …, 0.8 V, from DEVSIM 2.12.0: benchmarks/transport/pn_junction_devsim.py.
DEVSIM = [8.562374e-09, 4.098950e-07, 1.961124e-05, 9.381700e-04, 4.478732e-02, 1.962951e00, 2.877193e01]


def test_pn_junction(tmp_path):
    demo = run_demo("pn_junction", "-snes_converged_reason", directory=tmp_path)
    assert demo.built_in == pytest.approx(0.02585 * np.log(1e17**2 / 1e10**2), abs=1e-6)
    bias, steps, entering, leaving, least = np.transpose(demo.sweep)
    # PETSc's options pass through.
    assert demo.log.count("converged due to") == 1 + len(bias) == 18
    assert steps.max() <= 5 and least.min() > 0
    # At a contact the majority carriers' flux is a difference of terms of about 2000 A/cm².
    assert abs(entering[0]) < 1e-20 and abs(leaving[0]) < 1e-20
    assert entering[1:] == pytest.approx(leaving[1:], rel=1e-6, abs=0)
    diffusions = 0.02585 * np.array([800, 300])
    lengths = np.sqrt(diffusions * 1e-7)
    saturation = 1.602e-19 * 1e10**2 / 1e17 * np.sum(diffusions / lengths / np.tanh(5e-3 / lengths))
    shockley = saturation * np.expm1(bias / 0.02585)
    assert leaving[4:13] == pytest.approx(shockley[4:13], rel=0.006)
    assert leaving[4::2] == pytest.approx(DEVSIM, rel=3e-4)
    assert "pn_junction.png" in demo.files


def test_inverse_diffusion(tmp_path):
    demo = run_demo("inverse_diffusion", directory=tmp_path)
    assert demo.taylor_order == pytest.approx(2, abs=0.02)
    assert demo.error < 0.05
    assert "inverse_diffusion.png" in demo.files


def test_adjoint_of_a_boundary_flux_at_degree_2():
    """The form holds an external operator here, and at cell Péclet numbers of 4 to 20 it matters."""
    mesh = UnitSquareMesh(4, 4)
    V, M, (x, y) = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    diffusion, direction = Function(M).interpolate(0.02 + 0.05 * x), Function(M).interpolate(0.01 * (1 + y))
    u, v, bc = Function(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
    with set_working_tape():
        continue_annotation()
        try:
            F = safe_form(u, v, diffusion=diffusion, velocity=(1, 0.5)) - v * dx
            solve(F == 0, u, bcs=bc)
            functional = ReducedFunctional(boundary_flux(F, V, 2, bcs=bc), Control(diffusion))
        finally:
            pause_annotation()
        assert taylor_test(functional, diffusion, direction) == pytest.approx(2, abs=0.02)
        diffusion += direction
        replayed = functional(diffusion)
    solve(F == 0, u, bcs=bc)
    assert replayed == pytest.approx(boundary_flux(F, V, 2, bcs=bc), rel=1e-10)
