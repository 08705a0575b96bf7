"""A form on a Submesh takes coefficients from the parent."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import BoundsLimiter, boundary_flux, check_monotone, safe_flux, safe_form
from helpers import extremes, l2_norm, left_half, random_function, shake, slopes

OVERLAP = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}
SCHEMES = [("eafe", 1, False), ("streamline", 1, False), ("trimmed", 2, False), ("eafe", 1, True)]


def meshes(cubes=False):
    sub = left_half(shake(UnitSquareMesh(6, 6, quadrilateral=cubes, distribution_parameters=OVERLAP), 0.02))
    return sub.submesh_parent, sub


def fields(mesh):
    x, y = SpatialCoordinate(mesh)
    potential = Function(FunctionSpace(mesh, "CG", 1)).interpolate(3 * x + sin(2 * y))
    return potential, Function(FunctionSpace(mesh, "DG", 0)).interpolate(0.1 + x * y), y


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme, degree, cubes", SCHEMES)
def test_the_parents_coefficients_are_as_good_as_its_own(scheme, degree, cubes):
    parent, sub = meshes(cubes)
    V = FunctionSpace(sub, "CG", degree)
    u, v, own = random_function(V), TestFunction(V), SpatialCoordinate(sub)[0]
    forms, fluxes, potentials = [], [], []
    for potential, diffusion, y in fields(parent), fields(sub):
        data = {
            "diffusion": diffusion * (1 + own),
            "velocity": grad(potential),
            "source": y,
            "scheme": scheme,
        }
        # The cut is inside the parent, and the other sides are on its boundary.
        forms.append(safe_form(u, v, **data, inflow={"on_boundary": y}, dx=dx(degree=4)))
        fluxes.append(safe_flux(u, **data))
        potentials.append(potential)
    for _ in range(2):
        inherited, expected = (assemble(form).dat.data_ro for form in forms)
        assert np.allclose(inherited, expected, rtol=0, atol=1e-12)
        for potential in potentials:
            potential *= -2
    assert assemble(inner(*[fluxes[0] - fluxes[1]] * 2) * dx(sub, degree=2)) < 1e-24 < l2_norm(fluxes[1], 2)
    assert boundary_flux(forms[0], V, 5, bcs=None) == pytest.approx(boundary_flux(forms[1], V, 5, bcs=None))


@pytest.mark.parametrize("scheme, degree", [("eafe", 1), ("streamline", 1), ("trimmed", 2)])
def test_newton_with_a_potential_on_the_parent(scheme, degree):
    parent, sub = meshes()
    W = FunctionSpace(parent, "CG", 1) * FunctionSpace(sub, "CG", degree)
    w, change = random_function(W), random_function(W, 1)
    (potential, n), (_, v) = split(w), TestFunctions(W)
    F = safe_form(n, v, diffusion=2 + n, velocity=grad(potential), source=potential, scheme=scheme)
    with change.dat.vec_ro as direction:
        exact = (assemble(derivative(F, w), mat_type="aij").petscmat @ direction).array_r
    sides = []
    for move in 1e-6, -2e-6:
        w.assign(w + move * change)
        with assemble(F).dat.vec_ro as residual:
            sides.append(residual.array_r.copy())
    assert abs((sides[0] - sides[1]) / 2e-6 - exact).max() < 1e-7 * abs(exact).max()
    with pytest.raises(ValueError, match="^diffusion lives on another mesh"):
        safe_form(potential, TestFunctions(W)[0], diffusion=2 + n, velocity=(1, 0))


def test_the_adjoint_reaches_the_parent_or_says_why_not():
    parent, sub = meshes()
    V, (potential, *_) = FunctionSpace(sub, "CG", 1), fields(parent)
    rate = Function(FunctionSpace(parent, "R", 0), val=2.0)

    def objective(**boundary):
        u = Function(V)
        F = safe_form(u, TestFunction(V), diffusion=1, velocity=grad(potential), reaction=rate, **boundary)
        solve(F == 0, u, bcs=DirichletBC(V, 1, 1))
        return assemble(u**2 * dx)

    taped, differences = slopes(objective, potential, random_function(potential.function_space()))
    assert taped == pytest.approx(differences, rel=1e-6)
    with pytest.raises(NotImplementedError, match="Submesh's parent in a term on facets"):
        slopes(lambda: objective(outflow=5), potential, potential)


def test_the_limiter_and_the_check_take_them_too():
    parent, sub = meshes()
    V, (potential, porosity, y) = FunctionSpace(sub, "CG", 1), fields(parent)
    u, own_porosity = random_function(V), fields(sub)[1]
    mass = assemble(own_porosity * u * dx)
    BoundsLimiter(V, lower=-0.5, upper=0.5 + y / 10, weight=porosity).apply(u)
    assert assemble(own_porosity * u * dx) == pytest.approx(mass, abs=1e-15)
    assert extremes(u)[0] == -0.5 and extremes(u)[1] <= 0.6
    reports = [
        check_monotone(safe_form(TrialFunction(V), TestFunction(V), diffusion=1, velocity=grad(field)))
        for field in (potential, fields(sub)[0])
    ]
    assert reports[0].count == reports[1].count > 0
