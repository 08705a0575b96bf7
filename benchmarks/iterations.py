"""Iterations to 1e-8 with the ready-made solver options, for source 1 and zero boundary values."""

from firedrake import *

from firedrake_safe import EAFE_PARAMETERS, HIGH_ORDER_PARAMETERS, VECTOR_PARAMETERS, safe_form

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
    a = safe_form(u, v, diffusion=diffusion, velocity=velocity)
    a, L = (a + inner(u, v) * dx, v[0] * dx) if V.value_shape else (a, v * dx)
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


if __name__ == "__main__":
    PETSc.Sys.Print(f"space, cells: iterations for the flows {tuple(FLOWS)}, at the diffusions {DIFFUSIONS}")
    for family, degree, dimension, cells, levels, parameters in (
        ("CG", 1, 2, 64, 0, EAFE_PARAMETERS),
        ("CG", 1, 2, 512, 0, EAFE_PARAMETERS),
        ("CG", 1, 3, 48, 0, EAFE_PARAMETERS),
        ("CG", 2, 2, 128, 0, HIGH_ORDER_PARAMETERS),
        ("CG", 3, 2, 64, 0, HIGH_ORDER_PARAMETERS),
        ("CG", 4, 2, 64, 0, HIGH_ORDER_PARAMETERS),
        ("CG", 2, 3, 12, 0, HIGH_ORDER_PARAMETERS),
        ("N1curl", 1, 2, 128, 3, VECTOR_PARAMETERS),
        ("RT", 1, 2, 128, 3, VECTOR_PARAMETERS),
        ("N1curl", 1, 3, 16, 2, VECTOR_PARAMETERS),
        ("RT", 1, 3, 16, 2, VECTOR_PARAMETERS),
    ):
        V = FunctionSpace(unit_box(dimension, cells, levels), family, degree)
        PETSc.Sys.Print(
            f"{family}{degree}, {cells}^{dimension}:",
            *(iteration_counts(V, parameters, flow) for flow in FLOWS),
        )
