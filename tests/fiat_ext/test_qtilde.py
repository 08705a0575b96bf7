from dataclasses import replace
from itertools import product
from math import comb

import gem
import numpy as np
import pytest
import ufl
from FIAT.reference_element import UFCHexahedron, UFCInterval, UFCQuadrilateral, UFCTriangle
from finat.element_factory import create_element
from finat.point_set import PointSet
from finat.quadrature import make_quadrature
from finat.ufl import FiniteElement
from gem.interpreter import evaluate
from numpy.polynomial.legendre import leggauss
from scipy.linalg import eigh

from fiat_ext import Qtilde
from fiat_ext.forms import Forms, components
from fiat_ext.qtilde import qtilde_space

CUBES = {1: UFCInterval(), 2: UFCQuadrilateral(), 3: UFCHexahedron()}
CASES = [(n, k, r) for n, top in ((1, 3), (2, 6), (3, 3)) for k in range(n + 1) for r in range(1, top + 1)]


@pytest.mark.parametrize("n, k, r", [*CASES, (4, 2, 1)])
def test_dimension(n, k, r):
    space = qtilde_space(n, k, r)
    assert np.linalg.matrix_rank(space.coefficients.reshape(len(space), -1)) == comb(n, k) * (r + 1) ** n


@pytest.mark.parametrize("n, k, r", CASES)
def test_nodality(n, k, r):
    element = Qtilde(CUBES[n], r, k)
    for row, node in zip(np.eye(element.space_dimension()), element.dual_basis(), strict=True):
        ((point, weights),) = node.pt_dict.items()
        values = element.tabulate(0, [point])[(0,) * n][..., 0]
        assert np.abs(sum(weight * values[:, *index] for weight, index in weights) - row).max() < 1e-12


@pytest.mark.parametrize("n, k, r", [case for case in CASES if case[1] < case[0]])
def test_d_maps_into_the_trimmed_space(n, k, r):
    derivatives = qtilde_space(n, k, r).d().coefficients
    for component, axes in enumerate(components(n, k + 1)):
        derivatives[:, component, *(slice(r if axis in axes else r + 1) for axis in range(n))] = 0
    assert np.abs(derivatives).max() < 1e-12


@pytest.mark.parametrize("r", [1, 2])
def test_space_is_the_one_of_lees_appendix(r):
    x = np.random.default_rng(0).uniform(size=(200, 3))
    fields = []
    for axis, powers in product(range(3), product(range(r + 1), repeat=3)):
        monomial = np.prod(x**powers, axis=1)
        if powers[axis] < r:
            fields.append(np.outer(np.eye(3)[axis], monomial))
        else:
            fields.append((powers + np.eye(3)[axis])[:, None] * monomial * x[:, axis] / x.T)
    fields = np.reshape(fields, (len(fields), -1))
    basis = Qtilde(CUBES[3], r, 1).tabulate(0, x)[0, 0, 0].reshape(len(fields), -1)
    assert np.linalg.matrix_rank(fields) == np.linalg.matrix_rank(np.vstack([fields, basis])) == len(fields)


def test_derivatives_match_differences():
    element, point, step = Qtilde(CUBES[2], 3, 1, hdiv=True), np.array([[0.3, 0.8]]), 1e-6
    for direction in np.eye(2, dtype=int):
        ahead, behind = (element.tabulate(0, point + sign * step * direction)[0, 0] for sign in (1, -1))
        assert np.allclose(element.tabulate(1, point)[*direction], (ahead - behind) / (2 * step), atol=1e-7)


@pytest.mark.parametrize(
    "cell, degree, form_degree, message",
    [
        (UFCTriangle(), 1, 1, "cell must be a cube"),
        (CUBES[2], 0, 1, "degree"),
        (CUBES[2], 1, 3, "form_degree"),
    ],
)
def test_bad_input(cell, degree, form_degree, message):
    with pytest.raises(ValueError, match=message):
        Qtilde(cell, degree, form_degree)


def test_an_unknown_variant_is_refused():
    with pytest.raises(ValueError, match="variant must be"):
        Qtilde(CUBES[2], 2, 1, variant="equispaced")


@pytest.mark.parametrize("family", ["QtildeE", "QtildeF"])
@pytest.mark.parametrize("variant", [None, "integral"])
@pytest.mark.parametrize("r", [1, 2, 4])
@pytest.mark.parametrize("base", [ufl.interval, ufl.quadrilateral])
def test_the_factored_tables_of_the_kernels_are_those_of_the_definition(family, variant, r, base):
    element = create_element(
        FiniteElement(family, ufl.TensorProductCell(base, ufl.interval), r, variant=variant)
    )
    n = element.cell.get_spatial_dimension()
    for points in (
        PointSet(np.random.default_rng(0).uniform(size=(5, n))),
        make_quadrature(element.cell, r, "KMV").point_set,
    ):
        expected = element.fiat_equivalent.tabulate(1, points.points)
        for derivative, table in element.basis_evaluation(1, points).items():
            indices = gem.indices(len(table.shape))
            (result,) = evaluate([gem.ComponentTensor(table[indices], indices + points.indices)])
            assert np.abs(result.arr.ravel() - expected[derivative].ravel()).max() < 1e-9


def test_the_order_and_signs_within_a_face_are_kept():
    element = Qtilde(CUBES[2], 2, 1, hdiv=True)
    nodes = [[*element.dual_basis()[i].pt_dict.items()][0] for i in element.entity_dofs()[2][0]]
    assert np.allclose(
        [point for point, _ in nodes], [(t, 0.5) for t in (0, 0.5, 1)] + [(0.5, t) for t in (0, 0.5, 1)]
    )
    assert [weights for _, weights in nodes] == [[(-1, (1,))]] * 3 + [[(1, (0,))]] * 3


