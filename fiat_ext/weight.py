"""A positive weight on the reference simplex, known by its values at the points of quadrature rules.

Firedrake knows an element by its description, in the kernel cache and in a CheckpointFile. So a weight
must be data that fit into that description, and not a Python function.
"""

import zlib
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb, prod

import numpy as np
from FIAT.expansions import ExpansionSet
from FIAT.polynomial_set import PolynomialSet
from FIAT.reference_element import ufc_simplex

from fiat_ext.forms import Axes, exponents
from fiat_ext.simplex import chart, simplex_quadrature

Derivatives = dict[Axes, np.ndarray]
MOST_POINTS_PER_AXIS = {1: 64, 2: 32, 3: 18}


def all_faces(dimension: int) -> list[Axes]:
    """List the vertices of all faces of a simplex, lowest dimension first."""
    return [face for size in range(1, dimension + 2) for face in combinations(range(dimension + 1), size)]


def face_quadrature(face: Axes, dimension: int, points_per_axis: int) -> tuple[np.ndarray, ...]:
    """Return the points of a rule in the face's coordinates and in the cell's, and its weights."""
    local, weights = simplex_quadrature(len(face) - 1, 2 * points_per_axis - 1)
    origin, tangents = chart(face, dimension)
    return local, origin + local @ tangents.T, weights


def product_rule(left: Derivatives, right: Derivatives, orders: Axes) -> np.ndarray:
    """Return a derivative of a product, from the derivatives of its factors."""
    terms = [
        left[first] * right[tuple(np.subtract(orders, first))] * prod(map(comb, orders, first))
        for first in np.ndindex(*np.add(orders, 1))
    ]
    return sum(terms[1:], terms[0])


