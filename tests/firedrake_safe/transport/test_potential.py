import numpy as np
import pytest
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_safe import boundary_flux, check_monotone, safe_flux, safe_form, solver_options
from helpers import (
    as_scipy,
    crooked_mesh,
    l2_norm,
    left_half,
    random_function,
    rates,
    shake,
    slopes,
    unstructured_quadrilaterals,
)

NEWTON = {"snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-12}


def curved(mesh):
    x, y = SpatialCoordinate(mesh)
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(as_vector([x, y + x * x / 4])))


MESHES = {
    "intervals": lambda: crooked_mesh(1, 4),
    "triangles": lambda: crooked_mesh(2, 4),
    "tetrahedra": lambda: crooked_mesh(3, 2),
    "quadrilaterals": lambda: unstructured_quadrilaterals(2),
    "prisms": lambda: shake(ExtrudedMesh(UnitSquareMesh(3, 3), 2), 0.05),
    "curved": lambda: curved(crooked_mesh(2, 3)),
    "sphere": lambda: UnitCubedSphereMesh(1),
}


def largest(form):
    with assemble(form).dat.vec_ro as entries:
        return entries.norm(PETSc.NormType.INFINITY)


@pytest.mark.parametrize("cells", MESHES)
def test_the_equilibrium_of_a_density_has_no_flux_on_any_cell(cells):
    """The potential is no polynomial, and the diffusion varies. A tensor in 2D is not even symmetric."""
    V = FunctionSpace(MESHES[cells](), "CG", 1)
    x, field, v = SpatialCoordinate(V.mesh()), random_function(V), TestFunction(V)
    potential = 2 * sinh(field) + sin(3 * x[0])
    tensor = Constant([[2, 0.7], [0.2, 1]]) if cells in ("triangles", "quadrilaterals") else 1
    density = Function(V).interpolate(exp(potential))
    F = safe_form(density, v, diffusion=(2 + x[0]) * tensor, potential=potential)
    at_rest = largest(F)
    density.assign(1)
    assert at_rest < 1e-12 * largest(F)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", ["triangles", "rectangles", "prisms"])
def test_an_equilibrium_keeps_its_digits_over_17_decades_in_a_cell(cells):
    mesh = (
        crooked_mesh(2, 4) if cells == "triangles" else UnitSquareMesh(4, 3, quadrilateral=cells != "prisms")
    )
    V = FunctionSpace(ExtrudedMesh(mesh, 2) if cells == "prisms" else mesh, "CG", 1)
    x, density = SpatialCoordinate(V.mesh()), Function(V)
    potential = Function(V).interpolate(160 * x[0] + 9 * x[0] * x[len(x) - 1])
    a = safe_form(TrialFunction(V), TestFunction(V), diffusion=1, potential=potential)
    solve(a == Constant(0) * TestFunction(V) * dx, density, bcs=DirichletBC(V, exp(potential), (1, 2)))
    assert np.allclose(np.log(density.dat.data_ro), potential.dat.data_ro, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "cells, degree, scheme",
    [
        ("tetrahedra", 1, None),
        ("quadrilaterals", 1, None),
        ("triangles", 3, None),
        ("quadrilaterals", 2, None),
        ("triangles", 2, "streamline"),
    ],
)
def test_a_constant_level_has_no_flux_at_any_degree(cells, degree, scheme):
    V = FunctionSpace(MESHES[cells](), "CG", degree)
    potential, level, v = 3 * random_function(V), Function(V).assign(0.3), TestFunction(V)
    data = {"diffusion": 2, "potential": potential, "scheme": scheme}
    u = exp(potential - level)
    F = safe_form(u, v, **data, boundary_values={1: exp(potential - 0.3)})
    flux = safe_flux(u, **data, space=V)
    at_rest = largest(F), l2_norm(flux, 2)
    level.assign(random_function(V, 1))
    assert at_rest[0] < 1e-12 * largest(F) and at_rest[1] < 1e-12 * l2_norm(flux, 2)


