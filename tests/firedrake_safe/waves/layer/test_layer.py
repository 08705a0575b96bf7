"""The absorbing layer, and runs that are stopped and resumed."""

from contextlib import nullcontext

import numpy as np
import pytest
from firedrake import *
from scipy.special import hankel1

from firedrake_safe import Leapfrog, Probe, dx_lumped, point_source
from helpers import crooked_mesh, cubical_mesh, random_function, shake


def vacuum(V, **options):
    u, v = TrialFunction(V), TestFunction(V)
    d = {"identity": grad, "covariant Piola": curl, "contravariant Piola": div}[V.ufl_element().mapping()]
    return Leapfrog(inner(u, v) * dx_lumped(V), inner(d(u), d(v)) * dx_lumped(V), **options)


def boxes_around_rough_cells(cells, size, thickness):
    mesh = ExtrudedMesh(UnitSquareMesh(cells, cells, quadrilateral=True), cells)
    points = mesh.coordinates.dat.data
    regular = points.copy()
    shake(mesh, 0.05 / cells)
    near_a_side = (np.abs(regular - 0.5) > 0.5 - (thickness / size + 0.6 / cells)).any(axis=1, keepdims=True)
    mesh.coordinates.dat.data[:] = size * np.where(near_a_side, regular, points)
    return mesh


def amplitudes(leapfrog, probe, V, time, dt, end):
    """The Fourier transform of the probe's values, at the period 1."""
    field, rate, total = Function(V), Function(V), 0
    stride = int(0.2 / dt)
    while float(time) < end:
        leapfrog.step(field, rate, dt, count=stride)
        total += probe(field) * np.exp(2j * pi * float(time)) * stride * dt
    return total