@dataclass(frozen=True, eq=False)
class Weight:
    """The values of a weight at the points of `face_quadrature`, for each face of a simplex."""

    dimension: int
    points_per_axis: int
    values: dict[Axes, np.ndarray]

    @classmethod
    def sample(
        cls, function: Callable[[np.ndarray], float], dimension: int, degree: int, *, fit: bool
    ) -> "Weight":
        """Sample on finer rules until the moments of a degree have converged, and if asked the `fit` too."""
        if not callable(function):
            raise TypeError(
                f"weight must be a function of a point of the reference cell, not {function!r}. "
                "For a weight in physical space, use firedrake_safe.weighted_interpolate."
            )
        most = MOST_POINTS_PER_AXIS[dimension]
        before = np.inf
        for count in (*range(degree + 3, most, 3), max(most, degree + 3)):
            rules = {face: face_quadrature(face, dimension, count) for face in all_faces(dimension)}
            weight = cls(
                dimension, count, {face: _evaluate(function, rule[1]) for face, rule in rules.items()}
            )
            _, points, factors = rules[weight.cell]
            moment = factors @ (weight.values[weight.cell] * (1 + points.sum(axis=1)) ** (2 * degree))
            if abs(moment - before) < 1e-13 * moment and not (fit and weight.fit_error > 1e-11):
                break
            before = moment
        if fit and weight.fit_error > 1e-6:
            raise ValueError(
                "weight is too rough for quasi_polynomial=True, which needs its derivatives: polynomials "
                f"approximate it to {weight.fit_error:.0e} only. Use a smooth weight."
            )
        return weight

    def encode(self) -> str:
        """Return the values as text. This is a stored format."""
        data = np.concatenate(list(self.values.values())).astype("<f8").tobytes()
        return f"{self.points_per_axis}.{urlsafe_b64encode(zlib.compress(data)).decode()}"

    @classmethod
    def decode(cls, text: str, dimension: int) -> "Weight":
        """Undo `encode`."""
        count, data = text.split(".")
        faces = all_faces(dimension)
        ends = np.cumsum([int(count) ** (len(face) - 1) for face in faces])
        values = np.split(np.frombuffer(zlib.decompress(urlsafe_b64decode(data)), "<f8"), ends[:-1])
        return cls(dimension, int(count), dict(zip(faces, values, strict=True)))

    @property
    def cell(self) -> Axes:
        """The vertices of the simplex itself."""
        return tuple(range(self.dimension + 1))

    def unit(self) -> "Weight":
        """Return the weight 1 on the same points."""
        ones = {face: np.ones_like(values) for face, values in self.values.items()}
        return Weight(self.dimension, self.points_per_axis, ones)

    def normalised(self, face: Axes) -> np.ndarray:
        """Return the values on a face, divided by their mean."""
        factors = face_quadrature(face, self.dimension, self.points_per_axis)[2]
        return self.values[face] / np.average(self.values[face], weights=factors)

    def is_alike_on_faces(self, dimension: int) -> bool:
        """Say whether all faces of a dimension see the same weight, up to a factor."""
        first, *others = (self.normalised(face) for face in self.values if len(face) == dimension + 1)
        return all(np.allclose(first, other, rtol=1e-11, atol=0) for other in others)

    def is_symmetric(self) -> bool:
        """Say whether the weight is the same for every order of the vertices."""
        _, points, _ = face_quadrature(self.cell, self.dimension, self.points_per_axis)
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        # One swap and one rotation generate all orders.
        reordered = (barycentric[:, [0, *range(2, self.dimension + 1)]], barycentric[:, :-1])
        values = (self.derivatives(moved, 0)[(0,) * self.dimension] for moved in reordered)
        return all(np.allclose(moved, self.values[self.cell], rtol=1e-5, atol=0) for moved in values)

    def polynomial_degree(self, tolerance: float) -> int:
        """Return the degree from which on polynomials approximate the weight to a relative tolerance."""
        return self._project(self.values[self.cell] / self.values[self.cell].max(), tolerance).get_degree()

    @property
    def fit_error(self) -> float:
        """The largest relative error of `derivatives`, on all faces."""
        return self._fit[0]

    def derivatives(self, points: np.ndarray, order: int, exp: Callable = np.exp) -> Derivatives:
        """Return the derivatives up to an order at any points, from a fit of w or of log w."""
        _, logarithmic, polynomial = self._fit
        fitted = {orders: table[0] for orders, table in polynomial.tabulate(points, order).items()}
        if not logarithmic:
            return fitted
        result = {(0,) * self.dimension: exp(fitted[(0,) * self.dimension])}
        for orders in exponents(self.dimension, range(1, order + 1)):
            # ∂w = w ∂log w, differentiated further.
            step = np.eye(self.dimension, dtype=int)[np.flatnonzero(orders)[0]]
            slope = {tuple(key - step): table for key, table in fitted.items()}
            result[orders] = product_rule(result, slope, tuple(orders - step))
        return result

    @cached_property
    def _fit(self) -> tuple[float, bool, PolynomialSet]:
        points = np.vstack([face_quadrature(f, self.dimension, self.points_per_axis)[1] for f in self.values])
        values, inner = np.concatenate(list(self.values.values())), self.values[self.cell]
        fits = []
        for logarithmic in (True, False):
            polynomial = self._project(
                np.log(inner) if logarithmic else inner, 2e-14 * (1 if logarithmic else inner.max())
            )
            fitted = polynomial.tabulate(points)[(0,) * self.dimension][0]
            error = np.abs(fitted - np.log(values) if logarithmic else fitted / values - 1).max()
            fits.append((error, logarithmic, polynomial))
        return min(fits, key=lambda fit: fit[0])

    def _project(self, values: np.ndarray, tolerance: float) -> PolynomialSet:
        """Project onto polynomials, up to the last degree with a term above a tolerance."""
        cell, highest = ufc_simplex(self.dimension), self.points_per_axis - 1
        _, points, factors = face_quadrature(self.cell, self.dimension, self.points_per_axis)
        expansion = ExpansionSet(cell)
        modes = expansion.tabulate(highest, points)
        squares = modes**2 @ factors
        coefficients = modes @ (factors * values) / squares
        last = np.flatnonzero(np.abs(coefficients) * np.sqrt(squares / factors.sum()) > tolerance).max(
            initial=0
        )
        degree = next(d for d in range(highest + 1) if expansion.get_num_members(d) > last)
        return PolynomialSet(
            cell, degree, degree, expansion, coefficients[None, : expansion.get_num_members(degree)]
        )


def _evaluate(function: Callable[[np.ndarray], float], points: np.ndarray) -> np.ndarray:
    values = np.array([function(point) for point in points], dtype=float).reshape(len(points))
    for value, point in zip(values, points, strict=True):
        if not 0 < value < np.inf:
            raise ValueError(
                f"weight is {value} at the point ({', '.join(f'{x:.6g}' for x in point)}); "
                "it must be positive and finite on the whole reference cell."
            )
    return values
