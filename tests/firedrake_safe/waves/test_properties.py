"""Drawn combinations of features agree with plain matrices, on one rank and in plain units.

SAFE_EXAMPLES=100 draws more of them.
"""

import os
from functools import reduce
from itertools import starmap
from operator import add, mul
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from scipy.sparse.linalg import spsolve

from firedrake_safe import Leapfrog, Probe, ds_lumped, dx_lumped, line_source, point_source
from helpers import as_scipy, crooked_mesh, cubical_mesh, shake

EXAMPLES = int(os.environ.get("SAFE_EXAMPLES", 3))
STEPS = 12


def part_of(parent):
    cells = Function(FunctionSpace(parent, "DG", 0))
    cells.interpolate(conditional(SpatialCoordinate(parent)[1] < 0.75, 1, 0))
    return Submesh(RelabeledMesh(parent, [cells], [7]), 2, 7)


MESHES = {
    "intervals": lambda comm: crooked_mesh(1, 9, comm),
    "triangles": lambda comm: crooked_mesh(2, 4, comm),
    "tetrahedra": lambda comm: crooked_mesh(3, 2, comm),
    "quadrilaterals": lambda comm: cubical_mesh("2D", comm=comm),
    "extruded intervals": lambda comm: cubical_mesh("intervals", comm=comm),
    "hexahedra": lambda comm: shake(
        ExtrudedMesh(UnitSquareMesh(3, 3, quadrilateral=True, comm=comm), 2), 0.02
    ),
    "periodic": lambda comm: PeriodicUnitSquareMesh(4, 4, direction="y", quadrilateral=True, comm=comm),
    "periodic extruded": lambda comm: ExtrudedMesh(UnitIntervalMesh(6, comm=comm), 3, periodic=True),
    "submesh": lambda comm: part_of(shake(UnitSquareMesh(4, 4, quadrilateral=True, comm=comm), 0.02)),
}
FEATURES = (
    "restricted driven layer plasma robin bending jumps real conductor absorber load dipole wire".split()
)


def draw(seed):
    random = np.random.default_rng(seed)
    mesh = str(random.choice(list(MESHES)))
    case = SimpleNamespace(mesh=mesh, **{name: random.random() < 0.4 for name in FEATURES})
    case.kind = str(
        random.choice(["scalar", "vector", "LumpedE", "LumpedF"][: 2 if mesh == "intervals" else 4])
    )
    case.degree = int(random.integers(1, {"tetrahedra": 2, "hexahedra": 3, "triangles": 3}.get(mesh, 4)))
    if case.layer and case.kind != "vector":
        # The layer refuses these.
        case.bending = case.jumps = False
    else:
        case.layer = False
    case.units = 10 ** random.uniform(-20, 20, 4)
    return case


