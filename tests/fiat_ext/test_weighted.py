import numpy as np
import pytest
from FIAT import Legendre, create_quadrature
from finat.element_factory import create_element
from hypothesis import given, settings
from hypothesis import strategies as st

from fiat_ext import weighted_element
from fiat_ext.weighted import UNWEIGHTED

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}
SPACES = [(family, n) for n in CELLS for family in UNWEIGHTED if n > 1 or family in ("CG", "DG")]


def build(family, dimension, degree, weight, **options):
    return create_element(
        weighted_element(family, CELLS[dimension], degree, weight=weight, **options)
    ).fiat_equivalent


def values(element, points):
    return element.tabulate(0, points)[(0,) * np.shape(points)[1]]


def interpolation_error(element, function):
    """The function of points f − Πf."""
    weights, nodes = element.dual.as_quadrature()
    dofs = np.tensordot(weights, function(nodes).T, weights.ndim - 1)
    return lambda points: function(points) - np.tensordot(dofs, values(element, points), 1)


def canonical_moments(family, cell, degree, function):
    """FIAT's own moments, with a rule fine enough for functions that are not polynomials."""
    if family == "CG":
        moments = [*function(np.array(cell.get_vertices()))]
        for size in range(1, min(degree, cell.get_spatial_dimension() + 1)):
            rule = create_quadrature(cell.construct_subelement(size), 24)
            tests = Legendre(rule.ref_el, degree - size - 1)
            for face in cell.get_topology()[size]:
                points = cell.get_entity_transform(size, face)(rule.get_points())
                moments += [*values(tests, rule.get_points()) @ (rule.get_weights() * function(points))]
        return np.array(moments)
    element = UNWEIGHTED[family](cell, degree, variant="integral(24)")
    points = list({point: None for node in element.dual for point in node.pt_dict})
    table = dict(zip(points, function(np.array(points)).T, strict=True))
    return np.array(
        [sum(w * table[x][c] for x, terms in node.pt_dict.items() for w, c in terms) for node in element.dual]
    )


@pytest.mark.parametrize("family, dimension", SPACES)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(degree=st.integers(1, 4), seed=st.integers(0, 2**30))
def test_unisolvence_for_random_weights(family, dimension, degree, seed):
    random = np.random.default_rng(seed)
    slope, wave = random.uniform(-3, 3, (2, dimension))

    def weight(x):
        return np.exp(x @ slope) * (1.2 + np.sin(x @ wave))

    element = build(family, dimension, degree, weight)
    weights, nodes = element.dual.as_quadrature()
    vandermonde = np.tensordot(weights, values(element, nodes).T, weights.ndim - 1)
    assert np.abs(vandermonde - np.eye(element.space_dimension())).max() < 1e-9


@pytest.mark.parametrize("family, dimension", SPACES)
@pytest.mark.parametrize(
    "weight", [lambda x: 1 + 0 * x[..., 0], lambda x: np.exp(2 * x[..., -1]) + x[..., 0]], ids=["1", "w"]
)
def test_the_errors_weighted_moments_vanish(family, dimension, weight):
    element = build(family, dimension, 3, weight)
    waves = np.random.default_rng(0).uniform(-2, 2, (*element.value_shape(), dimension))
    error = interpolation_error(element, lambda x: np.sin(waves @ x.T + 1))
    cell = element.get_reference_element()
    assert np.abs(canonical_moments(family, cell, 3, lambda x: weight(x) * error(x))).max() < 1e-10
    assert np.abs(error(create_quadrature(cell, 5).get_points())).max() > 1e-6


@pytest.mark.parametrize("family, dimension", SPACES)
@pytest.mark.parametrize(
    "weight",
    [lambda x: np.exp(x[..., 0] - 2 * x[..., -1] ** 2), lambda x: 0.1 + x[..., 0] ** 2],
    ids=["exp", "poly"],
)
def test_quasi_polynomials(family, dimension, weight):
    element = build(family, dimension, 2, weight, quasi_polynomial=True)
    cell = element.get_reference_element()
    polynomials = UNWEIGHTED[family](cell, 2)
    mix = np.random.default_rng(0).uniform(size=polynomials.space_dimension())
    points = create_quadrature(cell, 5).get_points()
    member = interpolation_error(element, lambda x: weight(x) * np.tensordot(mix, values(polynomials, x), 1))
    assert np.abs(member(points)).max() < 1e-10
    other = interpolation_error(element, lambda x: np.tensordot(mix, values(polynomials, x), 1))
    assert np.abs(canonical_moments(family, cell, 2, other)).max() < 1e-9 < np.abs(other(points)).max()

    table = element.tabulate(2, points)
    for step in np.eye(dimension, dtype=int):
        ahead, behind = (element.tabulate(1, points + sign * 1e-6 * step) for sign in (1, -1))
        for orders in ahead:
            exact = table[*(orders + step)]
            assert np.abs((ahead[orders] - behind[orders]) / 2e-6 - exact).max() < 1e-7 * np.abs(exact).max()


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"weight": lambda x: x[0] - 0.5}, ValueError, r"^weight is -0.5 at the point \(0, 0\)"),
        (
            {"weight": lambda x: np.inf if x[1] > 0.5 else 1},
            ValueError,
            r"^weight is inf at the point \(0, 1\)",
        ),
        ({"weight": 2.0}, TypeError, "^weight must be a function"),
        (
            {"weight": lambda x: 1 + abs(x[0] - 0.3), "quasi_polynomial": True},
            ValueError,
            "^weight is too rough",
        ),
        ({"family": "Regge"}, ValueError, "^family"),
        ({"cell": "quadrilateral"}, ValueError, "^cell"),
        ({"degree": 0}, ValueError, "^degree"),
        ({"degree": 30}, ValueError, "^degree"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        weighted_element(
            **{"family": "RT", "cell": "triangle", "degree": 1, "weight": lambda x: 1, **changes}
        )
