"""The tables that drive flux_correction.c, for any dimension, form degree and polynomial degree.

Π_w keeps the canonical moments under the weight w = exp(−θ·X). The kernel sorts the vertices by
falling weight, so that on each face w = exp(−Σ s_j x_j) with drops s_j ≥ 0 from the face's first vertex.

Monomial tests lose all digits when some drops are huge and others are not: the moments of a face
then repeat those of its sides. So x_j^a is replaced by the monic polynomial whose Laplace transform,
under the weight, is a! γ^a / (z + s_j), with γ = −(z − c) / ((s_j + c)(z + s_j)). Across the component
that is tested it is a! γ^(a+1), which also subtracts a moment of the side x_j = 0. These functionals
span the same space as the canonical ones, and tend to independent derivatives as s_j → ∞.

An integral over a simplex is a convolution: the inverse Laplace transform, at 1, of a product with a
factor for each direction. All poles are on the negative axis, so one fixed contour serves every θ, ties
included. It is from L. N. Trefethen, J. A. C. Weideman and T. Schmelzer, "Talbot quadratures and
rational approximations" (2006).
"""

from itertools import combinations, permutations
from math import factorial, prod

import numpy as np

from fiat_ext.forms import Axes, Forms, components, exponents, minors, wedge_table
from fiat_ext.simplex import FormSpace, chart, geometric_basis, simplex_quadrature
from firedrake_safe._backend.c.on_cells import Tables

SHIFT = 4.0
VECTOR_LENGTH = 8


def top_monomials(dimension: int, form_degree: int, degree: int) -> list[tuple[Axes, Axes]]:
    """List the pairs (a, σ) of the forms X^a dX_σ with |a| = degree."""
    return [(a, axes) for a in exponents(dimension, [degree]) for axes in components(dimension, form_degree)]


def build_tables(flux_space: FormSpace, degree: int, points: np.ndarray) -> Tables:
    """Return the tables for the corrections of the monomials X^a dX_σ / a! of a degree, at points."""
    dimension, form_degree = flux_space.dimension, flux_space.form_degree
    top = top_monomials(dimension, form_degree, degree)
    basis = geometric_basis(flux_space, degree)
    columns = basis + Forms.from_terms(top, dimension, form_degree, degree)
    steps = 2 * degree
    terms, traces, blocks = _moment_terms(flux_space, columns, degree, steps)

    wedges, values = [], []
    # The kernel numbers an ordering by the ranks of the vertices, lexicographically.
    for ranks in permutations(range(dimension + 1)):
        wedges.append(_wedges(tuple(np.argsort(ranks)), form_degree, degree))
        unsorted = columns.pullback(*chart(ranks, dimension)).tabulate(points)
        values.append(_padded(_padded(unsorted.transpose(0, 2, 1).reshape(len(columns), -1)).T).T)

    top_modes = _padded(_top_modes(dimension, form_degree - 1, degree, points))
    # The poles grow in order with both degrees, and need a finer contour.
    contour = _contour(16 if degree + form_degree <= 4 else 24 if degree <= 4 else 32)
    sizes = {
        "DIMENSION": dimension,
        "SHIFT": SHIFT,
        "NODES": contour.shape[1],
        "STEPS": steps,
        "POWERS": degree + 1,
        "TERMS": len(terms),
        "ROWS": len(basis),
        "TOP": len(top),
        "COLUMNS": traces.shape[1],
        "TARGETS": wedges[0].shape[1],
        "POINTS": len(points),
        "COMPONENTS": columns.coefficients.shape[1],
        "VALUES": values[0].shape[1],
    }
    return Tables(sizes, (contour, terms, traces, blocks, np.array(wedges), np.array(values), top_modes))


