import numpy as np
import pytest
from firedrake import *
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

from firedrake_safe import spacetime_form, time_slabs, time_slice
from helpers import crooked_mesh, l2_norm, rates, shake


def solve_for(mesh, exact, scheme, degree=1, diffusion=1, velocity=None, reaction=0, **options):
    """Solve for a manufactured solution, and return it with its error."""
    *space, t = x = SpatialCoordinate(mesh)
    exact, axes = exact(*x), range(len(space))
    flux = diffusion * as_vector([exact.dx(i) for i in axes])
    flux = flux if velocity is None else flux - velocity * exact
    source = exact.dx(len(space)) - sum(flux[i].dx(i) for i in axes) + reaction * exact
    V = FunctionSpace(mesh, "CG", degree)
    data = {"diffusion": diffusion, "velocity": velocity, "reaction": reaction, "source": source, **options}
    F = spacetime_form(TrialFunction(V), TestFunction(V), scheme=scheme, **data)
    u = Function(V)
    bc = DirichletBC(V, exact, tuple(range(1, 2 * len(x))))
    solve(lhs(F) == rhs(F), u, bcs=bc, form_compiler_parameters={"quadrature_degree": 2 * degree + 2})
    return u, l2_norm(u - exact, 2 * degree + 3)


def decaying(x, y, t):
    return exp(-t) * sin(pi * x) * sin(pi * y)


def oscillating(x, t):
    return sin(2 * pi * t) * sin(pi * x)


@pytest.mark.parametrize("scheme", ["streamline", "eafe"])
def test_the_papers_heat_equation(scheme):
    regular, moved = (
        solve_for(shake(UnitCubeMesh(16, 16, 16), d / 16), decaying, scheme)[1] for d in (0, 0.15)
    )
    assert regular < 4e-3 and moved < 5e-3


def test_the_papers_time_diffusion():
    meshes = [shake(UnitCubeMesh(16, 16, 16), d / 16) for d in (0, 0.15)]
    regular, moved = (solve_for(mesh, decaying, "eafe", time_diffusion=1e-5)[1] for mesh in meshes)
    assert regular < 4e-3 and moved < 5e-3


@pytest.mark.parametrize(
    "scheme, degree, order",
    [("eafe", 1, 1), ("streamline", 1, 2), ("streamline", 2, 2), ("trimmed", 2, 1), ("full", 2, 1)],
)
def test_orders_when_the_solution_varies_fast(scheme, degree, order):
    errors = [solve_for(UnitSquareMesh(n, n), oscillating, scheme, degree)[1] for n in (32, 64)]
    irregular = [solve_for(crooked_mesh(2, n), oscillating, scheme, degree)[1] for n in (16, 64)]
    assert rates(errors) == pytest.approx(order, abs=0.2)
    assert rates(irregular) / 2 > order - 0.2


@pytest.mark.parametrize(
    "scheme, degree, order", [("eafe", 1, 0.8), ("streamline", 1, 1.8), ("streamline", 2, 2)]
)
def test_coefficients_that_vary_in_space_and_time(scheme, degree, order):
    errors = []
    for n in (12 // degree, 24 // degree):
        mesh = UnitCubeMesh(n, n, n)
        x, y, t = SpatialCoordinate(mesh)
        diffusion = as_matrix([[1 + x * t, 0.3 * y], [0.3 * y, 0.5 + t]]) / 20
        data = {"diffusion": diffusion, "velocity": as_vector([x + t, -y * t]), "reaction": 1 + x * t}
        errors.append(solve_for(mesh, lambda x, y, t: sin(x * y + x * t) * y * t, scheme, degree, **data)[1])
    assert rates(errors) > order


def plume(mesh, scheme, degree=1, unit=1):
    """A source in a flow that leaves on the right, with time in a given unit."""
    mesh.coordinates.dat.data[:, 1] *= unit
    x, t = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", degree)
    u, initial, rate = Function(V), Function(V).interpolate(sin(pi * x) ** 2), Constant(1 / unit)
    data = {"diffusion": 0.01 * rate, "velocity": (1 + rate * t) * rate, "reaction": rate, "source": x * rate}
    F = spacetime_form(u, TestFunction(V), scheme=scheme, outflow=2, **data)
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(F, u, bcs=DirichletBC(V, initial, 3)),
        solver_parameters={"snes_type": "ksponly"},
    )
    return solver, u, initial


