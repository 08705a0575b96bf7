import numpy as np
import pytest
from FIAT import Lagrange, ufc_simplex
from FIAT.reference_element import make_lattice
from matplotlib.path import Path

from fiat_ext import Physical
from fiat_ext.physical import apexes, outline, small_cells, small_edges

TRIANGLE = ufc_simplex(2)
ORDERS = range(2, 11)


def test_apexes_are_those_that_the_paper_lists():
    assert apexes(3) == [(0, 0), (0, 1), (2, 0)]
    assert apexes(4) == [(0, 0), (0, 1), (0, 3), (1, 0), (1, 1), (3, 0)]


@pytest.mark.parametrize("r", ORDERS)
def test_the_cells_are_those_of_the_definition_and_pave_the_triangle(r):
    points = r * np.random.default_rng(0).dirichlet((1, 1, 1), 3000)[:, 1:]
    inside = np.array([Path(outline(cell)).contains_points(points) for cell in small_cells(r)])
    assert (inside.sum(axis=0) == 1).all()
    copies = {apex: (points >= apex).all(axis=1) for apex in apexes(r)}
    for apex, cell in zip(copies, inside, strict=True):
        smaller = [copy for other, copy in copies.items() if sum(other) > sum(apex)]
        assert (cell == copies[apex] & ~np.any(smaller, axis=0)).all()
    assert len(inside) == r * (r - 1) // 2
    assert sum(map(len, small_edges(r))) == r * (r + 1)


@pytest.mark.parametrize("r", ORDERS)
@pytest.mark.parametrize("hdiv", [False, True])
def test_the_basis_is_dual_to_the_integrals_over_the_small_edges(r, hdiv):
    element = Physical(TRIANGLE, r - 1, 1, hdiv=hdiv)
    nodes, weights = np.polynomial.legendre.leggauss(r)
    for row, (start, end) in zip(np.eye(r * (r + 1)), element.supports, strict=True):
        x, y = end - start
        values = element.tabulate(0, start + np.outer(nodes + 1, end - start) / 2)[0, 0]
        assert np.abs(values @ weights / 2 @ ((y, -x) if hdiv else (x, y)) - row).max() < 1e-11


@pytest.mark.parametrize("r", ORDERS)
def test_d_is_the_coboundary(r):
    edges, cells = Physical(TRIANGLE, r - 1, 1), Physical(TRIANGLE, r - 2, 2)
    weights, points = edges.dual.as_quadrature()
    slopes = Lagrange(TRIANGLE, r, variant="equispaced").tabulate(1, points)
    gradient = weights[..., 0] @ slopes[1, 0].T + weights[..., 1] @ slopes[0, 1].T
    weights, points = cells.dual.as_quadrature()
    slopes = edges.tabulate(1, points)
    curl = weights @ (slopes[1, 0][:, 1] - slopes[0, 1][:, 0]).T
    for matrix in gradient, curl:
        assert np.abs(matrix - np.rint(matrix).clip(-1, 1)).max() < 1e-11
    assert np.linalg.matrix_rank(np.rint(curl)) == len(curl)
    assert not (np.rint(curl) @ np.rint(gradient)).any()


def test_the_stored_order_and_signs():
    edges = ["20 11", "11 02", "00 01", "01 02", "00 10", "10 20"]
    assert [
        "{}{} {}{}".format(*np.rint(2 * e).astype(int).flat) for e in Physical(TRIANGLE, 1, 1).supports
    ] == edges
    assert small_edges(3)[3] == [((0, 1), (1, 1)), ((1, 1), (2, 1)), ((2, 0), (2, 1))]
    assert np.allclose(3 * Physical(TRIANGLE, 1, 2).supports[:, 0], [(0, 0), (0, 1), (2, 0)])


def test_the_interpolation_error_falls_as_in_table_2():
    def gradient(x, y):
        return np.exp(x) * [np.sin(np.pi * y), np.pi * np.cos(np.pi * y)]

    samples = np.array(make_lattice(TRIANGLE.get_vertices(), 60))
    errors = []
    for p in range(1, 6):
        element = Physical(TRIANGLE, p, 1)
        weights, points = element.dual.as_quadrature()
        values = np.einsum("ipx,xp->i", weights, gradient(*points.T))
        error = np.tensordot(values, element.tabulate(0, samples)[0, 0], 1) - gradient(*samples.T)
        errors.append(np.linalg.norm(error, axis=0).max())
    # The supremum over all chains bounds that over any sample of them.
    ratios = np.array(errors) / [2.5334, 1.1224, 0.4292, 0.0782, 0.0171]
    assert (np.diff(errors) < 0).all() and (1 <= ratios).all() and (ratios < 1.3).all()


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((ufc_simplex(3), 1, 1), {}, "two dimensions only"),
        ((TRIANGLE, 0, 1), {}, "at least 1"),
        ((TRIANGLE, 500, 2), {}, "at most 20"),
        ((TRIANGLE, 1, 0), {}, "form_degree"),
        ((TRIANGLE, 1, 2), {"hdiv": True}, "hdiv"),
        ((TRIANGLE, 1, 1), {"variant": "point"}, "variant"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Physical(*arguments, **options)
