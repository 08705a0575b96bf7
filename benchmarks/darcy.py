"""Darcy flow with a full tensor: LumpedSchurPC beside hybridised RTCF and NCF, both to 1e-8.

The times are CPU seconds from the forms to both fields, set-up included, with the kernels compiled: the
best of seven turns, taken alternately. Each method has a process of its own, for its peak memory.

    python darcy.py              the table
    python darcy.py 2 1 256      one row: dimension, degree, cells along a side
"""

import sys
import time

from firedrake import *
from measuring import peak_megabytes, worker

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, dx_lumped
from firedrake_safe._backend.hypre import SYMMETRIC_BOOMERAMG

ROWS = [(2, 1, 256), (2, 2, 128), (2, 3, 96), (3, 1, 32), (3, 2, 16), (3, 3, 10)]
SOLVERS = {
    "lumped": LUMPED_SCHUR_PARAMETERS | {"lumped_ksp_rtol": 1e-8},
    # The peer gets our settings of BoomerAMG, which are faster for it too than PETSc's.
    "hybridised": {
        "mat_type": "matfree",
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": "firedrake.HybridizationPC",
        "hybridization": {"ksp_type": "cg", "ksp_rtol": 1e-8, **SYMMETRIC_BOOMERAMG},
    },
}


def darcy(method, dimension, degree, cells):
    """Return the time, the iterations, the error of the pressure, and the number of unknowns."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh = ExtrudedMesh(mesh, cells) if dimension == 3 else mesh
    x = SpatialCoordinate(mesh)
    exact = sin(pi * x[0]) * sin(pi * x[1]) * (sin(pi * x[2]) if dimension == 3 else 1)
    direction = as_vector([0.8, 0.6, 0.3][:dimension])
    permeability = Identity(dimension) + 3 * outer(direction, direction)
    resistance = Function(TensorFunctionSpace(mesh, "DQ", 0)).interpolate(inv(permeability))
    cell_values = FunctionSpace(mesh, "DQ", degree - 1)
    source = Function(cell_values).interpolate(-div(permeability * grad(exact)))

    start = time.process_time()
    S = FunctionSpace(mesh, "QtildeF" if method == "lumped" else "RTCF" if dimension == 2 else "NCF", degree)
    W = S * cell_values
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    dx_gauss = dx(degree=2 * degree - 1)
    dx_mass = dx_lumped(S) if method == "lumped" else dx(degree=2 * degree)
    a = inner(resistance * sigma, tau) * dx_mass + (div(sigma) * v - u * div(tau)) * dx_gauss
    w = Function(W)
    problem = LinearVariationalProblem(a, source * v * dx_gauss, w)
    solver = LinearVariationalSolver(problem, solver_parameters=SOLVERS[method])
    solver.solve()
    seconds = time.process_time() - start

    context = solver.snes.ksp.pc.getPythonContext()
    iterations = (context.ksp if method == "lumped" else context.trace_ksp).getIterationNumber()
    return seconds, iterations, assemble((w.sub(1) - exact) ** 2 * dx(degree=2 * degree + 2)) ** 0.5, W.dim()


def first_turn(method, dimension, degree, cells):
    """Compile the kernels; then return the iterations, the growth of the peak memory, and the error."""
    darcy(method, dimension, degree, 2)
    before = peak_megabytes()
    _, iterations, error, _ = darcy(method, dimension, degree, cells)
    return iterations, peak_megabytes() - before, error


def row(*case):
    with worker() as ours, worker() as peer:
        pairs = list(zip((ours, peer), SOLVERS, strict=True))
        facts = [process.submit(first_turn, method, *case).result() for process, method in pairs]
        turns = [
            [process.submit(darcy, method, *case).result()[0] for process, method in pairs] for _ in range(7)
        ]
    times = [min(column) for column in zip(*turns, strict=True)]
    columns = ("{:9.2f}{:5}{:8.0f}{:10.1e}".format(t, *f) for t, f in zip(times, facts, strict=True))
    return f"{f'{case[2]}^{case[0]}':11}{case[1]:6}{''.join(columns)}{times[1] / times[0]:10.1f}"


if __name__ == "__main__":
    print(" " * 17 + "lumped".center(32) + "hybridised".center(32))
    print("cells      degree" + "  seconds  its      MB     error" * 2 + "  speed-up")
    for case in [tuple(map(int, sys.argv[1:4]))] if sys.argv[1:] else ROWS:
        print(row(*case), flush=True)
