"""The time to a given error away from the layers, and the overshoot, at diffusion 1e-6.

The flow is (1, 0.6) on the unit square. Upstream, the solution is a wave between 0 and 1, which also gives
the inflow values; it drops to zero in layers at the outflow. The error is the L2 norm where x, y < 3/4.
The overshoot is the furthest that the solution leaves [0, 1] on 64² squares, with the inflow value 1 and
no source: on regular triangles, on moved ones, and on those but more than four cells from the outflow.
The moved triangles, on which the errors are taken too, have their vertices shifted at random by up to a
fifth of their spacing. Each method gets the fastest of its solvers.
"""

import numpy as np
import ufl
from firedrake import *
from measuring import figure
from methods import SOLVERS, Problem, fitted, supg, timed, timed_fipy, upwind_dg

DIFFUSION, VELOCITY = 1e-6, (1, 0.6)
TARGETS = (1e-2, 1e-4, 1e-6)
CELLS = {0: 512, 1: 512, 2: 256, 3: 128, 4: 96}
STYLES = {
    "fitted": ("safe_form", "-oC0"),
    "supg": ("SUPG", "--sC1"),
    "upwind_dg": ("upwind DG", ":^C2"),
    "DG0": ("upwind DG0", ":vC4"),
    "FiPy": ("FiPy", "-.xC3"),
}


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
    """Return it everywhere, and more than four of the 64 cells from the outflow."""
    distance = 1 - max_value(*SpatialCoordinate(mesh))
    problem = Problem(
        Constant(DIFFUSION), Constant(VELOCITY), Constant(0), conditional(distance > 1e-9, 1, 0)
    )
    _, u = timed(method, mesh, degree, problem, SOLVERS["MUMPS"])
    samples = FunctionSpace(mesh, "DG", 2 * degree, variant="equispaced")
    values, distances = (Function(samples).interpolate(field).dat.data_ro for field in (u, distance))
    return beyond_bounds(values), beyond_bounds(values[distances > 4 / 64])


def solve_by_fipy(cells, source, inflow):
    def boundary(x, y):
        return inflow(x, y) * (np.maximum(x, y) < 1 - 1e-9)

    data = cells, DIFFUSION, lambda x, _: np.outer(VELOCITY, np.ones_like(x)), source, boundary
    return min((timed_fipy(*data, "ILU") for _ in range(2)), key=lambda result: result[0])


def measure_fipy(cells):
    """Its error is taken at the centres of the cells, which flatters it."""
    seconds, centres, u = solve_by_fipy(cells, source, wave)
    return seconds, np.linalg.norm((u - wave(*centres))[centres.max(axis=0) < 0.75]) / cells


def report(axes, name, degree, rows, excesses):
    seconds, errors = np.array(rows).T
    times = np.exp(np.interp(-np.log(TARGETS), -np.log(errors), np.log(seconds), right=np.nan))
    columns = "".join(f"{time:9.2f}" for time in times) + "".join(f"{e:9.3f}" for e in excesses)
    print(f"{name:10}{degree:6}{columns}{errors[-1]:13.1e}{seconds[-1]:9.2f}", flush=True)
    label, style = STYLES["DG0" if (name, degree) == ("upwind_dg", 0) else name]
    axes.loglog(seconds, errors, style, label=label)


if __name__ == "__main__":
    sizes = (16, 32, 64, 96, 128, 256, 512)
    meshes, regular = {cells: shaken_square(cells) for cells in sizes}, UnitSquareMesh(64, 64)
    print(f"{'':16}{'seconds to the error':^27}{'overshoot':^27}")
    targets = "".join(f"{target:9.0e}" for target in TARGETS)
    print(f"method    degree{targets}  regular    moved upstream  least error  seconds")
    with figure("accuracy", 4, (12, 3.6), sharex=True, sharey=True) as panels:
        for degree, axes in enumerate(panels, 1):
            cases = [(method, degree) for method in (fitted, supg, upwind_dg)]
            for method, order in cases + [(upwind_dg, 0)] * (degree == 1):
                solvers = list(SOLVERS)
                rows = [measure(method, order, meshes[n], solvers) for n in sizes if n <= CELLS[order]]
                excesses = overshoot(method, order, regular)[0], *overshoot(method, order, meshes[64])
                report(axes, method.__name__, order, rows, excesses)
            if degree == 1:
                excess = beyond_bounds(solve_by_fipy(64, lambda x, _: 0 * x, lambda *_: 1)[2])
                report(axes, "FiPy", 0, [measure_fipy(cells) for cells in sizes], (excess, np.nan, np.nan))
            axes.set(title=f"degree {degree}", xlabel="seconds")
        panels[0].legend()
        panels[0].set_ylabel("error away from the layers")
