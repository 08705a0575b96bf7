"""The time to a given error away from the layers, and the overshoot, at diffusion 1e-6.

The flow is (1, 0.6) on the unit square. Upstream, the solution is a wave between 0 and 1, which also gives
the inflow values; it drops to zero in layers at the outflow. The error is the L2 norm where x, y < 3/4.
The overshoot is the furthest that the solution leaves [0, 1], between the nodes too, on 64² squares with the
inflow value 1 and no source. The triangles have their vertices moved at random; FiPy has squares. Each
method gets the fastest of its solvers.
"""

import numpy as np
import ufl
from firedrake import *

from benchmarks.measuring import figure
from benchmarks.transport.methods import *

DIFFUSION, VELOCITY = 1e-6, (1, 0.6)
TARGETS = (1e-2, 1e-4, 1e-6)
CELLS = {1: 384, 2: 192, 3: 128, 4: 64}
STYLES = {
    "streamline": ("streamline", "-oC0"),
    "limited_streamline": ("streamline, limited", "-.C9"),
    "weakly_held": ("fitted", "-dC5"),
    "supg": ("SUPG", "--sC1"),
    "upwind_dg": ("upwind DG", ":^C2"),
    "FiPy": ("FiPy", "-.xC3"),
}


def wave(x, y, functions=np):
    return 0.5 + 0.5 * functions.sin(20 * x) * functions.cos(14 * y)


def source(x, y, functions=np):
    sine, cosine = functions.sin, functions.cos
    slopes = 10 * cosine(20 * x) * cosine(14 * y), -7 * sine(20 * x) * sine(14 * y)
    diffusive = DIFFUSION * (20**2 + 14**2) * (wave(x, y, functions) - 0.5)
    return VELOCITY[0] * slopes[0] + VELOCITY[1] * slopes[1] + diffusive


def measure(method, degree, mesh, solvers):
    """Return the seconds and the error."""
    x, y = SpatialCoordinate(mesh)
    exact = wave(x, y, ufl)
    boundary = conditional(max_value(x, y) < 1 - 1e-9, exact, 0)
    problem = Problem(Constant(DIFFUSION), Constant(VELOCITY), source(x, y, ufl), boundary)
    seconds, u = fastest(method, mesh, degree, problem, solvers)
    squares = conditional(max_value(x, y) < 0.75, (u - exact) ** 2, 0)
    return seconds, assemble(squares * dx(degree=2 * degree + 2)) ** 0.5


def overshoot(method, degree, mesh):
    inlet = conditional(max_value(*SpatialCoordinate(mesh)) < 1 - 1e-9, 1, 0)
    problem = Problem(Constant(DIFFUSION), Constant(VELOCITY), Constant(0), inlet)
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
    columns = "".join(f"{time:9.3f}" for time in times_to(TARGETS, rows))
    print(f"{name:19}{degree:6}{columns}{excess:11.3f}{rows[-1][1]:13.1e}{rows[-1][0]:9.2f}", flush=True)
    label, style = STYLES[name]
    axes.loglog(*np.transpose(rows), style, label=label)


if __name__ == "__main__":
    meshes = {cells: shaken_square(cells) for cells in (16, 32, 64, 128, 192, 384)}
    targets = "".join(f"{target:9.0e}" for target in TARGETS)
    print(
        f"{'':25}{'seconds to the error':^27}\n{'method':19}degree{targets}  overshoot  least error  seconds"
    )
    with figure("accuracy", 4, (12, 3.6), sharex=True, sharey=True) as panels:
        for degree, axes in enumerate(panels, 1):
            sizes = [cells for cells in meshes if cells <= CELLS[degree]]
            for method in streamline, limited_streamline, weakly_held, supg, upwind_dg:
                solvers = list(SOLVERS)
                rows = [measure(method, degree, meshes[cells], solvers) for cells in sizes]
                report(axes, method.__name__, degree, rows, overshoot(method, degree, meshes[64]))
            if degree == 1:
                excess = beyond_bounds(solve_by_fipy(64, lambda x, _: 0 * x, lambda *_: 1)[2])
                report(axes, "FiPy", 0, [measure_fipy(cells) for cells in sizes], excess)
            axes.set(title=f"degree {degree}", xlabel="seconds")
        panels[0].legend()
        panels[0].set_ylabel("error away from the layers")
