"""The L² order of N1curl at degree 1 in the unit cube, with b = (1, 2, 1.5), diffusion 1e-6 and reaction 1.

The solution is sin πx sin πy sin πz (1, 1 − x, y).
"""

from pathlib import Path

import numpy as np
from firedrake import *

from firedrake_safe import INDUCTION_PARAMETERS, safe_form


def error(mesh):
    V, (x, y, z) = FunctionSpace(mesh, "N1curl", 1), SpatialCoordinate(mesh)
    exact = sin(pi * x) * sin(pi * y) * sin(pi * z) * as_vector([1, 1 - x, y])
    diffusion, velocity, u, v = Constant(1e-6), Constant((1, 2, 1.5)), Function(V), TestFunction(V)
    a = safe_form(TrialFunction(V), v, diffusion=diffusion, velocity=velocity, reaction=1)
    L = inner(curl(diffusion * curl(exact) - cross(velocity, exact)) + exact, v) * dx(degree=3)
    solve(a == L, u, bcs=DirichletBC(V, 0, "on_boundary"), solver_parameters=INDUCTION_PARAMETERS)
    return assemble((u - exact) ** 2 * dx(degree=3)) ** 0.5


if __name__ == "__main__":
    gmsh = Mesh(str(Path(__file__).parents[2] / "tests" / "meshes" / "cube.msh"))
    families = {"5³ to 40³": (UnitCubeMesh(n, n, n) for n in (5, 10, 20, 40)), "Gmsh": MeshHierarchy(gmsh, 2)}
    for name, meshes in families.items():
        errors = np.array([error(mesh) for mesh in meshes])
        print(f"{name}: errors {errors.round(4)}, orders {-np.diff(np.log2(errors)).round(2)}", flush=True)
