import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from firedrake_safe import spacetime_form, spacetime_solve
from helpers import jittered_points, mesh_from_cells

cases = given(
    seed=st.integers(0, 2**32), peclet=st.integers(-2, 6), length=st.integers(-9, 3), time=st.integers(-9, 9)
)
seeded = settings(max_examples=6, derandomize=True, deadline=None, database=None)


def renumbered(seed, scales):
    """A random mesh of the unit square, and the same in other units with its vertices in another order."""
    points = jittered_points(2, 4, seed)
    cells, order = Delaunay(points).simplices, np.random.default_rng(seed).permutation(len(points))
    return mesh_from_cells(cells, points), mesh_from_cells(np.argsort(order)[cells], points[order] * scales)


@pytest.mark.parametrize("scheme", ["streamline", "eafe"])
@seeded
@cases
def test_the_form_keeps_constants_and_mass_in_any_units_and_numbering(scheme, seed, peclet, length, time):
    results, units = [], [(1, 1), (10.0**length, 10.0**time)]
    for mesh, (metre, second) in zip(renumbered(seed, units[1]), units, strict=True):
        V = FunctionSpace(mesh, "CG", 1)
        u, v, source = Function(V), TestFunction(V), Constant(0)
        data = {"diffusion": 10.0**-peclet * metre**2 / second, "velocity": metre / second, "source": source}
        F = spacetime_form(TrialFunction(V), v, **data, outflow=2, scheme=scheme)
        solve(lhs(F) == rhs(F), u, bcs=DirichletBC(V, 3, (1, 3)))
        assert np.allclose(u.dat.data_ro, 3, rtol=1e-10)
        source.assign(1 / second)
        solve(lhs(F) == rhs(F), u, bcs=DirichletBC(V, 3, (1, 3)))
        results.append(np.sort(u.dat.data_ro))
        # Tested with 1, only the source and what leaves through the outlet and the final time are left.
        balance = assemble(action(lhs(F), u) - rhs(F)).dat.data_ro.sum()
        leaving = assemble(u * ds(4)) + metre / second * assemble(u * ds(2))
        assert balance == pytest.approx(leaving - metre, rel=1e-10)
    assert np.allclose(*results, rtol=1e-8)


@pytest.mark.parametrize("scheme", ["streamline", "eafe"])
@seeded
@cases
def test_the_solve_is_the_same_in_any_units_and_numbering(scheme, seed, peclet, length, time):
    results, units = [], [(1, 1), (10.0**length, 10.0**time)]
    for mesh, (metre, second) in zip(renumbered(seed, units[1][0]), units, strict=True):
        V = FunctionSpace(mesh, "CG", 1)
        data = {
            "diffusion": 10.0**-peclet * metre**2 / second,
            "velocity": np.array([1, -0.5]) * metre / second,
        }
        start, times = SpatialCoordinate(mesh)[0] / Constant(metre), np.array([0, 0.1, 0.15]) * second
        end = spacetime_solve(V, times, initial=start, **data, scheme=scheme)[-1]
        results.append(np.sort(end.dat.data_ro))
    assert np.allclose(*results, rtol=0, atol=1e-7)