@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals"])
def test_the_level_and_the_density_give_one_scheme_of_degree_1(cells):
    """A velocity beside the potential, a potential of degree 2, and the flux against the form."""
    V = FunctionSpace(MESHES[cells](), "CG", 1)
    fine, level, v = random_function(V.reconstruct(degree=2)), random_function(V, 1), TestFunction(V)
    coarse = Function(V).interpolate(fine)
    density, data = Function(V).interpolate(exp(coarse - level)), {"diffusion": 0.3, "velocity": (1, 2)}
    F = safe_form(exp(fine - level), v, potential=fine, **data)
    assert largest(F - safe_form(density, v, potential=coarse, **data)) < 1e-12 * largest(F)
    if cells == "triangles":
        as_velocity = safe_form(density, v, diffusion=0.3, velocity=as_vector([1, 2]) + 0.3 * grad(coarse))
        flux = safe_flux(exp(fine - level), potential=fine, space=V, **data)
        for other in as_velocity, dot(flux, grad(v)) * dx(degree=0):
            assert largest(F - other) < 1e-12 * largest(F)


@pytest.mark.parametrize(
    "cells, degree", [("triangles", 1), ("quadrilaterals", 1), ("triangles", 2), ("triangles", 3)]
)
def test_the_level_has_order_r_plus_1(cells, degree):
    def error(mesh):
        V, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
        potential, exact, level = 3 * sin(2 * x + y), cos(3 * x * y) + x, Function(V)
        source = div((1 + x) * exp(potential - exact) * grad(exact))
        F = safe_form(exp(potential - level), TestFunction(V), diffusion=1 + x, potential=potential)
        F -= source * TestFunction(V) * dx(degree=2 * degree + 1)
        level.assign(1)
        solve(F == 0, level, bcs=DirichletBC(V, exact, "on_boundary"), solver_parameters=NEWTON)
        return l2_norm(level - exact)

    if cells == "triangles":
        meshes = [
            shake(UnitSquareMesh(n, n), 0.2 / n) for n in np.array([4, 8, 16, 32]) * (1 + (degree == 1))
        ]
    else:
        meshes = list(MeshHierarchy(unstructured_quadrilaterals(2), 4))[1:]
    assert rates([error(mesh) for mesh in meshes])[-1] > degree + 0.85


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree, spelling", [(1, "DG0"), (1, "conditional"), (3, "DG0")])
def test_a_band_offset_gives_the_exact_current(degree, spelling):
    """With w = u exp(−ψ), the flux is α exp(ψ) w′, and so the resistance is ∫ exp(−ψ) / α."""
    mesh = UnitSquareMesh(10, 3)
    V, (x, _) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    offset = 4 + 4 * sign(x - 0.3)
    if spelling == "DG0":
        offset = Function(FunctionSpace(mesh, "DG", 0)).interpolate(offset)
    potential, w = offset - x, Function(V)
    F = safe_form(exp(potential) * w, TestFunction(V), diffusion=2, potential=potential)
    bcs = [DirichletBC(V, 3, 1), DirichletBC(V, 1, 2)]
    solve(F == 0, w, bcs=bcs)
    resistance = (np.exp(0.3) - 1 + (np.e - np.exp(0.3)) * np.exp(-8)) / 2
    current = boundary_flux(F, V, 2, bcs=bcs, unknown=w)
    assert current == pytest.approx(2 / resistance, rel=1e-12 if degree == 1 else 1e-9)


def test_degenerate_statistics_have_order_2():
    def density(energy, exp=exp):
        return 1 / (exp(-energy) + 0.27)

    # The level that carries the flux n level′ = 1.
    end = solve_ivp(
        lambda x, level: 1 / density(3 - 3 * x * x - level, np.exp), (0, 1), [0], rtol=1e-11, atol=1e-12
    )
    errors = []
    for cells in 10, 20, 40, 80:
        V = FunctionSpace(crooked_mesh(1, cells), "CG", 1)
        level, bcs = Function(V), [DirichletBC(V, 0, 1), DirichletBC(V, end.y[0, -1], 2)]
        (x,) = SpatialCoordinate(V.mesh())
        n = density(3 - 3 * x * x - level)
        F = safe_form(n, TestFunction(V), diffusion=1, potential=ln(n) + level)
        solve(F == 0, level, bcs=bcs, solver_parameters=NEWTON)
        errors.append(abs(boundary_flux(F, V, 2, bcs=bcs) - 1))
    assert rates(errors)[1:].min() > 1.8 and errors[-1] < 1e-3


