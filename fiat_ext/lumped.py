"""H(curl) and H(div) elements on triangles and tetrahedra whose mass matrix lumps.

Each point of a positive quadrature rule carries n degrees of freedom, the components of the field there.
Degree 1 is from M. F. Wheeler and I. Yotov, "A multipoint flux mixed finite element method". Degree 2 is
from H. Egger and B. Radu, "A second-order finite element method with mass lumping for Maxwell's equations
on tetrahedra" and "A second order multipoint flux mixed finite element method on hybrid meshes".
"""

from itertools import combinations
from typing import Any

import numpy as np
from FIAT.dual_set import DualSet
from FIAT.finite_element import CiarletElement
from FIAT.functional import Functional
from FIAT.polynomial_set import ONPolynomialSet, PolynomialSet
from FIAT.quadrature_schemes import create_quadrature
from FIAT.reference_element import Cell


def polynomial_degree(dimension: int, degree: int, hdiv: bool) -> int:
    """Return the total degree of the shape functions."""
    return 5 if (dimension, degree, hdiv) == (3, 2, False) else degree


def _shape_functions(cell: Cell, degree: int, hdiv: bool, points: np.ndarray) -> np.ndarray:
    """Return a set that spans the space, indexed by function, component and point.

    It is P₁Λᵏ or P₂⁻Λᵏ. In H(curl) on a tetrahedron the normals at the four face centroids need a bubble
    each, λ_i λ_j λ_k ∇λ_l. But their sum is a gradient that the quadrature integrates wrongly against x,
    which costs an order. Egger and Radu change one of them. Adding one field to all four keeps the space
    the same under any order of the vertices, and so on any number of ranks. Its factor makes the
    quadrature of the sum exact against linear fields.
    """
    n = cell.get_spatial_dimension()
    to_barycentric = np.linalg.inv(np.column_stack([np.ones(n + 1), cell.get_vertices()]))
    gradients = to_barycentric[1:].T
    barycentric = to_barycentric[0, :, None] + gradients @ points.T
    if degree == 1:
        return np.array([np.outer(unit, factor) for unit in np.eye(n) for factor in barycentric])
    if hdiv:
        whitney = [(points - vertex).T for vertex in np.array(cell.get_vertices())]
    else:
        whitney = [
            np.outer(gradients[j], barycentric[i]) - np.outer(gradients[i], barycentric[j])
            for i, j in combinations(range(n + 1), 2)
        ]
    functions = [factor * field for field in whitney for factor in barycentric]
    if n == 3 and not hdiv:
        bubble = barycentric.prod(axis=0)
        functions += [
            np.outer(gradient, bubble / factor) - 12 * bubble * (gradients.T @ barycentric)
            for gradient, factor in zip(gradients, barycentric, strict=True)
        ]
    return np.array(functions)


def _components(cell: Cell, degree: int, hdiv: bool, dimension: int, entity: int) -> list[tuple]:
    """Return the point and the direction of each degree of freedom of an entity, in the stored order."""
    n = cell.get_spatial_dimension()
    corners = np.array(cell.get_vertices_of_subcomplex(cell.get_topology()[dimension][entity]))
    tangents = corners[1:] - corners[0]
    if dimension == (n - 1 if hdiv else 1):
        return [(corner, cell.compute_scaled_normal(entity) if hdiv else tangents[0]) for corner in corners]
    if degree == 2 and dimension == (n if hdiv else 2):
        return [(corners.mean(axis=0), tangent) for tangent in tangents]
    if degree == 2 and dimension == 3:
        centroids = [np.delete(corners, face, axis=0).mean(axis=0) for face in range(4)]
        return list(zip(centroids, centroids - corners, strict=True))
    return []


class LumpedSimplex(CiarletElement):
    """The element "LumpedE" or "LumpedF" of degree 1 or 2 on a triangle or a tetrahedron.

    An edge has the tangential components at its ends, or in H(div) a facet has the normal ones at its
    corners. Degree 2 adds the components at the centroid, or in H(curl) at the centroids of the faces.

    Attributes
    ----------
    points, weights
        The quadrature rule that lumps the mass: the vertices, then the centroids.
    """

    def __init__(self, cell: Cell, degree: int, *, hdiv: bool) -> None:
        n = cell.get_spatial_dimension()
        nodes: list[Functional] = []
        entity_ids: dict = {dimension: {} for dimension in cell.get_topology()}
        for dimension, entities in cell.get_topology().items():
            for entity in sorted(entities):
                first = len(nodes)
                for point, direction in _components(cell, degree, hdiv, dimension, entity):
                    terms = {tuple(point): [(weight, (i,)) for i, weight in enumerate(direction)]}
                    nodes.append(Functional(cell, (n,), terms, {}, "PointComponentEval"))
                entity_ids[dimension][entity] = list(range(first, len(nodes)))

        top = polynomial_degree(n, degree, hdiv)
        expansion, rule = ONPolynomialSet(cell, top).get_expansion_set(), create_quadrature(cell, 2 * top)
        values = _shape_functions(cell, degree, hdiv, rule.get_points())
        spanning = values @ np.linalg.pinv(expansion.tabulate(top, rule.get_points()))
        basis = np.linalg.svd(spanning.reshape(len(spanning), -1), full_matrices=False)[2][: len(nodes)]
        super().__init__(
            PolynomialSet(cell, top, top, expansion, basis.reshape(len(nodes), n, -1)),
            DualSet(nodes, cell, entity_ids),
            degree,
            n - 1 if hdiv else 1,
            "contravariant piola" if hdiv else "covariant piola",
        )

        places = [*cell.get_vertices(), *(point for node in nodes for point in node.pt_dict)]
        self.points = np.array(list(dict.fromkeys(places)))
        centroids = len(self.points) - (n + 1)
        # The share of the vertices makes a rule with centroids exact for quadratics.
        share = {0: 1, 1: 1 / (n + 2), 4: 1 / 10}[centroids]
        self.weights = cell.volume() * np.array(
            [share / (n + 1)] * (n + 1) + [(1 - share) / centroids for _ in range(centroids)]
        )

    def tabulate(self, order: int, points: Any, entity: tuple | None = None) -> dict:
        """Tabulate without the round-off in zeros, so that a lumped matrix is exactly zero off its blocks."""
        return {
            derivative: np.where(np.abs(table) < 1e-12, 0, table) if table.dtype == float else table
            for derivative, table in super().tabulate(order, points, entity).items()
        }
