"""The shape functions of a lumped space, and their exterior derivatives, as chains of contractions.

On a cube the unknowns are the values of the components at the Gauss-Lobatto points. Let f interpolate them,
and let P drop the highest Legendre mode of a component ω_σ along each axis in σ. What Q̃ adds to P f is
closed, so du = d(P f), and each term of that is a product of one matrix for each axis.
"""

from itertools import product
from math import prod

import numpy as np
import ufl
from FIAT.quadrature import GaussLobattoLegendreQuadratureLineRule
from FIAT.reference_element import UFCInterval
from firedrake.functionspaceimpl import WithGeometry
from numpy.polynomial.legendre import legder, legvander
from ufl.core.expr import Expr

from firedrake_safe._arguments.elements import is_cube
from firedrake_safe._backend.symbolic.quadrature import Rule, line_rules
from firedrake_safe.waves.matrix_free.contractions import Array, Program

DERIVATIVES = {"identity": ufl.grad, "covariant Piola": ufl.curl, "contravariant Piola": ufl.div}


def legendre(points: np.ndarray, count: int) -> np.ndarray:
    """Tabulate the first orthonormal polynomials on [0, 1]."""
    return legvander(2 * points - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)


def has_shapes(V: WithGeometry) -> bool:
    """Say whether V holds scalars, or H(curl) or H(div) fields, on a mesh that fills its space."""
    mesh = V.mesh()
    return (
        V.value_shape == V.finat_element.value_shape
        and mesh.topological_dimension == mesh.geometric_dimension
    )


class Shapes:
    """A field of V or, if `derivative`, its gradient, curl or divergence, whichever is conforming.

    Attributes
    ----------
    order
        The element's shape functions in the order in which the programs take them.
    piola
        The matrix from the reference components to the physical ones.
    is_flux
        Whether a component is a flux across its axis, and not a circulation along it. A lone component is a
        density if this is true, and a potential if not.
    """

    def __init__(self, V: WithGeometry, derivative: bool) -> None:
        self.space, self._derivative = V, derivative
        mesh, self._mapping = V.mesh(), V.ufl_element().mapping()
        n = self._dimension = mesh.topological_dimension
        self._element = V.finat_element.fiat_equivalent
        self.on_cube = is_cube(mesh.ufl_cell())
        self.order = np.arange(self._element.space_dimension())
        if self.on_cube:
            self._find_grid()

        form_degree = {"identity": 0, "covariant Piola": 1, "contravariant Piola": n - 1}[self._mapping]
        self.is_flux = self._mapping == "contravariant Piola" or (derivative and form_degree == 1)
        volume = ufl.JacobianDeterminant(mesh)
        self.is_vector = self.of(ufl.TestFunction(V)).ufl_shape != ()
        if not self.is_vector:
            self.piola = ufl.as_matrix([[1 / volume if self.is_flux else 1]])
        else:
            self.piola = ufl.Jacobian(mesh) / volume if self.is_flux else ufl.JacobianInverse(mesh).T
        self.components = self.piola.ufl_shape[0]

    def of(self, function: Expr) -> Expr:
        """Return the function, or its derivative."""
        return DERIVATIVES[self._mapping](function) if self._derivative else function

    def at_points(self, rule: Rule) -> Program:
        """Return the program for the reference components at the points of a rule."""
        if self.on_cube and (lines := line_rules(rule)):
            return self._factorised([legendre(points, self._count) for points, _ in lines])
        n, tables = self._dimension, self._tabulate(np.asarray(rule.point_set.points))[:, self.order]
        if self._derivative:
            table = np.einsum("oac,afcp->opf", self._pattern(), tables[1 : n + 1])
        else:
            table = tables[0].transpose(1, 2, 0)
        program = Program()
        for matrix in table:
            program.output(program.contract(Array("unknowns", 0, (len(self.order),)), 0, matrix))
        return program

    def in_modes(self) -> Program:
        """Return the program for the coefficients of the reference components in `legendre`, on a cube."""
        return self._factorised(None)

    def _factorised(self, tables: list[np.ndarray] | None) -> Program:
        n, count, program = self._dimension, self._count, Program()
        modes = np.linalg.inv(legendre(self._ticks, count))
        scales = np.sqrt(2 * np.arange(count) + 1)[:, None]
        slopes = legder(modes * scales, scl=2) / scales[:-1]

        def contract(source: Array, axis: int, matrix: np.ndarray, into: Array | None = None) -> Array:
            return program.contract(
                source, axis, matrix if tables is None else tables[axis][:, : len(matrix)] @ matrix, into
            )

        fields = [Array("unknowns", j * count**n, (count,) * n) for j in range(len(self._signs))]
        if not self._derivative:
            for field, sign in zip(fields, self._signs, strict=True):
                for axis in range(n):
                    field = contract(field, axis, modes * (1 if axis else sign))
                program.output(field)
            return program

        sigmas = [
            {"identity": set(), "covariant Piola": {j}, "contravariant Piola": set(range(n)) - {j}}[
                self._mapping
            ]
            for j in range(len(fields))
        ]
        for j, sigma in enumerate(sigmas):
            for axis in sorted(sigma):
                fields[j] = contract(fields[j], axis, modes[:-1])
        for terms in self._pattern() * self._signs:
            total = None
            for axis, j in np.argwhere(terms):
                total = contract(fields[j], axis, terms[axis, j] * slopes, total)
            assert total is not None
            for across in sorted(set(range(n)) - sigmas[j] - {axis}):
                total = contract(total, across, modes)
            program.output(total)
        return program

    def _pattern(self) -> np.ndarray:
        """Return the signs in the derivative, by its component, by axis, and by component of the field."""
        identity = np.eye(self._dimension)
        if self._mapping == "identity":
            return identity[:, :, None]
        if self._mapping == "contravariant Piola":
            return identity[None]
        if self._dimension == 2:
            return np.array([[[0, 1], [-1, 0]]])
        return np.cross(identity[:, None], identity)

    def _tabulate(self, points: np.ndarray) -> np.ndarray:
        """Return the values and the first derivatives, by shape function, component and point."""
        n, tables = self._dimension, self._element.tabulate(1, points)
        keys = [(0,) * n, *map(tuple, np.eye(n, dtype=int))]
        return np.array([tables[key].reshape(len(self.order), -1, len(points)) for key in keys])

    def _find_grid(self) -> None:
        """Order the shape functions by component, then by point."""
        components = prod(self._element.value_shape())
        self._count = round((len(self.order) / components) ** (1 / self._dimension))
        self._ticks = GaussLobattoLegendreQuadratureLineRule(UFCInterval(), self._count).get_points().ravel()
        grid = np.array(list(product(self._ticks, repeat=self._dimension)))
        table = self._element.tabulate(0, grid)[(0,) * self._dimension].reshape(len(self.order), -1)
        self.order = np.abs(table).argmax(axis=0)
        self._signs = np.sign(table.sum(axis=0)[:: len(grid)])
