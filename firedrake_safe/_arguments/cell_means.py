"""The mean of an expression over each cell, as a UFL expression."""

from collections.abc import Callable

import numpy as np
import ufl
from FIAT import create_quadrature, ufc_cell
from firedrake.mesh import MeshGeometry
from ufl.algorithms import expand_derivatives
from ufl.classes import CellCoordinate, Coefficient, ExternalOperator, Grad
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from firedrake_safe._arguments.submesh import held_fixed
from firedrake_safe._backend.symbolic.expressions import estimated_degree, lives_on, rewrite
from firedrake_safe._backend.symbolic.shape_derivatives import MovingCellVertices

Mean = Callable[[Expr, MeshGeometry], Expr]
POLYNOMIALS = Coefficient, ExternalOperator, Grad
NOT_AFFINE = "under a fitted scheme, on cells that are not straight simplices"


def cell_mean(expression: Expr, mesh: MeshGeometry) -> Expr:
    """Return the mean for use under `dx` and in `interpolate`. Firedrake refuses it on facets."""
    if not extract_domains(expression):
        return expression
    # Firedrake cannot average over two meshes at once, as the derivative in a parent's Function would.
    if not lives_on(expression, mesh) and mesh.is_piecewise_linear_simplex_domain():
        return unrolled_cell_mean(expression, mesh)
    expression = held_fixed(expression, mesh, NOT_AFFINE)
    # cell_avg needs the mesh's geometry in its operand, whatever differentiation leaves of the rest.
    one = ufl.sign(ufl.CellVolume(mesh))
    means = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(means.shape):
        means[index] = ufl.cell_avg(one * expression[index])
    return ufl.as_tensor(means.tolist())


def unrolled_cell_mean(expression: Expr, mesh: MeshGeometry, degree: int | None = None) -> Expr:
    """Return the mean over a straight simplex with its quadrature written out, for use under any measure.

    A Function is a polynomial on the cell, so its Taylor series carries it to each quadrature point.
    """
    expression = expand_derivatives(expression)
    if not extract_domains(expression):
        return expression
    polynomials = [node for node in unique_pre_traversal(expression) if isinstance(node, POLYNOMIALS)]
    jacobian = ufl.Jacobian(mesh)
    cell = ufc_cell(mesh.ufl_cell())
    rule = create_quadrature(cell, estimated_degree(expression) if degree is None else degree)
    mean = ufl.zero(*expression.ufl_shape)
    for point, weight in zip(rule.get_points(), rule.get_weights() / cell.volume(), strict=True):
        target = ufl.as_vector(np.asarray(point).tolist())
        step = jacobian * (target - CellCoordinate(mesh))
        moved = {node: taylor_series(node, step, estimated_degree(node)) for node in polynomials}
        moved[ufl.SpatialCoordinate(mesh)] = MovingCellVertices(mesh)[0, :] + jacobian * target
        mean = mean + float(weight) * rewrite(expression, moved.get)
    return mean


def taylor_series(
    polynomial: Expr, step: Expr, degree: int, gradient: Callable[[Expr], Expr] = ufl.grad
) -> Expr:
    """Return the value of a polynomial a step away, in the coordinates of the gradient."""
    series = derivative = polynomial
    for order in range(1, degree + 1):
        term = derivative = gradient(derivative)
        for factor in range(1, order + 1):
            term = ufl.dot(term, step) / factor
        series = series + term  # += would assign to a Function.
    return series
