"""Ready-made `solver_parameters`: plain dictionaries, to print, change, or override on the command line."""

from firedrake.petsc import DEFAULT_DIRECT_SOLVER

from firedrake_safe._backend.hypre import BOOMERAMG, HAS_HYPRE

# In a large vortex the coarse matrices are far from diagonally dominant, and plain Gauss-Seidel amplifies
# the error. So every level but the finest is damped, and a second sweep makes up for that.
_DAMPED_BOOMERAMG = BOOMERAMG | {
    "pc_hypre_boomeramg_strong_threshold": 0.15,
    "pc_hypre_boomeramg_grid_sweeps_all": 2,
    "pc_hypre_boomeramg_relax_weight_all": 0.8,
    "pc_hypre_boomeramg_relax_weight_level": "1,0",
}
# Preconditioning from the right makes the tolerance one on the true residual.
# PETSc's absolute tolerance, 1e-50, would accept the first guess in small enough units.
_GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-8, "ksp_atol": 0}
_DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER}


def _python_pc(name: str) -> dict:
    return {"pc_type": "python", "pc_python_type": f"firedrake_safe.{name}"}


def _if_hypre(parameters: dict) -> dict:
    return _GMRES | (parameters if HAS_HYPRE else _python_pc("solvers.WithoutHyprePC"))


def _low_order(smoother: dict, name: str = "LowOrderPC") -> dict:
    return {
        "ksp_gmres_restart": 100,
        **_python_pc(name),
        "pmg_mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "asm", "sub": smoother},
        "pmg_mg_coarse": {"ksp_type": "preonly", "mat_type": "aij", **_DAMPED_BOOMERAMG},
    }


EAFE_PARAMETERS = _if_hypre(_DAMPED_BOOMERAMG | _python_pc("solvers.HyprePC"))

_LEVEL_ILU = {
    "pc_type": "ilu",
    "pc_factor_levels": 3,
    "pc_factor_mat_ordering_type": "rcm",
    # The default is an absolute size, which depends on the units.
    "pc_factor_zeropivot": 0,
}
HIGH_ORDER_PARAMETERS = _if_hypre(_low_order(_LEVEL_ILU))

# Dropping by size, not by level, lets the fill follow a stream line all the way round, but only on one rank.
_THRESHOLD_ILU = {
    **_python_pc("solvers.ScaledHyprePC"),
    "pc_hypre_type": "ilu",
    "pc_hypre_ilu_type": "Block-Jacobi-ILUT",
    "pc_hypre_ilu_drop_threshold": 1e-6,
    "pc_hypre_ilu_maxiter": 1,
    "pc_hypre_ilu_tol": 0,
}
RECIRCULATING_PARAMETERS = _if_hypre(_low_order(_THRESHOLD_ILU, "solvers.RecirculatingPC"))

# Gauss-Seidel diverges on streamline diffusion, whose matrix is far from diagonally dominant.
_ILU_BOOMERAMG = BOOMERAMG | {
    **_python_pc("solvers.ScaledHyprePC"),
    "pc_hypre_boomeramg_strong_threshold": 0.25,
    "pc_hypre_boomeramg_smooth_type": "ILU",
    "pc_hypre_boomeramg_smooth_num_levels": 25,
    "pc_hypre_boomeramg_ilu_level": 1,
}
STREAMLINE_PARAMETERS = _if_hypre(
    {
        "ksp_type": "fgmres",
        # The restart drops whatever a first choice that has stalled has left in the Krylov space.
        "ksp_gmres_restart": 30,
        **_python_pc("solvers.DirectIfSlowPC"),
        "first": {"patience": 30, **_ILU_BOOMERAMG},
    }
)

INDUCTION_PARAMETERS = _if_hypre({"ksp_gmres_restart": 100, **_python_pc("solvers.AuxiliarySpacePC")})

# For N1curl and RT on a MeshHierarchy. The patches around vertices hold the kernels of curl and div.
VECTOR_PARAMETERS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
    "ksp_atol": 0,
    "ksp_gmres_restart": 100,
    **_python_pc("solvers.GeometricMultigridPC"),
    "mg_levels": {
        "ksp_type": "gmres",
        "ksp_max_it": 3,
        "pc_type": "python",
        "pc_python_type": "firedrake.ASMStarPC",
        "pc_star_backend": "tinyasm",
    },
    "mg_coarse": _DIRECT.copy(),
}
