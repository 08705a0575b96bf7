import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from scipy.stats import ortho_group

from de_rham import unresolved
from firedrake_safe import upwinded_prolongation
from helpers import as_scipy, jittered_points, mesh_from_cells


@unresolved
@pytest.mark.parametrize("family", ["CG", "N1curl", "RT"])
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32), peclet=st.integers(-3, 2), length=st.integers(-9, 3), time=st.integers(-9, 9)
)
def test_numbering_rotation_and_units_do_not_matter(family, seed, peclet, length, time):
    random, points = np.random.default_rng(seed), jittered_points(2, 2, seed)
    cells, velocity = Delaunay(points).simplices, random.normal(size=2)

    def spectrum(cells, points, metre, second, velocity):
        """That of the test functions' mass matrix, which their order and their signs do not change."""
        coarse, _, fine = (
            FunctionSpace(m, family, 1) for m in MeshHierarchy(mesh_from_cells(cells, metre * points), 2)
        )
        data = {"diffusion": 10.0**-peclet * metre**2 / second, "velocity": velocity * metre / second}
        columns = upwinded_prolongation(coarse, fine, **data)[:, :]
        if family == "CG":
            assert np.allclose(columns.sum(axis=1), 1, rtol=0, atol=1e-11)
        values = np.linalg.eigvalsh(
            columns.T @ as_scipy(inner(TrialFunction(fine), TestFunction(fine)) * dx) @ columns
        )
        return values / metre**2 if family == "CG" else values

    order, turn = random.permutation(len(points)), ortho_group.rvs(2, random_state=random)
    expected = spectrum(cells, points, 1, 1, velocity)
    found = spectrum(
        np.argsort(order)[cells], points[order] @ turn, 10.0**length, 10.0**time, velocity @ turn
    )
    assert np.allclose(found, expected, rtol=0, atol=1e-9 * expected.max())
