"""The solver of the Schur complement, which is a Laplacian on DQ or on a space of 1-forms or 2-forms.

Its stencil is wide, and algebraic multigrid applies to it only at one unknown per cell. Otherwise
a smoother takes the rough part of the error, and the smooth part goes to a sum of scalar spaces of
the lowest order, as in the auxiliary space method.
"""

import warnings

from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe._backend.hypre import HAS_HYPRE, SYMMETRIC_BOOMERAMG
from firedrake_safe.solvers.complement import Complement

TWO_LEVELS = {"pc_type": "mg", "pc_mg_levels": 2, "mg_coarse_ksp_type": "preonly"}
GAUSS_SEIDEL = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
BLOCK_JACOBI = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "pbjacobi"}


def has_two_levels(V: WithGeometry, prefix: str) -> bool:
    """Say whether the preconditioner on V is ours, with a smoother and the coarse spaces."""
    chosen = PETSc.Options(prefix).getString("pc_type", "")
    return chosen == "mg" or (not chosen and V.finat_element.space_dimension() > 1)


@PETSc.Log.EventDecorator("LumpedSchurSolverSetUp")
def schur_solver(schur: Complement, prefix: str) -> PETSc.KSP:
    """Return a solver for a Schur complement, with the user's options over our defaults."""
    options, two_levels = PETSc.Options(prefix), has_two_levels(schur.space, prefix)
    defaults: dict = {"ksp_type": "cg" if schur.symmetric else "gmres", "ksp_rtol": 1e-10, "ksp_max_it": 2000}
    if two_levels:
        defaults |= TWO_LEVELS | (GAUSS_SEIDEL if schur.entries is schur.operator else BLOCK_JACOBI)
        if "mg_coarse_pc_type" not in options:
            defaults |= {f"mg_coarse_{name}": value for name, value in _algebraic_multigrid().items()}
    elif "pc_type" not in options:
        defaults |= _algebraic_multigrid()

    ksp = PETSc.KSP().create(schur.space.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(schur.operator, schur.entries)
    added = [name for name in defaults if name not in options]
    try:
        for name in added:
            options[name] = defaults[name]
        ksp.setFromOptions()
        if two_levels:
            _add_coarse_level(ksp.pc, schur)
        ksp.setUp()
    finally:
        for name in added:
            del options[name]
    return ksp


def _algebraic_multigrid() -> dict:
    if HAS_HYPRE:
        return SYMMETRIC_BOOMERAMG
    warnings.warn(
        "PETSc was built without hypre, so LumpedSchurPC falls back on GAMG, which is slower.", stacklevel=1
    )
    return {"pc_type": "gamg", "mg_coarse_pc_type": "sor", "mg_coarse_ksp_type": "preonly"}


def _add_coarse_level(pc: PETSc.PC, schur: Complement) -> None:
    """Correct in each coarse space on its own, through one block diagonal matrix."""
    prolongations, blocks = zip(*schur.coarse_problems(), strict=True)
    rows = [[block if other is block else None for other in blocks] for block in blocks]
    coarse = PETSc.Mat().createNest(rows, comm=pc.comm).convert("aij")
    # A coarse function that lies wholly in rows of essential conditions has an empty row itself.
    empty = coarse.getDiagonal()
    empty.array[:] = empty.array_r == 0
    coarse.setDiagonal(empty, PETSc.InsertMode.ADD_VALUES)
    pc.setMGInterpolation(1, PETSc.Mat().createNest([prolongations], comm=pc.comm).convert("aij"))
    pc.getMGCoarseSolve().setOperators(coarse)
