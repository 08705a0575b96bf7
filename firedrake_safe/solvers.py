"""Ready-made `solver_parameters`: plain dictionaries, to print, change, or override on the command line."""

from firedrake.petsc import PETSc

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")

# PETSc's own GAMG does not converge when convection dominates, so without hypre the fallback is ILU.
EAFE_PARAMETERS = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-8,
    "pc_type": "hypre" if HAS_HYPRE else "bjacobi",
}
