import numpy as np
import pytest
from firedrake import *

from firedrake_safe import boundary_flux, check_monotone, safe_form
from helpers import crooked_mesh, extremes, l2_norm, rates, shake

SCHEMES = [("eafe", 1), ("streamline", 1), ("trimmed", 2)]


def solution(V, **data):
    F, u = safe_form(TrialFunction(V), TestFunction(V), **data), Function(V)
    solve(lhs(F) == rhs(F), u)
    return u, action(lhs(F), u) - rhs(F)


@pytest.mark.parametrize("scheme, degree", SCHEMES)
def test_danckwerts_reactor_in_both_directions(scheme, degree):
    """P. V. Danckwerts, "Continuous flow systems" (1953), gives the concentration at the outlet."""
    peclet, rate = 5, 2
    a = np.sqrt(1 + 4 * rate / peclet)
    growing, decaying = (1 + a) ** 2 * np.exp(a * peclet / 2), (1 - a) ** 2 * np.exp(-a * peclet / 2)
    expected = 4 * a * np.exp(peclet / 2) / (growing - decaying)
    V, velocity = FunctionSpace(crooked_mesh(1, 400), "CG", degree), Constant([0])
    data = {"diffusion": 1 / peclet, "velocity": velocity, "reaction": rate, "inflow": {"on_boundary": 1}}
    for speed, outlet in [(1, 2), (-1, 1)]:
        velocity.assign([speed])
        u, _ = solution(V, **data, scheme=scheme)
        assert u.dat.data_ro[DirichletBC(V, 0, outlet).nodes] == pytest.approx(expected, rel=5e-5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme, degree", SCHEMES)
def test_the_balance_closes_and_a_constant_stays(scheme, degree):
    """The flow turns in the middle of facets."""
    V = FunctionSpace(crooked_mesh(2, 7), "CG", degree)
    x, y = SpatialCoordinate(V.mesh())
    slope = Constant(0)
    value = 2 + slope * y
    data = {
        "diffusion": 0.01,
        "velocity": (0.4 - y, x - 0.55),
        "reaction": 3,
        "source": 6 + slope * x,
        "inflow": {(1, 3): value},
        "boundary_values": {(2, 4): value},
        "scheme": scheme,
    }
    u, F = solution(V, **data)
    assert extremes(u) == pytest.approx((2, 2), abs=1e-12)
    slope.assign(1)
    u, F = solution(V, **data)
    fluxes = [boundary_flux(F, V, side, bcs=None) for side in (1, 2, 3, 4)]
    assert min(map(abs, fluxes)) > 1e-3
    assert sum(fluxes) == pytest.approx(6.5 - 3 * assemble(u * dx), abs=1e-13)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_an_unresolved_layer_spoils_nothing(degree):
    V = FunctionSpace(shake(UnitSquareMesh(16, 16), 0.2 / 16), "CG", degree)
    u, _ = solution(V, diffusion=1e-6, velocity=(1, 0.6), boundary_values={(1, 3): 1, (2, 4): 0})
    assert extremes(u) == pytest.approx((1, 1), abs=0.05)


@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-4, 0])
def test_weak_values_keep_the_bounds_of_eafe(diffusion):
    V = FunctionSpace(UnitSquareMesh(12, 12), "CG", 1)
    data = {"diffusion": diffusion, "velocity": (1, 0.6), "boundary_values": {1: 1, (2, 3, 4): 0}}
    low, high = extremes(solution(V, **data)[0])
    assert -1e-14 < low and 0.99 < high < 1 + 1e-14
    assert check_monotone(lhs(safe_form(TrialFunction(V), TestFunction(V), **data)))


def test_weak_values_keep_the_order_of_eafe():
    errors = []
    for cells in (8, 16, 32, 64):
        V = FunctionSpace(crooked_mesh(2, cells), "CG", 1)
        x, y = SpatialCoordinate(V.mesh())
        exact = exp(x) + exp(2 * y)
        u, _ = solution(V, diffusion=1, velocity=(1, 2), boundary_values={"on_boundary": exact})
        errors.append(l2_norm(u - exact, 4))
    assert rates(errors).min() > 1.8
