import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

from firedrake_safe import BoundsLimiter, safe_form
from helpers import (
    ROOT,
    crooked_mesh,
    extremes,
    l2_norm,
    random_function,
    rates,
    shake,
    unstructured_quadrilaterals,
)

MESHES = {
    "intervals": lambda comm=COMM_WORLD: crooked_mesh(1, 30, comm),
    "triangles": lambda comm=COMM_WORLD: crooked_mesh(2, 8, comm),
    "quadrilaterals": lambda comm=COMM_WORLD: unstructured_quadrilaterals(3, comm),
    "tetrahedra": lambda comm=COMM_WORLD: crooked_mesh(3, 3, comm),
    "prisms": lambda comm=COMM_WORLD: ExtrudedMesh(crooked_mesh(2, 4, comm), 3),
}


def ringing_front(V):
    s = sum(SpatialCoordinate(V.mesh())) / V.mesh().geometric_dimension - 0.47
    return Function(V).interpolate(0.5 + 0.5 * tanh(20 * s) + 0.3 * sin(40 * s) * exp(-10 * s**2))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, degree",
    [("intervals", 3), *(("triangles", r) for r in (1, 2, 3, 4)), ("quadrilaterals", 2)]
    + [("tetrahedra", 2), ("tetrahedra", 4), ("prisms", 1)],
)
def test_bounds_and_mass_on_any_number_of_ranks(kind, degree):
    moments = []
    for comm in (COMM_WORLD, COMM_SELF):
        V = FunctionSpace(MESHES[kind](comm), "CG", degree)
        u, weight = ringing_front(V), 1 + SpatialCoordinate(V.mesh())[0]
        mass, (low, high) = assemble(weight * u * dx), extremes(u)
        assert low < -0.05 and high > 1.05
        BoundsLimiter(V, lower=0, upper=1, weight=weight).apply(u)
        assert extremes(u) == (0, 1)
        assert assemble(weight * u * dx) == pytest.approx(mass, abs=1e-14)
        moments.append([comm.allreduce((u.dat.data_ro**power).sum()) for power in (1, 2, 3)])
    assert moments[0] == pytest.approx(moments[1], rel=1e-11)


@pytest.mark.parallel([1, 3])
def test_it_is_local_and_leaves_plateaus_flat():
    V = FunctionSpace(crooked_mesh(2, 40), "CG", 1)
    x, y = SpatialCoordinate(V.mesh())
    u = Function(V).interpolate(min_value(max_value(3 * x - 1, 0), 1))
    limiter, before = BoundsLimiter(V, lower=0, upper=1), u.dat.data_ro.copy()
    limiter.apply(u)
    assert np.array_equal(u.dat.data_ro, before)

    distance = Function(V).interpolate(sqrt((x - 0.72) ** 2 + (y - 0.2) ** 2)).dat.data_ro
    u.dat.data[distance < 0.02] += 0.1
    limiter.apply(u)
    change = abs(u.dat.data_ro - before)
    assert not change[(before == 0) | (before == 1) | (distance > 0.6)].any()
    assert V.comm.allreduce(change[distance < 0.25].sum()) > 0.9 * V.comm.allreduce(change.sum()) > 0


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_smooth_solutions_that_touch_both_bounds_keep_their_order(degree):
    errors = []
    for cells in (8, 16, 32, 64):
        V = FunctionSpace(shake(UnitSquareMesh(cells, cells), 0.2 / cells), "CG", degree)
        x, y = SpatialCoordinate(V.mesh())
        exact, u = sin(4 * (y - 0.6 * x)) ** 2, Function(V)
        data = {
            "diffusion": 0,
            "velocity": (1, 0.6),
            "inflow": {"on_boundary": exact},
            "scheme": "streamline",
        }
        F = safe_form(TrialFunction(V), TestFunction(V), **data)
        solve(lhs(F) == rhs(F), u)
        assert cells == 8 or extremes(u)[0] < 0
        BoundsLimiter(V, lower=0, upper=1).apply(u)
        errors.append(l2_norm(u - exact, 2 * degree + 2))
    assert rates(errors).mean() > degree + 0.7


