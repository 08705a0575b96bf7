"""Assemble and solve −div(α grad u − b u) = 1, α = 1e-6, b = (1, 0.6), with about 1e6 unknowns.

Each method gets the fastest of its solvers, to a relative residual of 1e-8. Times are CPU seconds, without
the mesh and without compilation. The exact solution stays below 1.
"""

import sys
import time

import numpy as np
from firedrake import *
from reassembly import supg_form

from firedrake_safe import EAFE_PARAMETERS, safe_form

DIFFUSION, VELOCITY = Constant(1e-6), Constant((1, 0.6))
GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-8, "ksp_max_it": 60}
SOLVERS = {
    "BoomerAMG": EAFE_PARAMETERS | {"ksp_max_it": 60},
    "ILU": GMRES | {"pc_type": "ilu"},
    "ILU(2)": GMRES | {"pc_type": "ilu", "pc_factor_levels": 2},
}


def fitted(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    return safe_form(u, v, diffusion=DIFFUSION, velocity=VELOCITY), v * dx, DirichletBC(V, 0, "on_boundary")


def supg(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    # A constant source adds nothing under the streamline term on a uniform mesh.
    return supg_form(u, v, DIFFUSION, VELOCITY), v * dx, DirichletBC(V, 0, "on_boundary")


def upwind_dg(mesh):
    V, n, h = FunctionSpace(mesh, "DG", 0), FacetNormal(mesh), CellDiameter(mesh)
    u, v = TrialFunction(V), TestFunction(V)
    leaving = max_value(dot(VELOCITY, n), 0)
    a = (jump(leaving * u) + DIFFUSION / avg(h) * jump(u)) * jump(v) * dS + (
        leaving + DIFFUSION / h
    ) * u * v * ds
    return a, v * dx, []


def timed(method, mesh, parameters):
    start = time.process_time()
    a, L, bcs = method(mesh)
    u = Function(a.arguments()[0].function_space())
    try:
        solve(a == L, u, bcs=bcs, solver_parameters=parameters)
    except ConvergenceError:
        return np.inf, np.nan
    return time.process_time() - start, u.dat.data_ro.max()


def timed_fipy(n):
    # FiPy would initialise PETSc if it came before Firedrake.
    import fipy
    from fipy.solvers.scipy import LinearLUSolver

    mesh = fipy.Grid2D(nx=n, ny=n, dx=1 / n, dy=1 / n)
    start = time.process_time()
    u = fipy.CellVariable(mesh=mesh, value=0.0)
    u.constrain(0, mesh.exteriorFaces)
    convection = fipy.ExponentialConvectionTerm(coeff=tuple(VELOCITY.values()))
    (convection == fipy.DiffusionTerm(coeff=float(DIFFUSION)) + 1).solve(var=u, solver=LinearLUSolver())
    return time.process_time() - start, u.value.max()


if __name__ == "__main__":
    n = int(sys.argv[1]) if sys.argv[1:] else 1000
    vertices, cells = UnitSquareMesh(n, n), UnitSquareMesh(round(n / 2**0.5), round(n / 2**0.5))
    print("method      solver      seconds  maximum")
    for method, mesh in (fitted, vertices), (supg, vertices), (upwind_dg, cells):
        timed(method, UnitSquareMesh(2, 2), {})
        FunctionSpace(mesh, "DG" if method is upwind_dg else "CG", int(method is not upwind_dg))
        for name, parameters in SOLVERS.items():
            print(
                "{:11} {:10} {:8.2f} {:8.3f}".format(method.__name__, name, *timed(method, mesh, parameters)),
                flush=True,
            )
    print("{:11} {:10} {:8.2f} {:8.3f}".format("FiPy", "SuperLU", *timed_fipy(n)))
