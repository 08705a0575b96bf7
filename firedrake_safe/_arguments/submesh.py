"""Let a form on a Submesh take coefficients from the meshes that it was cut from.

Firedrake reaches a parent's Function in cell integrals only: not inside a cell mean, and not on a boundary
that is partly inside the parent. So the form holds a copy, which follows the original. Its derivative is the
original's, under the measure of `with_parents`. Where the original is within reach, `without_copies` puts it
back.
"""

from collections.abc import Iterable, Iterator
from typing import NoReturn

import numpy as np
import ufl
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import GeometricQuantity, SpatialCoordinate, Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from firedrake_safe._backend.symbolic.expressions import lives_on, rewrite
from firedrake_safe._backend.symbolic.external_operators import CellwiseOperator, evaluated
from firedrake_safe._backend.symbolic.shape_derivatives import without_shape_derivative


class FromParent(CellwiseOperator):
    """The values of a parent's field. Its data are the parent, and where it has no derivative, or None."""

    def compute(self, result: Function) -> None:
        """Fill the result."""
        result.interpolate(evaluated(self.ufl_operands[0], self.operator_data[0]))

    def differentiate(self, variation: Expr) -> Expr:
        """Return the change of the values for a change of the field."""
        if (where := self.operator_data[1]) and not isinstance(variation, Zero):
            raise NotImplementedError(
                f"There is no derivative in a Function of a Submesh's parent {where}; "
                "interpolate it onto the Submesh."
            )
        return variation


def parents_of(mesh: MeshGeometry) -> Iterator[MeshGeometry]:
    """Yield the meshes that a mesh is a set of cells of."""
    parent = mesh.submesh_parent
    if parent is not None and parent.ufl_cell() == mesh.ufl_cell():
        yield parent
        yield from parents_of(parent)


def with_parents(dx: ufl.Measure, mesh: MeshGeometry, expressions: Iterable[Expr]) -> ufl.Measure:
    """Return the measure on the cells of a mesh, under which the expressions reach its parents."""
    wanted = {domain for expression in expressions for domain in extract_domains(expression)}
    wanted -= {measure.ufl_domain() for measure in dx.intersect_measures()}
    parents = [ufl.dx(parent) for parent in parents_of(mesh) if parent in wanted]
    return dx.reconstruct(
        domain=dx.ufl_domain() or mesh, intersect_measures=(*dx.intersect_measures(), *parents)
    )


def inherited(expression: Expr, name: str, mesh: MeshGeometry) -> Expr:
    """Return an expression with copies in place of the parents' Functions and geometry."""
    if lives_on(expression, mesh):
        return expression
    parents, strangers = set(parents_of(mesh)), set()

    def copy(field: Expr, V: WithGeometry) -> Expr:
        if V.mesh() is mesh:
            return field
        if V.mesh() not in parents:
            # Such a field of a mixed Function does no harm if it goes unused.
            strangers.add(stand_in := ufl.Coefficient(V))
            return stand_in
        element = V.ufl_element()
        if element.family() == "Real":
            element = element.reconstruct(family="DG" if mesh.ufl_cell().is_simplex else "DQ")
        return FromParent(field, function_space=FunctionSpace(mesh, element), operator_data=(V.mesh(), None))

    def substitute(node: Expr) -> Expr | None:
        if isinstance(node, GeometricQuantity) and not lives_on(node, mesh):
            if (domain := node.ufl_domains()[0]) not in parents:
                refuse_other_mesh(name)
            if not isinstance(node, SpatialCoordinate):
                return type(node)(mesh)
            node = domain.coordinates
        if not isinstance(node, Function):
            return None
        if len(W := node.function_space()) == 1:
            return copy(node, W)
        fields = map(copy, ufl.split(node), W)
        return ufl.as_vector([field[index] for field in fields for index in np.ndindex(field.ufl_shape)])

    result = rewrite(expression, substitute)
    if not strangers.isdisjoint(traverse_unique_terminals(result)):
        refuse_other_mesh(name)
    return result


def without_copies(form: ufl.Form) -> ufl.Form:
    """Return a form on cells with the parents' own Functions, if none of its operators needs a copy.

    Firedrake transforms a form with an external operator anew at each assembly, which is slow.
    """
    operators = form.base_form_operators()
    if not operators or not all(
        isinstance(node, FromParent) and not node.operator_data[1] for node in operators
    ):
        return form

    def original(node: Expr) -> Expr | None:
        if not isinstance(node, FromParent):
            return None
        message = "There is no shape derivative with coefficients from a Submesh's parent; interpolate them."
        return without_shape_derivative(node.ufl_operands[0], message)

    # The gradients of the copies are those in the geometry of the Submesh.
    return map_integrands(lambda integrand: rewrite(expand_derivatives(integrand), original), form)


def held_fixed(expression: Expr, mesh: MeshGeometry, where: str) -> Expr:
    """Return the same expression, which refuses a derivative in the Functions of a parent."""

    def refusing(node: Expr) -> Expr | None:
        if not isinstance(node, FromParent):
            return None
        data = node.operator_data[0], where
        return FromParent(*node.ufl_operands, function_space=node.function_space(), operator_data=data)

    return expression if lives_on(expression, mesh) else rewrite(expression, refusing)


def refuse_other_mesh(name: str) -> NoReturn:
    """Refuse an argument that lives on a mesh out of reach."""
    raise ValueError(f"{name} lives on another mesh; interpolate it onto the mesh of the unknown.")
