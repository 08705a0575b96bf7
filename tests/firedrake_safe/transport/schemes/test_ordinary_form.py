"""Above degree 1 the form holds an external operator. It must still behave like any other."""

import numpy as np
import pytest
from firedrake import *
from ufl.algorithms import expand_derivatives

from firedrake_safe import safe_flux, safe_form
from firedrake_safe._backend.symbolic.reference_derivatives import reference_derivative
from firedrake_safe.transport.schemes import flux_correction
from helpers import as_scipy, crooked_mesh, l2_norm, random_function, slopes, unstructured_quadrilaterals


@pytest.fixture
def problem():
    mesh = MeshHierarchy(crooked_mesh(2, 4), 2)[-1]
    V = FunctionSpace(mesh, "CG", 2)
    x, y = SpatialCoordinate(mesh)
    velocity = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(as_vector([1 + y, x]))
    return V, {"diffusion": Constant(0.05), "velocity": velocity}


def solver_for(V, data, **options):
    u, v, solution = TrialFunction(V), TestFunction(V), Function(V)
    problem = LinearVariationalProblem(
        safe_form(u, v, outflow=(2, 4), **data), v * dx, solution, bcs=DirichletBC(V, 0, (1, 3))
    )
    return LinearVariationalSolver(problem, **options), solution


def solution_of(V, data, **options):
    solver, solution = solver_for(V, data, **options)
    solver.solve()
    return solution, solver.snes.getLinearSolveIterations()


@pytest.mark.parallel([1, 3])
def test_the_kernel_runs_when_and_only_when_the_data_change(problem, monkeypatch):
    V, data = problem
    runs, compute = [], flux_correction.FluxCorrections.compute
    monkeypatch.setattr(
        flux_correction.FluxCorrections, "compute", lambda *arguments: runs.append(compute(*arguments))
    )
    solver, kept = solver_for(V, data)
    coordinates = V.mesh().coordinates

    array = data["velocity"].dat.data

    def write_through_a_kept_array_on_one_rank():
        if V.comm.rank == 0:
            array[:] *= 1.5

    for change in (
        lambda: None,
        lambda: data["diffusion"].assign(0.02),
        lambda: data["velocity"].assign(2 * data["velocity"]),
        lambda: coordinates.assign(3 * coordinates),
        write_through_a_kept_array_on_one_rank,
    ):
        change()
        runs.clear()
        solver.solve()
        # Neither a look at the values nor a write of the same ones is a change.
        data["velocity"].dat.data[:] *= 1
        data["diffusion"].assign(float(data["diffusion"]))
        solver.solve()
        assert len(runs) == 1
        assert errornorm(solution_of(V, data)[0], kept) < 1e-10 * norm(kept)


