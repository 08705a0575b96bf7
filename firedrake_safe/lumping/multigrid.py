"""The solver of the Schur complement, which is a Laplacian on DQ or on a space of 1-forms or 2-forms.

Its stencil is wide, and algebraic multigrid applies to it only at one unknown per cell. Otherwise
Gauss-Seidel takes the rough part of the error, and the smooth part goes to a sum of scalar spaces of
the lowest order, as in the auxiliary space method.
"""

import warnings

import numpy as np
from firedrake import Constant, FunctionSpace, TrialFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe.solvers import HAS_HYPRE

# PETSc's own defaults for BoomerAMG take two to four times as long in three dimensions.
BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    # Not elimination: the coarsest matrix may be singular.
    "pc_hypre_boomeramg_relax_type_coarse": "l1scaled-SOR/Jacobi",
    "pc_hypre_boomeramg_grid_sweeps_coarse": 4,
}
TWO_LEVELS = {
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
}


@PETSc.Log.EventDecorator("LumpedSchurSolverSetUp")
def schur_solver(schur: PETSc.Mat, V: WithGeometry, prefix: str, *, symmetric: bool) -> PETSc.KSP:
    """Return a solver for a Schur complement on V, with the user's options over our defaults."""
    options = PETSc.Options(prefix)
    defaults: dict = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": 1e-10, "ksp_max_it": 2000}
    chosen = options.getString("pc_type", "")
    one_per_cell = V.finat_element.space_dimension() == 1
    two_levels = chosen == "mg" or not (chosen or one_per_cell)
    if two_levels:
        defaults |= TWO_LEVELS
        if "mg_coarse_pc_type" not in options:
            defaults |= {f"mg_coarse_{name}": value for name, value in _algebraic_multigrid().items()}
    elif not chosen:
        defaults |= _algebraic_multigrid()

    ksp = PETSc.KSP().create(schur.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(schur)
    added = [name for name in defaults if name not in options]
    try:
        for name in added:
            options[name] = defaults[name]
        ksp.setFromOptions()
        if two_levels:
            _add_coarse_level(ksp.pc, schur, V)
        ksp.setUp()
    finally:
        for name in added:
            del options[name]
    return ksp


def _algebraic_multigrid() -> dict:
    if HAS_HYPRE:
        return BOOMERAMG
    warnings.warn(
        "PETSc was built without hypre, so LumpedSchurPC falls back on GAMG, which is slower.", stacklevel=1
    )
    return {"pc_type": "gamg", "mg_coarse_pc_type": "sor", "mg_coarse_ksp_type": "preonly"}


def _add_coarse_level(pc: PETSc.PC, schur: PETSc.Mat, V: WithGeometry) -> None:
    """Correct in each coarse space on its own, through one block diagonal matrix."""
    prolongations = _prolongations(V)
    # The row of an essential condition is the identity's, on a scale that has nothing to do with the others.
    coupled = schur.getDiagonal()
    coupled.array[:] = (coupled.array_r != 1) | (schur.getRowSum().array_r != 1)
    for prolongation in prolongations:
        prolongation.diagonalScale(coupled)
    blocks = [schur.ptap(prolongation) for prolongation in prolongations]
    rows = [[block if other is block else None for other in blocks] for block in blocks]
    coarse = PETSc.Mat().createNest(rows, comm=schur.comm).convert("aij")
    # A coarse function that lies wholly in such rows has an empty row itself.
    empty = coarse.getDiagonal()
    empty.array[:] = empty.array_r == 0
    coarse.setDiagonal(empty, PETSc.InsertMode.ADD_VALUES)
    pc.setMGInterpolation(1, PETSc.Mat().createNest([prolongations], comm=schur.comm).convert("aij"))
    pc.getMGCoarseSolve().setOperators(coarse)


def _prolongations(V: WithGeometry) -> list[PETSc.Mat]:
    """Return the interpolations into V of CG1 in each component, and for a scalar of DG0.

    DG0 is for jumps of the coefficient: where two permeable cells meet in a corner, CG1 cannot give
    each its own pressure.
    """
    hat = TrialFunction(FunctionSpace(V.mesh(), "CG", 1))
    if V.value_shape:
        fields = [hat * Constant(unit.reshape(V.value_shape)) for unit in np.eye(V.value_size)]
    else:
        fields = [hat, TrialFunction(FunctionSpace(V.mesh(), "DG", 0))]
    return [assemble(interpolate(field, V), mat_type="aij").petscmat for field in fields]
