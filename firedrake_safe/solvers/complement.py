"""The Schur complement S = D − C M⁻¹ B of the matrix [[M, B], [C, D]], with a positive diagonal."""

from functools import cached_property

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, FunctionSpace, TrialFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe.lumping.vectors import free_unknowns
from firedrake_safe.solvers.divergence import Divergence

# B, C and D, which is None if it is zero.
Blocks = tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat | None]


class Complement:
    """S as a sparse matrix.

    Attributes
    ----------
    lower, upper
        C and B.
    signs
        The factors ±1 that have been applied to the rows of S.
    operator
        S.
    entries
        The matrix from which a preconditioner is to be built.
    """

    def __init__(self, V: WithGeometry, inverse: PETSc.Mat, blocks: Blocks) -> None:
        self.space, (self.upper, self.lower, corner) = V, blocks
        with PETSc.Log.Event("LumpedSchurProduct"):
            self.operator = self.entries = self.lower @ (inverse @ self.upper)
            self.operator.scale(-1)
            if corner is not None:
                self.operator.axpy(1, corner, PETSc.Mat.Structure.UNKNOWN)
        # Row by row, as the rows of essential conditions are positive under either convention.
        self.signs = self.operator.getDiagonal()
        self.signs.array[:] = np.where(self.signs.array_r.real < 0, -1, 1)
        self.operator.diagonalScale(self.signs)

    @cached_property
    def symmetric(self) -> bool:
        """Whether S agrees with its transpose on a random vector, each row on its own scale."""
        probe, scale = _random_vector(self.operator), self.entries.getDiagonal()
        defect = self.operator @ probe - transposed_product(self.operator, probe)
        return (abs(defect) - 1e-8 * abs(scale)).max()[1] <= 0

    def coarse_problems(self) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        """Return P and Pᵀ S P for each of the coarse spaces, or for each component of CG1."""
        V, schur = self.space, self.operator
        fields = [TrialFunction(space) for space in _coarse_spaces(V)]
        if V.value_shape:
            fields = [fields[0] * Constant(unit.reshape(V.value_shape)) for unit in np.eye(V.value_size)]
        prolongations = [assemble(interpolate(field, V), mat_type="aij").petscmat for field in fields]
        # The row of an essential condition is the identity's, on a scale unrelated to the others.
        coupled = schur.getDiagonal()
        coupled.array[:] = (coupled.array_r != 1) | (schur.getRowSum().array_r != 1)
        for prolongation in prolongations:
            prolongation.diagonalScale(coupled)
        return [(prolongation, schur.ptap(prolongation)) for prolongation in prolongations]


class FactoredComplement(Complement):
    """S for B = ±Cᵀ with a `Divergence` C, applied factor by factor. Only its diagonal blocks are stored.

    Above degree 1 the matrix is many times larger than its factors, and memory limits its speed.
    """

    def __init__(self, V: WithGeometry, inverse: PETSc.Mat, blocks: Blocks, mirror: int) -> None:
        self.space, (_, self.lower, self._corner), self._inverse = V, blocks, inverse
        self.upper = PETSc.Mat().createTranspose(self.lower)
        self.upper.scale(mirror)
        self.operator = PETSc.Mat().createComposite([self.upper, inverse, self.lower], comm=V.comm)
        self.operator.setCompositeType(PETSc.Mat.CompositeType.MULTIPLICATIVE)
        self.operator.scale(-1)
        self.entries = self.lower.getPythonContext().block_diagonal(inverse)
        self.entries.scale(-mirror)
        if self._corner is not None:
            self.operator = PETSc.Mat().createComposite([self.operator, self._corner], comm=V.comm)
            self.entries.axpy(1, self._corner, PETSc.Mat.Structure.UNKNOWN)

        self.signs = self.entries.getDiagonal()
        self._mirror, self._sign = mirror, -1 if self.signs.sum().real < 0 else 1
        self.signs.set(self._sign)
        self.operator.scale(self._sign)
        self.entries.scale(self._sign)

    def coarse_problems(self) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        """Return P and Pᵀ S P for each of the coarse spaces."""
        problems = []
        for space in _coarse_spaces(self.space):
            prolongation, lower = self.lower.getPythonContext().restricted(space)
            coarse = lower @ (self._inverse @ lower.transpose(PETSc.Mat()))
            coarse.scale(-self._mirror)
            if self._corner is not None:
                coarse.axpy(1, self._corner.ptap(prolongation), PETSc.Mat.Structure.UNKNOWN)
            coarse.scale(self._sign)
            problems.append((prolongation, coarse))
        return problems


