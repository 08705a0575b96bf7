"""Preconditioners that turn to the direct solver where an iterative one cannot work."""

import warnings
from math import isfinite
from typing import Any

from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_safe.solvers.low_order import LowOrderPC
from firedrake_safe.solvers.offsets import StartsFromOffset


def _announce(reason: str, remedy: str) -> None:
    """Warn once for each solver, of which Python shows the first."""
    warnings.warn(
        f"{reason}, so these solver_parameters fall back on the direct solver, which needs more time and "
        f"memory on large meshes. {remedy}.",
        stacklevel=1,
    )


class _InnerPC(StartsFromOffset):
    """A preconditioner of PETSc's, which takes its options under a prefix. The default is LU."""

    def __init__(self, prefix: str = "direct_") -> None:
        self._prefix = prefix
        self._inner: PETSc.PC | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Take the present matrix."""
        if self._inner is None:
            self._inner = PETSc.PC().create(pc.comm)
            self._inner.setOptionsPrefix((pc.getOptionsPrefix() or "") + self._prefix)
            self._inner.incrementTabLevel(1, parent=pc)
            self._inner.setType("lu")
            self._inner.setFactorSolverType(DEFAULT_DIRECT_SOLVER)
            self._inner.setFromOptions()
        self._inner.setOperators(*pc.getOperators())
        self._inner.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        assert self._inner is not None
        self._inner.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        assert self._inner is not None
        self._inner.applyTranspose(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Show it in -ksp_view."""
        if self._inner is not None:
            self._inner.view(viewer)


class WithoutHyprePC(_InnerPC):
    """The direct solver, with a warning. PETSc's own GAMG does not converge when convection dominates."""

    def create(self, pc: PETSc.PC) -> None:
        """Warn."""
        _announce("PETSc was built without hypre", "Configure PETSc with --download-hypre")


class RecirculatingPC:
    """`LowOrderPC` on one rank, else the direct solver: no smoother follows a line from rank to rank."""

    def create(self, pc: PETSc.PC) -> None:
        """Choose by the communicator of the problem."""
        self._chosen = LowOrderPC() if pc.comm.size == 1 else _InnerPC()
        if pc.comm.size > 1:
            _announce(
                "The smoother of RECIRCULATING_PARAMETERS cannot follow a stream line from rank to rank",
                "Where the flow passes through, HIGH_ORDER_PARAMETERS stay iterative",
            )

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_chosen"), name)


class DirectIfSlowPC(StartsFromOffset):
    """A first choice, under the prefix `first_`, and the direct solver from the moment that it stalls.

    It stalls if it gives NaN, or if one solve applies it more often than the option `first_patience` allows.
    The Krylov method must be flexible, as FGMRES is.
    """

    def create(self, pc: PETSc.PC) -> None:
        """Begin with the first choice."""
        self._chosen, self._stalled, self._applications = _InnerPC("first_"), False, 0

    def setUp(self, pc: PETSc.PC) -> None:
        """Take the present matrix."""
        self._patience = PETSc.Options(pc.getOptionsPrefix()).getInt("first_patience", 30)
        self._chosen.setUp(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Count anew."""
        super().preSolve(pc, ksp, b, x)
        self._applications = 0

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the present choice."""
        self._try("apply", pc, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        self._try("applyTranspose", pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Show the present choice in -ksp_view."""
        self._chosen.view(pc, viewer)

    def _try(self, method: str, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        getattr(self._chosen, method)(pc, x, y)
        self._applications += 1
        if not self._stalled and (self._applications > self._patience or not isfinite(y.norm())):
            self._chosen, self._stalled = _InnerPC(), True
            _announce("The iterative solver has stalled", 'To give it longer, raise "first_patience"')
            with PETSc.Log.Event("SAFEDirectFallback"):
                self._chosen.setUp(pc)
            getattr(self._chosen, method)(pc, x, y)
