"""LeVeque's three rotating bodies: the L1 error after one turn, its time, and the limiter's share of that.

Each method steps as cheaply as it can, with matrices that are assembled once: ours and SUPG by the midpoint
rule and one factorisation, DG1 by the explicit SSPRK3 with a limiter at each stage, and FiPy by its explicit
scheme of van Leer. The explicit steps are about the longest that keep the bounds. Clawpack runs if it is
installed, unsplit and at a Courant number of 0.9.
"""

import time
from importlib.util import find_spec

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


def midpoint(u, flow, steps, scheme="ours", local=False, matrices=True):
    """Return the step, in public calls. It hands the limiter's call to a stopwatch."""
    V, rate = u.function_space(), Constant(steps / (2 * np.pi))
    new, v, old = TrialFunction(V), TestFunction(V), Function(V)
    middle, change = (new + old) / 2, rate * (new - old)
    if scheme == "ours":
        data = {"diffusion": 0, "velocity": flow, "inflow": {"on_boundary": 0}, "scheme": "streamline"}
        a, load = system(safe_form(middle, v, **data, time_derivative=change, stabilisation=0.25))
    else:
        test = v + streamline_test(v, flow) / 4
        entering = max_value(-dot(flow, FacetNormal(V.mesh())), 0)
        a, load = system((change + dot(flow, grad(middle))) * test * dx + entering * middle * v * ds)
    if matrices:
        a, load = assemble(a), action(assemble(derivative(load, old)), old)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    problem = LinearVariationalProblem(a, load, u, constant_jacobian=True)
    solver, limiter = (
        LinearVariationalSolver(problem, solver_parameters=options),
        BoundsLimiter(V, lower=0, upper=1),
    )

    def step(limit):
        old.assign(u)
        solver.solve()
        if scheme == "ours":
            limit(lambda: limiter.apply(u, around=old if local else None))

    return step


def limited_dg(u, flow, steps):
    V, n = u.function_space(), FacetNormal(u.function_space().mesh())
    w, v, leaving = TrialFunction(V), TestFunction(V), max_value(dot(flow, n), 0)
    a = jump(leaving * w) * jump(v) * dS + leaving * w * v * ds - w * dot(flow, grad(v)) * dx
    slope = assemble(Tensor(w * v * dx).inv).petscmat.matMult(assemble(a).petscmat)
    limiter, (old, change) = VertexBasedLimiter(V), slope.createVecs()

    def step(limit):
        with u.dat.vec_ro as values:
            values.copy(old)
        for share in 1, 1 / 4, 2 / 3:
            with u.dat.vec as values:
                slope.mult(values, change)
                values.axpy(-2 * np.pi / steps, change)
                values.axpby(1 - share, share, old)
            limit(lambda: limiter.apply(u))

    return step


def run(stepper, family, degree, cells, steps, **options):
    """Return the seconds, the error, the overshoot, and the limiter's part of the seconds."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=family == "DQ")
    x, y = SpatialCoordinate(mesh)
    exact = bodies(x, y, conditional, ufl)
    u = Function(FunctionSpace(mesh, family, degree, variant="equispaced")).interpolate(exact)
    start, limiting = time.process_time(), 0

    def limit(call):
        nonlocal limiting
        limiting -= time.process_time()
        call()
        limiting += time.process_time()

    step = stepper(u, as_vector([0.5 - y, x - 0.5]), steps, **options)
    for _ in range(steps):
        step(limit)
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
    return time.process_time() - start, abs(u.value - exact).mean(), beyond_bounds(u.value), np.nan


def run_clawpack(cells):
    """The limiter's share is what a run without it saves."""
    from clawpack import pyclaw, riemann

    def turn(limiter):
        start, solver = time.process_time(), pyclaw.ClawSolver2D(riemann.vc_advection_2D)
        solver.limiters, solver.dimensional_split, solver.transverse_waves = limiter, False, 2
        solver.all_bcs, solver.aux_bc_lower, solver.aux_bc_upper = (
            pyclaw.BC.extrap,
            *[[pyclaw.BC.extrap] * 2] * 2,
        )
        solver.num_eqn = solver.num_waves = 1
        solver.dt_initial, solver.max_steps = 1.8 / cells, 10**6
        domain = pyclaw.Domain((0, 0), (1, 1), (cells, cells))
        state = pyclaw.State(domain, 1, 2)
        x, y = state.grid.p_centers
        state.q[0], state.aux[0], state.aux[1] = bodies(x, y), 0.5 - y, x - 0.5
        solution = pyclaw.Solution(state, domain)
        solver.setup(solution)
        solver.dt = solver.dt_initial
        solver.evolve_to_time(solution, 2 * np.pi)
        return time.process_time() - start, solution.q[0]

    (seconds, u), (unlimited, _) = turn(pyclaw.limiters.tvd.MC), turn(0)
    # Like the others, as a function: the averages with their central slopes.
    points, slopes, errors = (np.arange(cells) + 0.5) / cells, np.gradient(u), []
    for i, j in np.ndindex(4, 4):
        dx, dy = (i - 1.5) / 4, (j - 1.5) / 4
        exact = bodies(points[:, None] + dx / cells, points + dy / cells)
        errors.append(abs(u + dx * slopes[0] + dy * slopes[1] - exact).mean())
    return seconds, np.mean(errors), beyond_bounds(u), 1 - unlimited / seconds


METHODS = {
    "limited, degree 1": lambda n: run(midpoint, "CG", 1, n, 6 * n),
    "degree 1, with local bounds": lambda n: run(midpoint, "CG", 1, n, 6 * n, local=True),
    "limited, degree 2": lambda n: run(midpoint, "CG", 2, n // 2, 6 * n),
    "degree 2, with local bounds": lambda n: run(midpoint, "CG", 2, n // 2, 6 * n, local=True),
    "degree 2, without matrices": lambda n: run(midpoint, "CG", 2, n // 2, 6 * n, matrices=False),
    "SUPG, degree 1": lambda n: run(midpoint, "CG", 1, n, 6 * n, scheme="SUPG"),
    "DQ1, VertexBasedLimiter": lambda n: run(limited_dg, "DQ", 1, n, 12 * n),
    "FiPy, van Leer": run_fipy,
}
if find_spec("clawpack"):
    METHODS["Clawpack, MC limiter"] = run_clawpack

if __name__ == "__main__":
    print(f"{'On 128² squares':30} L1 error  overshoot  seconds  limiter  seconds to the errors {TARGETS}")
    for name, method in METHODS.items():
        method(4)
        rows = [method(cells) for cells in (32, 64, 96, 128)]
        (seconds, error, excess, share), times = rows[-1], times_to(TARGETS, [row[:2] for row in rows])
        print(f"{name:30}{error:9.4f}{excess:11.1e}{seconds:9.2f}{share:9.2f} ", times.round(2), flush=True)