@pytest.mark.parametrize(
    "options, most_iterations",
    [
        ({"mat_type": "matfree", "pc_type": "jacobi", "ksp_gmres_restart": 1000}, 1000),
        ({"mat_type": "matfree", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}, 150),
        ({"pc_type": "mg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "ilu"}, 12),
        (
            {
                "pc_type": "python",
                "pc_python_type": "firedrake.P1PC",
                "pmg_mg_levels": {"ksp_type": "richardson", "pc_type": "ilu"},
                "pmg_mg_coarse": {"ksp_type": "preonly", "pc_type": "lu"},
            },
            12,
        ),
    ],
    ids=["matfree", "assembled", "mg", "P1PC"],
)
def test_solver_options(problem, options, most_iterations):
    solution, iterations = solution_of(
        *problem, solver_parameters={"ksp_type": "gmres", "ksp_rtol": 1e-11, **options}
    )
    assert errornorm(solution_of(*problem)[0], solution) < 1e-7 * norm(solution)
    assert iterations <= most_iterations


def test_matrix_algebra(problem):
    V, data = problem
    u, v = TrialFunction(V), TestFunction(V)
    a = safe_form(u, v, **data)
    matrix = as_scipy(a)
    assert matrix.nnz == as_scipy(u * v * dx).nnz
    assert abs(as_scipy(adjoint(a)) - matrix.T).max() < 1e-13
    assert abs(as_scipy(lhs(a - v * dx)) - matrix).max() < 1e-13
    assert as_scipy(a + jump(u) * jump(v) * dS).nnz > matrix.nnz


def test_fieldsplit(problem):
    V, data = problem
    W = V * FunctionSpace(V.mesh(), "N1curl", 1)
    (u, field), (v, test) = TrialFunctions(W), TestFunctions(W)
    a = (
        safe_form(u, v, outflow=(2, 4), **data)
        + safe_form(field, test, **data)
        + inner(field - grad(u), test) * dx
    )
    w = Function(W)
    options = {"ksp_type": "preonly", "pc_type": "fieldsplit", "fieldsplit_pc_type": "lu"}
    solve(a == v * dx, w, bcs=DirichletBC(W.sub(0), 0, (1, 3)), solver_parameters=options)
    assert errornorm(solution_of(V, data)[0], w.sub(0)) < 1e-10
    test = TestFunction(W.sub(1).collapse())
    residual = assemble(safe_form(w.sub(1), test, **data) + inner(w.sub(1) - grad(w.sub(0)), test) * dx)
    assert np.abs(residual.dat.data_ro).max() < 1e-9


def test_flux_in_projections_and_on_facets(problem):
    V, data = problem
    u, n = random_function(V), FacetNormal(V.mesh())
    flux = safe_flux(u, **data)
    assert l2_norm(project(flux, VectorFunctionSpace(V.mesh(), "DG", 3)) - flux) < 1e-7 * l2_norm(flux)
    assert assemble(div(flux) * u * dx + inner(flux, grad(u)) * dx) == pytest.approx(
        assemble(dot(flux, n) * u * ds + jump(flux, n) * avg(u) * dS), rel=1e-10
    )


@pytest.mark.parametrize("family, degree", [("CG", 2), ("CG", 4), ("RT", 1), ("Q", 2)])
def test_derivatives_are_exact(family, degree):
    mesh = unstructured_quadrilaterals(2) if family == "Q" else crooked_mesh(2, 3)
    V, W = FunctionSpace(mesh, family, degree), FunctionSpace(mesh, "CG", 1)
    potential, direction, diffusion = Function(W), random_function(W, 1), Constant(1)
    data = {"diffusion": diffusion * (2 + potential), "velocity": grad(potential)}
    residual = safe_form(random_function(V), TestFunction(V), **data)
    jacobian = derivative(residual, potential)
    for size, value in (0, 1), (1, 1), (1, 1e-2), (1, 1e-12):
        diffusion.assign(value)
        potential.assign(size * random_function(W, 2))
        exact, sides = as_scipy(jacobian) @ direction.dat.data_ro, []
        for move in (1e-6, -2e-6):
            potential.assign(potential + move * direction)
            sides.append(assemble(residual).dat.data_ro.copy())
        assert np.abs((sides[0] - sides[1]) / 2e-6 - exact).max() < 1e-7 * np.abs(exact).max()


def test_newton_for_burgers_equation(problem):
    V, _ = problem
    u, v = Function(V), TestFunction(V)
    residual = safe_form(u, v, diffusion=0.02, velocity=(u / 2, 1), outflow=(2, 4)) - v * dx
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(residual, u, bcs=DirichletBC(V, 0, (1, 3))),
        solver_parameters={"snes_rtol": 1e-12},
    )
    solver.solve()
    assert solver.snes.getIterationNumber() <= 5
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        assemble(derivative(derivative(residual, u, u), u))


@pytest.mark.parallel([1, 3])
def test_data_that_turn_bad_raise_on_every_rank(problem):
    V, data = problem
    x, y = SpatialCoordinate(V.mesh())
    diffusion = Function(FunctionSpace(V.mesh(), "DG", 0)).assign(1)
    solver, _ = solver_for(V, {**data, "diffusion": diffusion})
    diffusion.interpolate(x + y - 0.1)
    with pytest.raises(PETSc.Error) as raised:
        solver.solve()
    assert str(raised.value.__cause__).startswith("diffusion is negative near the point (0.0")
    form = safe_form(Function(V), TestFunction(V), **data)
    data["velocity"].assign(np.nan)
    with pytest.raises(ValueError, match="^velocity is not finite near"):
        assemble(form)


def test_coefficients_outside_the_subdomain_do_not_matter():
    mesh = UnitSquareMesh(4, 4)
    x, _ = SpatialCoordinate(mesh)
    mesh = RelabeledMesh(
        mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 0))], [7]
    )
    x, _ = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    matrices = [
        as_scipy(safe_form(u, v, diffusion=d, velocity=(9, 2), dx=dx(7))) for d in (0.5 - x, abs(0.5 - x))
    ]
    assert abs(matrices[0] - matrices[1]).max() < 1e-14 < abs(matrices[0]).max()