@pytest.mark.parametrize(
    "scheme, degree", [("streamline", 1), ("streamline", 2), ("eafe", 1), ("trimmed", 3)]
)
def test_seconds_or_hours_give_the_same_solution(scheme, degree):
    solutions = []
    for unit in 1, 3600, 1e-9:
        solver, u, _ = plume(crooked_mesh(2, 4), scheme, degree, unit)
        solver.solve()
        solutions.append(u.dat.data_ro)
    assert np.ptp(solutions, axis=0).max() < 1e-10 and solutions[0].max() > 0.9


@pytest.mark.parametrize("scheme", ["streamline", "eafe"])
def test_walls_conserve_mass(scheme):
    mesh = UnitSquareMesh(20, 20)
    x, t = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = spacetime_form(u, v, diffusion=0.02, velocity=sin(5 * t), source=2, scheme=scheme)
    solve(F == 0, u, bcs=DirichletBC(V, 1, 3))
    assert assemble(u * ds(4)) == pytest.approx(3, rel=0.03)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", ["streamline", "eafe"])
def test_slabs_agree_with_one_solve(scheme, capsys):
    line = FunctionSpace(UnitIntervalMesh(23), "CG", 2)

    def at_the_end(cells, count, overlap=0):
        layers = cells // count + overlap
        solver, u, initial = plume(RectangleMesh(cells, layers, 1, layers / (2 * cells)), scheme)
        spans = list(
            time_slabs(solver.solve, u, initial, count, overlap=overlap / (2 * cells), progress=count > 1)
        )
        assert [start for start, _ in spans] == [slab / (2 * count) for slab in range(count)]
        return time_slice(u, 0.5, line)

    whole = at_the_end(48, 1)
    discretisation_error = errornorm(at_the_end(256, 1), whole)
    assert errornorm(whole, at_the_end(48, 4)) < discretisation_error < 0.1 * norm(whole)
    assert errornorm(at_the_end(48, 1, 3), at_the_end(48, 4, 3)) < discretisation_error / 5
    assert capsys.readouterr().out.count("time_slabs: slab 4 of 4") == (2 if COMM_WORLD.rank == 0 else 0)


@pytest.mark.parallel([1, 3])
def test_slabs_are_refused_where_the_handover_would_be_lost():
    solver, u, initial = plume(UnitSquareMesh(4, 4), "streamline")
    with pytest.raises(ValueError, match="^initial has no nodes at the mesh's first time"):
        time_slabs(solver.solve, u, Function(FunctionSpace(u.function_space().mesh(), "DG", 1)), 2)
    with set_working_tape():
        continue_annotation()
        try:
            with pytest.raises(NotImplementedError, match="cannot record time_slabs"):
                list(time_slabs(solver.solve, u, initial, 2))
        finally:
            pause_annotation()


@pytest.mark.parallel([1, 3])
def test_a_slice_of_a_polynomial_is_exact():
    mesh, plane = crooked_mesh(3, 3), crooked_mesh(2, 4)
    x, y, t = SpatialCoordinate(mesh)
    u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(x * t + y**2)
    x, y = SpatialCoordinate(plane)
    assert l2_norm(time_slice(u, 0.37, FunctionSpace(plane, "CG", 2)) - (0.37 * x + y**2)) < 1e-12
    for late in 1.01, Constant(1.01):
        with pytest.raises(ValueError, match="^time is 1.01; give one from 0 to 1"):
            time_slice(u, late, FunctionSpace(plane, "CG", 1))
    with pytest.raises(ValueError, match="nodes of V's mesh lie outside"):
        time_slice(u, 0.5, FunctionSpace(SquareMesh(2, 2, 2), "CG", 1))


