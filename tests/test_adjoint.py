"""A call without a derivative may monitor a recorded run, and raises if the objective depends on it."""

import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional

from firedrake_safe import spacetime_solve, time_slice, upwinded_solve, weighted_interpolate
from helpers import random_function, recording


def upwinded(m, coarse):
    u, v = TrialFunction(m.function_space()), TestFunction(m.function_space())
    equation = (inner(grad(u), grad(v)) + u * v) * dx == m * v * dx
    return upwinded_solve(equation, coarse, diffusion=1, velocity=(0, 0))


CALLS = {
    "upwinded_solve": upwinded,
    "weighted_interpolate": lambda m, _: weighted_interpolate(m, m.function_space(), log_weight=m),
    "time_slice": lambda m, _: time_slice(m, 0.3, FunctionSpace(UnitIntervalMesh(4), "CG", 1)),
    "spacetime_solve": lambda m, _: spacetime_solve(
        m.function_space(), [0, 1], initial=0, diffusion=1, bcs=DirichletBC(m.function_space(), 2 * m, 1)
    )[-1],
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_without_a_derivative(name):
    coarse, fine = (FunctionSpace(mesh, "CG", 1) for mesh in MeshHierarchy(UnitSquareMesh(2, 2), 1))
    m, other = random_function(fine), random_function(fine, 1)
    before = Function(m)
    with recording():
        through = ReducedFunctional(assemble(CALLS[name](m, coarse) ** 2 * dx), Control(m))
        beside = ReducedFunctional(assemble(m**2 * dx), Control(m))
        fixed = ReducedFunctional(assemble(m * dx) * assemble(CALLS[name](other, coarse) * dx), Control(m))

    for derivative in (through.derivative, lambda: through.tlm(other)):
        with pytest.raises(NotImplementedError, match=f"cannot differentiate {name}"):
            derivative()
    slope, curvature = assemble(2 * m * other * dx), assemble(2 * other**2 * dx)
    assert assemble(action(beside.derivative(), other)) == pytest.approx(slope)
    assert beside.tlm(other) == pytest.approx(slope)
    assert assemble(action(beside.hessian(other), other)) == pytest.approx(curvature)
    assert assemble(action(fixed.derivative(), other)) == pytest.approx(fixed(other))

    assert through(other) == pytest.approx(assemble(CALLS[name](other, coarse) ** 2 * dx))
    assert (m.dat.data_ro == before.dat.data_ro).all()
