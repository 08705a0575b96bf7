"""The time to a given error away from the layers, and the overshoot, at diffusion 1e-6.

The flow is (1, 0.6) on the unit square. Upstream, the solution is a wave between 0 and 1, which also gives
the inflow values; it drops to zero in layers at the outflow. The error is the L2 norm where x, y < 3/4.
The overshoot is the furthest that the solution leaves [0, 1] on 64² squares, with the inflow value 1 and
no source. The triangles' vertices are moved at random by up to a fifth of their spacing. Each method gets
the fastest of its solvers.
"""

import numpy as np
import ufl
from firedrake import *
from measuring import figure
from methods import SOLVERS, Problem, fitted, supg, timed, timed_fipy, upwind_dg

DIFFUSION, VELOCITY = 1e-6, (1, 0.6)
TARGETS = (1e-2, 1e-4, 1e-6)
CELLS = {0: 512, 1: 512, 2: 256, 3: 128, 4: 96}
STYLES = {"fitted": "-o", "supg": "--s", "upwind_dg": ":^", "FiPy": "-.x"}


def wave(x, y, functions=np):
    return 0.5 + 0.5 * functions.sin(20 * x) * functions.cos(14 * y)


def source(x, y, functions=np):
    sine, cosine = functions.sin, functions.cos
    slopes = 10 * cosine(20 * x) * cosine(14 * y), -7 * sine(20 * x) * sine(14 * y)
    diffusive = DIFFUSION * (20**2 + 14**2) * (wave(x, y, functions) - 0.5)
    return VELOCITY[0] * slopes[0] + VELOCITY[1] * slopes[1] + diffusive


def shaken_square(cells):
    mesh = UnitSquareMesh(cells, cells)
    points = mesh.coordinates.dat.data
    points += (
        (np.abs(points - 0.5) < 0.5 - 1e-9)
        * np.random.default_rng(0).uniform(-0.2, 0.2, points.shape)
        / cells
    )
    return mesh


def beyond_bounds(values):
    return max(0, -values.min(), values.max() - 1)


def measure(method, degree, mesh, solvers):
    """Return the seconds and the error. Solvers that are far behind are struck off the list."""
    x, y = SpatialCoordinate(mesh)
    exact = wave(x, y, ufl)
    boundary = conditional(max_value(x, y) < 1 - 1e-9, exact, 0)
    problem = Problem(Constant(DIFFUSION), Constant(VELOCITY), source(x, y, ufl), boundary)
    options = {name: SOLVERS[name] | {"ksp_rtol": 1e-9} for name in solvers}
    results = {name: timed(method, mesh, degree, problem, options[name]) for name in solvers * 2}
    seconds, u = min(results.values(), key=lambda result: result[0])
    solvers[:] = [name for name in solvers if results[name][0] < 1.5 * seconds + 0.05]
    squares = conditional(max_value(x, y) < 0.75, (u - exact) ** 2, 0)
    return seconds, assemble(squares * dx(degree=2 * degree + 2)) ** 0.5


def overshoot(method, degree, mesh):
    step = conditional(max_value(*SpatialCoordinate(mesh)) < 1 - 1e-9, 1, 0)
    problem = Problem(Constant(DIFFUSION), Constant(VELOCITY), Constant(0), step)
    _, u = timed(method, mesh, degree, problem, SOLVERS["MUMPS"])
    samples = Function(FunctionSpace(mesh, "DG", 2 * degree, variant="equispaced")).interpolate(u)
    return beyond_bounds(samples.dat.data_ro)


def solve_by_fipy(cells, source, inflow):
    def boundary(x, y):
        return inflow(x, y) * (np.maximum(x, y) < 1 - 1e-9)

    data = cells, DIFFUSION, lambda x, _: np.outer(VELOCITY, np.ones_like(x)), source, boundary
    return min((timed_fipy(*data, "ILU") for _ in range(2)), key=lambda result: result[0])


def measure_fipy(cells):
    """Its error is taken at the centres of the cells, which flatters it."""
    seconds, centres, u = solve_by_fipy(cells, source, wave)
    return seconds, np.linalg.norm((u - wave(*centres))[centres.max(axis=0) < 0.75]) / cells


def report(axes, name, degree, rows, excess):
    seconds, errors = np.array(rows).T
    times = np.exp(np.interp(-np.log(TARGETS), -np.log(errors), np.log(seconds), right=np.nan))
    columns = "".join(f"{time:9.2f}" for time in times)
    print(f"{name:10}{degree:6}{columns}{excess:11.2f}{errors[-1]:13.1e}{seconds[-1]:8.2f}", flush=True)
    axes.loglog(seconds, errors, STYLES[name], color=f"C{list(STYLES).index(name)}", label=f"{name} {degree}")


if __name__ == "__main__":
    sizes = (16, 32, 64, 96, 128, 256, 512)
    meshes = {cells: shaken_square(cells) for cells in sizes}
    print(
        "method    degree"
        + "".join(f"{target:9.0e}" for target in TARGETS)
        + "  overshoot  least error  seconds"
    )
    with figure("accuracy", 4, (12, 3.6), sharex=True, sharey=True) as panels:
        for degree, axes in enumerate(panels, 1):
            for method, order in [(fitted, degree), (supg, degree), (upwind_dg, degree)] + [
                (upwind_dg, 0)
            ] * (degree == 1):
                solvers = list(SOLVERS)
                rows = [
                    measure(method, order, meshes[cells], solvers) for cells in sizes if cells <= CELLS[order]
                ]
                report(axes, method.__name__, order, rows, overshoot(method, order, meshes[64]))
            if degree == 1:
                excess = beyond_bounds(solve_by_fipy(64, lambda x, _: 0 * x, lambda *_: 1)[2])
                report(axes, "FiPy", 0, [measure_fipy(cells) for cells in sizes], excess)
            axes.set(title=f"degree {degree}", xlabel="seconds")
            axes.legend()
        panels[0].set_ylabel("error away from the layers")