def coupled(W, state, charge):
    (psi, level), (q, v) = split(state), TestFunctions(W)
    n = 1 / (exp(level - psi) + 0.27)
    F = (inner(grad(psi), grad(q)) + (n - charge) * q) * dx(degree=4)
    return F + safe_form(n, v, diffusion=1 + n, potential=ln(n) + level, reaction=0.5, outflow=4)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_newton_and_the_adjoint_when_the_potential_holds_the_unknowns(degree):
    V = FunctionSpace(crooked_mesh(2, 4), "CG", degree)
    W, charge, steps = V * V, Function(V).assign(2), []

    def current():
        state, bcs = Function(W), [DirichletBC(W.sub(i), 0.3 * j, j + 1) for i in (0, 1) for j in (0, 1)]
        F = coupled(W, state, charge)
        solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(F, state, bcs), solver_parameters=NEWTON
        )
        solver.solve()
        steps.append(solver.snes.getIterationNumber())
        return boundary_flux(F, W.sub(1), 2, bcs=bcs, unknown=state)

    taped, differences = slopes(current, charge, random_function(V), 1e-4)
    assert taped == pytest.approx(differences, rel=1e-6) and max(steps) <= 6


@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals"])
def test_the_shape_derivative(cells):
    mesh = MESHES[cells]()
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    level, weights, potential = random_function(V), random_function(V, 1), sin(3 * x[0])
    F = action(safe_form(exp(potential - level), TestFunction(V), diffusion=1, potential=potential), weights)
    direction = random_function(mesh.coordinates.function_space(), 2)
    exact, values = assemble(derivative(F, x, direction)), []
    for move in 1e-6, -2e-6:
        mesh.coordinates.assign(mesh.coordinates + move * direction)
        values.append(assemble(F))
    assert exact == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6)


def test_species_have_their_own_potentials_and_stay_monotone():
    mesh = crooked_mesh(2, 4)
    W, V = VectorFunctionSpace(mesh, "CG", 1, dim=2), FunctionSpace(mesh, "CG", 1)
    psi, u, v = Function(V).assign(5 * random_function(V)), TrialFunction(W), TestFunction(W)
    single = safe_form(TrialFunction(V), TestFunction(V), diffusion=2, potential=psi)
    laplace = as_scipy(inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx)
    for potential in {0: None, 1: psi}, as_vector([0, psi]), (0, psi):
        both = as_scipy(safe_form(u, v, diffusion={0: 1, 1: 2}, potential=potential))
        assert abs(both[::2, ::2] - laplace).max() < 1e-13
        assert abs(both[1::2, 1::2] - as_scipy(single)).max() < 1e-13
    assert check_monotone(single, bcs=DirichletBC(V, 0, "on_boundary"))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_carriers_on_a_submesh_have_an_exact_jacobian_in_the_parents_potential(degree):
    half = left_half(UnitSquareMesh(4, 4))
    W = FunctionSpace(half.submesh_parent, "CG", degree) * FunctionSpace(half, "CG", degree)
    state, direction = random_function(W), random_function(W, 1)
    (psi, level), (_, v) = split(state), TestFunctions(W)
    n = exp(psi - level)
    F = safe_form(n, v, diffusion=1, potential=psi, source=1 - n)
    exact, values = assemble(action(derivative(F, state), direction)), []
    for move in 1e-6, -2e-6:
        for part, change in zip(state.subfunctions, direction.subfunctions, strict=True):
            part += move * change
        values.append(assemble(F).dat.data_ro[1])
    assert np.allclose((values[0] - values[1]) / 2e-6, exact.dat.data_ro[1], rtol=0, atol=1e-6)
    assert half.comm.allreduce(abs(exact.dat.data_ro[1]).sum()) > 1


