"""The tables that drive interpolation.c.

The kernel gets f and log w as polynomials of high degree. It corrects the L2 projection of f face by
face, lowest dimension first, until the weighted moments of the error vanish. The moments are those of
the fitted flux, `FormSpace.moment_tests`, again about the vertex of largest weight. But a general weight
has no Laplace transform to offer, so they are taken by a Gauss rule that shrinks to where w is not
negligible.
"""

from functools import cache
from itertools import permutations
from math import comb

import numpy as np
from FIAT.expansions import ExpansionSet
from FIAT.finite_element import FiniteElement
from numpy.polynomial.legendre import leggauss

from fiat_ext.forms import exponents, minors
from fiat_ext.simplex import FormSpace, chart
from fiat_ext.weighted import components_of_proxy
from firedrake_safe._backend.c.on_cells import Tables

SAMPLE_DEGREES = {1: 16, 2: 12, 3: 10}
MOST_POINTS = 80


def steepest_drop(space: FormSpace) -> float:
    """Return the drop of log w over a face beyond which round-off would decide the interpolant."""
    return 10 ** (11 / max(1, space.degree - space.trimmed))


@cache
def build_tables(element: FiniteElement, family: str, degree: int, points: tuple) -> Tables:
    """Return the tables for a FIAT element, and samples at the points of a Lagrange element."""
    cell = element.get_reference_element()
    dimension = cell.get_spatial_dimension()
    space = FormSpace.of_family(family, dimension, degree)
    highest = SAMPLE_DEGREES[dimension]
    powers = exponents(dimension, range(highest + 1))
    low_modes = comb(degree + dimension, dimension)

    # Going through orthogonal modes keeps the ill-conditioned step to monomials from amplifying round-off.
    modes = ExpansionSet(cell).tabulate(highest, np.array(points))
    modes /= np.abs(modes).max(axis=1, keepdims=True)
    centred = np.prod((np.array(points)[:, None] - 1 / (dimension + 1)) ** np.array(powers), axis=2)
    to_monomials = np.zeros((len(powers),) * 2)
    for total in range(highest + 1):
        first, end = comb(total - 1 + dimension, dimension), comb(total + dimension, dimension)
        orthogonal, triangle = np.linalg.qr(centred[:, :end])
        to_monomials[:end, first:end] = np.linalg.solve(triangle, orthogonal.T @ modes[first:end].T)

    to_modes = np.linalg.inv(modes.T)
    values = element.tabulate(0, points)[(0,) * dimension].reshape(element.space_dimension(), -1, len(points))
    basis_modes = components_of_proxy(family, dimension) @ values @ to_modes[:low_modes].T
    projection = np.linalg.pinv(basis_modes.reshape(len(basis_modes), -1)).T

    tests = {len(face) - 1: space.moment_tests(len(face) - 1).coefficients for face in space.faces()}
    most_tests, components = max(map(len, tests.values())), basis_modes.shape[1]
    test_table = np.zeros((dimension + 1, most_tests, components, low_modes))
    for face_dimension, forms in tests.items():
        for row, component, *power in np.argwhere(forms):
            column = powers.index((*power, *(0,) * (dimension - face_dimension)))
            test_table[face_dimension, row, component, column] = forms[row, component, *power]

    faces, traces = _face_tables(element, space, test_table)
    axes = [int(np.argmax(np.array(power) > 0)) for power in powers]
    parents = [
        (powers.index(tuple(max(p - (i == axis), 0) for i, p in enumerate(power))), axis)
        for power, axis in zip(powers, axes, strict=True)
    ]
    sizes = {
        "DIMENSION": dimension,
        "CENTRE": 1 / (dimension + 1),
        "COMPONENTS": components,
        "DOFS": len(basis_modes),
        "MODES": len(powers),
        "LOW_MODES": low_modes,
        "FACES": len(space.faces()),
        "MOST_TESTS": most_tests,
        "FEWEST_POINTS": (highest + degree + dimension) // 2 + 1,
        "MOST_POINTS": MOST_POINTS,
        "STEEPEST": steepest_drop(space),
        "NEGLIGIBLE": 36 + 4 * degree,
    }
    arrays = to_modes, to_monomials, basis_modes, projection, np.array(parents, dtype=np.intc)
    return Tables(sizes, (*arrays, faces, traces, test_table, _gauss_rules()))


def _face_tables(
    element: FiniteElement, space: FormSpace, tests: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Describe each face, with its vertices by falling weight, for each ordering of the cell's vertices.

    Returns the rows (dimension, tests, monomials in the tests, vertices, degrees of freedom), and the
    matrices from the components on the face to those in the cell.
    """
    topology, dimension = element.get_reference_element().get_topology(), space.dimension
    _, most_tests, components, _ = tests.shape
    orderings = list(permutations(range(dimension + 1)))
    faces = np.zeros((len(orderings), len(space.faces()), dimension + most_tests + 4), dtype=np.intc)
    traces = np.zeros((*faces.shape[:2], components, components))
    for ordering, number in np.ndindex(faces.shape[:2]):
        face = space.faces()[number]
        size, vertices = len(face) - 1, tuple(sorted(face, key=orderings[ordering].__getitem__))
        (dofs,) = (element.entity_dofs()[size][i] for i, corners in topology[size].items() if corners == face)
        used = np.flatnonzero(tests[size].any(axis=(0, 1))).max() + 1
        faces[ordering, number, : size + 4] = size, len(dofs), used, *vertices
        faces[ordering, number, dimension + 4 :][: len(dofs)] = dofs
        trace = minors(chart(vertices, dimension)[1], space.form_degree)
        traces[ordering, number, :, : trace.shape[1]] = trace
    return faces, traces


def _gauss_rules() -> np.ndarray:
    """Return the nodes and weights on (0, 1) for each number of points."""
    rules = np.zeros((MOST_POINTS + 1, 2, MOST_POINTS))
    for count in range(1, MOST_POINTS + 1):
        nodes, weights = leggauss(count)
        rules[count, :, :count] = (nodes + 1) / 2, weights / 2
    return rules
