"""The lowest-order forms on the reference simplices and the square."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from FIAT.reference_element import Cell

from fiat_ext.forms import Forms, components, minors


def faces(cell: Cell, dimension: int) -> list[tuple[int, ...]]:
    """List the vertices of each face of one dimension."""
    return [vertices for _, vertices in sorted(cell.get_topology()[dimension].items())]


def faces_of_faces(cell: Cell, dimension: int, lower: int) -> np.ndarray:
    """Return the cell's number for the j-th face of dimension `lower` of its i-th face of `dimension`."""
    numbers, pattern = faces(cell, lower), faces(cell.construct_subelement(dimension), lower)
    return np.array(
        [[numbers.index(tuple(face[i] for i in part)) for part in pattern] for face in faces(cell, dimension)]
    )


def form_metric(gram: np.ndarray, form_degree: int) -> np.ndarray:
    """Return the scalar product of k-forms times the volume element, given that of the tangent vectors."""
    size = gram.shape[-1]
    signs = np.array([(-1) ** sum(axes) for axes in components(size, form_degree)])
    # By Jacobi's identity, the minors of the inverse are the complementary minors over the determinant.
    complementary = minors(gram, size - form_degree)[..., ::-1, ::-1]
    return np.outer(signs, signs) * complementary / np.sqrt(minors(gram, size))


def midpoint_rule(cell: Cell, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of the faces, and the weights that integrate a k-form's components over them.

    A face is oriented by the order of its vertices.
    """
    corners = np.array(cell.get_vertices())[faces(cell, dimension)]
    tangents = corners[:, 1 : dimension + 1] - corners[:, :1]
    volume = cell.construct_subelement(dimension).volume() if dimension else 1
    return corners.mean(axis=1), volume * minors(tangents, dimension)[:, 0]


def face_integrals(forms: Forms, cell: Cell) -> np.ndarray:
    """Return the integrals of lowest-order forms, indexed by face and form."""
    centres, weights = midpoint_rule(cell, forms.form_degree)
    return np.einsum("icf,fc->fi", forms.tabulate(centres), weights)


@cache
def whitney_forms(cell: Cell, form_degree: int) -> Forms:
    """Return the basis of P_1⁻Λᵏ or Q_1⁻Λᵏ that is dual to the integrals over the faces."""
    dimension = cell.get_spatial_dimension()

    def monomials(k: int, top: int) -> Forms:
        terms = [
            (powers, axes)
            for axes in components(dimension, k)
            for powers in product(range(top + 1), repeat=dimension)
            if not any(powers[axis] for axis in axes)
        ]
        return Forms.from_terms(terms, dimension, k, 1)

    space = monomials(form_degree, 0 if cell.is_simplex() else 1)
    if cell.is_simplex() and form_degree < dimension:
        space += monomials(form_degree + 1, 0).koszul()
    dual = np.linalg.inv(face_integrals(space, cell))
    return replace(space, coefficients=np.tensordot(dual, space.coefficients, (0, 0)))
