"""Darcy flow with a full tensor: LumpedSchurPC beside hybridised RTCF and NCF, both to 1e-8.

The times are CPU seconds from the forms to both fields, set-up included, with the kernels compiled:
the best of three. Each method runs in a process of its own, so that its peak memory can be read.

    python darcy.py              the table
    python darcy.py 2 1 256      one row: dimension, degree, cells along a side
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

ROWS = [(2, 1, 256), (2, 2, 128), (2, 3, 96), (3, 1, 32), (3, 2, 16), (3, 3, 10)]
MATRIX_FREE = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python"}
LUMPED = MATRIX_FREE | {"pc_python_type": "firedrake_safe.LumpedSchurPC", "lumped_ksp_rtol": 1e-8}


def measure(method, dimension, degree, cells):
    """Return the time, the iterations, the peak memory in MB over that of the imports, and the error."""
    import firedrake as fd

    from firedrake_safe import dx_lumped
    from firedrake_safe.lumping.multigrid import BOOMERAMG

    # The peer gets our settings of BoomerAMG, which are faster for it too than PETSc's.
    trace_solver = {"ksp_type": "cg", "ksp_rtol": 1e-8, **BOOMERAMG}
    hybridised = MATRIX_FREE | {"pc_python_type": "firedrake.HybridizationPC", "hybridization": trace_solver}

    def run(cells):
        mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
        mesh = fd.ExtrudedMesh(mesh, cells) if dimension == 3 else mesh
        x = fd.SpatialCoordinate(mesh)
        exact = fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]) * (fd.sin(fd.pi * x[2]) if dimension == 3 else 1)
        direction = fd.as_vector([0.8, 0.6, 0.3][:dimension])
        permeability = fd.Identity(dimension) + 3 * fd.outer(direction, direction)
        resistance = fd.Function(fd.TensorFunctionSpace(mesh, "DQ", 0)).interpolate(fd.inv(permeability))
        cell_values = fd.FunctionSpace(mesh, "DQ", degree - 1)
        source = fd.Function(cell_values).interpolate(-fd.div(permeability * fd.grad(exact)))

        start = time.process_time()
        family = "QtildeF" if method == "lumped" else "RTCF" if dimension == 2 else "NCF"
        S = fd.FunctionSpace(mesh, family, degree)
        W = S * cell_values
        (sigma, u), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
        dx = fd.dx(degree=2 * degree - 1)
        dx_mass = dx_lumped(S) if method == "lumped" else fd.dx(degree=2 * degree)
        a = fd.inner(resistance * sigma, tau) * dx_mass + (fd.div(sigma) * v - u * fd.div(tau)) * dx
        w = fd.Function(W)
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(a, source * v * dx, w),
            solver_parameters=LUMPED if method == "lumped" else hybridised,
        )
        solver.solve()
        seconds = time.process_time() - start

        context = solver.snes.ksp.pc.getPythonContext()
        iterations = (context.ksp if method == "lumped" else context.trace_ksp).getIterationNumber()
        return seconds, iterations, fd.assemble((w.sub(1) - exact) ** 2 * fd.dx(degree=2 * degree + 2)) ** 0.5

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    run(2)
    before = peak()
    seconds, iterations, error = run(cells)
    memory = peak() - before
    return min(seconds, run(cells)[0], run(cells)[0]), iterations, memory, error


if __name__ == "__main__":
    print(" " * 17 + "lumped".center(32) + "hybridised".center(32))
    print("cells      degree" + "  seconds  its      MB     error" * 2 + "  speed-up")
    for dimension, degree, cells in [tuple(map(int, sys.argv[1:4]))] if sys.argv[1:] else ROWS:
        results = []
        for method in ("lumped", "hybridised"):
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                results.append(process.submit(measure, method, dimension, degree, cells).result())
        columns = "".join("{:9.2f}{:5}{:8.0f}{:10.1e}".format(*result) for result in results)
        print(
            f"{f'{cells}^{dimension}':11}{degree:6}{columns}{results[1][0] / results[0][0]:10.1f}", flush=True
        )