def eliminate(V: WithGeometry, inverse: PETSc.Mat, blocks: Blocks, *, may_factor: bool) -> Complement:
    """Return the complement on V, from M⁻¹ and the other blocks, which may be matrix-free."""
    upper, lower, corner = blocks[0], blocks[1], _assembled(blocks[2])
    divergence = Divergence.recognise(lower)
    if divergence and may_factor and (mirror := _mirror(divergence, upper)):
        complement = FactoredComplement(V, inverse, (upper, divergence, corner), mirror)
        if complement.symmetric:
            return complement
    lower = divergence.getPythonContext().assembled() if divergence else _assembled(lower)
    if lower is None:
        raise ValueError("LumpedSchurPC needs a second equation that holds the first field.")
    # A transpose costs less than an assembly.
    if mirror := _mirror(lower, upper):
        upper = lower.transpose(PETSc.Mat())
        upper.scale(mirror)
    return Complement(V, inverse, (_assembled(upper), lower, corner))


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


def _assembled(block: PETSc.Mat) -> PETSc.Mat | None:
    """Return a block of the operator as an AIJ matrix, or None if it is matrix-free and zero."""
    if block.getType() != "python":
        return block.convert("aij", PETSc.Mat()) if "baij" in block.getType() else block
    context = block.getPythonContext()
    if not all(isinstance(bc, DirichletBC) for bc in (*context.bcs, *context.bcs_col)):
        raise ValueError('With an EquationBC, LumpedSchurPC needs the mat_type "aij" or "nest".')
    test, trial = (argument.function_space() for argument in context.a.arguments())
    if isinstance(context.a, ufl.ZeroBaseForm) or context.a.empty():
        if not (context.on_diag and context.row_bcs):
            return None
        matrix = PETSc.Mat().createAIJ(block.getSizes(), nnz=(1, 0), comm=block.comm)
        matrix.setDiagonal(1 - free_unknowns(test, context.row_bcs))
        return matrix
    options = {"mat_type": "aij", "form_compiler_parameters": context.fc_params}
    if context.on_diag:
        return assemble(context.a, bcs=context.row_bcs, **options).petscmat
    matrix = assemble(context.a, **options).petscmat
    if context.row_bcs or context.col_bcs:
        matrix.diagonalScale(free_unknowns(test, context.row_bcs), free_unknowns(trial, context.col_bcs))
    return matrix


def _mirror(lower: PETSc.Mat, upper: PETSc.Mat) -> int:
    """Return ±1 if the matrix-free `upper` is that times the transpose of `lower`, and otherwise 0."""
    if upper.getType() == "python":
        probe = _random_vector(upper)
        wanted, offered = upper @ probe, transposed_product(lower, probe)
        for sign in (1, -1):
            if (wanted - sign * offered).norm(PETSc.NormType.MAX) <= 1e-13 * wanted.norm(PETSc.NormType.MAX):
                return sign
    return 0


def _random_vector(matrix: PETSc.Mat) -> PETSc.Vec:
    vector = matrix.createVecRight()
    vector.array[:] = np.random.default_rng(matrix.comm.rank).uniform(-1, 1, vector.local_size)
    return vector