def test_forms_on_two_meshes_may_share_their_coefficients():
    data = {"diffusion": Constant(2), "velocity": as_vector([0, 0])}
    spaces = [FunctionSpace(UnitSquareMesh(n, n), "CG", 2) for n in (2, 3)]
    for a in [safe_form(TrialFunction(V), TestFunction(V), **data) for V in spaces]:
        v, u = a.arguments()
        assert abs(as_scipy(a) - 2 * as_scipy(inner(grad(u), grad(v)) * dx)).max() < 1e-13


def test_lhs_and_rhs_of_a_tensor_that_varies_in_three_dimensions():
    """Written out as a tree, this form is too large to walk through."""
    V = FunctionSpace(crooked_mesh(3, 2), "CG", 1)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    F = safe_form(u, v, diffusion=Identity(3) + 0.1 * outer(x, x), velocity=x, source=2)
    assert lhs(F).arguments() == (v, u) and assemble(rhs(F)).dat.data_ro.sum() == pytest.approx(2)
    with pytest.raises(ValueError, match="Found Argument"):
        lhs(F + sin(u) * v * dx)


@pytest.mark.parametrize("cubes, degree", [(False, 2), (True, 1)])
def test_a_users_derivatives_are_not_taken_for_ours(cubes, degree):
    V = FunctionSpace(unstructured_quadrilaterals(2) if cubes else crooked_mesh(2, 3), "CG", degree)
    u, v = TrialFunction(V), TestFunction(V)
    ours = safe_form(u, v, diffusion=0.1, velocity=(3, 1), scheme="trimmed", dx=dx(degree=4))
    plain = u.dx(0) if cubes else grad(grad(u))[0, 1]
    theirs = (plain * v + u.dx(0).dx(0) * v + u.dx(1) * v.dx(0)) * dx(degree=4)
    assert abs(as_scipy(ours + theirs) - as_scipy(ours) - as_scipy(theirs)).max() < 1e-12
    # Kernels are kept on disk under the signature, also those of earlier releases.
    reference = reference_derivative(u, (1, 0) if cubes else (1, 1), V.mesh())
    assert (reference * v * dx).signature() != (expand_derivatives(plain) * v * dx).signature()


def test_the_derivative_of_a_fluxs_divergence_follows_the_fitting():
    V = FunctionSpace(crooked_mesh(2, 2), "CG", 2)
    u, diffusion = random_function(V), Function(FunctionSpace(V.mesh(), "DG", 0)).assign(0.1)

    def objective():
        return assemble(div(safe_flux(u, diffusion=diffusion, velocity=(3, 1))) * u * dx(degree=4))

    taped, differences = slopes(objective, diffusion, random_function(diffusion.function_space()))
    assert taped == pytest.approx(differences, rel=1e-6)
