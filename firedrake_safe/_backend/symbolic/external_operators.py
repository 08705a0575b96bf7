"""External operators that work cell by cell, and that UFL and the assembler treat as any other term."""

from collections.abc import Hashable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import ufl
from firedrake import AbstractExternalOperator, Function, FunctionSpace, assemble_method
from firedrake.mesh import MeshGeometry
from firedrake.mg.ufl_utils import ReconstructIntegrand
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_derivatives import GateauxDerivativeRuleset, GradRuleset
from ufl.algorithms.apply_function_pullbacks import FunctionPullbackApplier
from ufl.core.expr import Expr

from firedrake_safe._backend.changes import ChangeDetector
from firedrake_safe._backend.symbolic.expressions import lives_on, rewrite
from firedrake_safe._backend.symbolic.reference_derivatives import transparent_grad


class FollowsMesh(Function):
    """A Function that is computed from its mesh. An operator that holds it calls its method `update`."""


class _Results(dict[Hashable, tuple[ChangeDetector, Function]]):
    """What has been computed from one operand on one mesh, by the operator's data."""


# UFL copies an operator whenever it transforms a form. The results live as long as any of the copies.
_results: WeakValueDictionary[tuple[Expr, int], _Results] = WeakValueDictionary()


class CellwiseOperator(AbstractExternalOperator):
    """An operator with one operand. Assembly evaluates it, anew only when the operand's data have changed.

    A subclass has `compute(result)`, and `differentiate(variation)` for a variation of the operand.
    """

    def __init__(self, operand: Expr, **options: Any) -> None:
        super().__init__(operand, **options)
        self._results = _results.setdefault((operand, id(options["function_space"].mesh())), _Results())

    def storage(self) -> tuple[ChangeDetector, Function]:
        """Return what notices a change of the operand, and the Function that holds the result."""
        (operand,), space = self.ufl_operands, self.function_space()
        # One rank may still hold results that the others have collected as garbage.
        if space.comm.allreduce(self.operator_data not in self._results):
            self._results[self.operator_data] = ChangeDetector(operand, space.mesh()), Function(space)
        return self._results[self.operator_data]

    @assemble_method(0, (0,))
    def evaluate(self, **options: Any) -> Function:
        """Return the result for the present values of the operand."""
        (operand,), (changes, result) = self.ufl_operands, self.storage()
        if changes.changed():
            with stop_annotating(), PETSc.Log.Event(f"SAFE{type(self).__name__}"):
                for function in extract_coefficients(operand):
                    if isinstance(function, FollowsMesh):
                        function.update()
                self.compute(result)
            changes.reset()
        return result


def evaluated(expression: Expr, mesh: MeshGeometry) -> Expr:
    """Return an expression that `interpolate` takes: with the operators' values, and on one mesh.

    Of a mixed Function, it must use only the fields on that mesh.
    """
    if lives_on(expression, mesh):
        return expression

    def value(node: Expr) -> Expr | None:
        if isinstance(node, Function) and len(node.subfunctions) > 1:
            fields = [f if lives_on(f, mesh) else ufl.zero(*f.ufl_shape) for f in node.subfunctions]
            return ufl.as_vector([field[i] for field in fields for i in np.ndindex(field.ufl_shape)])
        return node.evaluate() if isinstance(node, CellwiseOperator) else None

    return rewrite(expression, value)


@GateauxDerivativeRuleset.process.register(CellwiseOperator)
def _differentiate(rules: Any, node: CellwiseOperator) -> Expr:
    """UFL's own rule would make a Jacobian the product of two global matrices."""
    return node.differentiate(rules(node.ufl_operands[0]))


@GradRuleset.process.register(CellwiseOperator)
def _gradient(rules: Any, node: CellwiseOperator) -> Expr:
    """UFL takes its own gradient of an operator to be independent of the operand."""
    return transparent_grad(node, node.function_space().mesh())


@ReconstructIntegrand.process.register(CellwiseOperator)
def _move_to_level(rules: Any, node: CellwiseOperator) -> Expr:
    V = node.function_space()
    space = FunctionSpace(rules.dispatch(V.mesh(), rules.dispatch), V.ufl_element())
    return type(node)(rules(node.ufl_operands[0]), function_space=space, operator_data=node.operator_data)


@FunctionPullbackApplier.process.register(CellwiseOperator)
def _refuse_to_compile(rules: Any, node: CellwiseOperator) -> Expr:
    """Assembly replaces the operator by its value. What does not would end in "No handler defined"."""
    raise NotImplementedError(
        "The flux of the schemes 'trimmed' and 'full' can only be assembled, as can one with coefficients "
        "from a Submesh's parent: use project in place of interpolate, ASMStarPC in place of PatchPC, and no "
        "Slate."
    )
