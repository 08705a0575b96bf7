import numpy as np
import pytest
from firedrake import *

from firedrake_safe import dx_lumped, safe_flux, safe_form
from helpers import (
    as_scipy,
    crooked_mesh,
    extremes,
    l2_norm,
    random_function,
    rates,
    shake,
    unstructured_quadrilaterals,
)


def arguments(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    return V, TrialFunction(V), TestFunction(V)


def test_nodally_exact_on_an_uneven_interval():
    V, u, v = arguments(crooked_mesh(1, 11))
    x = V.mesh().coordinates.dat.data_ro
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    solution = Function(V)
    for peclet in [0, *(sign * 10.0**power for sign in (1, -1) for power in range(-15, 16))]:
        solve(safe_form(u, v, diffusion=1, velocity=peclet) == Constant(0) * v * dx, solution, bcs=bcs)
        rise = np.expm1(-abs(peclet) * x) / np.expm1(-abs(peclet)) if peclet else x
        exact = rise * np.exp(max(peclet, 0) * (x - 1))
        assert np.abs(solution.dat.data_ro - exact).max() < 1e-12


def graded_rectangles(aspect):
    mesh = UnitSquareMesh(12, 12 * aspect, quadrilateral=True)
    mesh.coordinates.dat.data[:] **= 1.5
    return mesh


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: UnitSquareMesh(24, 24),
        lambda: UnitSquareMesh(16, 16, diagonal="crossed"),
        lambda: UnitCubeMesh(8, 8, 2),
        lambda: graded_rectangles(1),
        lambda: graded_rectangles(40),
        lambda: ExtrudedMesh(graded_rectangles(1), 2),
    ],
    ids=["triangles", "crossed", "tetrahedra", "rectangles", "thin rectangles", "hexahedra"],
)
def test_bounds_with_a_rotating_flow(make_mesh):
    V, u, v = arguments(make_mesh())
    x, y, *z = SpatialCoordinate(V.mesh())
    stream = (x**2 + y**2) + x**2 * y**2
    velocity = as_vector([-stream.dx(1), stream.dx(0), *(0 for _ in z)])
    a = safe_form(u, v, diffusion=1e-6, velocity=velocity, outflow=(1, 4))
    solution = Function(V)
    bc = DirichletBC(V, conditional(abs(x - 0.5) < 0.2, 2, 1), (2, 3))
    solve(a == Constant(0) * v * dx, solution, bcs=bc)
    low, high = extremes(solution)
    assert 1 - 1e-10 < low and high < 2 + 1e-10
    assert assemble(solution * (ds_v if z and V.extruded else ds)(1)) > 1.2


def test_lumped_reaction_and_time_derivative_keep_the_bounds():
    V, u, v = arguments(UnitSquareMesh(16, 16))
    x, y = SpatialCoordinate(V.mesh())
    state = Function(V).interpolate(conditional(abs(x - 0.4) + abs(y - 0.4) < 0.2, 1, 0))
    a = (1e3 + 50) * u * v * dx_lumped(V) + safe_form(u, v, diffusion=1e-6, velocity=(2, 1), outflow=(2, 4))
    solve(a == 1e3 * state.copy(deepcopy=True) * v * dx_lumped(V), state)
    low, high = extremes(state)
    assert -1e-14 < low and 0.9 < high < 1


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_boltzmann_density_is_an_equilibrium(dimension):
    V, u, v = arguments(crooked_mesh(dimension, 4))
    potential, diffusion = random_function(V), 0.3
    density = Function(V).interpolate(exp(-potential / diffusion))
    matrix = as_scipy(safe_form(u, v, diffusion=diffusion, velocity=-grad(potential)))
    assert np.all(abs(matrix @ density.dat.data_ro) < 1e-13 * (abs(matrix) @ density.dat.data_ro))


MESHES = {
    "intervals": lambda: crooked_mesh(1, 4),
    "triangles": lambda: crooked_mesh(2, 3),
    "tetrahedra": lambda: crooked_mesh(3, 2),
    "quadrilaterals": lambda: unstructured_quadrilaterals(2),
}