@pytest.mark.parallel(3)
@pytest.mark.parametrize("scheme", ["streamline", "eafe"])
def test_same_answer_on_three_ranks(scheme):
    errors = [solve_for(crooked_mesh(2, 8, comm), oscillating, scheme)[1] for comm in (COMM_WORLD, COMM_SELF)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.parametrize(
    "dimension, changes, message",
    [
        (1, {}, "^u lives on a one-dimensional mesh"),
        (2, {"velocity": (1, 1)}, "^velocity has 2 components; leave out that of time"),
        (3, {"diffusion": np.eye(3)}, "^diffusion has shape"),
        (2, {"diffusion": 0}, "^diffusion is not positive"),
        (2, {"scheme": "euler"}, "^scheme must be one of"),
        (2, {"source": (1, 1)}, "^source has shape"),
        (2, {"scheme": "eafe", "time_diffusion": 0}, "^time_diffusion must be"),
        (2, {"time_diffusion": 1}, "^time_diffusion applies"),
    ],
)
def test_bad_input(dimension, changes, message):
    V = FunctionSpace(crooked_mesh(dimension, 2), "CG", 1)
    with pytest.raises(ValueError, match=message):
        spacetime_form(Function(V), TestFunction(V), **{"diffusion": 1, **changes})


@pytest.mark.parametrize("scheme, degree", [("streamline", 1), ("eafe", 1), ("trimmed", 2)])
@pytest.mark.parametrize("outflow", [2, "on_boundary"])
def test_a_uniform_state_at_an_outlet_that_moves(scheme, degree, outflow):
    mesh = crooked_mesh(2, 4)
    V, points, outlet_speed = FunctionSpace(mesh, "CG", degree), mesh.coordinates.dat.data, 0.5
    for _ in range(2):
        points[:, 0] *= 1 + outlet_speed * points[:, 1]
        u = Function(V)
        F = spacetime_form(u, TestFunction(V), diffusion=0.1, velocity=1, outflow=outflow, scheme=scheme)
        solve(F == 0, u, bcs=DirichletBC(V, 1, (1, 3)))
        assert np.allclose(u.dat.data_ro, 1, rtol=0, atol=1e-10)
        points[:, 0] /= 1 + outlet_speed * points[:, 1]
        outlet_speed *= -1


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme, order", [("streamline", 1.8), ("eafe", 0.8)])
def test_inflow_and_weak_values_need_no_dirichlet_condition(scheme, order):
    """The first time is an inlet, and the values on the whole boundary do not bind the last."""
    errors = []
    for cells, duration in (8, 1), (16, 1), (32, 1), (32, 1e-9):
        mesh = crooked_mesh(2, cells)
        mesh.coordinates.dat.data[:, 1] *= duration
        V, (x, t), rate = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(1 / duration)
        u, exact = Function(V), exp(-0.4 * rate * t) * sin(2 * (x - rate * t))
        spoilt = exact + conditional(rate * t > 1 - 1e-9, x * (1 - x), 0)
        data = {"diffusion": 0.1 * rate, "velocity": rate, "scheme": scheme}
        F = spacetime_form(u, TestFunction(V), **data, boundary_values={(1, 2, 4): spoilt}, inflow={3: exact})
        solve(F == 0, u)
        errors.append(l2_norm(u - exact, 4) / duration**0.5)
    assert rates(errors[:3]).min() > order and errors[3] == pytest.approx(errors[2], rel=1e-6)
    with pytest.raises(ValueError, match="named twice"):
        spacetime_form(u, TestFunction(V), **data, outflow=2, inflow={2: 0})
