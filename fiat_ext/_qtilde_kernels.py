"""The cubical family as FInAT generates code for it: in products of polynomials of one variable.

Let ψ_a be dual to the functionals along σ, and χ_a to those across. Then f dx_σ, with f a product of
these, is dual to the degrees of freedom but lies in Q_rΛᵏ. Each factor ψ_a(x_i) holds some multiple
c_a of the Legendre polynomial L_r, and Q̃_rΛᵏ has that only within d(c_a W(x_i) … dx_{σ−i}), where
W = ∫ L_r. The shape function is f dx_σ plus the rest of that derivative, which no degree of freedom
sees. So each of its components is one product, and the kernels need tables of one variable only.
Tables on the whole grid of points are slow to compile in three dimensions.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import gem
import numpy as np
from FIAT.polynomial_set import mis
from finat.fiat_elements import FiatElement
from finat.point_set import AbstractPointSet
from finat.quadrature import make_quadrature
from numpy.polynomial.legendre import legder, legint, legvander

from fiat_ext.forms import Axes, components, wedge_table

# Of products, TSFC keeps partial sums of a whole element matrix each, on the stack. With more shape
# functions than this they overflow it, so larger elements are tabulated on the whole grid after all.
MOST_FACTORED_FUNCTIONS = 81


class FactoredQtilde(FiatElement):
    """A `Qtilde` element of 1-forms or 2-forms, tabulated axis by axis."""

    @cached_property
    def _factors(self) -> np.ndarray:
        """Legendre coefficients, indexed by component of the vector, axis, shape function and degree."""
        element = self.fiat_equivalent
        n, k, r = self.cell.get_spatial_dimension(), self.formdegree, element.get_order()
        legendre = legvander(2 * element.dual.ticks - 1, r)
        along, across = (
            np.pad(np.linalg.inv(weights @ legendre).T, ((0, 0), (0, 1)))
            for weights in (element.dual.along, element.dual.across)
        )
        top = along * np.eye(r + 2)[r]
        lifted, slope = legint(top[:, :-1], lbnd=-1, axis=1), np.pad(legder(across, axis=1), ((0, 0), (0, 1)))

        index_sets, wedge = components(n, k), wedge_table(n, k - 1)
        factors = np.zeros((len(element.proxy), len(index_sets), n, r + 1, r + 2))
        for (v, row), (s, axes) in product(enumerate(element.proxy), enumerate(index_sets)):
            (t,) = np.flatnonzero(row)
            lines, sign = [along if axis in axes else across for axis in range(n)], row[t]
            if s != t:
                (i,), (j,) = set(axes) - set(index_sets[t]), set(index_sets[t]) - set(axes)
                # A term with L_r in two directions of σ is shared between their two derivatives.
                lines = [along - top / 2 if axis in axes else across for axis in range(n)]
                lines[i], lines[j], sign = lifted, slope, sign * wedge[i, :, s] @ wedge[j, :, t]
            factors[v, s] = [sign * lines[0], *lines[1:]]
        return np.array([_by_function(lines) for lines in factors])

    def basis_evaluation(
        self, order: int, ps: AbstractPointSet, entity: tuple | None = None, coordinate_mapping: object = None
    ) -> dict[Axes, gem.Node]:
        """Tabulate at points that are known now."""
        points = ps.points if entity is None else self.cell.get_entity_transform(*entity)(ps.points)
        points = np.reshape(points, (*(index.extent for index in ps.indices), -1))
        # TSFC picks a facet at run time, and for that the expressions of all facets must look alike.
        on_cell = entity is None or entity[0] == self.cell.get_dimension()
        if on_cell and self.space_dimension() > MOST_FACTORED_FUNCTIONS:
            return self._on_whole_grid(order, points, ps.indices)

        def factor(axis: int, coefficients: np.ndarray, function: gem.Index) -> gem.Node:
            x, indices = points[..., axis], ps.indices
            if on_cell:
                x, indices = _drop_constant_axes(x, indices)
            table = np.inner(
                coefficients, legvander(2 * x - 1, coefficients.shape[-1] - 1).reshape(*x.shape, -1)
            )
            return _literal(table)[(function, *indices)]

        return self._products(order, factor)

    def point_evaluation(
        self, order: int, refcoords: gem.Node, entity: tuple | None = None, coordinate_mapping: object = None
    ) -> dict[Axes, gem.Node]:
        """Tabulate at a point that is known only at run time."""
        point = [refcoords[i] for i in range(*refcoords.shape)]
        if entity is not None and entity[0] != self.cell.get_dimension():
            (point,) = self.cell.get_entity_transform(*entity)(np.array([point], dtype=object))
        lines = [_legendre(2 * gem.as_gem(x) - 1, self._factors.shape[-1]) for x in point]

        def factor(axis: int, coefficients: np.ndarray, function: gem.Index) -> gem.Node:
            terms = zip(coefficients.T, lines[axis], strict=False)
            return gem.Sum(*(gem.Literal(column)[function] * value for column, value in terms))

        return self._products(order, factor)

    @property
    def dual_basis(self) -> tuple[gem.Node, AbstractPointSet]:
        """The weights of the degrees of freedom, and the grid of points that they apply to."""
        element, n = self.fiat_equivalent, self.cell.get_spatial_dimension()
        dual, (function,), (component,) = element.dual, self.get_indices(), self.get_value_indices()
        grid = make_quadrature(self.cell, len(dual.ticks) - 1, "KMV").point_set
        lines = [
            [dual.along if i in axes else dual.across for i in range(n)]
            for axes in components(n, self.formdegree)
        ]
        weights = [
            gem.Literal(w)[function, i]
            for w, i in zip(_by_function(np.array(lines)), grid.indices, strict=True)
        ]
        directions = gem.Literal(np.repeat(element.proxy.T, len(dual.along) ** n, axis=0))
        return gem.ComponentTensor(
            gem.Product(directions[function, component], *weights), (function, component)
        ), grid

    def _on_whole_grid(self, order: int, points: np.ndarray, indices: tuple) -> dict[Axes, gem.Node]:
        basis = self.get_indices() + self.get_value_indices()
        return {
            derivative: gem.ComponentTensor(_literal(table)[basis + indices], basis)
            for derivative, table in self.fiat_equivalent.tabulate(order, points).items()
        }

    def _products(self, order: int, factor: Callable[[int, np.ndarray, gem.Index], gem.Node]) -> dict:
        (function,), (component,) = self.get_indices(), self.get_value_indices()

        def entry(lines: np.ndarray, derivative: Axes) -> gem.Node:
            slopes = (legder(lines[axis], count, scl=2, axis=1) for axis, count in enumerate(derivative))
            return gem.Product(*(factor(axis, slope, function) for axis, slope in enumerate(slopes)))

        return {
            derivative: gem.ComponentTensor(
                gem.ListTensor([entry(lines, derivative) for lines in self._factors])[component],
                (function, component),
            )
            for total in range(order + 1)
            for derivative in mis(self.cell.get_spatial_dimension(), total)
        }


def _literal(table: np.ndarray) -> gem.Literal:
    """Remove the round-off from zeros, so that a lumped matrix is exactly zero off its blocks."""
    return gem.Literal(np.where(np.abs(table) < 1e-13, 0, table))


def _by_function(lines: np.ndarray) -> np.ndarray:
    """Turn an array indexed by σ, axis and choice into one indexed by axis and shape function."""
    count, dimension, choices = lines.shape[:3]
    index_set, *choice = np.indices((count,) + (choices,) * dimension).reshape(dimension + 1, -1)
    return np.array([lines[index_set, axis, choice[axis]] for axis in range(dimension)])


def _drop_constant_axes(x: np.ndarray, indices: tuple) -> tuple[np.ndarray, tuple]:
    """Return a coordinate of a set of points as a function of those indices only that it varies with."""
    varies = [np.ptp(x, axis=axis).max() > 0 for axis in range(x.ndim)]
    kept = tuple(index for index, keep in zip(indices, varies, strict=True) if keep)
    return np.asarray(x[tuple(slice(None) if keep else 0 for keep in varies)]), kept


def _legendre(x: gem.Node, count: int) -> list[gem.Node]:
    values = [gem.Literal(1.0), x]
    for n in range(1, count - 1):
        values.append((2 * n + 1) / (n + 1) * x * values[n] - n / (n + 1) * values[n - 1])
    return values
