"""Forms that hold the fields themselves, signals late in a run, and spaces that are not plain."""

from logging import getLogger

import numpy as np
import pytest
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_safe import Leapfrog, Probe, dx_lumped, line_source, point_source
from firedrake_safe.waves.forcing.amplitudes import Amplitude
from firedrake_safe.waves.forcing.signals import time_derivative
from helpers import as_scipy, cubical_mesh, random_function, rates


def scalar_forms(V):
    u, v = TrialFunction(V), TestFunction(V)
    return u * v * dx_lumped(V), inner(grad(u), grad(v)) * dx_lumped(V)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("holder", ["stiffness", "mass", "damping", "source"])
def test_order_two_if_a_form_holds_the_field_or_its_rate(holder):
    # A field that is the same everywhere obeys an ordinary differential equation.
    V = FunctionSpace(cubical_mesh("2D"), "Q", 1)
    (mass, stiffness), field, rate = scalar_forms(V), Function(V), Function(V)
    forms = {"mass": mass, "stiffness": stiffness + mass}
    other, acceleration = {
        "stiffness": (field**2 * TrialFunction(V), lambda u, r: -u - u**3),
        "mass": (field**2 * TrialFunction(V), lambda u, r: -u / (1 + u**2)),
        "damping": (rate**2 * TrialFunction(V), lambda u, r: -u - r**3),
        "source": (-(rate**3), lambda u, r: -u - r**3),
    }[holder]
    forms[holder] = forms.get(holder, 0) + other * TestFunction(V) * dx_lumped(V)
    exact = solve_ivp(lambda t, y: [y[1], acceleration(*y)], (0, 0.4), [1, 1], rtol=1e-12, atol=1e-12).y[
        :, -1
    ]
    leapfrog, errors = Leapfrog(**forms), []
    for steps in (10, 20):
        field.assign(1), rate.assign(1)
        leapfrog.step(field, rate, 0.4 / steps, count=steps)
        errors.append(np.linalg.norm([assemble(f * dx_lumped(V)) for f in (field, rate)] - exact))
    assert rates(errors) == pytest.approx(2, abs=0.1)
    if holder != "source":
        with pytest.raises(ValueError, match="frozen must be False"):
            Leapfrog(**forms, frozen=True).step(field, rate, 0.01)


def test_the_trial_step_for_the_rate_leaves_no_trace_in_the_layer():
    V, t = FunctionSpace(UnitSquareMesh(5, 5, quadrilateral=True), "Q", 1), Constant(0)
    results = []
    for is_held in (False, True):
        field, rate = random_function(V), Function(V)
        source = Constant(0) * (rate if is_held else Function(V)) * TestFunction(V) * dx_lumped(V)
        Leapfrog(*scalar_forms(V), source=source, layer=0.3, time=t.assign(0)).step(
            field, rate, 0.05, count=9
        )
        results.append([float(t), *field.dat.data_ro])
    assert results[0] == results[1]


@pytest.mark.parametrize("time", [-1e4, 3.1, 71.5, 200, 1e9])
def test_signals_and_their_rates_do_not_overflow(time):
    t, step = Constant(time), np.tanh(2 * time - 6)
    pulse = 2 * np.exp(-10 * abs(time)) / (1 + np.exp(-20 * abs(time)))
    for signal, value, slope in [
        (tanh(2 * t - 6), step, 2 - 2 * step**2),
        (1 / cosh(10 * t), pulse, -10 * pulse * np.tanh(10 * time)),
        (1 / (1 + exp(12 - 4 * t)), (1 + step) / 2, 1 - step**2),
        (dot(Constant((0, 1)), as_vector([t, max_value(tanh(2 * t - 6), -2)])), step, 2 - 2 * step**2),
    ]:
        ours = [Amplitude(expression, "source")() for expression in (signal, time_derivative(signal, t))]
        assert ours == pytest.approx([value, slope], rel=1e-12, abs=1e-14)
    if time > 100:
        with pytest.raises(ValueError, match="source is not finite"):
            Amplitude(exp(10 * t), "source")()


