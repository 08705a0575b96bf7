import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, set_working_tape, taylor_test
from pyadjoint import continue_annotation, pause_annotation

from firedrake_safe import boundary_flux, safe_form
from helpers import run_demo


def test_inverse_diffusion(tmp_path):
    demo = run_demo("inverse_diffusion", directory=tmp_path)
    assert demo.taylor_order == pytest.approx(2, abs=0.02)
    assert demo.error < 0.05
    assert "inverse_diffusion.png" in demo.files


def test_plume_source(tmp_path):
    demo = run_demo("plume_source", directory=tmp_path)
    # The mesh has 7 cells across the narrower leak.
    assert demo.leaks == pytest.approx([0.14, 0.1], abs=0.5 / 48)
    assert demo.places == pytest.approx([0.3, 0.65], abs=0.005)
    assert "plume_source.png" in demo.files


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
