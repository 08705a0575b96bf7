"""A preconditioner for a time step of magnetic induction, with no hierarchy of meshes.

The auxiliary spaces are those of R. Hiptmair and J. Xu, "Nodal auxiliary space preconditioning in H(curl) and
H(div) spaces" (2007).
"""

import numpy as np
import scipy.sparse
from firedrake import Constant, FunctionSpace, PCBase, TrialFunction, assemble, grad, interpolate
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from firedrake_safe._arguments.elements import family_and_degree, variants
from firedrake_safe._backend.hypre import SYMMETRIC_BOOMERAMG, defaults_in
from firedrake_safe._backend.internals import get_function_space
from firedrake_safe.solvers.offsets import StartsFromOffset
from firedrake_safe.solvers.schur.complement import coupled_rows, transposed_product
from firedrake_safe.solvers.stars import StarSmoother


class AuxiliarySpacePC(StartsFromOffset, PCBase):
    """Corrections in the gradients of CG1 and in each component of CG1, and sweeps over the stars.

    The options of the solvers on CG1 have the prefix ``auxiliary_``. The default is BoomerAMG.
    """

    @no_annotations
    def initialize(self, pc: PETSc.PC) -> None:
        """Find the auxiliary spaces and the stars."""
        self.vector_space = V = get_function_space(pc.getDM())
        element = V.ufl_element()
        is_plain = len(V) == 1 and variants(element) <= {"integral"}
        if not is_plain or family_and_degree(element) not in (("N1curl", 1), ("N1curl", 2)):
            raise ValueError(
                f"INDUCTION_PARAMETERS need N1curl of degree 1 or 2, not {element}; use VECTOR_PARAMETERS."
            )
        hat = TrialFunction(FunctionSpace(V.mesh(), "CG", 1))
        fields = [grad(hat), *(hat * Constant(unit) for unit in np.eye(V.value_size))]
        self._embeddings = [assemble(interpolate(field, V), mat_type="aij").petscmat for field in fields]
        # At these degrees, a vertex's star is where its hat function has moments.
        first, *others = (abs(_rows(matrix.transpose(PETSc.Mat()))) for matrix in self._embeddings[1:])
        moments = sum(others, first)
        largest = np.maximum.reduceat(moments.data, moments.indptr[:-1]) if moments.nnz else moments.data
        moments.data *= moments.data > 1e-10 * np.repeat(largest, np.diff(moments.indptr))
        moments.eliminate_zeros()
        self._stars = moments.indptr, moments.indices.astype(PETSc.IntType)
        self.update(pc)

    @PETSc.Log.EventDecorator("SAFEAuxiliarySetUp")
    def update(self, pc: PETSc.PC) -> None:
        """Take the present matrix."""
        self._matrix = matrix = pc.getOperators()[1]
        if "aij" not in matrix.getType():
            raise ValueError('INDUCTION_PARAMETERS need an assembled matrix; set "mat_type" to "aij".')
        self._smooth, self._levels, free = StarSmoother(matrix, *self._stars), [], coupled_rows(matrix)
        for embedding in self._embeddings:
            prolongation = embedding.copy()
            prolongation.diagonalScale(free)
            solver = _multigrid(
                _upwinded(matrix.ptap(prolongation)), f"{pc.getOptionsPrefix() or ''}auxiliary_"
            )
            self._levels.append((prolongation, solver))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Correct in the components, in the gradients, and on the stars, each for the present residual."""
        y.zeroEntries()
        for levels in self._levels[1:], self._levels[:1]:
            residual = x - self._matrix @ y
            for prolongation, solver in levels:
                load = transposed_product(prolongation, residual)
                solver.apply(load, coarse := load.duplicate())
                prolongation.multAdd(coarse, y, y)
        y.axpy(1, self._smooth(x - self._matrix @ y))

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Refuse. An adjoint solve assembles its own matrix, and does not come here."""
        raise NotImplementedError("INDUCTION_PARAMETERS have no transpose; use GMRES or FGMRES.")


def _rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Return the rows of this rank."""
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))


def _upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """Add the graph Laplacian of the skew part's size. Galerkin's matrix is not stable on these spaces."""
    starts, columns, skew = (matrix - matrix.transpose(PETSc.Mat())).getValuesCSR()
    weights = PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, abs(skew) / 2), comm=matrix.comm)
    diagonal = matrix.getDiagonal() + weights.getRowSum()
    # A function that lies wholly in rows of essential conditions has an empty row itself.
    diagonal.array[diagonal.array_r == 0] = 1
    matrix.axpy(-1, weights)
    # The gradient of a constant vanishes, and hypre stops at a coarsest matrix that is exactly zero.
    matrix.setDiagonal(diagonal * (1 + 1e-12))
    return matrix


def _multigrid(matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
    solver, options = PETSc.PC().create(matrix.comm), PETSc.Options(prefix)
    solver.setOptionsPrefix(prefix)
    solver.setOperators(matrix)
    with defaults_in(options, {} if "pc_type" in options else SYMMETRIC_BOOMERAMG):
        solver.setFromOptions()
        solver.setUp()
    return solver
