"""The matrix [[M, B], [C, D]] of two fields, whatever its type."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import DirichletBC, assemble
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe._backend.changes import ChangeDetector
from firedrake_safe._backend.layout import field_rows
from firedrake_safe.lumping.cell_blocks import CellBlocks
from firedrake_safe.lumping.vectors import free_unknowns


class Products(NamedTuple):
    """Random values of the first and of the second field, and their products with the four blocks."""

    first: np.ndarray
    second: np.ndarray
    mass: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    corner: np.ndarray


class BlockMatrix:
    """An operator on a mixed space. Two products tell much about its blocks, for less than splitting it."""

    def __init__(self, W: WithGeometry, operator: PETSc.Mat) -> None:
        self.space, self.operator, self._fields = W, operator, field_rows(W)
        context = operator.getPythonContext() if operator.getType() == "python" else None
        is_plain = (
            context is not None
            and isinstance(context.a, ufl.Form)
            and not context.a.base_form_operators()
            and all(isinstance(bc, DirichletBC) for bc in context.bcs)
        )
        self._context = context if is_plain else None
        self.changes = ChangeDetector(self._context.a) if self._context else None

    def split(self, vector: PETSc.Vec) -> list[PETSc.Vec]:
        """Return copies of the two fields."""
        parts = []
        for field in self._fields:
            view = vector.getSubVector(field)
            parts.append(view.copy())
            vector.restoreSubVector(field, view)
        return parts

    def products(self) -> Products:
        """Multiply by each of two random fields."""
        size, (x, y) = self._fields[0].local_size, self.operator.createVecs()
        values = np.random.default_rng(self.space.comm.rank).uniform(-1, 1, x.local_size)
        values += np.sign(values)
        results = []
        for field in np.s_[:size], np.s_[size:]:
            x.zeroEntries()
            x.array[field] = values[field]
            self.operator.mult(x, y)
            results += np.split(y.array_r.copy(), [size])
        return Products(*np.split(values.astype(PETSc.ScalarType, copy=False), [size]), *results)

    def mass(self) -> CellBlocks | PETSc.Mat:
        """Return M, as what its blocks come from."""
        return self._cell_blocks or self.block(0, 0)

    def corner(self, products: Products) -> PETSc.Mat | None:
        """Return D as an AIJ matrix, or None if it is zero."""
        return self.assembled(1, 1) if self.space.comm.allreduce(int(products.corner.any())) else None

    def block(self, row: int, column: int) -> PETSc.Mat:
        """Return a block, which may be matrix-free."""
        return self.operator.createSubMatrix(self._fields[row], self._fields[column])

    def assembled(self, row: int, column: int) -> PETSc.Mat | None:
        """Return a block as an AIJ matrix, or None if it is matrix-free and zero."""
        block = self.block(row, column)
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

    @cached_property
    def _cell_blocks(self) -> CellBlocks | None:
        if self._context is None:
            return None
        form = ExtractSubBlock().split(self._context.a, (0, 0))
        free = free_unknowns(self.space, self._context.row_bcs).array_r[: self._fields[0].local_size]
        return CellBlocks.of(form, self._context.fc_params, free.real)


def has_constants(V: WithGeometry) -> bool:
    """Say whether V is a space of pressures: discontinuous scalars that are not mapped."""
    return not V.value_shape and V.finat_element.is_dg() and V.ufl_element().mapping() == "identity"