@pytest.mark.parallel([1, 3])
def test_a_port_and_a_source_long_after_their_ramps_and_pulses():
    V, t = FunctionSpace(cubical_mesh("2D"), "Q", 1), Constant(1000)
    y, ramp, field, rate = SpatialCoordinate(V.mesh())[1], tanh(2 * t - 6), Function(V), Function(V)
    source = TestFunction(V) / cosh(10 * t) * dx_lumped(V)
    for value in ramp, tanh(2 * t - y) + 1 / cosh(10 * (t - y)):
        leapfrog = Leapfrog(*scalar_forms(V), source=source, bcs=DirichletBC(V, value + t, 1), time=t)
        leapfrog.step(field.assign(1 + t), rate.assign(1), 0.01, count=5)
        assert field.dat.data_ro == pytest.approx(1 + float(t), abs=1e-7)
        assert rate.dat.data_ro == pytest.approx(1, abs=1e-6)


@pytest.mark.parallel([1, 3])
def test_factors_in_the_real_space_are_followed():
    V, t = FunctionSpace(cubical_mesh("2D"), "Q", 1), Constant(0)
    (mass, stiffness), R, results = scalar_forms(V), FunctionSpace(V.mesh(), "R", 0), []
    for factor, dt in (Constant(2), Constant(0.01)), (Function(R, val=2), Function(R, val=0.01)):
        source = factor * sin(factor * t) * point_source(V, (0.3, 0.4))
        leapfrog = Leapfrog(mass, factor * stiffness, source=source, time=t.assign(0))
        field, rate = Function(V), Function(V)
        for value in (2, 3):
            factor.assign(value)
            leapfrog.step(field, rate, dt, count=5)
        results.append(field.dat.data_ro)
    assert results[1] == pytest.approx(results[0], rel=1e-12, abs=0)


def test_second_derivatives_in_the_stiffness():
    V = FunctionSpace(cubical_mesh("2D"), "Q", 2)
    (mass, stiffness), u, v = scalar_forms(V), TrialFunction(V), TestFunction(V)
    stiffness += div(grad(u)) * div(grad(v)) * dx_lumped(V)
    field, rate = random_function(V), Function(V)
    expected = -1e-5 * as_scipy(stiffness) @ field.dat.data_ro / as_scipy(mass).diagonal()
    Leapfrog(mass, stiffness).step(field, rate, 1e-5)
    assert rate.dat.data_ro == pytest.approx(expected, rel=1e-9)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["2D", "intervals"])
def test_a_restricted_space_steps_and_probes_like_the_whole(kind):
    whole, t, results = FunctionSpace(cubical_mesh(kind), "Q", 2), Constant(0), []
    x, y = SpatialCoordinate(whole.mesh())
    for V in whole, RestrictedFunctionSpace(whole, [1, 2]):
        (mass, stiffness), field, rate = (
            scalar_forms(V),
            Function(V).interpolate(x * (1 - x) * y),
            Function(V),
        )
        bcs = [DirichletBC(V, sin(9 * t) * y, 1), DirichletBC(V, 0, 2)][: 2 if V is whole else 1]
        source = point_source(V, (0.02, 0.4)) + line_source(V, [(0.01, 0.1), (0.5, 0.7)])
        leapfrog = Leapfrog(mass, stiffness + mass, damping=mass, source=source, bcs=bcs, time=t.assign(0))
        leapfrog.step(field, rate, 0.005, count=30)
        values = Probe(V, [(0.01, 0.6), (0.6, 0.3)])(field)
        results.append([*values, leapfrog.energy(field, rate, 0.005), leapfrog.largest_stable_step()])
    assert results[1] == pytest.approx(results[0], rel=1e-10)
    with pytest.raises(ValueError, match="restricted like that of mass"):
        leapfrog.step(Function(whole), Function(whole), 0.005)


@pytest.mark.parallel([1, 3])
def test_a_probe_of_a_component():
    W = cubical_mesh("2D").coordinates.function_space()
    assert Probe(W.sub(1), [(0.3, 0.4), (0.9, 0.1)])(W.mesh().coordinates.sub(1)) == pytest.approx([0.4, 0.1])


def test_a_layer_on_a_periodic_mesh_draws_no_warning(caplog, monkeypatch):
    monkeypatch.setattr(getLogger("firedrake"), "propagate", True)
    V = FunctionSpace(PeriodicUnitSquareMesh(5, 3, direction="y", quadrilateral=True), "Q", 1)
    Leapfrog(*scalar_forms(V), layer=0.3).step(Function(V), Function(V), 0.01)
    assert "is empty" not in caplog.text
