"""The spaces P_r⁻Λᵏ and P_rΛᵏ on a simplex, and their canonical moments.

From D. N. Arnold, R. S. Falk and R. Winther, "Finite element exterior calculus, homological
techniques, and applications" (2006).
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from scipy.special import roots_sh_jacobi

from fiat_ext.forms import Axes, Forms, components, exponents


def reference_vertices(dimension: int) -> np.ndarray:
    """Return the origin and the unit vectors, as rows."""
    return np.eye(dimension + 1)[:, 1:]


def chart(vertices: Axes, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the origin and the tangents of the face of the reference simplex that has these vertices."""
    corners = reference_vertices(dimension)[list(vertices)]
    return corners[0], (corners[1:] - corners[0]).T


def simplex_quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and positive weights of the collapsed Gauss rule on the reference simplex."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for power in range(dimension):
        nodes, factors = roots_sh_jacobi(degree // 2 + 1, power + 1, 1)
        points = np.vstack(
            [np.column_stack([points * node, np.full(len(points), 1 - node)]) for node in 1 - nodes]
        )
        weights = np.outer(factors, weights).ravel()
    return points, weights


def orthonormalizer(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix of Gram-Schmidt for forms with these values at the points of a quadrature."""
    _, triangle = np.linalg.qr((values * np.sqrt(weights)).reshape(len(values), -1).T)
    return np.linalg.inv(triangle.T * np.sign(triangle.diagonal()))


@dataclass(frozen=True)
class FormSpace:
    """The space P_r⁻Λᵏ if `trimmed`, or else P_rΛᵏ, on the reference simplex of a dimension."""

    dimension: int
    form_degree: int
    degree: int
    trimmed: bool

    @classmethod
    def of_family(cls, family: str, dimension: int, degree: int) -> "FormSpace":
        """Return the space of the element CG, N1curl, N2curl, RT, BDM or DG."""
        form_degrees = {"CG": 0, "N1curl": 1, "N2curl": 1, "RT": dimension - 1, "BDM": dimension - 1}
        if family == "DG":
            return cls(dimension, dimension, degree + 1, trimmed=True)
        return cls(dimension, form_degrees[family], degree, trimmed=family not in ("N2curl", "BDM"))

    def monomials(self, room: int | None = None) -> Forms:
        """Return a basis of monomials and their Koszul images, with coefficients up to degree `room`."""
        dimension, form_degree = self.dimension, self.form_degree
        room = max(self.degree, 0) if room is None else room
        complete = exponents(dimension, range(self.degree + (not self.trimmed)))
        terms = [(powers, axes) for powers in complete for axes in components(dimension, form_degree)]
        basis = Forms.from_terms(terms, dimension, form_degree, room)
        if not self.trimmed or self.degree < 1 or form_degree == dimension:
            return basis
        independent = [
            (powers, axes)
            for powers in exponents(dimension, [self.degree - 1])
            for axes in components(dimension, form_degree + 1)
            if not any(powers[: axes[0]])
        ]
        return basis + Forms.from_terms(independent, dimension, form_degree + 1, room).koszul()

    def faces(self) -> list[Axes]:
        """List the vertices of the faces that have moments, lowest dimension first."""
        return [
            face
            for dimension in range(self.form_degree, self.dimension + 1)
            if len(self.moment_tests(dimension))
            for face in combinations(range(self.dimension + 1), dimension + 1)
        ]

    def moment_tests(self, dimension: int) -> Forms:
        """Return the k-forms q such that the moments on a face of a dimension are ∫ Σ_σ (tr ω)_σ q_σ."""
        degree = self.degree + self.form_degree - dimension - self.trimmed
        return FormSpace(dimension, dimension - self.form_degree, degree, not self.trimmed).monomials().star()

    def moments(self, forms: Forms) -> np.ndarray:
        """Return the canonical moments of forms of degree at most r, one column for each."""
        rows = []
        for face in self.faces():
            points, weights = simplex_quadrature(len(face) - 1, 2 * self.degree)
            traces = forms.pullback(*chart(face, self.dimension)).tabulate(points)
            rows.append(
                np.einsum("isq,jsq,q->ij", self.moment_tests(len(face) - 1).tabulate(points), traces, weights)
            )
        return np.vstack(rows)


@cache
def geometric_basis(space: FormSpace, room: int) -> Forms:
    """Return a basis ordered like the moments, whose forms have no trace on the faces without their own.

    The forms of each face are scaled and combined to be orthonormal on the cell.
    """
    monomials = space.monomials(room)
    dual = np.linalg.inv(space.moments(monomials)).T
    points, weights = simplex_quadrature(space.dimension, 2 * space.degree)
    values = np.tensordot(dual, monomials.tabulate(points), 1)
    ends = np.cumsum([len(space.moment_tests(len(face) - 1)) for face in space.faces()])
    combinations_by_face = block_diag(
        *(orthonormalizer(block, weights) for block in np.split(values, ends[:-1]))
    )
    return replace(
        monomials, coefficients=np.tensordot(combinations_by_face @ dual, monomials.coefficients, 1)
    )
