"""Solve a PETSc system that is no variational problem, with the user's options."""

from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from firedrake.solving_utils import KSPReasons
from petsctools import OptionsManager


def solve_system(
    matrix: PETSc.Mat, load: PETSc.Vec, x: PETSc.Vec, options: OptionsManager, name: str
) -> None:
    """Solve for x, or raise a ConvergenceError that calls the system by its name."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    options.set_from_options(solver)
    with options.inserted_options():
        solver.solve(load, x)
    if (reason := solver.getConvergedReason()) < 0:
        raise ConvergenceError(
            f"The {name} system failed to converge after {solver.getIterationNumber()} iterations, "
            f"with reason {KSPReasons[reason]}."
        )
