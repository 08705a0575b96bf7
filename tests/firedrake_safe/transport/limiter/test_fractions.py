import numpy as np
import pytest
from firedrake import *
from scipy.optimize import linprog

from firedrake_safe import BoundsLimiter
from helpers import crooked_mesh, random_function


def masses(u):
    return np.array([assemble(u[k] * dx) for k in range(len(u))])


def ringing_fractions(W, shift=0.0):
    x, y = SpatialCoordinate(W.mesh())
    first, second = (
        0.5 + 0.5 * tanh(20 * s) + 0.2 * sin(40 * s) * exp(-20 * s**2) for s in (x - 0.6 + shift, y - 0.5)
    )
    return Function(W).interpolate(as_vector([first, (1 - first) * second, (1 - first) * (1 - second)]))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree, local", [(1, False), (1, True), (2, True), (3, False)])
def test_the_sum_the_bounds_and_the_masses_hold_on_any_number_of_ranks(degree, local):
    moments = []
    for comm in COMM_WORLD, COMM_SELF:
        W = VectorFunctionSpace(crooked_mesh(2, 10, comm), "CG", degree, dim=3)
        u = ringing_fractions(W)
        before, limiter = masses(u), BoundsLimiter(W, lower=0, upper=1, keep_sum=True)
        assert not limiter.apply(u, around=ringing_fractions(W, 0.03) if local else None).any()
        values = u.dat.data_ro
        assert np.allclose(values.sum(axis=1), 1, rtol=0, atol=1e-14) and np.all(
            (values >= 0) & (values <= 1)
        )
        assert masses(u) == pytest.approx(before, abs=1e-14)
        moments.append(comm.allreduce((values**2).sum(axis=0)))
    assert moments[0] == pytest.approx(moments[1], rel=1e-10)


def test_two_fractions_are_limited_as_one_function():
    mesh = crooked_mesh(2, 10)
    W, V = VectorFunctionSpace(mesh, "CG", 1, dim=2), FunctionSpace(mesh, "CG", 1)
    alone = Function(V).assign(0.5 + 0.7 * random_function(V))
    u = Function(W).interpolate(as_vector([alone, 1 - alone]))
    BoundsLimiter(W, lower=0, keep_sum=True).apply(u)
    BoundsLimiter(V, lower=0, upper=1).apply(alone)
    assert np.allclose(u.dat.data_ro[:, 0], alone.dat.data_ro, rtol=0, atol=1e-13)


def test_it_refuses_just_where_a_linear_program_has_no_solution():
    W = VectorFunctionSpace(crooked_mesh(1, 5), "CG", 1, dim=4)
    weights, upper, u = assemble(TestFunction(W)[0] * dx).dat.data_ro[:, 0], Function(W), Function(W)
    limiter, outcomes = BoundsLimiter(W, lower=0, upper=upper, keep_sum=True), []
    for seed in range(150):
        random = np.random.default_rng(seed)
        upper.dat.data[:] = random.uniform(0.5, 1, (6, 4)) * random.permuted(
            np.tile([1, 1, 0, 0], (6, 1)), axis=1
        )
        u.dat.data[:] = given = random.dirichlet(np.full(4, 3), 6) * random.uniform(0.5, 1, (6, 1))
        rows = np.vstack([np.kron(np.eye(6), np.ones(4)), np.kron(weights, np.eye(4))])
        bounds = [(0, high) for high in upper.dat.data_ro.ravel()]
        outcomes.append(linprog(np.zeros(24), A_eq=rows, b_eq=rows @ given.ravel(), bounds=bounds).success)
        if outcomes[-1]:
            limiter.apply(u)
            assert np.all((u.dat.data_ro >= 0) & (u.dat.data_ro <= upper.dat.data_ro))
            assert np.allclose(rows @ (u.dat.data_ro - given).ravel(), 0, atol=1e-13)
        else:
            with pytest.raises(ValueError, match="cannot hold the mass of species"):
                limiter.apply(u)
            assert np.array_equal(u.dat.data_ro, given)
    assert 20 < sum(outcomes) < 130


@pytest.mark.parallel([1, 3])
def test_conditions_hold_and_bad_input_is_named():
    W = VectorFunctionSpace(crooked_mesh(2, 10), "CG", 1, dim=3)
    u, bc = ringing_fractions(W), DirichletBC(W.sub(1), 0, 3)
    before = Function(u)
    BoundsLimiter(W, lower={0: 0, 1: None, 2: None}, keep_sum=True, bcs=bc).apply(u)
    assert assemble((u[1] - before[1]) ** 2 * ds(3)) == 0 < assemble((u[0] - before[0]) ** 2 * ds(3))
    u.assign(before)
    for space, options, message in [
        (W, {"upper": 0.3}, "cannot keep a sum .* near the point"),
        (W, {"weight": (1, 2, 3)}, "needs one weight"),
        (W.sub(0), {}, "needs several species"),
    ]:
        with pytest.raises(ValueError, match=f"^keep_sum {message}"):
            BoundsLimiter(space, **options, keep_sum=True).apply(u)
    assert np.array_equal(u.dat.data_ro, before.dat.data_ro)
