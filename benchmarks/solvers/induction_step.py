"""Iterations to 1e-8 with INDUCTION_PARAMETERS, for one implicit Euler step at the Courant number 5.

The flow is a helical vortex in the unit cube, and the old field is noise.

    python -m benchmarks.solvers.induction_step [DEGREE CELLS]
"""

import sys
import time

from firedrake import *

from firedrake_safe import INDUCTION_PARAMETERS, safe_form

DIFFUSIONS, COURANT = (1, 1e-2, 1e-4, 1e-8), 5


def iteration_counts(mesh, cells, degree, walls=True):
    V, (x, y, _) = FunctionSpace(mesh, "N1curl", degree), SpatialCoordinate(mesh)
    flow = as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y), 0.5]) / sqrt(1.25)
    data = {
        "diffusion": Constant(1),
        "velocity": Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(flow),
    }
    u, old, field = TrialFunction(V), RandomGenerator(PCG64(seed=0)).normal(V), Function(V)
    sides = {} if walls else {"inflow": {"on_boundary": (0, 0, 0)}}
    F = safe_form(u, TestFunction(V), **data, **sides, time_derivative=(u - old) / Constant(COURANT / cells))
    problem = LinearVariationalProblem(
        lhs(F), rhs(F), field, DirichletBC(V, 0, "on_boundary") if walls else None
    )
    solver, counts = (
        LinearVariationalSolver(problem, solver_parameters=INDUCTION_PARAMETERS | {"ksp_max_it": 100}),
        [],
    )
    for value in DIFFUSIONS:
        data["diffusion"].assign(value)
        field.zero()
        solver.solve()
        counts.append(solver.snes.ksp.getIterationNumber())
    return V.dim(), counts


if __name__ == "__main__":
    PETSc.Sys.Print(f"degree, unknowns, iterations at the diffusions {DIFFUSIONS}, seconds for each")
    for degree, cells in (
        [map(int, sys.argv[1:3])] if sys.argv[1:] else [(1, 11), (1, 24), (1, 52), (2, 6), (2, 14)]
    ):
        mesh, start = UnitCubeMesh(cells, cells, cells), time.process_time()
        results = iteration_counts(mesh, cells, degree)
        PETSc.Sys.Print(degree, *results, f"{(time.process_time() - start) / len(DIFFUSIONS):.1f}")
