"""The cubical family as FInAT generates code for it: in products of polynomials of one variable.

Let ψ_a be dual to the functionals along σ, and χ_a to those across. Then f dx_σ, with f a product of
these, is dual to the degrees of freedom but lies in Q_rΛᵏ. Each factor ψ_a(x_i) holds some multiple
c_a of the Legendre polynomial L_r, and Q̃_rΛᵏ has that only within d(c_a W(x_i) … dx_{σ−i}), where
W = ∫ L_r. The shape function is f dx_σ plus the rest of that derivative, which no degree of freedom
sees. So each of its components is one product, and the kernels need tables of one variable only.
Tables on the whole grid of points would overflow the stack at a high degree of quadrature.
"""

from collections.abc import Callable, Iterable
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

# Above this many shape functions TSFC gets one index for each axis, as for NCE and NCF, and sums axis by
# axis. Smaller elements gain little by that, and their kernels would take several times as long to make.
MOST_FLAT_FUNCTIONS = 32


class FactoredQtilde(FiatElement):
    """A `Qtilde` element of 1-forms or 2-forms, tabulated axis by axis."""

    @cached_property
    def _factors(self) -> np.ndarray:
        """Legendre coefficients, indexed by component of the vector, σ, axis, choice and degree."""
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
        return factors

    def basis_evaluation(
        self, order: int, ps: AbstractPointSet, entity: tuple | None = None, coordinate_mapping: object = None
    ) -> dict[Axes, gem.Node]:
        """Tabulate at points that are known now."""
        points = ps.points if entity is None else self.cell.get_entity_transform(*entity)(ps.points)
        points = np.reshape(points, (*(index.extent for index in ps.indices), -1))
        # TSFC picks a facet at run time, and for that the expressions of all facets must look alike.
        on_cell = entity is None or entity[0] == self.cell.get_dimension()

        def factor(axis: int, coefficients: np.ndarray, function: gem.Index) -> gem.Node:
            x, indices = points[..., axis], ps.indices
            if on_cell:
                x, indices = _drop_constant_axes(x, indices)
            table = np.inner(
                coefficients, legvander(2 * x - 1, coefficients.shape[-1] - 1).reshape(*x.shape, -1)
            )
            # Without the round-off in its zeros, a lumped matrix is exactly zero off its blocks.
            table[np.abs(table) < 1e-13] = 0
            if on_cell and not table.any():
                return gem.Zero()
            if on_cell and _is_identity(table):
                return gem.Delta(function, *indices)
            return gem.Literal(table)[(function, *indices)]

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

    def _products(self, order: int, factor: Callable[[int, np.ndarray, gem.Index], gem.Node]) -> dict:
        (function,), (component,) = self.get_indices(), self.get_value_indices()

        def vector(factors: Iterable, derivative: Axes, indices: tuple) -> gem.Node:
            entries = []
            for lines in factors:
                slopes = [legder(*pair, scl=2, axis=1) for pair in zip(lines, derivative, strict=True)]
                entries.append(gem.Product(*map(factor, range(len(slopes)), slopes, indices)))
            return gem.ListTensor(entries)[component]

        def table(derivative: Axes) -> gem.Node:
            if self.space_dimension() <= MOST_FLAT_FUNCTIONS:
                return vector(map(_by_function, self._factors), derivative, (function,) * len(derivative))
            parts = []
            for factors in self._factors.swapaxes(0, 1):
                choices = tuple(gem.Index(extent=len(line)) for line in factors[0])
                parts.append(gem.ComponentTensor(vector(factors, derivative, choices), choices))
            return gem.Concatenate(*parts)[function]

        return {
            derivative: gem.ComponentTensor(table(derivative), (function, component))
            for total in range(order + 1)
            for derivative in mis(self.cell.get_spatial_dimension(), total)
        }


def _is_identity(table: np.ndarray) -> bool:
    return table.shape == (len(table),) * 2 and np.abs(table - np.eye(len(table))).max() < 1e-13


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