# What follows checks the claims of Lee's paper, with rules and moments that are written out anew.

CLAIMS = [(n, k, r) for n in (2, 3) for k in range(n + 1) for r in (1, 2, 3)]


def product_rule(rules):
    points = np.array(list(product(*(rule[0] for rule in rules))))
    return points, np.prod(list(product(*(rule[1] for rule in rules))), axis=1)


def lobatto(r):
    legendre = np.polynomial.Legendre.basis(r)
    points = np.array([-1, *legendre.deriv().roots(), 1])
    return points, 2 / (r * (r + 1) * legendre(points) ** 2)


def moments(forms, top_along, top_across):
    """∫_f tr ω ∧ v on all faces f of [−1, 1]ⁿ, for v up to the given degrees along σ and across it."""
    n, columns = forms.dimension, []
    for face in product((-1, 1, None), repeat=n):
        points, weights = product_rule([leggauss(8) if side is None else ([side], [1]) for side in face])
        values = forms.tabulate(points)
        for component, axes in enumerate(components(n, forms.form_degree)):
            if all(face[axis] is None for axis in axes):
                tops = [top_along if i in axes else top_across if face[i] is None else 0 for i in range(n)]
                for powers in product(*(range(top + 1) for top in tops)):
                    columns.append(values[:, component] @ (weights * np.prod(points**powers, axis=1)))
    return np.transpose(columns)


def monomials(n, k, r, top_along, top_across):
    terms = [
        (powers, axes)
        for axes in components(n, k)
        for powers in product(*(range((top_along if i in axes else top_across) + 1) for i in range(n)))
    ]
    return Forms.from_terms(terms, n, k, r, "legendre")


def trimmed_interpolant(forms, r):
    """The map Π_h of (4.4), onto Q_r⁻Λᵏ."""
    trimmed = monomials(forms.dimension, forms.form_degree, r, r - 1, r)
    weights = moments(forms, r - 1, r - 2) @ np.linalg.inv(moments(trimmed, r - 1, r - 2))
    return replace(trimmed, coefficients=np.tensordot(weights, trimmed.coefficients, 1))


def gram(first, second, rule):
    points, weights = product_rule([rule] * first.dimension)
    return np.tensordot(first.tabulate(points) * weights, second.tabulate(points), ((1, 2), (1, 2)))


@pytest.mark.parametrize("n, k, r", [case for case in CLAIMS if case[1] < case[0]])
def test_traces_are_the_space_of_the_facet(n, k, r):
    points = product_rule([leggauss(r + 2)] * (n - 1))[0]
    expected = qtilde_space(n - 1, k, r).tabulate(points)
    for axis, side in product(range(n), (-1, 1)):
        tangential = [axis not in axes for axes in components(n, k)]
        traces = qtilde_space(n, k, r).tabulate(np.insert(points, axis, side, axis=1))[:, tangential]
        ranks = [
            np.linalg.matrix_rank(a.reshape(len(a), -1)) for a in (traces, np.vstack([traces, expected]))
        ]
        assert ranks == [len(expected)] * 2


@pytest.mark.parametrize("n, k, r", CLAIMS)
def test_moments_and_point_values_are_both_unisolvent(n, k, r):
    space = qtilde_space(n, k, r)
    values = space.tabulate(product_rule([lobatto(r)] * n)[0]).reshape(len(space), -1)
    for matrix in (moments(space, r, r - 2), values):
        assert matrix.shape == (len(space),) * 2
        assert np.linalg.cond(matrix) < 1e7


@pytest.mark.parametrize("n, k, r", CLAIMS)
def test_the_integral_variant_keeps_the_moments_and_commutes(n, k, r):
    element = Qtilde(CUBES[n], r, k, variant="integral")
    shape = (2, comb(n, k)) + (r + 4,) * n
    forms = Forms(np.random.default_rng(0).normal(size=shape), k, "legendre")
    values = np.tensordot(
        element.proxy @ forms.tabulate(2 * element.dual.grid - 1), element.dual.weights, ((1, 2), (1, 2))
    )
    interpolant = replace(element._basis, coefficients=np.tensordot(values, element._basis.coefficients, 1))
    assert np.allclose(moments(interpolant, r, r - 2), moments(forms, r, r - 2), rtol=0, atol=1e-11)
    if k < n:
        expected = trimmed_interpolant(forms.d(), r)
        assert np.allclose(interpolant.d().coefficients, expected.coefficients, rtol=0, atol=1e-9)


@pytest.mark.parametrize("n, k, r", CLAIMS)
def test_condition_a_the_lumped_norm_is_equivalent(n, k, r):
    space = qtilde_space(n, k, r)
    ratios = eigh(gram(space, space, lobatto(r)), gram(space, space, leggauss(r + 2)), eigvals_only=True)
    assert 0.3 < ratios[0] and ratios[-1] < 2 * 3**n


@pytest.mark.parametrize("n, k, r", CLAIMS)
def test_condition_b(n, k, r):
    space, trimmed = qtilde_space(n, k, r), monomials(n, k, r, r - 1, r)
    lower = monomials(n, k, r, r - 1, r - 1)
    projected = trimmed_interpolant(space, r)
    assert np.abs(gram(trimmed, lower, lobatto(r)) - gram(trimmed, lower, leggauss(r + 2))).max() < 1e-12
    assert np.abs(gram(projected, lower, lobatto(r)) - gram(space, lower, lobatto(r))).max() < 1e-10
    if k < n:
        assert np.abs(projected.d().coefficients - space.d().coefficients).max() < 1e-10
    growth = eigh(*(gram(forms, forms, leggauss(r + 2)) for forms in (projected, space)), eigvals_only=True)
    assert growth[-1] < 2**n + 1e-10
