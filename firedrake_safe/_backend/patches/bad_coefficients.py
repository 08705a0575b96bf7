"""Say why a form has given NaN, or a solve has failed.

A kernel cannot raise, and an external operator would bar a form from Slate, PatchPC and `interpolate`. So a
form that meets a bad coefficient takes the value of an `ExplainedNaN`, which is NaN and can name the cause.

Upstream: Firedrake returns NaN from `assemble`, and from a direct solve, without a word, and has no hook to
ask for the cause. PETSc also buries the errors of our preconditioners under its own. So `solve` is wrapped,
and from the first `ExplainedNaN` on assembly too. The forms and errors of others stay as they are.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from math import isfinite, nan
from traceback import walk_tb
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, ConvergenceError, Function, NonlinearVariationalSolver
from firedrake.assemble import ParloopFormAssembler
from firedrake.petsc import PETSc
from tsfc.ufl_utils import extract_firedrake_constants

from firedrake_safe._backend.repeated_assembly import kept_with

# A line search may recover from NaN, so within a solve only its failure is explained.
_silent = ContextVar("silent", default=False)


class ExplainedNaN(Constant):
    """NaN, with a collective function that raises a ValueError if it finds the reason."""

    def __init__(self, check: Callable[[], None]) -> None:
        super().__init__(nan)
        self.check = check
        _wrap_assembly()


class BadCoefficientError(ConvergenceError, ValueError):
    """A solve has failed on a coefficient's value."""


def _explained_nans(form: Any) -> list[ExplainedNaN]:
    if isinstance(form, ufl.FormSum):
        return [marker for part in form.components() for marker in _explained_nans(part)]
    if not isinstance(form, ufl.Form):
        return []
    return kept_with(
        form,
        ExplainedNaN,
        lambda: [c for c in extract_firedrake_constants(form) if isinstance(c, ExplainedNaN)],
    )


def _silently(action: Callable[[], Any]) -> Any:
    token = _silent.set(True)
    try:
        return action()
    finally:
        _silent.reset(token)


def _is_finite(result: Any) -> bool:
    if isinstance(result, Function | Cofunction):
        return result.comm.allreduce(sum(not np.isfinite(part.data_ro).all() for part in result.dat)) == 0
    if hasattr(result, "petscmat"):
        return "aij" not in result.petscmat.getType() or isfinite(result.petscmat.norm())
    return isfinite(result)


def _explaining_nan(assemble: Callable) -> Callable:
    @wraps(assemble)
    def explaining(assembler: ParloopFormAssembler, *arguments: Any, **options: Any) -> Any:
        result = assemble(assembler, *arguments, **options)
        if not _silent.get() and (markers := _explained_nans(assembler._form)) and not _is_finite(result):
            for marker in markers:
                _silently(marker.check)
        return result

    return explaining


def _explaining_failure(solve: Callable) -> Callable:
    @wraps(solve)
    def explaining(solver: NonlinearVariationalSolver, *arguments: Any, **options: Any) -> Any:
        try:
            result = _silently(lambda: solve(solver, *arguments, **options))
        except PETSc.Error as error:
            _repeat_cause(error)
            raise
        except ConvergenceError:
            _blame_a_coefficient(solver)
            raise
        # A direct solver passes NaN in the load on, and calls that converged.
        if _explained_nans(solver._problem.F) and not _is_finite(solver._problem.u):
            _blame_a_coefficient(solver)
        return result

    return explaining


def _blame_a_coefficient(solver: NonlinearVariationalSolver) -> None:
    """Raise an error that names the bad coefficient, if there is one."""
    try:
        for marker in dict.fromkeys(_explained_nans(solver._problem.F) + _explained_nans(solver._problem.J)):
            _silently(marker.check)
    except ValueError as cause:
        # MUMPS would keep its failed analysis, and spoil the solves that follow the remedy.
        if (pc := solver.snes.ksp.pc).getFailedReason():
            pc.reset()
        raise BadCoefficientError(f"{cause} The solve has failed on it.") from None


def _repeat_cause(error: PETSc.Error) -> None:
    """Put an error of ours, which PETSc has buried under its own, on the last line of the traceback."""
    cause = error.__cause__
    while isinstance(cause, PETSc.Error):
        cause = cause.__cause__
    frames = [frame for frame, _ in walk_tb(cause.__traceback__)] if cause else []
    if frames and frames[-1].f_globals.get("__name__", "").startswith(("firedrake_safe.", "fiat_ext.")):
        error.add_note(f"{type(cause).__name__}: {cause}")


@cache
def _wrap_assembly() -> None:
    ParloopFormAssembler.assemble = _explaining_nan(ParloopFormAssembler.assemble)


NonlinearVariationalSolver.solve = _explaining_failure(NonlinearVariationalSolver.solve)
