"""A shape derivative is that of central differences, or is refused by name."""

import pytest
from firedrake import *

from firedrake_safe import boundary_flux, safe_flux, safe_form, spacetime_form
from helpers import crooked_mesh, random_function, shake, slopes


def shape_slopes(mesh, objective):
    X = mesh.coordinates.function_space()
    start, shift = Function(X).assign(mesh.coordinates), Function(X)

    def moved():
        mesh.coordinates.assign(start + shift)
        return objective()

    return slopes(moved, shift, random_function(X))


def transported(mesh, degree=1, objective=None, held=(1, 2), **options):
    V, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    u, bc = Function(V), DirichletBC(V, 1, held)
    data = {"diffusion": 0.1 + x * y, "velocity": as_vector([1 + y, x]), "scheme": options.pop("scheme")}
    F = safe_form(u, TestFunction(V), **data, source=x, **options)
    solve(F == 0, u, bcs=bc, solver_parameters={"snes_type": "ksponly"})
    return objective(u, F, bc, data) if objective else assemble(u**2 * dx)


def quadrilaterals():
    return shake(UnitSquareMesh(3, 3, quadrilateral=True), 0.06)


@pytest.mark.parametrize("scheme", ["eafe", "streamline"])
@pytest.mark.parametrize("cubes", [False, True])
def test_through_a_solve(scheme, cubes):
    mesh = quadrilaterals() if cubes else crooked_mesh(2, 3)
    boundaries = {"inflow": {3: 2}, "outflow": 4} if cubes else {"boundary_values": {3: 2}, "outflow": 4}
    taped, differences = shape_slopes(mesh, lambda: transported(mesh, scheme=scheme, **boundaries))
    assert taped == pytest.approx(differences, rel=1e-6)


def test_of_the_fluxes():
    mesh = crooked_mesh(2, 3)

    def fluxes(u, F, bc, data):
        flux = safe_flux(u, **data)
        return boundary_flux(F, u.function_space(), 2, bcs=bc) + assemble(dot(flux, flux) * ds(degree=2))

    taped, differences = shape_slopes(mesh, lambda: transported(mesh, objective=fluxes, scheme="eafe"))
    assert taped == pytest.approx(differences, rel=1e-6)


@pytest.mark.parametrize("scheme", ["eafe", "streamline"])
def test_in_space_time(scheme):
    mesh = crooked_mesh(2, 3)
    V, X = FunctionSpace(mesh, "CG", 1), mesh.coordinates.function_space()
    start, shift, direction = Function(X).assign(mesh.coordinates), Function(X), random_function(X)
    # The vertices of a side tie for the ends of the longest edge, which has no derivative if they part.
    DirichletBC(X, 0, "on_boundary").apply(direction)

    def objective():
        mesh.coordinates.assign(start + shift)
        u = Function(V)
        F = spacetime_form(u, TestFunction(V), diffusion=0.1, velocity=2, source=1, outflow=2, scheme=scheme)
        solve(F == 0, u, bcs=DirichletBC(V, 0, 3))
        return assemble(u**2 * dx)

    taped, differences = slopes(objective, shift, direction)
    assert taped == pytest.approx(differences, rel=1e-6)


def at_a_corner(u, F, bc, data):
    return boundary_flux(F, u.function_space(), 1, bcs=bc)


@pytest.mark.parametrize(
    "make, options, message",
    [
        (
            lambda: crooked_mesh(2, 3),
            {"scheme": "trimmed", "degree": 2},
            "'trimmed' and 'full' have no shape",
        ),
        (quadrilaterals, {"scheme": "streamline", "boundary_values": {3: 2}}, "^boundary_values has a shape"),
        (
            lambda: crooked_mesh(2, 3),
            {"scheme": "eafe", "held": (1, 3), "objective": at_a_corner},
            "share a node",
        ),
    ],
)
def test_refusals(make, options, message):
    mesh = make()
    with pytest.raises(NotImplementedError, match=message):
        shape_slopes(mesh, lambda: transported(mesh, **options))