def _moment_terms(space: FormSpace, columns: Forms, degree: int, steps: int) -> tuple[np.ndarray, ...]:
    """Expand the moments of `columns` into integrals of one test monomial against one monomial.

    Returns the terms (row, trace, coefficient, number of factors, factors), the coefficients of each
    monomial in the traces of the columns, and the range of the rows of each row's face.
    """
    edges = list(combinations(range(space.dimension + 1), 2))
    owners = [face for face in space.faces() for _ in range(len(space.moment_tests(len(face) - 1)))]
    terms: list[list[int]] = []
    traces: list[np.ndarray] = []
    blocks: list[tuple[int, int]] = []
    for face in space.faces():
        dimension = len(face) - 1
        tests = space.moment_tests(dimension).coefficients
        on_face = columns.pullback(*chart(face, space.dimension)).coefficients
        # Exact zeros in place of round-off keep the system block triangular.
        on_face[np.flatnonzero([not set(owner) <= set(face) for owner in owners])] = 0
        for component, axes in enumerate(components(dimension, space.form_degree)):
            for powers in exponents(dimension, range(degree + 1)):
                traces.append(on_face[:, component].T[powers[::-1]] * prod(map(factorial, powers)))
                for row, *test in np.argwhere(tests[:, component]):
                    factors = [
                        (edges.index((face[0], face[j + 1])) * steps + 2 * test[j] + (j not in axes))
                        * (degree + 1)
                        + powers[j]
                        for j in range(dimension)
                    ]
                    coefficient = round(tests[row, component, *test]) * prod(map(factorial, test))
                    factors += [0] * (space.dimension - dimension)
                    terms.append([len(blocks) + row, len(traces) - 1, coefficient, dimension, *factors])
        blocks += [(len(blocks), len(blocks) + len(tests))] * len(tests)
    return np.array(terms, dtype=np.intc), _padded(np.array(traces)), np.array(blocks, dtype=np.intc)


def _wedges(vertices: Axes, form_degree: int, degree: int) -> np.ndarray:
    """Return the top coefficients, in the coordinates of the sorted vertices, of dX_i ∧ X^a dX_σ / a!."""
    dimension = len(vertices) - 1
    _, tangents = chart(vertices, dimension)
    powers = exponents(dimension, [degree])
    scalars = Forms.from_terms([(a, ()) for a in powers], dimension, 0, degree)
    images = scalars.pullback(np.zeros(dimension), tangents).coefficients[:, 0]
    images = np.array(
        [
            [image[b] / prod(map(factorial, a)) for b in powers]
            for a, image in zip(powers, images, strict=True)
        ]
    )
    signs = wedge_table(dimension, form_degree - 1) @ minors(tangents, form_degree)
    return np.array([np.kron(images, sign) for sign in signs])


def _top_modes(dimension: int, form_degree: int, degree: int, points: np.ndarray) -> np.ndarray:
    """Return the part of each d(X^a dX_σ / a!) that is L2-orthogonal to the degrees below r − 1."""
    top = top_monomials(dimension, form_degree, degree)
    derivatives = Forms.from_terms(top, dimension, form_degree, degree).d()
    lower = FormSpace(dimension, 0, degree - 2, trimmed=False).monomials()
    nodes, weights = simplex_quadrature(dimension, 2 * degree)
    root = np.sqrt(weights)
    projection = np.linalg.pinv(lower.tabulate(nodes)[:, 0] * root) @ lower.tabulate(points)[:, 0]
    modes = derivatives.tabulate(points) - derivatives.tabulate(nodes) * root @ projection
    return modes.transpose(0, 2, 1).reshape(len(top), -1) / [[prod(map(factorial, a))] for a, _ in top]


def _contour(nodes: int) -> np.ndarray:
    """Return z and the weights c, real and imaginary parts, with (L⁻¹ F/z)(1) = Re Σ c F(z)."""
    angle = (np.arange(nodes) + 0.5) * np.pi / nodes
    cotangent = 1 / np.tan(0.6407 * angle)
    z = 2 * nodes * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    slope = 2 * nodes * (0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j)
    weights = np.exp(z) * slope / (1j * nodes * z)
    return np.array([z.real, z.imag, weights.real, weights.imag])


def _padded(matrix: np.ndarray) -> np.ndarray:
    """Add zero columns until the rows fill whole vector registers."""
    return np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % VECTOR_LENGTH)))
