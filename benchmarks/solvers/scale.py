"""Time and memory per unknown, the speed-up on 2 ranks, and the iterations on up to 8.

The problems are a vortex at diffusion 1e-6 with EAFE_PARAMETERS, and Darcy flow with a full tensor with
LumpedSchurPC, both at degree 1, in two dimensions and to 1e-8. Times are wall-clock seconds from the mesh
to the solution, with the kernels compiled. Memory is the growth of the peak, summed over the ranks.

    python -m benchmarks.solvers.scale                          the tables
    mpiexec -n 4 python -m benchmarks.solvers.scale darcy 1e6   one run

One run prints the seconds, the iterations, the MB with the mesh, and the MB of the mesh.
"""

import subprocess
import sys
import time

from benchmarks.measuring import figure, peak_megabytes

PROBLEMS, SIZES, RANKS = ("vortex", "darcy"), (1e5, 1e6, 1e7), (1, 2, 4, 8)


def run(problem, unknowns):
    # A process that has started MPI cannot call mpiexec, so only the runs import Firedrake.
    import firedrake as fd
    from mpi4py import MPI

    from firedrake_safe import EAFE_PARAMETERS, LUMPED_SCHUR_PARAMETERS, dx_lumped, safe_form

    def vortex(mesh):
        V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        a = safe_form(u, v, diffusion=1e-6, velocity=(0.5 - y, x - 0.5))
        return a, v * fd.dx, fd.DirichletBC(V, 0, "on_boundary"), EAFE_PARAMETERS | {"ksp_max_it": 25}

    def darcy(mesh):
        S = fd.FunctionSpace(mesh, "QtildeF", 1)
        W = S * fd.FunctionSpace(mesh, "DQ", 0)
        (sigma, u), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
        a = fd.inner(fd.Constant([[2, 1], [1, 3]]) * sigma, tau) * dx_lumped(S)
        a += (fd.div(sigma) * v - u * fd.div(tau)) * fd.dx(degree=1)
        return a, v * fd.dx, [], LUMPED_SCHUR_PARAMETERS | {"lumped_ksp_rtol": 1e-8}

    def solve(cells):
        mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=problem == "darcy")
        after_mesh = peak_megabytes()
        mesh.comm.barrier()
        start = time.perf_counter()
        a, load, bcs, parameters = {"vortex": vortex, "darcy": darcy}[problem](mesh)
        system = fd.LinearVariationalProblem(a, load, fd.Function(a.arguments()[0].function_space()), bcs)
        solver = fd.LinearVariationalSolver(system, solver_parameters=parameters)
        solver.snes.ksp.setConvergenceHistory()
        try:
            solver.solve()
        except fd.ConvergenceError:
            history = solver.snes.ksp.getConvergenceHistory()
            print(f"NOT CONVERGED. The residuals: {history / history[0]}", file=sys.stderr)
        seconds = mesh.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        ksp = solver.snes.ksp if problem == "vortex" else solver.snes.ksp.pc.getPythonContext().ksp
        return seconds, ksp.getIterationNumber(), peak_megabytes(), after_mesh

    solve(8)
    before = peak_megabytes()
    # Darcy flow has a pressure and four fluxes for each cell.
    seconds, iterations, *peaks = solve(round((unknowns / (5 if problem == "darcy" else 1)) ** 0.5))
    fd.PETSc.Sys.Print(seconds, iterations, *(MPI.COMM_WORLD.allreduce(peak - before) for peak in peaks))


def launch(problem, unknowns, ranks=1):
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", __spec__.name, problem, str(unknowns)]
    return [float(word) for word in subprocess.check_output(command).split()]


def tables():
    print(f"problem  speed-up on 2 ranks (1e6 unknowns)  iterations on {RANKS} ranks (1e5 unknowns)")
    for problem in PROBLEMS:
        turns = [[launch(problem, 1e6, ranks)[0] for ranks in (1, 2)] for _ in range(2)]
        one, two = map(min, zip(*turns, strict=True))
        print(
            f"{problem:8}{one / two:20.2f}{'':17}{[int(launch(problem, 1e5, n)[1]) for n in RANKS]}",
            flush=True,
        )

    print("problem  unknowns  seconds  iterations  µs/unknown  bytes/unknown  of which the mesh")
    with figure("scale", 2, (8, 3.2)) as (times, memories):
        for problem in PROBLEMS:
            rows = []
            for size in SIZES:
                seconds, iterations, *megabytes = launch(problem, size)
                rows.append([1e6 * seconds / size, *(2**20 * part / size for part in megabytes)])
                columns = "{:12.1f}{:15.0f}{:19.0f}".format(*rows[-1])
                print(f"{problem:8}{size:9.0e}{seconds:9.1f}{iterations:12.0f}{columns}", flush=True)
            for axes, values in zip((times, memories), zip(*rows, strict=True), strict=False):
                axes.semilogx(SIZES, values, "-o", label=problem)
        for axes, label in (times, "µs per unknown"), (memories, "bytes per unknown, with the mesh"):
            axes.set(xlabel="unknowns", ylabel=label, ylim=(0, None))
            axes.legend()


if __name__ == "__main__":
    run(sys.argv[1], float(sys.argv[2])) if sys.argv[1:] else tables()
