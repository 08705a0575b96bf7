"""Whether PETSc has hypre, and the settings of BoomerAMG that our solvers start from."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")

# PETSc's own defaults take two to four times as long in three dimensions, and more iterations in a vortex.
BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
}
SYMMETRIC_BOOMERAMG = BOOMERAMG | {
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    # Not elimination: the coarsest matrix may be singular.
    "pc_hypre_boomeramg_relax_type_coarse": "l1scaled-SOR/Jacobi",
    "pc_hypre_boomeramg_grid_sweeps_coarse": 4,
}


@contextmanager
def defaults_in(options: PETSc.Options, defaults: dict) -> Iterator[None]:
    """Set those of our options that the user has not, and take them out again."""
    added = [name for name in defaults if name not in options]
    try:
        for name in added:
            options[name] = defaults[name]
        yield
    finally:
        for name in added:
            del options[name]


@contextmanager
def overridden(options: PETSc.Options, name: str, value: str) -> Iterator[None]:
    """Give an option another value for a while."""
    before = options.getString(name, "")
    options[name] = value
    try:
        yield
    finally:
        del options[name]
        # On a level of multigrid, the value may come from the option for all levels.
        if options.getString(name, "") != before:
            options[name] = before
            # Or PETSc would report it as unused.
            options.getString(name)
