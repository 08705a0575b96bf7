"""A step agrees with the products of the matrices that Firedrake assembles."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

from firedrake_safe import Leapfrog, ds_lumped, dx_lumped
from firedrake_safe.waves import operators
from helpers import crooked_mesh, cubical_mesh, random_function, shake

DERIVATIVES = {"QtildeE": curl, "QtildeF": div, "Q": grad, "LumpedE": curl}


def mesh_of(kind, comm=COMM_WORLD):
    if kind == "moved 3D":
        return shake(cubical_mesh("3D", comm=comm), 0.02)
    if kind == "sheared 3D":
        mesh = ExtrudedMesh(UnitSquareMesh(3, 3, quadrilateral=True, comm=comm), 2)
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [
            [1, 0.2, 0.1],
            [0, 1, 0.3],
            [0.1, 0, 2],
        ]
        return mesh
    return cubical_mesh(kind, comm=comm)


def tensor(mesh, shape, varies=True):
    """A full tensor that jumps between the cells and, if asked to, varies within them."""
    x, cells = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
    scalar = Function(cells).interpolate(2 + sin(40 * x[0])) + Constant(varies) * x[0] * x[1]
    return scalar * (Constant(np.diag(1.0 + np.arange(shape[0])) + 0.4) if shape else 1)


def forms(V, varies=True, measure=dx):
    d, u, v = DERIVATIVES[V.ufl_element().family()], TrialFunction(V), TestFunction(V)
    mass = inner(tensor(V.mesh(), u.ufl_shape) * u, v) * dx_lumped(V)
    return mass, inner(tensor(V.mesh(), d(u).ufl_shape, varies) * d(u), d(v)) * measure


def defect(mass, stiffness, bcs=(), damping=None, dt=1e-3, leapfrog=None):
    """The residual of one step in the equation of the scheme, as a share of its stiffness term."""
    V = mass.arguments()[0].function_space()
    u, rate = random_function(V), random_function(V, seed=1).assign(random_function(V, seed=1) * dt)
    for bc in bcs:
        bc.zero(u), bc.zero(rate)
    middle, before = Function(V).assign(u + dt / 2 * rate), rate.copy(deepcopy=True)
    (leapfrog or Leapfrog(mass, stiffness, bcs=bcs, damping=damping)).step(u, rate, dt)
    assert Function(V).assign(u - middle - dt / 2 * rate).dat.norm < 1e-14 * u.dat.norm
    terms = [(stiffness, middle), (mass, (rate - before) / dt), (damping, (rate + before) / 2)]
    forces = [assemble(action(form, Function(V).assign(field))) for form, field in terms if form is not None]
    total = assemble(sum(forces[1:], forces[0]))
    for bc in bcs:
        bc.zero(total)
    return total.dat.norm / forces[0].dat.norm


def paths(mass, stiffness):
    """Which of the two products a step runs, as -log_view counts them."""
    PETSc.Log.begin()
    events = {name: PETSc.Log.Event(f"Lumped{name}") for name in ("MatrixFree", "Assembled")}
    leapfrog, V = Leapfrog(mass, stiffness), mass.arguments()[0].function_space()
    before = {name: event.getPerfInfo()["count"] for name, event in events.items()}
    leapfrog.step(Function(V), Function(V), 1e-4)
    return {name for name, event in events.items() if event.getPerfInfo()["count"] > before[name]}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, family, degree, varies",
    [
        ("2D", "QtildeE", 1, True),
        ("2D", "QtildeE", 4, True),
        ("intervals", "QtildeF", 2, True),
        ("periodic 2D", "Q", 3, False),
        ("moved 3D", "QtildeE", 1, True),
        ("moved 3D", "QtildeE", 2, True),
        ("sheared 3D", "QtildeE", 2, False),
        ("periodic 3D", "QtildeF", 1, True),
    ],
)
def test_a_step_without_a_matrix(kind, family, degree, varies, monkeypatch):
    monkeypatch.setattr(operators, "STAGE", 200)
    V = FunctionSpace(mesh_of(kind), family, degree)
    mass, stiffness = forms(V, varies, dx(degree=2 * degree) if "3D" in kind else dx)
    walls = [] if "periodic" in kind else [DirichletBC(V, 0, 1)]
    assert defect(mass, stiffness, walls) < 1e-12
    assert paths(mass, stiffness) == {"MatrixFree"}


@pytest.mark.parallel([1, 3])
def test_subdomains_rules_and_terms_that_need_a_matrix():
    mesh = cubical_mesh("2D")
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    mesh = RelabeledMesh(mesh, [left, Function(left.function_space()).assign(1 - left)], [1, 2])
    V = FunctionSpace(mesh, "QtildeE", 2)
    (mass, varying), u, v = forms(V, measure=dx(1)), TrialFunction(V), TestFunction(V)
    curls = curl(u) * curl(v)
    for stiffness, expected in [
        (varying + curls * dx(2), {"MatrixFree"}),
        (curls * dx(degree=2) + inner(u, v) * ds(degree=4), {"MatrixFree", "Assembled"}),
        (varying + curls * dx, {"Assembled"}),
    ]:
        assert defect(mass, stiffness) < 1e-12
        assert paths(mass, stiffness) == expected


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind, degree", [("2D", 2), ("moved 3D", 1)])
def test_a_damped_step(kind, degree):
    V = FunctionSpace(mesh_of(kind), "QtildeE", degree)
    (mass, stiffness), u, v = forms(V, measure=dx(degree=2 * degree)), TrialFunction(V), TestFunction(V)
    x = SpatialCoordinate(V.mesh())
    hall = conditional(x[0] < 0.4, 1e4, 0) * (inner(u, v) + u[0] * v[1] - u[1] * v[0]) * dx_lumped(V)
    assert defect(mass, stiffness, [DirichletBC(V, 0, 1)], hall + 1e3 * inner(u, v) * ds_lumped(V)) < 1e-12


@pytest.mark.parallel([1, 3])
def test_a_space_of_vectors_on_simplices():
    V = VectorFunctionSpace(crooked_mesh(2, 4), "KMV", 2)
    u, v = TrialFunction(V), TestFunction(V)
    mass, damping = inner(u, v) * dx_lumped(V), 1e3 * inner(u, v) * ds_lumped(V)((2, 3))
    assert defect(mass, inner(sym(grad(u)), grad(v)) * dx, [DirichletBC(V.sub(1), 0, 1)], damping) < 1e-12


@pytest.mark.parallel(3)
def test_an_empty_rank_and_a_communicator_of_two():
    for comm, cells in (COMM_WORLD, 1), (COMM_WORLD.Split(COMM_WORLD.rank // 2), 3):
        V = FunctionSpace(UnitSquareMesh(2, cells, quadrilateral=True, comm=comm), "QtildeE", 1)
        mass, stiffness = forms(V)
        assert defect(mass, stiffness, [DirichletBC(V, 0, 1)], mass) < 1e-12


@pytest.mark.parallel([1, 3])
def test_steps_follow_writes_through_kept_arrays_unless_frozen():
    V = FunctionSpace(cubical_mesh("2D"), "QtildeE", 1)
    mass, stiffness = forms(V)
    damping = Constant(1e3) * forms(V)[0]
    functions = [*(form.coefficients()[0] for form in (mass, stiffness, damping)), V.mesh().coordinates]
    arrays = [function.dat.data for function in functions]
    following, frozen = (
        Leapfrog(mass, stiffness, damping=damping, frozen=frozen) for frozen in (False, True)
    )
    for array in arrays:
        array *= 1.01
        assert defect(mass, stiffness, damping=damping, leapfrog=following) < 1e-12
    for function in functions:
        function.dat.data[:] /= 1.01
    assert defect(mass, stiffness, damping=damping, leapfrog=frozen) < 1e-12
    functions[1].dat.data[:] *= 2
    assert defect(mass, stiffness, damping=damping, leapfrog=frozen) > 0.3


@settings(max_examples=3, deadline=None, derandomize=True)
@given(length=st.floats(-9, 3), permittivity=st.floats(-12, 3), reluctivity=st.floats(-3, 7))
def test_units_do_not_matter(length, permittivity, reluctivity):
    def run(length, permittivity, reluctivity):
        mesh = cubical_mesh("2D")
        mesh.coordinates.dat.data[:] *= length
        V = FunctionSpace(mesh, "QtildeE", 2)
        u, v, period = TrialFunction(V), TestFunction(V), length * (permittivity / reluctivity) ** 0.5
        leapfrog = Leapfrog(
            Constant(permittivity) * inner(u, v) * dx_lumped(V),
            Constant(reluctivity) * curl(u) * curl(v) * dx,
            damping=Constant(permittivity / period) * inner(u, v) * dx_lumped(V),
            layer={1: 0.4 * length},
        )
        field = random_function(V)
        leapfrog.step(field, Function(V), 0.004 * period, count=30)
        return field.dat.data_ro

    assert run(10**length, 10**permittivity, 10**reluctivity) == pytest.approx(run(1, 1, 1), abs=1e-9)
