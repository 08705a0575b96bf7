"""The time to a given L1 error for a steady front, among the methods that keep bounds.

A stripe enters the unit square, turns through a quarter of a circle, and leaves; the diffusion is 1e-10.
Each method gets the fastest of its solvers. The monotone ones get regular meshes, which they need, and the
others moved triangles.
"""

import numpy as np
from firedrake import *

from benchmarks.transport.methods import *

TARGETS, DIFFUSION = (4e-2, 2e-2, 1e-2, 5e-3), 1e-10
CASES = [
    (limited_streamline, 1, 256, shaken_square),
    (limited_streamline, 2, 128, shaken_square),
    (limited_dg, 1, 256, shaken_square),
    (upwind_dg, 0, 512, lambda cells: UnitSquareMesh(cells, cells)),
    (fitted, 1, 512, lambda cells: UnitSquareMesh(cells, cells)),
]


def measure(method, degree, mesh, solvers):
    """Return the seconds, the error, and how far the solution leaves [0, 1]."""
    x, y = SpatialCoordinate(mesh)
    exact = conditional(abs(sqrt(x**2 + y**2) - 0.5) < 0.2, 1, 0)
    problem = Problem(Constant(DIFFUSION), as_vector([-y, x]), Constant(0), exact, (2, 3), (1, 4))
    seconds, u = fastest(method, mesh, degree, problem, solvers)
    return seconds, assemble(abs(u - exact) * dx(degree=6)), beyond_bounds(u.dat.data_ro)


def measure_fipy(cells):
    def stripe(x, y):
        return 1.0 * (abs(np.hypot(x, y) - 0.5) < 0.2)

    data = cells, DIFFUSION, lambda x, y: (-y, x), lambda x, _: 0 * x, stripe
    runs = [timed_fipy(*data, solver) for solver in ("ILU", "BoomerAMG", "SuperLU")]
    seconds, centres, u = min(runs, key=lambda run: run[0])
    return seconds, abs(u - stripe(*centres)).mean(), beyond_bounds(u)


def report(name, degree, rows):
    seconds, errors, excesses = np.transpose(rows)
    columns = "".join(f"{time:9.3f}" for time in times_to(TARGETS, list(zip(seconds, errors, strict=True))))
    print(
        f"{name:19}{degree:6}{columns}{excesses.max():11.1e}{errors[-1]:13.1e}{seconds[-1]:9.2f}", flush=True
    )


if __name__ == "__main__":
    sizes, targets = (8, 16, 32, 64, 128, 256, 512), "".join(f"{target:9.0e}" for target in TARGETS)
    print(
        f"{'':25}{'seconds to the error':^36}\n{'method':19}degree{targets}  overshoot  least error  seconds"
    )
    for method, degree, finest, make in CASES:
        solvers = list(SOLVERS)
        report(
            method.__name__, degree, [measure(method, degree, make(n), solvers) for n in sizes if n <= finest]
        )
    report("FiPy", 0, [measure_fipy(cells) for cells in sizes])
