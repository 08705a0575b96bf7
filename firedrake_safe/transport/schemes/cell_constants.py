"""The values of cellwise constant expressions, as a UFL operator."""

import ufl
from firedrake import Function, VectorFunctionSpace
from firedrake.mesh import MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from firedrake_safe._backend.symbolic.external_operators import CellwiseOperator, evaluated


class CellConstants(CellwiseOperator):
    """A cellwise constant vector, evaluated once. Unlike a cell mean, it can be used on facets."""

    def compute(self, result: Function) -> None:
        """Fill the result."""
        result.interpolate(evaluated(self.ufl_operands[0], result.function_space().mesh()))

    def differentiate(self, variation: Expr) -> Expr:
        """Return the change of the values for a change of the operand."""
        return variation


def as_operand(entries: list[Expr]) -> Expr:
    """Return a vector that assembly leaves as it is, and so finds the results of again."""
    return expand_derivatives(ufl.as_vector(entries))


def cell_constants(mesh: MeshGeometry, *entries: Expr) -> CellConstants:
    """Return the operator that holds the values of cellwise constant scalars."""
    space = VectorFunctionSpace(mesh, "DG", 0, dim=len(entries))
    return CellConstants(as_operand(list(entries)), function_space=space)