@pytest.mark.parametrize("angle", [0, 30, 60])
@pytest.mark.parametrize(
    "cell, degree, cells, distance",
    [("quadrilateral", 3, 8, 0), ("quadrilateral", 3, 8, 0.2), ("triangle", 2, 24, 0.2)],
)
def test_reflection(cell, degree, cells, distance, angle):
    # A mode of a guide is two plane waves. The wavelength is 1, and so is the thickness of the layer.
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    height = 1 / (2 * sine) if angle else 2 / cells
    mesh = UnitSquareMesh(2 * cells, round(height * cells), quadrilateral=cell == "quadrilateral")
    places = mesh.coordinates.dat.data
    places *= 2, height
    moves = np.random.default_rng(0).uniform(-distance, distance, places.shape) / cells
    places += moves * ((places > (1.01, 0)) & (places < (1.99, 0.99 * height))).all(axis=1, keepdims=True)
    V, t = FunctionSpace(mesh, "LumpedE", degree), Constant(0)
    # The pulse is so long that nothing in it is at the guide's cutoff, where waves linger.
    width = Constant(0.9 / (1 - sine))
    signal = sin(2 * pi * t) * exp(-((t / width - 5.5) ** 2) / 2)
    mode = cos(Constant(2 * pi * sine) * SpatialCoordinate(mesh)[1]) * TestFunction(V)[1]
    leapfrog = vacuum(
        V, source=signal * mode * ds(1, degree=8), bcs=DirichletBC(V, 0, (2, 3, 4)), time=t, layer={2: 1}
    )
    x = (np.arange(cells // 4, 7 * cells // 8) + 0.4) / cells
    probe = Probe(V, np.column_stack([x, 0 * x + 0.2 / cells]))
    values = amplitudes(
        leapfrog, probe, V, t, leapfrog.largest_stable_step(), 11 * float(width) + 8 / cosine
    )[:, 1]

    # Prony's method, since the discrete wave number is not quite the true one.
    number = cells * np.arccos(
        (np.vdot(values[1:-1], values[2:] + values[:-2]) / 2).real / np.vdot(values[1:-1], values[1:-1]).real
    )
    assert number == pytest.approx(2 * pi * cosine, rel=0.01)
    outgoing, reflected = np.linalg.lstsq(np.exp(1j * number * np.outer(x, [1, -1])), values)[0]
    assert abs(reflected / outgoing) < 1e-4


@pytest.mark.parallel([1, 3])
def test_a_point_source_in_an_open_plane_gives_hankels_function():
    mesh, t = shake(UnitSquareMesh(16, 16, quadrilateral=True), 0.01), Constant(0)
    mesh.coordinates.dat.data[:] *= 4
    V, centre = FunctionSpace(mesh, "Q", 4), np.array([1.5, 1.7])
    signal = cos(2 * pi * (t - 5)) * exp(-((t - 5) ** 2) / 2)
    leapfrog = vacuum(V, source=signal * point_source(V, centre), time=t, layer=1)
    points, dt = np.array([[2.9, 2.9], [1.2, 2.8], [2.7, 1.1]]), 0.01
    number = 2 / dt * np.sin(pi * dt)
    exact = np.sqrt(pi / 2) * 0.25j * hankel1(0, number * np.linalg.norm(points - centre, axis=1))
    assert amplitudes(leapfrog, Probe(V, points), V, t, dt, 16) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("boxes, tolerance", [(True, 0.02), (False, 0.2)])
def test_a_dipole_in_open_space(boxes, tolerance):
    mesh, t = boxes_around_rough_cells(9, 2.7, 0.6 * boxes), Constant(0)
    V, centre, moment = FunctionSpace(mesh, "LumpedE", 3), np.array([1.0, 1.05, 1.1]), np.array([1, 2, -1])
    signal = cos(2 * pi * (t - 4)) * exp(-((t - 4) ** 2) / 1.28)
    with nullcontext() if boxes else pytest.warns(UserWarning, match="not boxes"):
        leapfrog = vacuum(V, source=signal * point_source(V, centre, moment), time=t, layer=0.6)
    points, dt = np.array([[2.0, 1.95, 1.9], [0.7, 2.0, 1.7]]), 0.02
    ours = amplitudes(leapfrog, Probe(V, points), V, t, dt, 11)
    k, r = 2 / dt * np.sin(pi * dt), np.linalg.norm(points - centre, axis=1, keepdims=True)
    along = (points - centre) * ((points - centre) @ moment)[:, None] / r**2
    near = (1 - 1j * k * r) / (k * r) ** 2
    exact = (
        0.8
        * np.sqrt(pi / 2)
        * np.exp(1j * k * r)
        / (4 * pi * r)
        * (moment - along + near * (3 * along - moment))
    )
    assert np.abs(ours - exact).max() < tolerance * np.abs(exact).max()


def open_space(kind):
    if kind == "3D":
        return FunctionSpace(boxes_around_rough_cells(5, 1, 0.3), "LumpedE", 1)
    if kind == "tetrahedra":
        return FunctionSpace(crooked_mesh(3, 3), "LumpedE", 1)
    return FunctionSpace(crooked_mesh(2, 16) if kind == "triangles" else cubical_mesh(kind, 4), "LumpedE", 2)


@pytest.mark.filterwarnings("ignore:layer lies in cells that are not boxes")
@pytest.mark.parametrize("kind", ["2D", "triangles", "3D", "tetrahedra"])
def test_noise_does_not_grow_in_100000_of_the_largest_steps(kind):
    V = open_space(kind)
    leapfrog = vacuum(V, layer=0.3)
    dt, field, rate, energies = leapfrog.largest_stable_step(), random_function(V), Function(V), []
    assert dt == vacuum(V).largest_stable_step()
    for _ in range(5):
        energies.append(leapfrog.energy(field, rate, dt))
        leapfrog.step(field, rate, dt, count=20_000)
    energies.append(leapfrog.energy(field, rate, dt))
    # The static gradients that stay leave round-off in the energy.
    assert (np.diff(energies) < 1e-15 * energies[0]).all() and energies[-1] < 0.1 * energies[0]


@pytest.mark.parallel([1, 3])
def test_a_layer_of_two_irregular_cells_is_stopped_when_it_grows():
    V = FunctionSpace(crooked_mesh(2, 8), "LumpedE", 2)
    leapfrog, field, rate = vacuum(V, layer=0.3), random_function(V), Function(V)
    start = field.dat.norm
    with pytest.raises(ValueError, match="grows within layer"):
        leapfrog.step(field, rate, leapfrog.largest_stable_step(), count=5000)
    assert field.dat.norm < 1e4 * start


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["2D", "triangles", "3D"])
def test_a_resumed_run_has_the_same_result(kind, tmp_path):
    def problem(V, **options):
        t, n = Constant(0), V.mesh().geometric_dimension
        source = sin(20 * t) * point_source(V, [0.43] * n, [1] * n)
        return vacuum(V, source=source, time=t, **options), Function(V), Function(V), t

    path, V = str(COMM_WORLD.bcast(tmp_path) / "run.h5"), open_space(kind)
    leapfrog, field, rate, _ = problem(V, layer=0.3)
    dt, points = 0.003, np.random.default_rng(0).uniform(size=(20, V.mesh().geometric_dimension))
    leapfrog.step(field, rate, dt, count=150)
    with CheckpointFile(path, "w") as file:
        leapfrog.save(file, field, rate)
    leapfrog.step(field, rate, dt, count=150)
    expected = Probe(V, points)(field)

    for comm in COMM_WORLD, COMM_WORLD.Split(COMM_WORLD.rank // 2):
        if comm is COMM_WORLD or (COMM_WORLD.size == 3 and comm.size == 2):
            with CheckpointFile(path, "r", comm=comm) as file:
                W = FunctionSpace(file.load_mesh(V.mesh().name), "LumpedE", V.ufl_element().degree())
                resumed, field, rate, t = problem(W, layer=0.3)
                resumed.load(file, field, rate)
                for options in {}, {"layer": 0.45}:
                    with pytest.raises(ValueError, match="layer"):
                        problem(W, **options)[0].load(file, Function(W), Function(W))
            resumed.step(field, rate, dt, count=150)
            assert float(t) == pytest.approx(0.9)
            assert Probe(W, points)(field) == pytest.approx(expected, abs=1e-11 * np.abs(expected).max())