def problem(case, comm, is_plain):
    units = (1, 1, 1, 1) if is_plain else case.units
    length, period, density, amplitude = map(Constant, units)
    mesh = MESHES[case.mesh](comm)
    mesh.coordinates.dat.data_with_halos[:] *= units[0]
    x, t, n = SpatialCoordinate(mesh) / length, Constant(0), mesh.geometric_dimension
    scalars = "KMV" if case.mesh in ("triangles", "tetrahedra") else "CG"
    if case.kind == "vector":
        V = VectorFunctionSpace(mesh, scalars, case.degree, dim=2)
    else:
        V = FunctionSpace(mesh, scalars if case.kind == "scalar" else case.kind, case.degree)
    sides = [1, "top"] if mesh.extruded and not mesh.extruded_periodic else [1]
    V = RestrictedFunctionSpace(V, sides) if case.restricted and not is_plain else V
    u, v, d = TrialFunction(V), TestFunction(V), {"LumpedE": curl, "LumpedF": div}.get(case.kind, grad)

    def pattern(phase):
        waves = [cos(2 * pi * x[n - 1] + Constant(phase + i)) + x[0] for i in range(V.value_size)]
        return as_vector(waves) if V.value_shape else waves[0]

    lumped, gauss = dx_lumped(V), dx(degree=2 * case.degree + 2 * n)
    if case.layer and scalars == "KMV":
        # Gauss's points there depend on the order of the vertices, and so would the integrals of σ.
        gauss = lumped
    rough = Function(FunctionSpace(mesh, "DG", 0)).interpolate(2 + sin(40 * x[0]))
    factor = Function(FunctionSpace(mesh, "R", 0), val=1.5) if case.real and not is_plain else Constant(1.5)
    mass, elastic = density * rough * inner(u, v) * lumped, density / period**2
    stiffness = elastic * length**2 * factor * inner(d(u), d(v)) * gauss
    if case.plasma:
        stiffness += 3 * elastic * rough * inner(u, v) * gauss
    if case.robin:
        stiffness += elastic * length * inner(u, v) * (ds_v if mesh.extruded else ds)(2, degree=8)
    if case.bending:
        stiffness += 1e-3 * elastic * length**4 * inner(grad(d(u)), grad(d(v))) * gauss
    if case.jumps:
        facets = (dS_v if mesh.extruded else dS)(degree=8)
        stiffness += 0.1 * elastic * length**3 * inner(jump(d(u)), jump(d(v))) * facets
    losses = []
    if case.conductor:
        losses.append(density / period * factor * inner(u, v) * lumped)
    if case.absorber:
        losses.append(density * length / period * inner(u, v) * ds_lumped(V))

    places = np.array([[0.31, 0.43, 0.57], [0.03, 0.61, 0.29]])[:, :n]
    force, sources = float(elastic * amplitude), []
    if case.load:
        sources.append((1, Constant(force) * sin(factor * t / period) * inner(pattern(1), v) * lumped))
    if case.dipole:
        strengths = np.full(V.value_shape, force * units[0] ** n)
        sources.append((factor * cos(t / period), point_source(V, units[0] * places, strengths)))
    if case.wire and V.value_shape in ((), (n,)):
        sources.append((Constant(force * units[0] ** (n - 1)), line_source(V, units[0] * places)))
    port = amplitude * sin(3 * t / period + 1) * pattern(2)
    bcs = [DirichletBC(V, port if case.driven else 0, side) for side in sides]
    options = {
        "damping": reduce(add, losses) if losses else None,
        "source": reduce(add, starmap(mul, sources)) if sources else None,
        "layer": {2: 0.4 * units[0]} if case.layer else None,
    }
    fields = [Function(V).interpolate(amplitude / period**i * pattern(3 + i)) for i in range(2)]

    def measure():
        """What does not depend on the numbering, in plain units."""
        plain = [field * period**i / amplitude for i, field in enumerate(fields)]
        moments = [assemble(inner(f, g) / length**n * lumped) for f in plain for g in (f, pattern(5))]
        return [*moments, *Probe(V, units[0] * places)(fields[0]).ravel() / units[3]]

    return SimpleNamespace(**locals())


def step_with_matrices(p, dt):
    """The scheme as its documentation states it."""
    M, K = as_scipy(p.mass), as_scipy(p.stiffness)
    C = 0 * M if p.options["damping"] is None else as_scipy(p.options["damping"])
    u, rate = (field.dat.data.reshape(-1) for field in p.fields)
    held = np.zeros(p.fields[0].dat.data.shape, dtype=bool)
    held[np.concatenate([bc.nodes for bc in p.bcs])] = True
    held = held.ravel()
    shape = Function(p.V).interpolate(p.pattern(2)).dat.data_ro.ravel()[held] * p.case.driven
    A = (M + dt / 2 * C).tocsr()
    for start in dt * np.arange(STEPS):
        u[held], rate[held] = shape * np.sin(3 * start + 1), 3 * shape * np.cos(3 * start + 1)
        u += dt / 2 * rate
        p.t.assign(start + dt / 2)
        load = sum(float(signal) * assemble(part).dat.data_ro.ravel() for signal, part in p.sources)
        change = np.zeros_like(u)
        change[held] = 3 * shape * np.cos(3 * (start + dt) + 1) - rate[held]
        change[~held] = spsolve(A[~held][:, ~held], (dt * (load - K @ u - C @ rate) - A @ change)[~held])
        rate += change
        u += dt / 2 * rate
        u[held] = shape * np.sin(3 * (start + dt) + 1)


def leapfrog_of(p):
    return Leapfrog(p.mass, p.stiffness, bcs=p.bcs, time=p.t, **p.options)


@pytest.mark.filterwarnings("ignore:layer lies in cells that are not boxes")
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_steps_depend_on_neither_matrices_nor_units_nor_ranks(seed):
    case = draw(seed)
    ours, plain = problem(case, COMM_WORLD, is_plain=False), problem(case, COMM_SELF, is_plain=True)
    leapfrog, reference = leapfrog_of(ours), leapfrog_of(plain)
    dt = reference.largest_stable_step()
    assert leapfrog.largest_stable_step() / case.units[1] == pytest.approx(dt, rel=1e-3), case
    leapfrog.step(*ours.fields, 0.9 * dt * case.units[1], count=STEPS)
    if case.layer:
        reference.step(*plain.fields, 0.9 * dt, count=STEPS)
    else:
        step_with_matrices(plain, 0.9 * dt)
    # The ends of a wire's pieces are found to nine digits.
    assert ours.measure() == pytest.approx(plain.measure(), rel=1e-6 if case.wire else 1e-9, abs=1e-9), case