@pytest.mark.parallel([1, 3])
def test_a_step_through_gmsh_tetrahedra():
    V = FunctionSpace(Mesh(str(ROOT / "tests/meshes/cube.msh")), "CG", 1)
    step = conditional(SpatialCoordinate(V.mesh())[1] > 0.5, 1, 0)
    data = {"diffusion": 1e-6, "velocity": (1, 0.3, 0.2), "inflow": {"on_boundary": step}}
    F, u = safe_form(TrialFunction(V), TestFunction(V), **data, scheme="streamline"), Function(V)
    solve(lhs(F) == rhs(F), u)
    mass = assemble(u * dx)
    assert extremes(u)[0] < -0.05
    BoundsLimiter(V, lower=0, upper=1).apply(u)
    assert extremes(u) == (0, 1) and assemble(u * dx) == pytest.approx(mass, abs=1e-14)


@pytest.mark.parallel([1, 3])
def test_conditions_hold_and_changes_are_followed():
    V = FunctionSpace(MESHES["triangles"](), "CG", 2)
    upper, weight, bc = Function(V).assign(np.nan), Function(V), DirichletBC(V, 0, (1, 3))
    limiter = BoundsLimiter(V, upper=upper, weight=weight, bcs=bc)
    kept = upper.dat.data, weight.dat.data, V.mesh().coordinates.dat.data
    for seed in range(3):
        kept[0][:] = 1 + 0.1 * random_function(V, seed).dat.data_ro
        kept[1][:] = 2 + random_function(V, seed + 5).dat.data_ro
        kept[2][:] **= 1.1
        u = ringing_front(V)
        before = u.copy(deepcopy=True)
        limiter.apply(u)
        held = np.isin(np.arange(len(kept[0])), bc.nodes)
        assert np.array_equal(u.dat.data_ro[held], before.dat.data_ro[held])
        assert (u.dat.data_ro <= kept[0])[~held].all() and extremes(u)[0] < 0
        assert abs(assemble(weight * (u - before) * dx)) < 1e-14


@pytest.mark.parallel([1, 3])
def test_each_species_and_field_is_limited_on_its_own():
    mesh = MESHES["triangles"]()
    V = FunctionSpace(mesh, "CG", 1)
    W = VectorFunctionSpace(mesh, "CG", 1) * V
    w, front = Function(W), ringing_front(V)
    w.subfunctions[0].dat.data[:] = np.outer(front.dat.data_ro, (1, 3))
    bcs = [DirichletBC(W.sub(0).sub(1), 0, 1), DirichletBC(W.sub(1), 0, "on_boundary")]
    BoundsLimiter(W.sub(0), lower=0, upper={0: 1, 1: 3}, bcs=bcs).apply(w.sub(0))
    for index, (scale, bc) in enumerate([(1, None), (3, DirichletBC(V, 0, 1))]):
        alone = front.copy(deepcopy=True)
        BoundsLimiter(V, lower=0, upper=1, bcs=bc).apply(alone)
        assert np.allclose(w.sub(0).dat.data_ro[:, index], scale * alone.dat.data_ro, rtol=0, atol=1e-13)
    BoundsLimiter(W.sub(0).sub(1), upper=2.5).apply(w.sub(0).sub(1))
    assert V.comm.allreduce(w.sub(0).dat.data_ro.max(initial=0), max) == 2.5


@pytest.mark.parallel([1, 3])
def test_a_sharp_step_and_an_empty_rank():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    x = SpatialCoordinate(V.mesh())[0]
    u = Function(V).interpolate(conditional(x > 0.75, 1.3, 0))
    BoundsLimiter(V, lower=0, upper=1).apply(u)
    assert extremes(u)[1] == 1 and assemble(u * dx) == pytest.approx(1.3 / 4)


