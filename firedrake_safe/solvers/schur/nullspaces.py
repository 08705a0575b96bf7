"""The null space of a Schur complement, and right sides that do not suit it."""

import warnings
from collections.abc import Callable

from firedrake.petsc import PETSc

from firedrake_safe.solvers.schur.block_matrix import BlockMatrix, has_constants
from firedrake_safe.solvers.schur.complement import Complement, random_vector, transposed_product

# Sources that are further from a balance than this share of their size do not pass in silence.
IMBALANCE = 1e-3
PROJECTED = (
    "The right side is not orthogonal to the null space, so there is no solution; LumpedSchurPC solves for "
    "its projection. Balance the sources, or pass transpose_nullspace to accept that."
)
WALLED = (
    "The flux is given on the whole boundary, so the pressure is fixed only up to a constant, and the "
    "sources do not balance: {:.3g} % of them and of the flow through the boundary is left over. Balance "
    "them, or leave a part of the boundary without DirichletBC. To take out their mean instead, pass "
    "nullspace and transpose_nullspace, both "
    "MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=W.comm)])."
)


class Balance:
    """Give S the null spaces of the system, or else the constant pressure if it is one; then check loads."""

    def __init__(self, matrix: BlockMatrix, schur: Complement) -> None:
        self._schur = schur
        given = _restricted(matrix, matrix.operator.getNullSpace())
        left = _restricted(matrix, matrix.operator.getTransposeNullSpace(), 1 / schur.weights)
        right, self._was_given = given or _constant(schur), bool(given)
        # Whoever gives a transpose null space asks for the load to be projected.
        self._vectors = right if not left and all(_is_left(schur, vector) for vector in right) else []
        if right:
            schur.operator.setNullSpace(PETSc.NullSpace().create(vectors=right, comm=matrix.space.comm))
        if left := left or self._vectors:
            schur.operator.setTransposeNullSpace(
                PETSc.NullSpace().create(vectors=left, comm=matrix.space.comm)
            )

    def check(self, load: PETSc.Vec, source: PETSc.Vec, state: Callable[[], PETSc.Vec]) -> None:
        """Complain if S u = load has no solution. The `source` is the residual at the first field `state`."""
        weights = self._schur.weights
        for vector in self._vectors:
            excess = abs(load.dot(vector * weights / abs(weights)))
            size = abs(vector).dot(abs(source) + 1e-8 * abs(load)).real
            if excess > IMBALANCE * size:
                # What a converged guess leaves of the sources is all imbalance, or round-off.
                first = state()
                size += abs(vector).dot(abs(self._schur.lower @ first)).real
                size += 1e-10 * first.norm() * self._gain()
            if excess > IMBALANCE * size:
                if not self._was_given:
                    raise ValueError(WALLED.format(100 * excess / size))
                warnings.warn(PROJECTED, stacklevel=1)
                return

    def _gain(self) -> float:
        """Return the size of an entry of C."""
        probe = random_vector(self._schur.lower)
        return (self._schur.lower @ probe).norm(PETSc.NormType.MAX)


def _restricted(
    matrix: BlockMatrix, nullspace: PETSc.NullSpace, weights: PETSc.Vec | float = 1
) -> list[PETSc.Vec]:
    """Return an orthonormal basis of the second fields of a null space."""
    basis: list[PETSc.Vec] = []
    for vector in nullspace.getVecs() if nullspace else ():
        vector = matrix.split(vector)[1] * weights
        for other in basis:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        basis.append(vector)
    return basis


def _constant(schur: Complement) -> list[PETSc.Vec]:
    """Return the constant pressure, if neither B nor D feels it."""
    ones, probe = schur.weights.duplicate(), random_vector(schur.operator)
    ones.set(1)
    is_null = has_constants(schur.space) and all(
        (block @ ones).norm(PETSc.NormType.MAX) <= 1e-12 * (block @ probe).norm(PETSc.NormType.MAX)
        for block in (schur.upper, schur.corner)
        if block is not None
    )
    return [ones / ones.norm()] if is_null else []


def _is_left(schur: Complement, vector: PETSc.Vec) -> bool:
    """Say whether a null vector is one of the transpose too."""
    if schur.symmetric:
        return True
    scale = abs(schur.entries.getDiagonal()) * vector.norm(PETSc.NormType.MAX)
    return (abs(transposed_product(schur.operator, vector)) - 1e-9 * scale).max()[1] <= 0
