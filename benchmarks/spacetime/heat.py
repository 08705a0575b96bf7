"""The heat equation with u = exp(−t) sin πx sin πy: space-time with multigrid, beside implicit Euler.

Times are CPU seconds without compilation. Errors are in L2 at t = 1/2. Give sizes on the command line.
"""

import sys
import time

from firedrake import *

from firedrake_safe import EAFE_PARAMETERS, dx_lumped, spacetime_form, time_slabs, time_slice


def exact(x, y, t):
    return exp(-t) * sin(pi * x) * sin(pi * y)


def error_at_half_time(u):
    return (
        assemble((u - exact(*SpatialCoordinate(u.function_space().mesh()), 0.5)) ** 2 * dx(degree=4)) ** 0.5
    )


def spacetime(n, scheme):
    slabs, overlap = (8, 2 * (scheme == "eafe")) if n > 64 else (1, 0)
    started = time.process_time()
    layers = n // slabs + overlap
    mesh = BoxMesh(n, n, layers, 1, 1, layers / n)
    V, solution = FunctionSpace(mesh, "CG", 1), exact(*SpatialCoordinate(mesh))
    u, initial = Function(V), Function(V).interpolate(solution)
    source = Function(V)
    F = spacetime_form(TrialFunction(V), TestFunction(V), diffusion=1, source=source, scheme=scheme)
    bcs = [DirichletBC(V, 0, (1, 2, 3, 4)), DirichletBC(V, initial, 5)]
    problem = LinearVariationalProblem(lhs(F), rhs(F), u, bcs=bcs, constant_jacobian=True)
    solver = LinearVariationalSolver(problem, solver_parameters=EAFE_PARAMETERS)

    def solve_slab():
        source.interpolate((2 * pi**2 - 1) * solution)
        solver.solve()

    iterations = 0
    for start, end in time_slabs(solve_slab, u, initial, slabs, overlap=overlap / n, progress=False):
        iterations = max(iterations, solver.snes.ksp.getIterationNumber())
        if start <= 0.5 < end - overlap / n:
            paused = time.process_time()
            error = error_at_half_time(time_slice(u, 0.5, FunctionSpace(UnitSquareMesh(n, n), "CG", 1)))
            started += time.process_time() - paused
    return error, time.process_time() - started, iterations


def implicit_euler(n, steps):
    started = time.process_time()
    V, t, step = FunctionSpace(UnitSquareMesh(n, n), "CG", 1), Constant(0), Constant(1 / steps)
    solution = exact(*SpatialCoordinate(V.mesh()), t)
    u, v, old, new = TrialFunction(V), TestFunction(V), Function(V).interpolate(solution), Function(V)
    a = u * v * dx_lumped(V) + step * inner(grad(u), grad(v)) * dx
    L = (old + step * (2 * pi**2 - 1) * solution) * v * dx_lumped(V)
    problem = LinearVariationalProblem(
        a, L, new, bcs=DirichletBC(V, 0, "on_boundary"), constant_jacobian=True
    )
    solver = LinearVariationalSolver(problem)
    for count in range(1, steps + 1):
        t.assign(count / steps)
        solver.solve()
        old.assign(new)
        if 2 * count == steps:
            halfway = new.copy(deepcopy=True)
    seconds = time.process_time() - started
    return error_at_half_time(halfway), seconds


if __name__ == "__main__":
    print("scheme      vertices  iterations     error  seconds | Euler: steps     error  seconds")
    implicit_euler(4, 2)
    for scheme in "eafe", "streamline":
        spacetime(4, scheme)
        for n in [int(word) for word in sys.argv[1:]] or (16, 32, 64, 128):
            error, seconds, iterations = spacetime(n, scheme)
            for steps in (2**power for power in range(1, 12)):
                euler_error, euler_seconds = implicit_euler(n, steps)
                if euler_error <= error:
                    break
            print(
                f"{scheme:10} {n + 1:8}³ {iterations:11} {error:9.2e} {seconds:8.2f} |"
                f"{steps:13} {euler_error:9.2e} {euler_seconds:8.2f}",
                flush=True,
            )
