"""The layer in conductors, plasmas and crystals, and along walls that run through it."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import Leapfrog, Probe, ds_lumped, dx_lumped
from helpers import crooked_mesh, random_function


def in_cells(mesh, condition):
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(condition, 1, 0))


def signal_in_a_guide(family, length, layer, conductivity=0, plasma=0, loss=0, spring=0):
    mesh, t = RectangleMesh(8 * length, 3, length, 0.5, quadrilateral=True), Constant(0)
    points = mesh.coordinates.dat.data
    points += 0.02 * np.sin(40 * points[:, ::-1]) * ((points > 0.1) & (points < (0.9, 0.4)))
    V = FunctionSpace(mesh, family, 4)
    u, v, d = TrialFunction(V), TestFunction(V), grad if family == "Q" else curl
    stiffness = (inner(d(u), d(v)) + Constant(plasma) * inner(u, v)) * dx(degree=8)
    if family == "Q":
        stiffness += Constant(spring) * u * v * ds(3, degree=8)
    trace = (lambda w: w) if family == "Q" else (lambda w: w[0])
    damping = Constant(conductivity) * inner(u, v) * dx_lumped(V)
    damping += Constant(loss) * trace(u) * trace(v) * ds_lumped(V)(3)
    source = sin(3 * pi * t) * exp(-((t - 3.5) ** 2)) * (v if family == "Q" else v[1]) * ds(1, degree=8)
    mass = inner(u, v) * dx_lumped(V)
    leapfrog = Leapfrog(mass, stiffness, damping=damping, source=source, time=t, layer=layer)
    field, rate, probe, signal = Function(V), Function(V), Probe(V, (0.93, 0.2)), []
    for _ in range(50):
        leapfrog.step(field, rate, 0.008, count=25)
        signal.append(probe(field))
    return np.array(signal)


@pytest.mark.parametrize(
    "family, medium",
    [
        ("LumpedE", {"conductivity": 1}),
        ("LumpedE", {"plasma": 16}),
        ("LumpedE", {"loss": 3}),
        ("Q", {"conductivity": 0.3, "plasma": 9, "loss": 0.1, "spring": 1}),
    ],
)
def test_the_layer_is_like_a_guide_whose_end_is_too_far_to_echo(family, medium):
    ours, far = signal_in_a_guide(family, 2, {2: 1}, **medium), signal_in_a_guide(family, 6, None, **medium)
    assert np.abs(ours - far).max() < 1e-4 * np.abs(far).max()


def maxwell(mesh, degree=2, permittivity=None, conductivity=None, plasma=None, **options):
    V = FunctionSpace(mesh, "LumpedE", degree)
    u, v, identity = TrialFunction(V), TestFunction(V), np.eye(mesh.geometric_dimension)
    mass = inner(Constant(identity if permittivity is None else permittivity) * u, v) * dx_lumped(V)
    stiffness = inner(curl(u), curl(v)) * dx_lumped(V)
    if plasma is not None:
        stiffness += inner(plasma * u, v) * dx(degree=2 * degree)
    damping = None if conductivity is None else inner(conductivity * u, v) * dx_lumped(V)
    return Leapfrog(mass, stiffness, damping=damping, **{"layer": 0.3} | options), V


def energies(leapfrog, V, steps):
    dt, field, rate = leapfrog.largest_stable_step(), random_function(V), Function(V)
    for count in 0, *[steps // 4] * 4:
        leapfrog.step(field, rate, dt, count=count)
        yield leapfrog.energy(field, rate, dt)


@pytest.mark.parametrize("conductivity, plasma", [(4, 0), (0, 16), (0, 1e4)])
def test_noise_does_not_grow_in_a_conductor_or_a_plasma(conductivity, plasma):
    mesh = UnitSquareMesh(7, 7, quadrilateral=True)
    leapfrog, V = maxwell(mesh, conductivity=Constant(conductivity), plasma=Constant(plasma))
    first, second, *later = energies(leapfrog, V, 20_000)
    # A plasma's own oscillation does not travel, and stays.
    assert second < first and max(later) < 1.01 * second


@pytest.mark.parallel([1, 3])
def test_media_with_backward_waves_are_refused():
    mesh = UnitSquareMesh(7, 7, quadrilateral=True)
    x, wires = SpatialCoordinate(mesh), Constant(np.diag([0, 9.0]))
    for message, medium in {
        "crystal, whose coefficient in mass couples": {"permittivity": [[5, 4], [4, 5]]},
        "conductor, whose anisotropy": {"conductivity": wires},
        "plasma, whose anisotropy": {"plasma": wires},
        "plasma, whose frequency varies": {"plasma": in_cells(mesh, x[1] < 0.5)},
    }.items():
        with pytest.raises(ValueError, match=f"layer would not be stable in the {message}.* near the point"):
            maxwell(mesh, **medium)
    first, *_, last = energies(*maxwell(mesh, permittivity=np.diag([1.0, 9.0])), 400)
    assert last < 0.1 * first


def test_a_biaxial_crystal_is_refused_only_along_its_middle_axis():
    mesh = ExtrudedMesh(UnitSquareMesh(4, 4, quadrilateral=True), 4)
    with pytest.raises(ValueError, match="biaxial crystal"):
        maxwell(mesh, 1, np.diag([1.0, 9.0, 3.0]), layer={"top": 0.5})
    # Across the layer's normal it may be turned.
    first, *later = energies(*maxwell(mesh, 1, [[5, 2, 0], [2, 5, 0], [0, 0, 1]], layer={"top": 0.5}), 20_000)
    assert max(later) < first


@pytest.mark.parallel([1, 3])
def test_a_term_that_cannot_be_matched_is_refused_once_it_is_in_the_layer():
    mesh = UnitSquareMesh(7, 7, quadrilateral=True)
    V, x = FunctionSpace(mesh, "LumpedE", 2), SpatialCoordinate(mesh)
    u, v, share = TrialFunction(V), TestFunction(V), in_cells(mesh, x[0] < 0.5)
    for term in share * div(u) * div(v) * dx(degree=2), share * u[0] * v[0] * ds(3, degree=4):
        stiffness = curl(u) * curl(v) * dx_lumped(V) + term
        leapfrog = Leapfrog(inner(u, v) * dx_lumped(V), stiffness, layer={2: 0.3})
        share.assign(1 - share)
        with pytest.raises(ValueError, match="layer cannot match the term"):
            leapfrog.step(Function(V), Function(V), 1e-3)
        share.assign(1 - share)


@pytest.mark.parametrize("kind", ["trapped", "guided"])
def test_a_wave_that_the_layer_feeds_stops_the_run(kind):
    """Both grow inside as much as in the layer, by more than 1e15 in these steps."""
    if kind == "trapped":
        mesh = UnitSquareMesh(10, 10, quadrilateral=True)
        medium = {"plasma": 400 * in_cells(mesh, SpatialCoordinate(mesh)[0] > 0.5)}
    else:
        mesh, medium = crooked_mesh(2, 16), {}
    leapfrog, V = maxwell(mesh, layer={(1, 2): 0.3}, **medium)
    dt, field, rate = leapfrog.largest_stable_step(), random_function(V), Function(V)
    start = leapfrog.energy(field, rate, dt)
    with pytest.raises(ValueError, match="no source to feed it"):
        leapfrog.step(field, rate, dt, count=50_000)
    assert leapfrog.energy(field, rate, dt) < 1000 * start


@pytest.mark.parallel([1, 3])
def test_growth_that_a_port_feeds_goes_on_undisturbed(monkeypatch):
    def run():
        V, t = FunctionSpace(UnitSquareMesh(7, 7, quadrilateral=True), "LumpedE", 2), Constant(0)
        port = DirichletBC(V, as_vector([0, exp(t / 2) * sin(9 * t)]), 1)
        field, rate = Function(V), Function(V)
        maxwell(V.mesh(), layer={2: 0.3}, bcs=port, time=t)[0].step(field, rate, 0.02, count=1000)
        return field.dat.data_ro

    checked = run()
    monkeypatch.setattr("firedrake_safe.waves.growth.SUSPECT", 1e300)
    assert np.array_equal(checked, run())
