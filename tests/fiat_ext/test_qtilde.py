from itertools import product
from math import comb

import numpy as np
import pytest
from FIAT.reference_element import UFCHexahedron, UFCInterval, UFCQuadrilateral, UFCTriangle

from fiat_ext import Qtilde
from fiat_ext.forms import components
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
