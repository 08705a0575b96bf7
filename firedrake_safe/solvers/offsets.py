"""Keep a constant offset of the solution out of a Krylov method's relative tolerance."""

from collections.abc import Iterator

import numpy as np
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_safe.solvers.schur.complement import random_vector

# A constant is an offset if it leaves less than this share of the right side.
LEFT_OVER = 0.1


class StartsFromOffset:
    """A part of a Python preconditioner, which has the Krylov method start from the best constant.

    Between the boundary values 1e7 and 1e7 + 1, nearly all of the right side b is A c for a constant c. So
    the tolerance is taken relative to b − A c. A problem with no such offset is solved as it stands.

    Attributes
    ----------
    vector_space
        The space, if it is one whose constant fields do not have 1 at the nodes.
    """

    vector_space: WithGeometry | None = None
    _tolerance: float | None = None

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set the first guess, and the tolerance that goes with it."""
        self.postSolve(pc, ksp, b, x)  # An error may have cut the last solve short.
        matrix, size = ksp.getOperators()[0], b.norm()
        if ksp.guess_nonzero or ksp.getType() in ("preonly", "none") or matrix.getNullSpace():
            return
        if not 0 < size < np.inf:
            return
        constants, images = [], []
        for constant in self._constants(b):
            # The rows of essential conditions are those of the identity, and their unknowns stay 0.
            constant.array[(matrix @ constant).array_r == constant.array_r] = 0
            if 0 < (length := (image := matrix @ constant).norm()) < np.inf:
                constants.append(constant / length)
                images.append(image / length)
        if not images:
            return
        weights = np.linalg.lstsq([image.mDot(images) for image in images], b.mDot(images))[0]
        (rest := b.copy()).maxpy(-weights, images)
        if rest.norm() < LEFT_OVER * size:
            x.zeroEntries()
            x.maxpy(weights, constants)
            round_off = 4 * np.finfo(float).eps * (matrix @ (random_vector(matrix) * x)).norm()
            self._tolerance, ksp.guess_nonzero = ksp.rtol, True
            ksp.rtol = min(ksp.rtol, max(ksp.rtol * rest.norm(), round_off) / size)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Give the method its settings back."""
        if self._tolerance is not None:
            ksp.rtol, ksp.guess_nonzero, self._tolerance = self._tolerance, False, None

    def _constants(self, like: PETSc.Vec) -> Iterator[PETSc.Vec]:
        """Yield the field that is 1 in one component, for each component."""
        V = self.vector_space
        for unit in np.eye(like.block_size if V is None else V.value_size):
            constant = like.duplicate()
            if V is None:
                constant.array.reshape(-1, len(unit))[:] = unit
            else:
                with stop_annotating():
                    field = Function(V).interpolate(Constant(unit.reshape(V.value_shape)))
                with field.dat.vec_ro as values:
                    values.copy(constant)
            yield constant
