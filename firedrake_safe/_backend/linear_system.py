"""Solve linear systems that come as assembled matrices, with the user's options."""

from collections.abc import Iterator
from contextlib import contextmanager

import ufl
from firedrake import ConvergenceError, LinearVariationalProblem
from firedrake.dmhooks import get_appctx, pop_appctx, push_appctx
from firedrake.matrix import MatrixBase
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


@contextmanager
def posed_by_forms(dm: PETSc.DM) -> Iterator[None]:
    """Show the problem of a DM with the forms that its matrices came from.

    Firedrake can coarsen only forms, but its adjoint and Hessian solves are ``solve(A, x, b)``.
    """
    context = get_appctx(dm)
    if context is None or not isinstance(context.J, MatrixBase):
        yield
        return
    given = context._problem
    # `a` has external operators replaced by their values, which cannot be taken to another level.
    a, preconditioner = (getattr(A, "form", getattr(A, "a", A)) for A in (given.J, given.Jp))
    if not isinstance(a, ufl.Form):
        raise ValueError("These solver_parameters coarsen a form, and need a matrix that came from one.")
    problem = LinearVariationalProblem(
        a, 0, given.u, given.bcs, preconditioner, form_compiler_parameters=given.form_compiler_parameters
    )
    push_appctx(dm, posed := context.reconstruct(problem))
    try:
        yield
    finally:
        pop_appctx(dm, posed)
