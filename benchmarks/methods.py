"""The methods that are compared, for −div(α grad u − b u) = f with div b = 0 and u = g on the boundary.

Each of Firedrake's takes the mesh, the degree and a Problem, and returns both forms and the conditions.
"""

import time
from typing import NamedTuple

import numpy as np
from firedrake import *

from firedrake_safe import EAFE_PARAMETERS, safe_form
from firedrake_safe.solvers import BOOMERAMG

GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-8, "ksp_max_it": 60}
SOLVERS = {
    "BoomerAMG": EAFE_PARAMETERS | GMRES,
    "undamped BoomerAMG": BOOMERAMG | GMRES,
    "ILU": GMRES | {"pc_type": "ilu"},
    "ILU(2)": GMRES | {"pc_type": "ilu", "pc_factor_levels": 2},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


class Problem(NamedTuple):
    diffusion: Constant
    velocity: object
    source: object
    boundary: object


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
    a = safe_form(u, v, diffusion=problem.diffusion, velocity=problem.velocity)
    return a, problem.source * v * dx(degree=2 * degree), DirichletBC(V, problem.boundary, "on_boundary")


def supg(mesh, degree, problem):
    V = FunctionSpace(mesh, "CG", degree)
    u, v = TrialFunction(V), TestFunction(V)
    load = problem.source * (v + streamline_test(v, problem.velocity)) * dx(degree=2 * degree)
    return supg_form(u, v, *problem[:2]), load, DirichletBC(V, problem.boundary, "on_boundary")


def upwind_dg(mesh, degree, problem):
    """With the symmetric interior penalty for the diffusion. At degree 0 it is a finite volume scheme."""
    V, n, h = FunctionSpace(mesh, "DG", degree), FacetNormal(mesh), CellDiameter(mesh)
    u, v, (diffusion, velocity, source, boundary) = TrialFunction(V), TestFunction(V), problem
    cells, inner_facets, walls = (measure(degree=2 * degree) for measure in (dx, dS, ds))
    leaving, entering = max_value(dot(velocity, n), 0), max_value(-dot(velocity, n), 0)
    penalty = diffusion * (1 + 10 * degree**2) / h
    a = (jump(leaving * u) + avg(penalty) * jump(u)) * jump(v) * inner_facets + (
        leaving + penalty
    ) * u * v * walls
    load = source * v * cells + (entering + penalty) * boundary * v * walls
    if degree:
        a += dot(diffusion * grad(u) - velocity * u, grad(v)) * cells
        a -= diffusion * (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * inner_facets
        a -= diffusion * dot(grad(u) * v + grad(v) * u, n) * walls
        load -= diffusion * boundary * dot(grad(v), n) * walls
    return a, load, []


def timed(method, mesh, degree, problem, parameters):
    """Return the CPU seconds from the mesh on, or infinity if the solver fails; and the solution."""
    start = time.process_time()
    a, load, bcs = method(mesh, degree, problem)
    u = Function(a.arguments()[0].function_space())
    try:
        solve(a == load, u, bcs=bcs, solver_parameters=parameters)
    except ConvergenceError:
        return np.inf, u
    return time.process_time() - start, u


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
