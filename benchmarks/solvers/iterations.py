"""Iterations to 1e-8 with the ready-made solver options, for source 1 and zero boundary values."""

import time

from firedrake import *

from firedrake_safe import (
    EAFE_PARAMETERS,
    HIGH_ORDER_PARAMETERS,
    RECIRCULATING_PARAMETERS,
    STREAMLINE_PARAMETERS,
    VECTOR_PARAMETERS,
    safe_form,
)

DIFFUSIONS = (1, 1e-2, 1e-4, 1e-6, 1e-8)
FLOWS = {"constant": lambda x, y: (1, 0.6, 0.3), "vortex": lambda x, y: (0.5 - y, x - 0.5, 0)}


def unit_box(dimension, cells, levels=0):
    """The finest mesh of a hierarchy, with the overlap that patches around vertices need."""
    make = UnitSquareMesh if dimension == 2 else UnitCubeMesh
    overlap = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}
    mesh = make(*[cells // 2**levels] * dimension, distribution_parameters=overlap)
    return MeshHierarchy(mesh, levels)[-1] if levels else mesh


def iteration_counts(V, parameters, flow, diffusions=DIFFUSIONS):
    """Vector problems get the reaction 1. A count of 100 means no convergence."""
    mesh, u, v, solution = V.mesh(), TrialFunction(V), TestFunction(V), Function(V)
    x, y, *z = SpatialCoordinate(mesh)
    velocity = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(
        as_vector(FLOWS[flow](x, y)[: 2 + len(z)])
    )
    diffusion = Constant(1)
    data = {"diffusion": diffusion, "velocity": velocity}
    if V.value_shape:
        a, L = safe_form(u, v, **data) + inner(u, v) * dx, v[0] * dx
    else:
        a, L = system(
            safe_form(u, v, **data, source=1, scheme="streamline" if "first" in parameters else None)
        )
    problem = LinearVariationalProblem(a, L, solution, bcs=DirichletBC(V, 0, "on_boundary"))
    solver = LinearVariationalSolver(problem, solver_parameters={**parameters, "ksp_max_it": 100})
    counts = []
    for value in diffusions:
        diffusion.assign(value)
        solution.zero()
        try:
            solver.solve()
            counts.append(solver.snes.ksp.getIterationNumber())
        except ConvergenceError:
            counts.append(100)
    return counts


def python_pc(name):
    return {"pc_type": "python", "pc_python_type": f"firedrake.{name}"}


KRYLOV = {name: value for name, value in VECTOR_PARAMETERS.items() if name.startswith("ksp")}
JACOBI = {"ksp_type": "gmres", "ksp_max_it": 2, "pc_type": "jacobi"}
HIPTMAIR = python_pc("HiptmairPC") | {"hiptmair_mg_levels": JACOBI, "hiptmair_mg_coarse": JACOBI}
SOLVERS = {
    "EAFE": EAFE_PARAMETERS,
    "HIGH_ORDER": HIGH_ORDER_PARAMETERS,
    "RECIRCULATING": RECIRCULATING_PARAMETERS,
    "STREAMLINE": STREAMLINE_PARAMETERS,
    "VECTOR": VECTOR_PARAMETERS,
    "AMS": KRYLOV | python_pc("HypreAMS"),
    "ADS": KRYLOV | python_pc("HypreADS"),
    "Hiptmair": VECTOR_PARAMETERS | {"mg_levels": {"ksp_type": "gmres", "ksp_max_it": 3, **HIPTMAIR}},
}
# The family, the degree, the dimension, the cells along a side, the refinements, and the solvers.
ROWS = [
    ("CG", 1, 2, 64, 0, ["EAFE", "STREAMLINE"]),
    ("CG", 1, 2, 512, 0, ["EAFE", "STREAMLINE"]),
    ("CG", 1, 3, 16, 0, ["EAFE", "STREAMLINE"]),
    ("CG", 1, 3, 48, 0, ["EAFE", "STREAMLINE"]),
    ("CG", 2, 2, 128, 0, ["HIGH_ORDER", "RECIRCULATING", "STREAMLINE"]),
    ("CG", 3, 2, 64, 0, ["HIGH_ORDER", "RECIRCULATING", "STREAMLINE"]),
    ("CG", 4, 2, 64, 0, ["HIGH_ORDER", "RECIRCULATING", "STREAMLINE"]),
    ("CG", 2, 3, 12, 0, ["HIGH_ORDER", "RECIRCULATING", "STREAMLINE"]),
    ("N1curl", 1, 2, 128, 3, ["VECTOR"]),
    ("RT", 1, 2, 128, 3, ["VECTOR"]),
    ("N1curl", 1, 3, 16, 2, ["VECTOR", "AMS", "Hiptmair"]),
    ("RT", 1, 3, 16, 2, ["VECTOR", "ADS", "Hiptmair"]),
]

if __name__ == "__main__":
    PETSc.Sys.Print(f"space, cells: iterations for the flows {tuple(FLOWS)}, at the diffusions {DIFFUSIONS}")
    for family, degree, dimension, cells, levels, names in ROWS:
        V = FunctionSpace(unit_box(dimension, cells, levels), family, degree)
        for name in names:
            start = time.process_time()
            # A new solver each time, as HiptmairPC fails to update.
            counts = [[iteration_counts(V, SOLVERS[name], f, [d])[0] for d in DIFFUSIONS] for f in FLOWS]
            PETSc.Sys.Print(
                f"{family}{degree}, {cells}^{dimension}, {name}:",
                *counts,
                f"{time.process_time() - start:.0f} s",
            )
