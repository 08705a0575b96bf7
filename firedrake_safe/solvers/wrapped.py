"""Preconditioners of PETSc's that do not depend on offsets or units, and keep the names of their options."""

from firedrake.petsc import PETSc

from firedrake_safe._backend.hypre import overridden
from firedrake_safe._backend.internals import get_function_space
from firedrake_safe._backend.linear_system import posed_by_forms
from firedrake_safe.solvers.offsets import StartsFromOffset
from firedrake_safe.solvers.schur.complement import coupled_rows, unit_factor


class _WrappedPC(StartsFromOffset):
    """A preconditioner of the type `kind`, under the prefix of this one."""

    kind: str

    def create(self, pc: PETSc.PC) -> None:
        """Make the inner preconditioner."""
        self._inner = PETSc.PC().create(pc.comm)
        self._inner.incrementTabLevel(1, parent=pc)
        self._inner.setType(self.kind)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Hand it all options but the type."""
        self._inner.setOptionsPrefix(pc.getOptionsPrefix())
        with overridden(PETSc.Options(pc.getOptionsPrefix()), "pc_type", self.kind):
            self._inner.setFromOptions()

    def setUp(self, pc: PETSc.PC) -> None:
        """Take the present matrix."""
        self._inner.setOperators(*pc.getOperators())
        self._inner.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        self._inner.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        self._inner.applyTranspose(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Show it in -ksp_view."""
        self._inner.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        """Free it."""
        self._inner.destroy()


class HyprePC(_WrappedPC):
    """``"pc_type": "hypre"``, starting from the offset of the solution."""

    kind = "hypre"


class ScaledHyprePC(HyprePC):
    """The same on a matrix that is scaled to 1, as hypre's ILU takes a pivot under 1e-14 for zero."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Scale the rows, but for those of essential conditions."""
        matrix = pc.getOperators()[1]
        coupled = coupled_rows(matrix)
        factor = unit_factor(coupled * matrix.getDiagonal())
        self._weights = coupled * factor + (1 - coupled)
        if factor != 1:
            matrix = matrix.copy()
            matrix.diagonalScale(self._weights)
        self._inner.setOperators(matrix)
        self._inner.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        super().apply(pc, self._weights * x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        super().applyTranspose(pc, x, y)
        y.pointwiseMult(self._weights, y)


class GeometricMultigridPC(_WrappedPC):
    """``"pc_type": "mg"``, starting from the uniform part of a vector field."""

    kind = "mg"

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Hand it the hierarchy, and then the options."""
        if dm := pc.getDM():
            self._inner.setDM(dm)
        super().setFromOptions(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        """Take the present matrix."""
        self._inner.setDM(pc.getDM())
        V = get_function_space(pc.getDM())
        self.vector_space = V if len(V) == 1 and V.finat_element.value_shape else None
        with posed_by_forms(pc.getDM()):
            super().setUp(pc)
