"""The cubical family Q̃_rΛᵏ, whose mass matrix lumps at any order.

From J. J. Lee, "High order approximation of Hodge Laplace problems with local coderivatives on
cubical meshes" (2022).
"""

import re
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from FIAT.dual_set import DualSet
from FIAT.finite_element import FiniteElement
from FIAT.functional import Functional
from FIAT.polynomial_set import mis
from FIAT.quadrature import GaussLobattoLegendreQuadratureLineRule
from FIAT.reference_element import Cell, UFCInterval
from numpy.polynomial.legendre import legvander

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


def _line_functionals(degree: int, variant: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points of [0, 1], and the weights there of the r + 1 functionals along σ and across it."""
    moments = re.fullmatch(r"integral(?:\((\d+)\))?", variant or "")
    if not moments and variant not in (None, "point", "spectral", "gll"):
        raise ValueError(f'variant must be "point", "integral" or "integral(q)", not {variant!r}.')
    # A Lobatto rule puts the moments of all faces on one grid, so that values there determine them.
    size = degree + 3 + (int(moments[1] or 0) + 1) // 2 if moments else degree + 1
    rule = GaussLobattoLegendreQuadratureLineRule(UFCInterval(), size)
    ticks = rule.get_points().ravel()
    if not moments:
        return ticks, np.eye(size), np.eye(size)
    weights = legvander(2 * ticks - 1, degree).T * rule.get_weights()
    return ticks, weights, np.vstack([np.eye(size)[0], weights[:-2], np.eye(size)[-1]])


class QtildeDualSet(DualSet):
    """The components ω_σ at the Gauss-Lobatto points, or their moments (3.18).

    The value of ω_σ belongs to the smallest face that holds the point and the directions σ. The
    moments on a face are against products of Legendre polynomials, of degree up to r along σ and up
    to r − 2 across. Within a face the order is by σ, then by point or by degrees, both
    lexicographic. Order and sign are a stored format.

    Each functional is a product of r + 1 choices for each axis. On the cell they are numbered by σ,
    then by those choices.

    Attributes
    ----------
    ticks
        The Gauss-Lobatto points of [0, 1] at which the functionals evaluate.
    along, across
        The weights there of the choices for an axis in σ, and for another axis. The first and the
        last across are the values at the ends.
    grid
        The product of the ticks.
    weights
        Indexed by functional, by component of the vector proxy, and by point of the grid.
    """

    def __init__(
        self, cell: Cell, form_degree: int, degree: int, proxy: np.ndarray, variant: str | None
    ) -> None:
        dimension = cell.get_spatial_dimension()
        self.ticks, self.along, self.across = _line_functionals(degree, variant)
        self.grid = np.array(list(product(self.ticks, repeat=dimension)))

        # A face is known by its centre.
        entity_ids: dict = {
            key: {entity: [] for entity in faces} for key, faces in cell.get_topology().items()
        }
        ids_at = {
            tuple(np.mean(cell.get_vertices_of_subcomplex(vertices), axis=0)): entity_ids[key][entity]
            for key, faces in cell.get_topology().items()
            for entity, vertices in faces.items()
        }
        sides = [0, *[0.5] * (degree - 1), 1]
        weights: list[np.ndarray] = []
        for component, axes in enumerate(components(dimension, form_degree)):
            for choices in product(range(degree + 1), repeat=dimension):
                centre = tuple(0.5 if axis in axes else sides[a] for axis, a in enumerate(choices))
                ids_at[centre].append(len(weights))
                lines = [(self.along if axis in axes else self.across)[a] for axis, a in enumerate(choices)]
                weights.append(np.outer(proxy[:, component], reduce(np.kron, lines)))
        self.weights = np.array(weights)
        super().__init__([_functional(cell, self.grid, rows) for rows in weights], cell, entity_ids)


def _functional(cell: Cell, grid: np.ndarray, weights: np.ndarray) -> Functional:
    shape = (len(weights),) if len(weights) > 1 else ()
    terms = {
        tuple(grid[j]): [(weights[i, j], (i,) if shape else ())] for i, j in np.argwhere(weights).tolist()
    }
    return Functional(cell, shape, terms, {}, "PointComponentEval" if len(terms) == 1 else "IntegralMoment")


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
    variant
        "point", the default, for the components at the Gauss-Lobatto points. "integral" for the
        moments, which are exact for forms of degree r + 3 in each variable; with "integral(q)",
        as in FIAT, for q degrees more.
    """

    def __init__(
        self,
        cell: Cell,
        degree: int,
        form_degree: int,
        *,
        hdiv: bool | None = None,
        variant: str | None = None,
    ) -> None:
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
        # The matrix from the components of a form to those of its vector.
        self.proxy = flux_proxy(dimension) if hdiv else np.eye(space.coefficients.shape[1])
        mapping = "contravariant piola" if hdiv else "covariant piola" if form_degree == 1 else "affine"
        dual = QtildeDualSet(cell, form_degree, degree, self.proxy, variant)
        super().__init__(cell, dual, degree, form_degree, mapping)

        vandermonde = np.tensordot(
            self.proxy @ space.tabulate(2 * dual.grid - 1), dual.weights, ((1, 2), (1, 2))
        )
        nodal = np.linalg.solve(vandermonde, space.coefficients.reshape(len(space), -1))
        # The shape functions, as forms on [−1, 1]ⁿ.
        self._basis = replace(space, coefficients=nodal.reshape(space.coefficients.shape))

    def degree(self) -> int:
        """Return a bound on the total degree of the shape functions."""
        return self.order * self._basis.dimension

    def value_shape(self) -> tuple[int, ...]:
        """Return the shape of the vector proxy."""
        return (len(self.proxy),) if len(self.proxy) > 1 else ()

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
            derivative: (2**total * self.proxy @ self._basis.tabulate(centred, derivative)).reshape(shape)
            for total in range(order + 1)
            for derivative in mis(dimension, total)
        }