@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals"])
def test_derivatives_match_differences(cells):
    mesh = MESHES[cells]()
    V, _, v = arguments(mesh)
    W = VectorFunctionSpace(mesh, "CG", 1)
    u, diffusion, velocity = random_function(V), Function(V).assign(2 + random_function(V, 1)), Function(W)
    residual = safe_form(u, v, diffusion=diffusion, velocity=velocity)
    for coefficient in (velocity, diffusion):
        direction = random_function(coefficient.function_space(), 2)
        jacobian = derivative(residual, coefficient)
        for speed in (0, 1e-9, 1, 30, 1e4, 1e15, 1e200):
            velocity.assign(speed * random_function(W, 3))
            exact = as_scipy(jacobian) @ direction.dat.data_ro.ravel()
            if coefficient is diffusion and speed > 1e4:
                # Pure upwinding: only the cross terms of a crooked quadrilateral still see the diffusion.
                assert np.abs(exact).max() < (1e-100 if cells == "triangles" else 10)
                continue
            step = 1e-5 * max(speed, 1) if coefficient is velocity else 1e-4
            sides = []
            for move in (step, -2 * step, step):
                coefficient.assign(coefficient + move * direction)
                sides.append(assemble(residual).dat.data_ro.copy())
            assert np.abs((sides[0] - sides[1]) / (2 * step) - exact).max() < 1e-6


def test_a_kept_solver_follows_its_data():
    V, u, v = arguments(crooked_mesh(2, 5))
    diffusion, velocity = Constant(0.1), Function(VectorFunctionSpace(V.mesh(), "CG", 1))
    bc, kept, fresh = DirichletBC(V, 0, 1), Function(V), Function(V)

    def form():
        return safe_form(u, v, diffusion=diffusion, velocity=velocity, outflow=2)

    solver = LinearVariationalSolver(LinearVariationalProblem(form(), v * dx, kept, bcs=bc))
    solver.solve()
    for change in (
        lambda: velocity.interpolate(as_vector([1, 0.2])),
        lambda: diffusion.assign(0.01),
        lambda: V.mesh().coordinates.assign(2 * V.mesh().coordinates),
    ):
        before = kept.copy(deepcopy=True)
        change()
        solver.solve()
        solve(form() == v * dx, fresh, bcs=bc)
        assert errornorm(fresh, kept) < 1e-10 * errornorm(before, kept)


def manufactured_error(mesh, scale, anisotropic=False):
    V, u, v = arguments(mesh)
    x, y, *z = SpatialCoordinate(mesh)
    # Flat at the inflow sides, so that no corner sends a kink of the error through the domain.
    exact = 1 + sin(x * y * (z[0] if z else 1)) ** 2
    diffusion = Constant(scale) * (as_matrix([[2 + x, 0.7], [0.3, 1 + y]]) if anisotropic else 1 + x * y)
    velocity = as_vector([1 + y**2, 2 + x, *(0.5 for _ in z)])
    source = -div(diffusion * grad(exact) - velocity * exact)
    solution = Function(V)
    outflow = (2, 4, 6)[: mesh.geometric_dimension] if scale < 1e-8 else ()
    bc = DirichletBC(V, exact, [side for side in range(1, 5 + 2 * len(z)) if side not in outflow])
    a = safe_form(u, v, diffusion=diffusion, velocity=velocity, outflow=outflow)
    solve(a == source * v * dx(degree=4), solution, bcs=bc)
    return l2_norm(solution - exact, 4)


@pytest.mark.parametrize(
    "cells, anisotropic, scale, order",
    [
        ("triangles", False, 1, 2),
        ("triangles", True, 1, 2),
        ("triangles", False, 1e-9, 1),
        ("quadrilaterals", True, 1, 2),
        ("quadrilaterals", False, 1e-9, 1),
        ("tetrahedra", False, 1, 2),
        ("tetrahedra", False, 1e-9, 1),
    ],
)
def test_orders(cells, anisotropic, scale, order):
    if cells == "tetrahedra":
        meshes = [UnitCubeMesh(n, n, n) for n in (8, 16)]
    elif cells == "triangles":
        meshes = [shake(UnitSquareMesh(n, n, diagonal="crossed"), 0.05 / n) for n in (32, 64)]
    else:
        meshes = list(MeshHierarchy(MESHES[cells](), 4))[3:]
    assert rates([manufactured_error(mesh, scale, anisotropic) for mesh in meshes]) > order - 0.15


@pytest.mark.parallel(3)
def test_same_answer_on_three_ranks():
    errors = [manufactured_error(crooked_mesh(2, 8, comm), 1e-3) for comm in (COMM_WORLD, COMM_SELF)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-11)


