"""LeVeque's three rotating bodies: the L1 error after one turn, its time, and the limiter's share of that.

Each method steps as cheaply as it can, with matrices that are assembled once: ours and SUPG by the midpoint
rule and one factorisation, DG1 by the explicit SSPRK3 with a limiter at each stage, and FiPy by its explicit
scheme of van Leer. The explicit steps are about the longest that keep the bounds.
"""

import time

import numpy as np
import ufl
from firedrake import *

from benchmarks.transport.methods import beyond_bounds, streamline_test, times_to
from firedrake_safe import BoundsLimiter, safe_form

TARGETS = (4e-2, 3e-2, 2e-2)


def bodies(x, y, where=np.where, functions=np):
    def distance(a, b):
        scaled = functions.sqrt((x - a) ** 2 + (y - b) ** 2) / 0.15
        return where(scaled < 1, scaled, 1)

    slot = where(abs(x - 0.5) < 0.025, where(y < 0.85, 1, 0), 0)
    cylinder = where(distance(0.5, 0.75) < 1, 1 - slot, 0)
    return cylinder + 1 - distance(0.5, 0.25) + (1 + functions.cos(np.pi * distance(0.25, 0.5))) / 4


def midpoint(u, flow, steps, limited=True):
    """Return the step, and the limiter that follows it. The unknown is the value at the middle."""
    V, rate = u.function_space(), Constant(steps / np.pi)
    w, v = TrialFunction(V), TestFunction(V)
    if limited:
        data = {"diffusion": 0, "velocity": flow, "inflow": {"on_boundary": 0}, "scheme": "streamline"}
        a, load = system(safe_form(w, v, **data, source=rate * (u - w)))
    else:
        test = v + streamline_test(v, flow) / 4
        entering = max_value(-dot(flow, FacetNormal(V.mesh())), 0)
        a, load = system((rate * (w - u) + dot(flow, grad(w))) * test * dx + entering * w * v * ds)
    mass, factors = assemble(derivative(load, u)).petscmat, PETSc.PC().create()
    factors.setOperators(assemble(a).petscmat)
    factors.setType("lu")
    middle, right = mass.createVecs()

    def step():
        with u.dat.vec as values:
            mass.mult(values, right)
            factors.apply(right, middle)
            values.axpby(2, -1, middle)

    return step, BoundsLimiter(V, lower=0, upper=1) if limited else None


def by_solver(u, flow, steps):
    """The same step as users write it, with a kept solver."""
    V, middle = u.function_space(), Function(u.function_space())
    w, data = TrialFunction(V), {"diffusion": 0, "velocity": flow, "inflow": {"on_boundary": 0}}
    F = safe_form(w, TestFunction(V), **data, source=Constant(steps / np.pi) * (u - w), scheme="streamline")
    problem = LinearVariationalProblem(*system(F), middle, constant_jacobian=True)
    solver = LinearVariationalSolver(problem, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

    def step():
        solver.solve()
        u.assign(2 * middle - u)

    return step, BoundsLimiter(V, lower=0, upper=1)


def limited_dg(u, flow, steps):
    V, n = u.function_space(), FacetNormal(u.function_space().mesh())
    w, v, leaving = TrialFunction(V), TestFunction(V), max_value(dot(flow, n), 0)
    a = jump(leaving * w) * jump(v) * dS + leaving * w * v * ds - w * dot(flow, grad(v)) * dx
    slope = assemble(Tensor(w * v * dx).inv).petscmat.matMult(assemble(a).petscmat)
    limiter, (old, change) = VertexBasedLimiter(V), slope.createVecs()

    def step():
        with u.dat.vec_ro as values:
            values.copy(old)
        for share in 1, 1 / 4, 2 / 3:
            with u.dat.vec as values:
                slope.mult(values, change)
                values.axpy(-2 * np.pi / steps, change)
                values.axpby(1 - share, share, old)
            limiter.apply(u)

    return step, None


def run(stepper, family, degree, cells, steps):
    """Return the seconds, the error, the overshoot, and the limiter's part of the seconds."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=family == "DQ")
    x, y = SpatialCoordinate(mesh)
    exact = bodies(x, y, conditional, ufl)
    u = Function(FunctionSpace(mesh, family, degree, variant="equispaced")).interpolate(exact)
    start, limiting = time.process_time(), 0
    step, limiter = stepper(u, as_vector([0.5 - y, x - 0.5]), steps)
    for _ in range(steps):
        step()
        if limiter:
            limiting -= time.process_time()
            limiter.apply(u)
            limiting += time.process_time()
    seconds = time.process_time() - start
    return seconds, assemble(abs(u - exact) * dx(degree=6)), beyond_bounds(u.dat.data_ro), limiting / seconds


def run_fipy(cells):
    import fipy
    from fipy.solvers.scipy import LinearPCGSolver

    mesh, steps = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells), 8 * cells
    exact, (x, y) = bodies(*mesh.cellCenters.value), mesh.faceCenters.value
    start, u, solver = (
        time.process_time(),
        fipy.CellVariable(mesh=mesh, value=exact.copy()),
        LinearPCGSolver(),
    )
    flow = fipy.FaceVariable(mesh=mesh, rank=1, value=np.array([0.5 - y, x - 0.5]))
    equation = fipy.TransientTerm() + fipy.VanLeerConvectionTerm(flow)
    for _ in range(steps):
        equation.solve(u, dt=2 * np.pi / steps, solver=solver)
    return time.process_time() - start, abs(u.value - exact).mean(), beyond_bounds(u.value), 0


METHODS = {
    "streamline, limited, degree 1": lambda n: run(midpoint, "CG", 1, n, 6 * n),
    "streamline, limited, degree 2": lambda n: run(midpoint, "CG", 2, n // 2, 12 * n),
    "the same, by a solver": lambda n: run(by_solver, "CG", 2, n // 2, 12 * n),
    "SUPG, degree 1": lambda n: run(lambda *given: midpoint(*given, limited=False), "CG", 1, n, 6 * n),
    "DQ1, VertexBasedLimiter": lambda n: run(limited_dg, "DQ", 1, n, 12 * n),
    "FiPy, van Leer": run_fipy,
}

if __name__ == "__main__":
    print(f"{'On 128² squares':30} L1 error  overshoot  seconds  limiter  seconds to the errors {TARGETS}")
    for name, method in METHODS.items():
        method(4)
        rows = [method(cells) for cells in (32, 64, 128)]
        (seconds, error, excess, share), times = rows[-1], times_to(TARGETS, [row[:2] for row in rows])
        print(f"{name:30}{error:9.4f}{excess:11.1e}{seconds:9.2f}{share:9.2f} ", times.round(2), flush=True)
