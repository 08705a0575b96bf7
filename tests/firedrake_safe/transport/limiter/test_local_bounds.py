import numpy as np
import pytest
from firedrake import *

from firedrake_safe import BoundsLimiter, safe_form
from helpers import (
    crooked_mesh,
    extremes,
    l2_norm,
    random_function,
    rates,
    shake,
    unstructured_quadrilaterals,
)


def carried(u, velocity, duration, steps, inflow=None):
    """Yield u after each limited step of the midpoint rule."""
    V, old = u.function_space(), Function(u)
    new, data = (
        TrialFunction(V),
        {"diffusion": 0, "velocity": velocity, "inflow": inflow, "scheme": "streamline"},
    )
    rate = (new - old) / Constant(duration / steps)
    F = safe_form((new + old) / 2, TestFunction(V), **data, time_derivative=rate, stabilisation=0.25)
    solver = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), u, constant_jacobian=True))
    limiter = BoundsLimiter(V, lower=0, upper=1)
    for _ in range(steps):
        old.assign(u)
        solver.solve()
        limiter.apply(u, around=old)
        yield u


@pytest.mark.parametrize(
    "make_mesh, degree",
    [
        (lambda: crooked_mesh(2, 8), 1),
        (lambda: crooked_mesh(2, 6), 3),
        (lambda: crooked_mesh(3, 3), 2),
        (lambda: unstructured_quadrilaterals(3), 2),
    ],
)
def test_rough_data_bound_each_node_by_the_cells_around_it(make_mesh, degree):
    V = FunctionSpace(make_mesh(), "CG", degree)
    first, second = random_function(V), random_function(V, 1)
    u = Function(V).assign(2 * random_function(V, 2))
    mass, cells = assemble(u * dx), V.cell_node_map().values
    BoundsLimiter(V, upper=0.9).apply(u, around=(first, second))
    both = np.hstack([first.dat.data_ro[cells], second.dat.data_ro[cells]])
    least, greatest = np.full(V.dim(), np.inf), np.full(V.dim(), -np.inf)
    np.minimum.at(least, cells, both.min(axis=1, keepdims=True))
    np.maximum.at(greatest, cells, both.max(axis=1, keepdims=True))
    assert np.all((least <= u.dat.data_ro) & (u.dat.data_ro <= np.minimum(greatest, 0.9)))
    assert (u.dat.data_ro == least).any() and assemble(u * dx) == pytest.approx(mass, abs=1e-14)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_staircase_keeps_its_plateaus_flat(degree):
    V = FunctionSpace(PeriodicUnitIntervalMesh(300 // degree), "CG", degree)
    (x,) = SpatialCoordinate(V.mesh())
    u = Function(V).interpolate(conditional(x < 1 / 3, 0.2, conditional(x < 2 / 3, 0.5, 0.8)))
    for _ in carried(u, 1, 0.1, 100):
        assert 0.2 - 1e-10 < extremes(u)[0] and extremes(u)[1] < 0.8 + 1e-10
    # The middle step is now between 0.43 and 0.77. It takes only the tails of the fronts beside it.
    distances = Function(V).interpolate(x - 0.6).dat.data_ro
    rises = (u.dat.data_ro - 0.5) * np.sign(distances)
    assert rises[abs(distances) < 0.25].min() > -1e-10 and rises[abs(distances) < 0.02].max() < 1e-10


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_turning_disc_gets_no_new_extrema_on_any_number_of_ranks(degree):
    moments = []
    for comm in COMM_WORLD, COMM_SELF:
        mesh = shake(UnitSquareMesh(32 // degree, 32 // degree, comm=comm), 0.005)
        (x, y), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", degree)
        u = Function(V).interpolate(conditional((x - 0.5) ** 2 + (y - 0.6) ** 2 < 0.04, 0.7, 0.2))
        for _ in carried(u, (0.5 - y, x - 0.5), 0.3, 15, {"on_boundary": 0.2}):
            assert 0.2 - 1e-10 < extremes(u)[0] and extremes(u)[1] < 0.7 + 1e-10
        moments.append([comm.allreduce((u.dat.data_ro**power).sum()) for power in (1, 2, 3)])
    assert moments[0] == pytest.approx(moments[1], rel=1e-10)


@pytest.mark.parametrize("dimension, degree", [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2)])
def test_smooth_peaks_keep_the_order(dimension, degree):
    errors = []
    for cells in (12, 24, 48, 96) if dimension == 1 else (8, 16, 32, 64):
        mesh = (
            PeriodicUnitIntervalMesh(cells)
            if dimension == 1
            else shake(UnitSquareMesh(cells, cells), 0.2 / cells)
        )
        x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", degree)

        def exact(t, x=x):
            bell = exp(-((x[0] - 0.45 - t) ** 2 + (x[len(x) - 1] - 0.5) ** 2) / 0.012)
            return 0.1 + 0.7 * bell if dimension == 2 else 0.5 + 0.3 * sin(2 * pi * (x[0] - t))

        u, steps = (
            Function(V).interpolate(exact(0)),
            int(0.3 * degree * cells * (cells / 12) ** (degree / 2 - 0.5)),
        )
        list(carried(u, (1, 0)[:dimension], 0.1, steps, {"on_boundary": 0.1} if dimension == 2 else None))
        errors.append(l2_norm(u - exact(0.1)))
    assert rates(errors)[1:].min() > degree + 0.5


@pytest.mark.parallel([1, 3])
def test_bounds_that_cannot_hold_the_mass_widen_evenly_and_only_global_ones_raise():
    V = FunctionSpace(crooked_mesh(2, 8), "CG", 1)
    x, flat = SpatialCoordinate(V.mesh())[0], Function(V).assign(0.5)
    u = Function(V).interpolate(0.5 + 0.4 * x**4)
    mass = assemble(u * dx)
    BoundsLimiter(V, lower=0, upper=1).apply(u, around=flat)
    assert extremes(u) == pytest.approx((mass, mass), abs=1e-14)

    upper = Function(V).interpolate(0.5 + 0.3 * x)
    BoundsLimiter(V, upper=upper).apply(u, around=flat)
    level = extremes(u)[1]
    assert np.allclose(u.dat.data_ro, np.minimum(upper.dat.data_ro, level), rtol=0, atol=1e-4)
    assert assemble(u * dx) == pytest.approx(mass, abs=1e-14)

    before = u.dat.data_ro.copy()
    with pytest.raises(ValueError, match="^upper cannot hold the mass"):
        BoundsLimiter(V, upper=0.55).apply(u, around=flat)
    for around, error, message in [
        (Function(V.reconstruct(degree=2)), ValueError, "must be in the space"),
        ([flat, 0.5], TypeError, "must be a Function"),
        (2 * flat, TypeError, "must be a Function"),
        ((), ValueError, "is empty"),
        (Function(V).assign(np.nan), ValueError, "is not finite near"),
    ]:
        with pytest.raises(error, match=f"^around {message}"):
            BoundsLimiter(V).apply(u, around=around)
    assert np.array_equal(u.dat.data_ro, before)


@pytest.mark.parallel([1, 3])
def test_held_nodes_have_no_local_bounds():
    V = FunctionSpace(crooked_mesh(2, 6), "CG", 2)
    u, bc = Function(V).assign(0.1 * random_function(V)), DirichletBC(V, 1, 1)
    bc.apply(u)
    BoundsLimiter(V, bcs=bc).apply(u, around=Function(V))
    assert assemble(u * ds(1)) == pytest.approx(1, abs=1e-14)
