"""Ready-made `solver_parameters`: plain dictionaries, to print, change, or override on the command line."""

from firedrake.petsc import PETSc

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")

# PETSc's own GAMG does not converge when convection dominates, so without hypre the fallback is ILU.
_MULTIGRID = {"pc_type": "hypre" if HAS_HYPRE else "bjacobi"}
# Preconditioning from the right makes the tolerance one on the true residual.
_GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-8}

EAFE_PARAMETERS = {**_GMRES, **_MULTIGRID}

HIGH_ORDER_PARAMETERS = {
    **_GMRES,
    "ksp_gmres_restart": 100,
    "pc_type": "python",
    "pc_python_type": "firedrake_safe.LowOrderPC",
    "pmg_mg_levels": {
        "ksp_type": "richardson",
        "ksp_max_it": 1,
        "pc_type": "asm",
        "sub_pc_type": "ilu",
        "sub_pc_factor_levels": 2,
        "sub_pc_factor_mat_ordering_type": "rcm",
    },
    "pmg_mg_coarse": {"ksp_type": "preonly", "mat_type": "aij", **_MULTIGRID},
}

# For N1curl and RT on a MeshHierarchy. The patches around vertices hold the kernels of curl and div.
VECTOR_PARAMETERS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
    "ksp_gmres_restart": 100,
    "pc_type": "mg",
    "mg_levels": {
        "ksp_type": "gmres",
        "ksp_max_it": 3,
        "pc_type": "python",
        "pc_python_type": "firedrake.ASMStarPC",
        "pc_star_backend": "tinyasm",
    },
    "mg_coarse": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}