@pytest.mark.parallel([1, 3])
def test_a_jump_that_u_does_not_hold_is_refused():
    mesh = UnitSquareMesh(4, 4)
    V, (x, _) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, step = Function(V), TestFunction(V), conditional(x < 0.5, 0, 8)
    offset = Function(FunctionSpace(mesh, "DG", 0)).interpolate(step)
    for carried, potential in [
        (u, offset + x),
        (TrialFunction(V), step),
        (exp(-u), split(Function(V * offset.function_space()))[1]),
        (exp(2 * offset - u), offset),
        (exp(-offset) * u, offset),
    ]:
        with pytest.raises(ValueError, match=r"^potential .* jump between cells.* exp\(potential - level\)"):
            safe_form(carried, v, diffusion=1, potential=potential)


def test_other_potentials_that_cannot_be_served():
    mesh = UnitSquareMesh(2, 2)
    V, P2, edges = (FunctionSpace(mesh, *element) for element in [("CG", 1), ("CG", 2), ("N1curl", 1)])
    psi = Function(V)
    for space, potential, message in [
        (P2, psi, "does not go with the scheme 'trimmed'.* quasi-Fermi level"),
        (edges, psi, "is for CG and Q only"),
        (V, psi.dx(0), "holds a derivative"),
        (V, grad(psi), "has shape"),
        (V, TrialFunction(V), "holds a trial function"),
        (V, SpatialCoordinate(UnitSquareMesh(1, 1))[0], "lives on another mesh"),
    ]:
        with pytest.raises(ValueError, match=f"^potential {message}"):
            safe_form(TrialFunction(space), TestFunction(space), diffusion=1, potential=potential)
    F = safe_form(Function(V), TestFunction(V), diffusion=1, potential=psi.assign(np.nan))
    with pytest.raises(ValueError, match="^potential is not finite near"):
        assemble(F)


def test_a_current_that_drowns_in_the_round_off_of_a_flat_level_draws_a_warning():
    """Electrons cross a barrier of 40 thermal voltages, between contacts that the potential tilts."""
    V = FunctionSpace(crooked_mesh(1, 40), "CG", 1)
    (x,), w, v = SpatialCoordinate(V.mesh()), Function(V * V), TestFunctions(V * V)
    (psi, level), W = split(w), w.function_space()
    barrier = w.sub(0).interpolate(30 - 40 * sin(pi * x)).copy(deepcopy=True)
    F = (psi - barrier) * v[0] * dx + safe_form(exp(psi - level), v[1], diffusion=1, potential=psi)
    bcs = [DirichletBC(W.sub(1), 0, 1), DirichletBC(W.sub(1), 1, 2)]
    solve(F == 0, w, bcs=bcs, solver_parameters=solver_options(W, drift_diffusion=True), pre_apply_bcs=False)
    with pytest.warns(UserWarning, match="unknown="):
        boundary_flux(F, W.sub(1), 1, bcs=bcs)
    exact = (np.exp(-1) - 1) / assemble(exp(-barrier) * dx(degree=30))
    assert boundary_flux(F, W.sub(1), 1, bcs=bcs, unknown=w) == pytest.approx(exact, rel=1e-8)


def test_above_degree_1_a_conditional_may_switch_within_a_cell():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 3)
    (x,), w, bcs = SpatialCoordinate(V.mesh()), Function(V), [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
    ramp = conditional(x < 0.3, 0, 5 * (x - 0.3))
    F = safe_form(exp(ramp) * w, TestFunction(V), diffusion=1, potential=ramp)
    solve(F == 0, w, bcs=bcs)
    assert 1 / boundary_flux(F, V, 2, bcs=bcs) == pytest.approx(0.3 + (1 - np.exp(-3.5)) / 5, rel=2e-3)


def test_steps_in_a_level_set_and_in_joules_and_macro_elements_are_refused():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    (x,), u, v, thermal = SpatialCoordinate(V.mesh()), Function(V), TestFunction(V), Constant(4.14e-21)
    offset = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(thermal * sign(x - 0.5))
    for carried, potential, message in [
        (u, conditional(Function(V).interpolate(x - 0.5) > 0, 2, 0), "holds a term that can jump"),
        (exp((-offset - u) / thermal), offset / thermal, "can jump .* another jump"),
        (u, Function(V.reconstruct(variant="iso")), "holds a field that is piecewise"),
    ]:
        with pytest.raises(ValueError, match=f"^potential {message}"):
            safe_form(carried, v, diffusion=1, potential=potential, scheme="galerkin")
