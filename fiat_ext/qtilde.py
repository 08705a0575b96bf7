"""The cubical family Q̃_rΛᵏ, whose mass matrix lumps at any order.

From J. J. Lee, "High order approximation of Hodge Laplace problems with local coderivatives on
cubical meshes" (2022).
"""

from dataclasses import replace
from itertools import product

import numpy as np
from FIAT.dual_set import DualSet
from FIAT.finite_element import FiniteElement
from FIAT.functional import Functional
from FIAT.polynomial_set import mis
from FIAT.quadrature import GaussLobattoLegendreQuadratureLineRule
from FIAT.reference_element import Cell, UFCInterval

from fiat_ext.forms import Axes, Forms, components, flux_proxy


def qtilde_space(dimension: int, form_degree: int, degree: int) -> Forms:
    """Return a basis of Q̃_rΛᵏ = Q_r⁻Λᵏ ⊕ dκB_rΛᵏ on [−1, 1]ⁿ.

    Products of Legendre polynomials stand in for Lee's monomials. That keeps the basis well
    conditioned and leaves the space as it is, because dκ maps Q_r⁻Λᵏ into itself.
    """
    trimmed: list[tuple[Axes, Axes]] = []
    rest: list[tuple[Axes, Axes]] = []
    for axes in components(dimension, form_degree):
        for degrees in product(range(degree + 1), repeat=dimension):
            (rest if any(degrees[axis] == degree for axis in axes) else trimmed).append((degrees, axes))
    space = Forms.from_terms(trimmed, dimension, form_degree, degree, "legendre")
    if rest:
        space += Forms.from_terms(rest, dimension, form_degree, degree, "legendre").koszul().d()
    return space


class QtildeDualSet(DualSet):
    """The components ω_σ at the Gauss-Lobatto points.

    The value of ω_σ belongs to the smallest face that holds the point and the directions σ. Within
    a face the order is by σ, then by point, both lexicographic. Order and sign are a stored format.
    """

    def __init__(self, cell: Cell, form_degree: int, degree: int, proxy: np.ndarray) -> None:
        dimension = cell.get_spatial_dimension()
        line = GaussLobattoLegendreQuadratureLineRule(UFCInterval(), degree + 1).get_points().ravel()
        nodes: list[Functional] = []
        entity_ids: dict = {}
        for entity_dimension, entities in sorted(cell.get_topology().items()):
            entity_ids[entity_dimension] = {}
            for entity, vertices in sorted(entities.items()):
                corners = np.array(cell.get_vertices_of_subcomplex(vertices))
                spans = np.ptp(corners, axis=0) > 0
                first = len(nodes)
                for component, axes in enumerate(components(dimension, form_degree)):
                    if not spans[list(axes)].all():
                        continue
                    ticks = [
                        line if axis in axes else line[1:-1] if spans[axis] else corners[:1, axis]
                        for axis in range(dimension)
                    ]
                    nodes += [_point_value(cell, point, proxy[:, component]) for point in product(*ticks)]
                entity_ids[entity_dimension][entity] = list(range(first, len(nodes)))
        super().__init__(nodes, cell, entity_ids)


def _point_value(cell: Cell, point: tuple[float, ...], direction: np.ndarray) -> Functional:
    shape = direction.shape if len(direction) > 1 else ()
    weights = [(weight, (i,) if shape else ()) for i, weight in enumerate(direction) if weight]
    return Functional(cell, shape, {point: weights}, {}, "PointComponentEval")


class Qtilde(FiniteElement):
    """The element Q̃_rΛᵏ on a cube of any dimension.

    Parameters
    ----------
    cell
        A FIAT interval, quadrilateral or hexahedron, or a product of them.
    degree
        The order r ≥ 1. The shape functions have degree r + 1 in some variables.
    form_degree
        The k of the forms, from 0 to n.
    hdiv
        Whether to show an (n−1)-form as the vector of its fluxes, with the contravariant Piola map.
        By default that is so for k = n − 1 > 1, and 1-forms are covariant vectors.
    """

    def __init__(self, cell: Cell, degree: int, form_degree: int, *, hdiv: bool | None = None) -> None:
        dimension = cell.get_spatial_dimension()
        if len(cell.get_vertices()) != 2**dimension:
            raise ValueError(
                "cell must be a cube: the Qtilde elements need a quadrilateral mesh, or an "
                "ExtrudedMesh of intervals or quadrilaterals."
            )
        if degree < 1:
            raise ValueError(f"degree must be at least 1, not {degree}.")
        if not 0 <= form_degree <= dimension:
            raise ValueError(f"form_degree must be between 0 and {dimension}, not {form_degree}.")
        if hdiv is None:
            hdiv = form_degree == dimension - 1 > 1
        if hdiv and form_degree != dimension - 1:
            raise ValueError(f"hdiv=True needs form_degree={dimension - 1}, not {form_degree}.")

        space = qtilde_space(dimension, form_degree, degree)
        self._proxy = flux_proxy(dimension) if hdiv else np.eye(space.coefficients.shape[1])
        mapping = "contravariant piola" if hdiv else "covariant piola" if form_degree == 1 else "affine"
        dual = QtildeDualSet(cell, form_degree, degree, self._proxy)
        super().__init__(cell, dual, degree, form_degree, mapping)

        self._basis = space
        vandermonde = np.array([self._apply(node) for node in dual])
        nodal = np.linalg.solve(vandermonde.T, space.coefficients.reshape(len(space), -1))
        self._basis = replace(space, coefficients=nodal.reshape(space.coefficients.shape))

    def _apply(self, node: Functional) -> np.ndarray:
        values = self.tabulate(0, np.array(list(node.pt_dict)))[(0,) * self._basis.dimension]
        terms = [
            weight * values[:, *component, column]
            for column, weights in enumerate(node.pt_dict.values())
            for weight, component in weights
        ]
        return np.sum(terms, axis=0)

    def degree(self) -> int:
        """Return a bound on the total degree of the shape functions."""
        return self.order * self._basis.dimension

    def value_shape(self) -> tuple[int, ...]:
        """Return the shape of the vector proxy."""
        return (len(self._proxy),) if len(self._proxy) > 1 else ()

    @staticmethod
    def is_nodal() -> bool:
        """Say that the basis is dual to the degrees of freedom."""
        return True

    def tabulate(self, order: int, points: np.ndarray, entity: tuple | None = None) -> dict[Axes, np.ndarray]:
        """Return the derivatives of the basis up to `order`, at points of the cell or of an entity."""
        dimension = self._basis.dimension
        if entity is not None:
            points = self.ref_el.get_entity_transform(*entity)(points)
        points = np.asarray(points)
        shape = (self.space_dimension(), *self.value_shape(), *points.shape[:-1])
        centred = 2 * points.reshape(-1, dimension) - 1
        return {
            derivative: (2**total * self._proxy @ self._basis.tabulate(centred, derivative)).reshape(shape)
            for total in range(order + 1)
            for derivative in mis(dimension, total)
        }
