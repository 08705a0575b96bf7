"""Polynomial differential forms: exterior derivative, Koszul operator, traces and vector proxies."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations, product
from math import comb, prod
from typing import Literal

import numpy as np
from numpy.polynomial import legendre, polynomial

Axes = tuple[int, ...]
Basis = Literal["monomial", "legendre"]


def components(dimension: int, form_degree: int) -> list[Axes]:
    """List the index sets σ of the basic forms dx_σ, in lexicographic order."""
    return list(combinations(range(dimension), form_degree))


def exponents(dimension: int, degrees: Iterable[int]) -> list[Axes]:
    """List the exponents of the monomials with the given total degrees, lowest degree first."""
    return [
        powers
        for degree in degrees
        for powers in product(range(degree, -1, -1), repeat=dimension)
        if sum(powers) == degree
    ]


def minors(matrix: np.ndarray, size: int) -> np.ndarray:
    """Return the minors of a size: the matrix by which a linear map acts on forms of that degree.

    Leading axes make a stack of matrices, for which Leibniz's formula is far quicker than LAPACK.
    """
    rows, columns = (
        np.array(components(length, size), dtype=int).reshape(comb(length, size), size)
        for length in matrix.shape[-2:]
    )
    result = np.zeros((*matrix.shape[:-2], len(rows), len(columns)))
    for order in permutations(range(size)):
        sign = (-1) ** sum(i > j for i, j in combinations(order, 2))
        result += sign * prod(matrix[..., rows[:, i, None], columns[:, j]] for i, j in enumerate(order))
    return result


def wedge_table(dimension: int, form_degree: int) -> np.ndarray:
    """Return the signs W with dx_i ∧ dx_σ = Σ_τ W[i, σ, τ] dx_τ, for σ of length `form_degree`."""
    sources, targets = components(dimension, form_degree), components(dimension, form_degree + 1)
    table = np.zeros((dimension, len(sources), len(targets)))
    for column, target in enumerate(targets):
        for position, axis in enumerate(target):
            source = target[:position] + target[position + 1 :]
            table[axis, sources.index(source), column] = (-1) ** position
    return table


def flux_proxy(dimension: int) -> np.ndarray:
    """Return the matrix from the components of an (n−1)-form to the vector whose divergence is its d."""
    return wedge_table(dimension, dimension - 1)[..., 0]


@dataclass(frozen=True)
class Forms:
    """A list of polynomial k-forms in n variables.

    Attributes
    ----------
    coefficients
        Indexed by form, by component, and by the degree in each variable. The last degree is
        spare: it leaves room for one multiplication by a coordinate.
    form_degree
        The k of the forms.
    basis
        The polynomials of one variable that the coefficients refer to.
    """

    coefficients: np.ndarray
    form_degree: int
    basis: Basis

    @classmethod
    def from_terms(
        cls,
        terms: Sequence[tuple[Axes, Axes]],
        dimension: int,
        form_degree: int,
        degree: int,
        basis: Basis = "monomial",
    ) -> "Forms":
        """Make one form Π p_{a_i}(x_i) dx_σ of each pair (a, σ), for degrees a_i up to `degree`."""
        index_sets = components(dimension, form_degree)
        coefficients = np.zeros((len(terms), len(index_sets)) + (degree + 2,) * dimension)
        for row, (degrees, axes) in enumerate(terms):
            coefficients[row, index_sets.index(axes), *degrees] = 1
        return cls(coefficients, form_degree, basis)

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return self.coefficients.ndim - 2

    def __len__(self) -> int:
        return len(self.coefficients)

    def __add__(self, other: "Forms") -> "Forms":
        """Join two lists."""
        return replace(self, coefficients=np.concatenate([self.coefficients, other.coefficients]))

    def d(self) -> "Forms":
        """Return the exterior derivatives Σ dx_i ∧ ∂_i ω."""
        signs = wedge_table(self.dimension, self.form_degree)
        return self._sum_over_axes(self._derivative_matrix(), signs, self.form_degree + 1)

    def koszul(self) -> "Forms":
        """Return the contractions κω with the position vector."""
        signs = wedge_table(self.dimension, self.form_degree - 1).transpose(0, 2, 1)
        return self._sum_over_axes(self._coordinate_matrix(), signs, self.form_degree - 1)

    def pullback(self, origin: np.ndarray, tangents: np.ndarray) -> "Forms":
        """Return the pullbacks by y ↦ origin + tangents @ y, such as the traces on a face of a simplex.

        The basis must be the monomial one, and the total degree fit into the coefficients.
        """
        size, dimension = self.coefficients.shape[-1], tangents.shape[1]
        images = np.zeros((size,) * (self.dimension + dimension))
        images[(0,) * images.ndim] = 1
        for powers in exponents(self.dimension, range(1, size)):
            axis = int(np.flatnonzero(powers)[0])
            lower = images[*(power - (i == axis) for i, power in enumerate(powers))]
            raised = (tangents[axis, j] * np.roll(lower, 1, j) for j in range(dimension))
            images[powers] = origin[axis] * lower + sum(raised)
        substituted = np.tensordot(self.coefficients, images, self.dimension)
        mixed = np.einsum("st,fs...->ft...", minors(tangents, self.form_degree), substituted)
        return replace(self, coefficients=mixed)

    def star(self) -> "Forms":
        """Return the forms ⋆η of the complementary degree, with ω ∧ η = Σ_σ ω_σ (⋆η)_σ dx."""
        index_sets = components(self.dimension, self.form_degree)
        signs = [
            (-1) ** sum(i > j for i in range(self.dimension) if i not in axes for j in axes)
            for axes in index_sets
        ]
        # Complements come in the opposite lexicographic order.
        signed = np.einsum("s,fs...->fs...", signs, self.coefficients)[:, ::-1]
        return Forms(signed, self.dimension - self.form_degree, self.basis)

    def tabulate(self, points: np.ndarray, derivative: Iterable[int] | None = None) -> np.ndarray:
        """Return a partial derivative at points, indexed by form, component and point."""
        size = self.coefficients.shape[-1]
        vander = {"monomial": polynomial.polyvander, "legendre": legendre.legvander}[self.basis]
        products = np.ones((len(points), 1))
        for axis, order in enumerate(derivative or (0,) * self.dimension):
            values = vander(points[:, axis], size - 1) @ np.linalg.matrix_power(
                self._derivative_matrix(), order
            )
            products = (products[:, :, None] * values[:, None, :]).reshape(len(points), size ** (axis + 1))
        return self.coefficients.reshape(*self.coefficients.shape[:2], products.shape[1]) @ products.T

    def _sum_over_axes(self, matrix: np.ndarray, signs: np.ndarray, form_degree: int) -> "Forms":
        """Apply `matrix` along each axis i and `signs[i]` to the components, and add up."""
        terms = []
        for axis in range(self.dimension):
            along_axis = np.moveaxis(np.tensordot(matrix, self.coefficients, (1, axis + 2)), 0, axis + 2)
            terms.append(np.einsum("st,fs...->ft...", signs[axis], along_axis))
        return Forms(np.sum(terms, axis=0), form_degree, self.basis)

    def _derivative_matrix(self) -> np.ndarray:
        differentiate = {"monomial": polynomial.polyder, "legendre": legendre.legder}[self.basis]
        return np.pad(differentiate(np.eye(self.coefficients.shape[-1])), ((0, 1), (0, 0)))

    def _coordinate_matrix(self) -> np.ndarray:
        size = self.coefficients.shape[-1]
        multiply = {"monomial": polynomial.polymulx, "legendre": legendre.legmulx}[self.basis]
        matrix = np.zeros((size, size))
        for degree in range(size - 1):
            matrix[: degree + 2, degree] = multiply(np.eye(degree + 1)[degree])
        return matrix
