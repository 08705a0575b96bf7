"""A preconditioner that eliminates a lumped field exactly."""

import warnings

import numpy as np
from firedrake import PCBase
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from firedrake_safe._backend.internals import get_function_space
from firedrake_safe.lumping.blocks import BlockInverse
from firedrake_safe.solvers.complement import eliminate, transposed_product
from firedrake_safe.solvers.schur_multigrid import has_two_levels, schur_solver

# The whole solver for Darcy flow, and for the Hodge-Laplace problem of every form degree.
LUMPED_SCHUR_PARAMETERS = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "firedrake_safe.LumpedSchurPC",
    "lumped_ksp_rtol": 1e-10,
}


class LumpedSchurPC(PCBase):
    """Solve a system of two fields whose first block is lumped, by way of its Schur complement.

    For the matrix [[M, B], [C, D]] it inverts M block by block, and with the sparse S = D − C M⁻¹ B
    takes the steps

        S u = g − C M⁻¹ f,    σ = M⁻¹ (f − B u).

    Only the solve with S is inexact, so with ``"ksp_type": "preonly"`` this is the whole solver. Choose
    it by ``"pc_type": "python", "pc_python_type": "firedrake_safe.LumpedSchurPC"``. The `mat_type` may be
    "matfree", which is the fastest, "nest" or "aij". The equations may have either sign.

    The options of the solver for S have the prefix ``lumped_``. By default it is CG, or GMRES if S is
    not symmetric, to a relative tolerance of 1e-10. The preconditioner is BoomerAMG for one unknown per
    cell; otherwise it is a smoother, and BoomerAMG on coarse spaces of the lowest order. With that one,
    matrix-free Darcy flow applies S factor by factor.
    """

    prefix = "lumped_"

    @no_annotations
    def initialize(self, pc: PETSc.PC) -> None:
        """Find the blocks, and build the solver."""
        W = get_function_space(pc.getDM())
        if len(W) != 2:
            raise ValueError(
                "LumpedSchurPC needs a mixed space of two fields, the first with dx_lumped, but got "
                f"{len(W)}. Of more fields, give it two through a fieldsplit."
            )
        self._space, self._fields = W, W.dof_dset.field_ises
        self._inverse = BlockInverse(W[0].collapse(), "The first block of LumpedSchurPC")
        self.update(pc)

    @no_annotations
    @PETSc.Log.EventDecorator("LumpedSchurSetUp")
    def update(self, pc: PETSc.PC) -> None:
        """Form the Schur complement from the present operator."""
        _, operator = pc.getOperators()
        (mass, upper), (lower, corner) = (
            [operator.createSubMatrix(rows, columns) for columns in self._fields] for rows in self._fields
        )
        self._inverse.update(mass)
        prefix, V = pc.getOptionsPrefix() or "", self._space[1].collapse()
        may_factor = has_two_levels(V, prefix + self.prefix)
        self._schur = eliminate(V, self._inverse.matrix, (upper, lower, corner), may_factor=may_factor)
        schur, symmetric = self._schur.operator, self._schur.symmetric
        nullspace = self._restrict(operator.getNullSpace())
        left = self._restrict(operator.getTransposeNullSpace(), self._schur.signs)
        if nullspace:
            schur.setNullSpace(nullspace)
        if left or (nullspace and symmetric):
            schur.setTransposeNullSpace(left or nullspace)

        self._is_whole_solver = PETSc.Options(prefix).getString("ksp_type", "") in ("preonly", "none")
        # Whoever gives a transpose null space asks for the load to be projected.
        self._unbalanced = nullspace if self._is_whole_solver and symmetric and not left else None
        self.destroy(pc)
        self.ksp = schur_solver(self._schur, prefix + self.prefix)
        self.ksp.incrementTabLevel(1, parent=pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve the system for the right side x."""
        inverse, (f, g) = self._inverse.matrix, self._split(x)
        u = g.duplicate()
        load = self._schur.signs * (g - self._schur.lower @ (inverse @ f))
        if self._unbalanced:
            _warn_if_unbalanced(load, self._unbalanced)
        self.ksp.solve(load, u)
        self._finish(pc, y, inverse @ (f - self._schur.upper @ u), u)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve the transposed system."""
        inverse, (f, g) = self._inverse.matrix, self._split(x)
        u = g.duplicate()
        self.ksp.solveTranspose(g - transposed_product(self._schur.upper, transposed_product(inverse, f)), u)
        u *= self._schur.signs
        self._finish(pc, y, transposed_product(inverse, f - transposed_product(self._schur.lower, u)), u)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the inverse of the first block, and the solver of the Schur complement."""
        super().view(pc, viewer)
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII or not self.initialized:
            return
        inverse = self._inverse.matrix
        viewer.printfASCII(
            f"First block inverted exactly: {inverse.getSize()[0]} rows, "
            f"{int(inverse.getInfo()['nz_used'])} entries\nSolver of the Schur complement:\n"
        )
        self.ksp.view(viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        """Free the inner solver."""
        if hasattr(self, "ksp"):
            self.ksp.destroy()

    def _split(self, x: PETSc.Vec) -> list[PETSc.Vec]:
        parts = []
        for field in self._fields:
            view = x.getSubVector(field)
            parts.append(view.copy())
            x.restoreSubVector(field, view)
        return parts

    def _finish(self, pc: PETSc.PC, y: PETSc.Vec, sigma: PETSc.Vec, u: PETSc.Vec) -> None:
        y.array[:] = np.concatenate([sigma.array_r, u.array_r])
        # An outer Krylov method makes up for a solve that was cut short; "preonly" would accept it.
        reason = self.ksp.getConvergedReason()
        if reason < 0 and (self._is_whole_solver or reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT):
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def _restrict(self, nullspace: PETSc.NullSpace, weights: PETSc.Vec | float = 1) -> PETSc.NullSpace | None:
        """Return the null space of the Schur complement: the second fields of that of the system."""
        if not nullspace:
            return None
        basis: list[PETSc.Vec] = []
        for vector in nullspace.getVecs():
            vector = self._split(vector)[1] * weights
            for other in basis:
                vector.axpy(-vector.dot(other), other)
            vector.normalize()
            basis.append(vector)
        return PETSc.NullSpace().create(vectors=basis, comm=self._space.comm)


def _warn_if_unbalanced(load: PETSc.Vec, nullspace: PETSc.NullSpace) -> None:
    if np.linalg.norm(load.mDot(nullspace.getVecs())) > 1e-3 * load.norm():
        warnings.warn(
            "The right side is not orthogonal to the null space, so there is no solution; LumpedSchurPC "
            "solves for its projection. Balance the sources, or pass transpose_nullspace to accept that.",
            stacklevel=1,
        )
