"""Assemble and solve −div(α grad u − b u) = 1, α = 1e-6, with zero boundary values and 1e6 unknowns.

Each method gets the fastest of its solvers, to a relative residual of 1e-8. Times are CPU seconds, without
the mesh and without compilation. The first solve on a mesh also numbers the unknowns and finds the pattern
of the matrix, which later solves reuse. For the constant flow, the exact solution stays below 1.
"""

import sys

from firedrake import *

from benchmarks.transport.methods import SOLVERS, Problem, fitted, supg, timed, timed_fipy, upwind_dg

DIFFUSION = 1e-6
FLOWS = {"constant": lambda x, y: (1 + 0 * x, 0.6 + 0 * y), "vortex": lambda x, y: (0.5 - y, x - 0.5)}


def problem(mesh, flow):
    velocity = Constant((1, 0.6)) if flow == "constant" else as_vector(FLOWS[flow](*SpatialCoordinate(mesh)))
    return Problem(Constant(DIFFUSION), velocity, Constant(1), Constant(0))


def show(name, flow, results, first=None):
    """Print the fastest of the results, which map solvers to seconds and largest values."""
    best = min(results, key=results.get)
    seconds, largest = results[best]
    times = ", ".join(f"{solver} {result[0]:.2f}" for solver, result in results.items())
    print(f"{name:10} {flow:9} {first or seconds:6.2f} {seconds:6.2f} {largest:10.4g}   {times}", flush=True)


def run(method, degree, cells):
    def turn(mesh, flow, solver):
        seconds, u = timed(method, mesh, degree, problem(mesh, flow), SOLVERS[solver])
        return seconds, u.dat.data_ro.max()

    for flow in FLOWS:
        turn(UnitSquareMesh(2, 2), flow, "ILU")
    mesh = UnitSquareMesh(cells, cells)
    turn(mesh, "constant", "ILU(2)")
    for flow in FLOWS:
        results = {
            solver: turn(mesh, flow, solver) for solver in SOLVERS if (flow, solver) != ("constant", "MUMPS")
        }
        best = min(results, key=results.get)
        results[best] = min(results[best], turn(mesh, flow, best), turn(mesh, flow, best))
        first = min(turn(UnitSquareMesh(cells, cells), flow, best)[0] for _ in range(2))
        show(method.__name__, flow, results, first)


if __name__ == "__main__":
    cells = int(sys.argv[1]) if sys.argv[1:] else 1000
    print("method     flow       first  later    largest   later, by solver")
    run(fitted, 1, cells)
    run(supg, 1, cells)
    run(upwind_dg, 0, round(cells / 2**0.5))
    for flow, velocity in FLOWS.items():
        data = cells, DIFFUSION, velocity, lambda x, y: 1 + 0 * x, lambda x, y: 0 * x
        results = {solver: timed_fipy(*data, solver) for solver in ("BoomerAMG", "ILU", "SuperLU")}
        show("FiPy", flow, {solver: (seconds, u.max()) for solver, (seconds, _, u) in results.items()})
