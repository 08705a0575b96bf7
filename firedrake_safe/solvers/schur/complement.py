"""The Schur complement S = D − C M⁻¹ B of the matrix [[M, B], [C, D]], with a positive diagonal."""

from functools import cached_property
from math import frexp

import numpy as np
from firedrake import Constant, FunctionSpace, TrialFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe.solvers.schur.block_matrix import BlockMatrix, Products


class Complement:
    """S as a sparse matrix.

    Attributes
    ----------
    inverse, upper, lower, corner
        M⁻¹, B, C and D, which is None if it is zero.
    weights
        The factors that have been applied to the rows of S: a sign, and the `unit_factor`.
    operator
        S.
    entries
        The matrix from which a preconditioner is to be built.
    """

    def __init__(self, matrix: BlockMatrix, inverse: PETSc.Mat, products: Products) -> None:
        self.space, self.inverse = matrix.space[1].collapse(), inverse
        self.lower, self.corner = matrix.assembled(1, 0), matrix.corner(products)
        if self.lower is None:
            raise ValueError("LumpedSchurPC needs a second equation that holds the first field.")
        # A transpose costs less than an assembly.
        if mirror := _mirror(self.lower, products):
            self.upper = self.lower.transpose(PETSc.Mat())
            self.upper.scale(mirror)
        else:
            self.upper = matrix.assembled(0, 1)
        if self.upper is None:
            raise ValueError("LumpedSchurPC needs a first equation that holds the second field.")
        with PETSc.Log.Event("LumpedSchurProduct"):
            self.operator = self.entries = self.lower @ (inverse @ self.upper)
            self.operator.scale(-1)
            if self.corner is not None:
                self.operator.axpy(1, self.corner, PETSc.Mat.Structure.UNKNOWN)
        # Row by row, as the rows of essential conditions are positive under either convention.
        self.weights = self.operator.getDiagonal()
        coupled = coupled_rows(self.operator)
        factors = np.where(coupled.array_r.real, unit_factor(coupled * self.weights), 1)
        self.weights.array[:] = np.where(self.weights.array_r.real < 0, -factors, factors)
        self.operator.diagonalScale(self.weights)

    @cached_property
    def symmetric(self) -> bool:
        """Whether S agrees with its transpose on a random vector, each row on its own scale."""
        probe, scale = random_vector(self.operator), self.entries.getDiagonal()
        defect = self.operator @ probe - transposed_product(self.operator, probe)
        return (abs(defect) - 1e-8 * abs(scale)).max()[1] <= 0

    def coarse_problems(self) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        """Return P and Pᵀ S P for each of the coarse spaces, or for each component of CG1."""
        V, schur = self.space, self.operator
        fields = [TrialFunction(space) for space in _coarse_spaces(V)]
        if V.value_shape:
            fields = [fields[0] * Constant(unit.reshape(V.value_shape)) for unit in np.eye(V.value_size)]
        prolongations = [assemble(interpolate(field, V), mat_type="aij").petscmat for field in fields]
        coupled = coupled_rows(schur)
        for prolongation in prolongations:
            prolongation.diagonalScale(coupled)
        return [(prolongation, schur.ptap(prolongation)) for prolongation in prolongations]


def coupled_rows(matrix: PETSc.Mat) -> PETSc.Vec:
    """Return 0 for the rows of essential conditions, whose scale is unrelated to the others', and else 1."""
    coupled = matrix.getDiagonal()
    coupled.array[:] = (coupled.array_r != 1) | (matrix.getRowSum().array_r != 1)
    return coupled


def unit_factor(diagonal: PETSc.Vec) -> float:
    """Return the power of 2¹⁶ that takes the largest entry nearest to 1, and so changes no digit.

    The factorisations of PETSc and hypre compare their pivots with absolute sizes.
    """
    return 2.0 ** (-16 * round(frexp(diagonal.norm(PETSc.NormType.MAX))[1] / 16))


def transposed_product(matrix: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
    """Return the transpose of a matrix times a vector."""
    result = matrix.createVecRight()
    matrix.multTranspose(vector, result)
    return result


def _coarse_spaces(V: WithGeometry) -> list[WithGeometry]:
    """Return CG1, and for a scalar DG0 too.

    DG0 is for jumps of the coefficient: where two permeable cells meet in a corner, CG1 cannot give
    each its own pressure.
    """
    elements = [("CG", 1)] if V.value_shape else [("CG", 1), ("DG", 0)]
    return [FunctionSpace(V.mesh(), *element) for element in elements]


def _mirror(lower: PETSc.Mat, products: Products) -> int:
    """Return ±1 if B is that times the transpose of C, and otherwise 0."""
    wanted, probe = lower.createVecs()
    wanted.array[:], probe.array[:] = products.upper, products.second
    offered = transposed_product(lower, probe)
    for sign in (1, -1):
        if (wanted - sign * offered).norm(PETSc.NormType.MAX) <= 1e-13 * wanted.norm(PETSc.NormType.MAX):
            return sign
    return 0


def random_vector(matrix: PETSc.Mat) -> PETSc.Vec:
    """Return a vector to multiply a matrix by."""
    vector = matrix.createVecRight()
    vector.array[:] = np.random.default_rng(matrix.comm.rank).uniform(-1, 1, vector.local_size)
    return vector
