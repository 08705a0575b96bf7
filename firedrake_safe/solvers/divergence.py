"""The divergence block of a mixed system, which is one small matrix for all cells."""

from functools import cached_property

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_safe._backend.internals import nodal_points
from firedrake_safe.lumping.cellwise import (
    element_matrices,
    is_cellwise,
    sum_of_blocks,
    tabulate,
    unknowns_by_cell,
)
from firedrake_safe.lumping.vectors import free_unknowns


class Divergence:
    """An operator C from Qtilde to DQ whose element matrices are all multiples of one table.

    (div σ, v) is of this kind on cells of any shape, as the Piola map cancels the geometry. A product with
    C then reads no matrix from memory. The class is the context of a PETSc matrix of type "python".
    """

    def __init__(self, operator: PETSc.Mat, table: np.ndarray, factors: np.ndarray) -> None:
        context = operator.getPythonContext()
        self._pressures, self._fluxes = (argument.function_space() for argument in context.a.arguments())
        self._table, self._factors = table, factors
        self._free = free_unknowns(self._fluxes, context.col_bcs)
        self._rows, self._columns = unknowns_by_cell(self._pressures), unknowns_by_cell(self._fluxes)
        self._local_rows = self._rows.astype(np.intp) - operator.getOwnershipRange()[0]

    @cached_property
    def _gather(self) -> PETSc.Mat:
        """The matrix that copies the free unknowns to their cells, times the cells' factors."""
        count, values = self._columns.size, np.repeat(self._factors, self._table.shape[1])
        rows = np.arange(count + 1, dtype=PETSc.IntType), self._columns, values
        gather = PETSc.Mat().createAIJ(((count, None), self._free.getSizes()), csr=rows, comm=self._free.comm)
        gather.diagonalScale(R=self._free)
        return gather

    @cached_property
    def _on_cells(self) -> PETSc.Vec:
        return self._gather.createVecLeft()

    @classmethod
    def recognise(cls, operator: PETSc.Mat) -> PETSc.Mat | None:
        """Return the operator in this form, if it has it."""
        if not is_cellwise(operator) or operator.getPythonContext().row_bcs:
            return None
        pressures = operator.getPythonContext().a.arguments()[0].function_space()
        if not pressures.finat_element.is_dg() or pressures.ufl_element().mapping() != "identity":
            return None
        matrices = element_matrices(operator)
        flat = matrices.reshape(len(matrices), np.prod(matrices.shape[1:]))
        squares = np.einsum("ce,ce->c", flat, flat)
        table = flat[squares.argmax()].copy() if squares.any() else np.ones(flat.shape[1])
        factors = flat @ table / (table @ table)
        probe = np.random.default_rng(0).uniform(-1, 1, len(table))
        alike = np.abs(flat @ probe - factors * (table @ probe)) <= 1e-13 * np.sqrt(squares)
        if not pressures.comm.allreduce(bool(alike.all()), MPI.LAND):
            return None
        context = cls(operator, table.reshape(matrices.shape[1:]), factors)
        return PETSc.Mat().createPython(operator.getSizes(), context, operator.comm).setUp()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = C x."""
        self._gather.mult(x, self._on_cells)
        y.array[self._local_rows] = self._on_cells.array_r.reshape(self._columns.shape) @ self._table.T

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Cᵀ x."""
        np.matmul(
            x.array_r[self._local_rows], self._table, out=self._on_cells.array.reshape(self._columns.shape)
        )
        self._gather.multTranspose(self._on_cells, y)

    def assembled(self) -> PETSc.Mat:
        """Return C as an AIJ matrix."""
        return self._summed(self._table, self._pressures, self._rows)

    def restricted(self, space: WithGeometry) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the interpolation P of a space into the pressures, and Pᵀ C."""
        basis, unknowns = tabulate(space, nodal_points(self._pressures)), unknowns_by_cell(space)
        blocks = np.broadcast_to(basis.T, (len(unknowns), *basis.T.shape))
        prolongation = sum_of_blocks(blocks, self._pressures, self._rows, space, unknowns)
        return prolongation, self._summed(basis @ self._table, space, unknowns)

    def block_diagonal(self, inverse: PETSc.Mat) -> PETSc.Mat:
        """Return the blocks of C M⁻¹ Cᵀ within the cells, for a lumped M."""
        unknowns, local = np.unique(self._columns, return_inverse=True)
        (ours,) = inverse.createSubMatrices(PETSc.IS().createGeneral(unknowns, comm=PETSc.COMM_SELF))
        entries = csr_array(ours.getValuesCSR()[::-1], ours.getSize())
        # The element numbers its functions by direction, then by point.
        n, (rows, columns) = self._fluxes.mesh().topological_dimension, self._table.shape
        scales, local, table = (
            array.reshape(-1, n, columns // n)
            for array in ((self._gather @ self._free).array_r, local.astype(PETSc.IntType), self._table)
        )
        first, second = np.broadcast_arrays(local[:, :, None], local[:, None])
        weights = scales[:, :, None] * scales[:, None]
        if len(weights):
            weights *= entries[first.ravel(), second.ravel()].reshape(weights.shape)
        blocks = np.tensordot(weights, np.einsum("iap,jbp->abpij", table, table), 3)
        # A cell that is closed on all sides has a singular block.
        np.einsum("cii->ci", blocks)[:] *= 1 + 1e-8
        matrix = sum_of_blocks(blocks, self._pressures, self._rows, self._pressures, self._rows)
        matrix.setBlockSize(rows)
        return matrix

    def _summed(self, table: np.ndarray, space: WithGeometry, rows: np.ndarray) -> PETSc.Mat:
        table = np.where(np.abs(table) < 1e-15 * np.abs(table).max(), 0, table)
        matrix = sum_of_blocks(self._factors[:, None, None] * table, space, rows, self._fluxes, self._columns)
        matrix.diagonalScale(R=self._free)
        return matrix
