import numpy as np
import pytest
from firedrake import *

from firedrake_safe import BoundsLimiter, safe_form
from helpers import rates


def waterflood(cells, scheme):
    """Return the L1 error in Buckley and Leverett's front at t = 0.4, in a core that starts dry."""
    V, steps = FunctionSpace(UnitIntervalMesh(cells), "CG", 1), 2 * cells
    sharp, low, old, dt = Function(V), Function(V), Function(V), Constant(0.4 / steps)

    def solver(new, carried, **options):
        fraction = carried**2 / (carried**2 + (1 - carried) ** 2 / 4)
        data = {"diffusion": 0, "velocity": 1, "inflow": {(1, 2): 1}, "time_derivative": (new - old) / dt}
        problem = NonlinearVariationalProblem(safe_form(fraction, TestFunction(V), **data, **options), new)
        return NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-11})

    monotone, accurate = (
        solver(low, low),
        solver(sharp, (sharp + old) / 2, scheme="streamline", stabilisation=0.25),
    )
    limiter = BoundsLimiter(V, lower=0, upper=1)
    for _ in range(steps):
        monotone.solve()
        if scheme == "streamline":
            accurate.solve()
            limiter.apply(sharp, around=(old, low))
        old.assign(sharp if scheme == "streamline" else low)
    # Behind the shock, where Welge's tangent touches at 1/√5, each saturation travels at the speed f′.
    fan, x = np.linspace(1, 5**-0.5, 2000), np.linspace(0, 1, 20001)
    places = 0.4 * 8 * fan * (1 - fan) / (4 * fan**2 + (1 - fan) ** 2) ** 2
    order = np.argsort(nodes := V.mesh().coordinates.dat.data_ro)
    return abs(np.interp(x, nodes[order], old.dat.data_ro[order]) - np.interp(x, places, fan, right=0)).mean()


@pytest.mark.parametrize("scheme, bound", [("eafe", 0.016), ("streamline", 0.0065)])
def test_buckley_and_leverett(scheme, bound):
    errors = [waterflood(cells, scheme) for cells in (100, 200, 400)]
    assert errors[1] < bound and rates(errors).min() > 0.65


def test_burgers_fan_opens_through_zero_and_its_shock_moves_at_the_mean_speed():
    errors = []
    for cells in 50, 100, 200, 400:
        V = FunctionSpace(IntervalMesh(cells, -1, 2), "CG", 1)
        (x,), u, v, dt = SpatialCoordinate(V.mesh()), Function(V), TestFunction(V), Constant(2.5 / cells)
        old = Function(V).interpolate(conditional(And(x > 0, x < 1), 1, -0.5))
        F = safe_form(max_value(u, 0) ** 2 / 2, v, diffusion=0, velocity=1, time_derivative=(u - old) / dt)
        F += safe_form(-(min_value(u, 0) ** 2) / 2, v, diffusion=0, velocity=-1, inflow={(1, 2): -0.125})
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u.assign(old)))
        for _ in range(cells // 5):
            solver.solve()
            old.assign(u)
        exact = conditional(x < 1.125, min_value(max_value(2 * x, -0.5), 1), -0.5)
        errors.append(assemble(abs(u - exact) * dx(degree=6)))
    assert errors[-1] < 0.04 and rates(errors).mean() > 0.65
