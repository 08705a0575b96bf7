"""UFL operators whose value is computed cell by cell, and kept until their data change."""

from collections.abc import Hashable
from typing import Any
from weakref import WeakValueDictionary

import ufl
from firedrake import AbstractExternalOperator, Function, FunctionSpace, VectorFunctionSpace, assemble_method
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from firedrake_safe._backend.external_operators import register_cellwise_operator
from firedrake_safe._backend.watch import Watch
from firedrake_safe.transport.boundary_normals import BoundaryNormals


class _Results(dict[Hashable, tuple[Watch, Function]]):
    """What has been computed from one operand on one mesh, by the operator's data."""


# UFL copies an operator whenever it transforms a form. The results live as long as any of the copies.
_results: WeakValueDictionary[tuple[Expr, MeshGeometry], _Results] = WeakValueDictionary()


class CellwiseOperator(AbstractExternalOperator):
    """An operator with one operand. Assembly evaluates it, anew only when the operand's data have changed."""

    def __init__(self, operand: Expr, **options: Any) -> None:
        super().__init__(operand, **options)
        self._results = _results.setdefault((operand, options["function_space"].mesh()), _Results())

    @assemble_method(0, (0,))
    def evaluate(self, **options: Any) -> Function:
        """Return the result for the present values of the operand."""
        (operand,), space = self.ufl_operands, self.function_space()
        # One rank may still hold results that the others have collected as garbage.
        if space.comm.allreduce(self.operator_data not in self._results):
            self._results[self.operator_data] = Watch(operand, space.mesh()), Function(space)
        watch, result = self._results[self.operator_data]
        if watch.changed():
            with stop_annotating(), PETSc.Log.Event(f"SAFE{type(self).__name__}"):
                for function in extract_coefficients(operand):
                    if isinstance(function, BoundaryNormals):
                        function.update()
                self.compute(result)
            watch.reset()
        return result

    def on_mesh(self, mesh: MeshGeometry, operand: Expr) -> "CellwiseOperator":
        """Return the same operator on another level of a mesh hierarchy."""
        space = FunctionSpace(mesh, self.function_space().ufl_element())
        return type(self)(operand, function_space=space, operator_data=self.operator_data)


register_cellwise_operator(
    CellwiseOperator,
    "The flux of the schemes 'trimmed' and 'full' can only be assembled: use project in place of "
    "interpolate, ASMStarPC in place of PatchPC, and no Slate.",
)


class CellValues(CellwiseOperator):
    """A cellwise constant vector, evaluated once. Unlike a cell mean, it can be used on facets."""

    def compute(self, result: Function) -> None:
        """Fill the result."""
        result.interpolate(self.ufl_operands[0])

    def differentiate(self, variation: Expr) -> Expr:
        """Return the change of the values for a change of the operand."""
        return variation


def as_operand(entries: list[Expr]) -> Expr:
    """Return a vector that assembly leaves as it is, and so finds the results of again."""
    return expand_derivatives(ufl.as_vector(entries))


def cell_values(mesh: MeshGeometry, *entries: Expr) -> CellValues:
    """Return the operator that holds the values of cellwise constant scalars."""
    space = VectorFunctionSpace(mesh, "DG", 0, dim=len(entries))
    return CellValues(as_operand(list(entries)), function_space=space)
