"""The methods that are compared, for −div(α grad u − b u) = f with div b = 0 and u = g on the boundary.

Each of Firedrake's takes the mesh, the degree and a Problem, and returns both forms and the conditions.
Those in LIMITERS are then brought between 0 and 1.
"""

import time
from typing import NamedTuple

import numpy as np
from firedrake import *

from benchmarks.transport.growth import moved_box
from firedrake_safe import EAFE_PARAMETERS, STREAMLINE_PARAMETERS, BoundsLimiter, safe_form
from firedrake_safe.solvers import BOOMERAMG

GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-8, "ksp_max_it": 60}
SOLVERS = {
    "BoomerAMG": EAFE_PARAMETERS | GMRES,
    "undamped BoomerAMG": BOOMERAMG | GMRES,
    "BoomerAMG with ILU": STREAMLINE_PARAMETERS,
    "ILU": GMRES | {"pc_type": "ilu"},
    "ILU(2)": GMRES | {"pc_type": "ilu", "pc_factor_levels": 2},
    "ILU(3), RCM": GMRES | {"pc_type": "ilu", "pc_factor_levels": 3, "pc_factor_mat_ordering_type": "rcm"},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


class Problem(NamedTuple):
    diffusion: Constant
    velocity: object
    source: object
    boundary: object
    held: object = "on_boundary"
    outflow: object = None


def streamline_test(v, velocity):
    mesh, degree = v.function_space().mesh(), v.ufl_element().degree()
    return cell_avg(CellDiameter(mesh) / (2 * degree * sqrt(dot(velocity, velocity)))) * dot(
        velocity, grad(v)
    )


def supg_form(u, v, diffusion, velocity):
    residual = dot(velocity, grad(u)) - diffusion * div(grad(u))
    galerkin = diffusion * inner(grad(u), grad(v)) + dot(velocity, grad(u)) * v
    return (galerkin + residual * streamline_test(v, velocity)) * dx(degree=2 * v.ufl_element().degree())


def fitted(mesh, degree, problem):
    V = FunctionSpace(mesh, "CG", degree)
    u, v = TrialFunction(V), TestFunction(V)
    a = safe_form(u, v, diffusion=problem.diffusion, velocity=problem.velocity, outflow=problem.outflow)
    return a, problem.source * v * dx(degree=2 * degree), DirichletBC(V, problem.boundary, problem.held)


def weakly_held(mesh, degree, problem, scheme=None):
    V = FunctionSpace(mesh, "CG", degree)
    F = safe_form(
        TrialFunction(V),
        TestFunction(V),
        diffusion=problem.diffusion,
        velocity=problem.velocity,
        source=problem.source,
        boundary_values={problem.held: problem.boundary},
        outflow=problem.outflow,
        scheme=scheme,
        dx=dx(degree=2 * degree),
    )
    return *system(F), []


def streamline(mesh, degree, problem):
    return weakly_held(mesh, degree, problem, "streamline")


def limited_streamline(mesh, degree, problem):
    return streamline(mesh, degree, problem)


def supg(mesh, degree, problem):
    V = FunctionSpace(mesh, "CG", degree)
    u, v = TrialFunction(V), TestFunction(V)
    load = problem.source * (v + streamline_test(v, problem.velocity)) * dx(degree=2 * degree)
    return supg_form(u, v, *problem[:2]), load, DirichletBC(V, problem.boundary, problem.held)


def limited_supg(mesh, degree, problem):
    return supg(mesh, degree, problem)


def upwind_dg(mesh, degree, problem):
    """With the symmetric interior penalty for the diffusion. At degree 0 it is a finite volume scheme."""
    V, n, h = FunctionSpace(mesh, "DG", degree), FacetNormal(mesh), CellDiameter(mesh)
    u, v, (diffusion, velocity, source, boundary, held, _) = TrialFunction(V), TestFunction(V), problem
    cells, inner_facets, sides = (measure(degree=2 * degree) for measure in (dx, dS, ds))
    walls = sides if held == "on_boundary" else sides(held)
    leaving, entering = max_value(dot(velocity, n), 0), max_value(-dot(velocity, n), 0)
    penalty = diffusion * (1 + 10 * degree**2) / h
    a = (jump(leaving * u) + avg(penalty) * jump(u)) * jump(v) * inner_facets
    a += leaving * u * v * sides + penalty * u * v * walls
    load = source * v * cells + (entering + penalty) * boundary * v * walls
    if degree:
        a += dot(diffusion * grad(u) - velocity * u, grad(v)) * cells
        a -= diffusion * (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * inner_facets
        a -= diffusion * dot(grad(u) * v + grad(v) * u, n) * walls
        load -= diffusion * boundary * dot(grad(v), n) * walls
    return a, load, []


def limited_dg(mesh, degree, problem):
    return upwind_dg(mesh, degree, problem)


LIMITERS = {limited_dg: VertexBasedLimiter}
LIMITERS |= dict.fromkeys([limited_streamline, limited_supg], lambda V: BoundsLimiter(V, lower=0, upper=1))


def beyond_bounds(values):
    return max(0, -values.min(), values.max() - 1)


def shaken_square(cells):
    """Its vertices are shifted at random by up to a fifth of their spacing."""
    return moved_box(2, cells, 0.2)


def timed(method, mesh, degree, problem, parameters):
    """Return the CPU seconds from the mesh on, or infinity if the solver fails; and the solution."""
    start = time.process_time()
    a, load, bcs = method(mesh, degree, problem)
    u = Function(a.arguments()[0].function_space())
    try:
        solve(a == load, u, bcs=bcs, solver_parameters=parameters)
    except ConvergenceError:
        return np.inf, u
    if method in LIMITERS:
        LIMITERS[method](u.function_space()).apply(u)
    return time.process_time() - start, u


def fastest(method, mesh, degree, problem, solvers):
    """Time each of the named solvers twice. Those that are far behind are struck off the list."""
    results = {
        name: timed(method, mesh, degree, problem, SOLVERS[name] | {"ksp_rtol": 1e-9}) for name in solvers * 2
    }
    seconds, u = min(results.values(), key=lambda result: result[0])
    solvers[:] = [name for name in solvers if results[name][0] < 1.3 * seconds + 0.02]
    return seconds, u


def times_to(targets, rows):
    """Interpolate pairs of seconds and errors. A target beyond the last error gets NaN."""
    seconds, errors = np.array(rows).T
    return np.exp(np.interp(-np.log(targets), -np.log(errors), np.log(seconds), right=np.nan))


def timed_fipy(cells, diffusion, velocity, source, boundary, solver):
    """Solve by FiPy's exponential scheme on squares. Return the time, the centres, and the values there.

    The velocity, the source and the boundary values are functions of the arrays x and y.
    """
    # FiPy would initialise PETSc if it came before Firedrake.
    import fipy
    from fipy.solvers import petsc, scipy

    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
    centres, faces = mesh.cellCenters.value, mesh.faceCenters.value
    start = time.process_time()
    u = fipy.CellVariable(mesh=mesh, value=0.0)
    u.constrain(fipy.FaceVariable(mesh=mesh, value=boundary(*faces)), mesh.exteriorFaces)
    flow = fipy.FaceVariable(mesh=mesh, rank=1, value=np.array(velocity(*faces)))
    load = fipy.CellVariable(mesh=mesh, value=source(*centres))
    preconditioners = {"ILU": petsc.ILUPreconditioner, "BoomerAMG": petsc.HYPREPreconditioner}
    if solver == "SuperLU":
        krylov = scipy.LinearLUSolver()
    else:
        krylov = petsc.LinearGMRESSolver(tolerance=1e-8, iterations=60, precon=preconditioners[solver]())
    equation = fipy.ExponentialConvectionTerm(coeff=flow) == fipy.DiffusionTerm(coeff=diffusion) + load
    equation.solve(var=u, solver=krylov)
    seconds = time.process_time() - start
    return seconds if krylov.convergence.status_code >= 0 else np.inf, centres, u.value