@pytest.mark.parametrize("cells", ["intervals", "triangles", "tetrahedra"])
def test_flux_is_the_one_of_the_form_and_works_on_facets(cells):
    mesh = MESHES[cells]()
    V, _, v = arguments(mesh)
    u, n = random_function(V), FacetNormal(mesh)
    x, degree = SpatialCoordinate(mesh), 4 - mesh.geometric_dimension
    data = {
        "diffusion": 0.1 + x[0] ** 2,
        "velocity": random_function(VectorFunctionSpace(mesh, "CG", degree)) + x,
    }
    flux = safe_flux(u, **data)
    form = assemble(safe_form(u, v, **data)).dat.data_ro
    assert np.allclose(assemble(inner(flux, grad(v)) * dx(degree=0)).dat.data_ro, form, atol=1e-12)
    # The flux is constant on each cell, so the divergence theorem moves the form onto the facets.
    on_facets = dot(flux, n) * v * ds(degree=1) + jump(flux, n) * avg(v) * dS(degree=1)
    assert np.allclose(assemble(on_facets).dat.data_ro, form, atol=1e-12)
    sampled = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(flux)
    assert np.allclose(assemble(inner(sampled, grad(v)) * dx).dat.data_ro, form, atol=1e-12)


@pytest.mark.parametrize("cells", MESHES)
def test_a_constant_is_carried_exactly(cells):
    mesh = MESHES[cells]()
    V, _, v = arguments(mesh)
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    velocity = (1 + dot(x, x)) * x
    form = safe_form(Function(V).assign(1), v, diffusion=0.01, velocity=velocity, outflow=2)
    exact = -dot(velocity, grad(v)) * dx + dot(velocity, n) * v * ds(2)
    assert np.abs(assemble(form - exact).dat.data_ro).max() < 1e-13


def test_subdomains_add_up():
    mesh = crooked_mesh(2, 4)
    _, y = SpatialCoordinate(mesh)
    lower = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(y < 0.5, 1, 0))
    _, u, v = arguments(RelabeledMesh(mesh, [lower, Function(lower).assign(1 - lower)], [11, 12]))
    parts = [
        as_scipy(safe_form(u, v, diffusion=0.1, velocity=(1, 2), outflow=2, dx=m))
        for m in (dx(11), dx(12), dx)
    ]
    assert abs(parts[0] + parts[1] - parts[2]).max() < 1e-14 < abs(parts[0]).max() < abs(parts[2]).sum()


def test_fields_of_a_mixed_space():
    V, u, v = arguments(crooked_mesh(2, 3))
    W = FunctionSpace(V.mesh(), "RT", 1) * V
    data = {"diffusion": 0.1, "velocity": (1, 2), "outflow": 2}
    mixed = as_scipy(safe_form(TrialFunctions(W)[1], TestFunctions(W)[1], **data))
    assert abs(mixed[-V.dim() :, -V.dim() :] - as_scipy(safe_form(u, v, **data))).max() < 1e-14


def test_newton_converges_quadratically_when_the_velocity_is_an_unknown():
    V, *_ = arguments(crooked_mesh(2, 8))
    w = Function(V * V)
    (potential, density), (q, v) = split(w), TestFunctions(V * V)
    residual = (inner(grad(potential), grad(q)) - 5 * density * q) * dx
    residual += safe_form(density, v, diffusion=0.1 + density**2, velocity=-grad(potential))
    bcs = [DirichletBC(w.function_space().sub(i), i, "on_boundary") for i in (0, 1)]
    w.sub(1).assign(1)
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(residual, w, bcs=bcs), solver_parameters={"snes_rtol": 1e-12}
    )
    solver.solve()
    assert 2 < solver.snes.getIterationNumber() <= 5


STEEP_MESHES = {
    "intervals": lambda: crooked_mesh(1, 4),
    "triangles": lambda: crooked_mesh(2, 4),
    "tetrahedra": lambda: UnitCubeMesh(4, 2, 2),
    "rectangles": lambda: UnitSquareMesh(4, 3, quadrilateral=True),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(4, 3), 2),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", STEEP_MESHES)
def test_an_equilibrium_keeps_its_digits_however_steep_the_potential(cells):
    """The density spans 17 and 35 decades in a cell. The matrix and the residual must both be right."""
    V, u, v = arguments(STEEP_MESHES[cells]())
    x, potential = SpatialCoordinate(V.mesh()), Function(V)
    a = safe_form(u, v, diffusion=1, velocity=grad(potential))
    for drop in 40, -80:
        potential.interpolate(4 * drop * x[0] + 3 * x[len(x) - 1])
        exact, density = Function(V).interpolate(exp(potential)), Function(V)
        matrix, residual = assemble(a, mat_type="aij").petscmat, assemble(action(a, exact))
        with exact.dat.vec_ro as values:
            sizes, product = abs(matrix.getDiagonal().array * values.array_r), matrix @ values
        assert np.all(abs(product.array_r) < 1e-11 * sizes)
        assert np.all(abs(residual.dat.data_ro) < 1e-11 * sizes)
        solve(a == Constant(0) * v * dx, density, bcs=DirichletBC(V, exact, (1, 2)))
        assert np.allclose(density.dat.data_ro, exact.dat.data_ro, rtol=1e-10, atol=0)