@pytest.mark.parallel([1, 3])
def test_refusals_leave_the_function_unchanged():
    V = FunctionSpace(MESHES["triangles"](), "CG", 1)
    u = ringing_front(V)
    before = u.dat.data_ro.copy()
    for options, message in [
        ({"upper": 0.3}, "^upper cannot hold the mass"),
        ({"lower": 0.8, "upper": 1}, "^lower cannot hold the mass"),
        ({"lower": 1, "upper": 0}, "^lower is above upper near"),
        ({"lower": np.nan}, "^lower is NaN"),
        ({"lower": (0, 0)}, "^lower has shape"),
        ({"lower": 0, "weight": -1}, "^weight is negative"),
        ({"lower": Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1))}, "^lower lives on another mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            BoundsLimiter(V, **options).apply(u)
    limiter = BoundsLimiter(V, lower=0)
    with pytest.raises(ValueError, match="^V has the element .*VertexBasedLimiter"):
        BoundsLimiter(V.reconstruct(family="DG"))
    with pytest.raises(ValueError, match="^u must be in the space"):
        limiter.apply(Function(V.reconstruct(degree=2)))
    with pytest.raises(ValueError, match="^u is not finite near"):
        limiter.apply(Function(V).assign(np.nan))
    assert np.array_equal(u.dat.data_ro, before)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 99), st.integers(1, 2), st.integers(-12, 12), st.integers(-6, 6), st.floats(-3, 3))
def test_units_and_numbering_do_not_matter(seed, degree, unit, length, shift):
    results = []
    for scale, size, offset, reorder in [(1, 1, 0, True), (10.0**unit, 10.0**length, shift, False)]:
        V = FunctionSpace(shake(UnitSquareMesh(6, 6, reorder=reorder), 0.03), "CG", degree)
        x, y = SpatialCoordinate(V.mesh())
        u = Function(V).interpolate(
            Constant(scale) * (Constant(offset) + sin(Constant(seed + 5) * x + 7 * y))
        )
        V.mesh().coordinates.dat.data[:] *= size
        BoundsLimiter(V, lower=scale * (offset - 0.6), upper=scale * (offset + 0.7)).apply(u)
        results.append(np.sort(u.dat.data_ro) / scale - offset)
    assert np.allclose(*results, rtol=0, atol=1e-10)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind, degree", [("triangles", 1), ("triangles", 2), ("extruded", 1)])
def test_no_mass_crosses_cells_without_weight(kind, degree):
    mesh = UnitSquareMesh(9, 9) if kind == "triangles" else ExtrudedMesh(UnitIntervalMesh(9), 9)
    x, y = SpatialCoordinate(mesh)
    V, cells = FunctionSpace(mesh, "CG", degree), FunctionSpace(mesh, "DG", 0)
    porosity = Function(cells).assign(0.3)
    limiter = BoundsLimiter(V, lower=0, upper=1, weight=porosity)
    limiter.apply(Function(V).interpolate(2 * x))
    porosity.interpolate(conditional(abs(y - 0.5) < 1 / 18, 0, 0.3))
    aquifers = [
        porosity * Function(cells).interpolate(conditional(side, 1, 0)) for side in (y < 0.5, y > 0.5)
    ]

    # The lower aquifer has room only far from its excess, and the upper one has it next door.
    u = Function(V).interpolate(conditional(y < 0.5, conditional(x < 0.6, 1.2, 0), 0.5))
    before = [assemble(part * u * dx) for part in aquifers]
    assert limiter.apply(u) == 0
    assert [assemble(part * u * dx) for part in aquifers] == pytest.approx(before, rel=1e-13)
    assert extremes(u)[1] == 1

    u.interpolate(conditional(y < 0.5, 1.2, 0.5))
    with pytest.raises(ValueError, match="^upper cannot hold the mass .* sealed off"):
        limiter.apply(u)
    with pytest.raises(ValueError, match="sealed off"):
        BoundsLimiter(
            V, upper=1, weight=porosity, bcs=DirichletBC(V, 0.5, 4 if kind == "triangles" else "top")
        ).apply(u)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_cold_start_takes_what_it_lacks_through_the_dirichlet_nodes(degree):
    V = FunctionSpace(UnitSquareMesh(10, 10), "CG", degree)
    u, bc = Function(V), DirichletBC(V, 1, 1)
    data = {"diffusion": 1e-6, "velocity": (1, 0), "outflow": 2, "scheme": "streamline"}
    solve(safe_form(u, TestFunction(V), **data, source=-u / (0.02 / degree**3)) == 0, u, bcs=bc)
    before = assemble(u * dx)
    passed = BoundsLimiter(V, lower=0, upper=1, bcs=bc).apply(u)
    assert passed < -1e-4 and before - assemble(u * dx) == pytest.approx(passed, rel=1e-12)
    assert extremes(u) == (0, 1)
    with pytest.raises(ValueError, match="^lower cannot hold"):
        BoundsLimiter(V, lower=0).apply(Function(V).assign(-1))
