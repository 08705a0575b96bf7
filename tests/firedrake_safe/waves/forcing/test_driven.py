"""Losses, sources, and boundary values that depend on the time."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import Leapfrog, Probe, ds_lumped, dx_lumped, line_source, point_source
from firedrake_safe.waves.forcing.signals import separate, value_of
from helpers import crooked_mesh, cubical_mesh, l2_norm, random_function, rates


def plane_mesh(cell, cells):
    if cell == "triangle":
        return crooked_mesh(2, cells)
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    x = mesh.coordinates.dat.data
    x += 0.06 * np.sin(2 * pi * x).prod(axis=1, keepdims=True)
    return mesh


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_order_two_with_losses_a_source_and_boundary_values(cell):
    # The solution lies in the space and all forms share one rule, so that only the steps leave an error.
    mesh, t = plane_mesh(cell, 3), Constant(0)
    V, (x, y) = FunctionSpace(mesh, "LumpedE", 2), SpatialCoordinate(mesh)
    u, v, epsilon = TrialFunction(V), TestFunction(V), Constant([[2, 0.7], [0.7, 1]])
    first, second = as_vector([1 - y, 2 + x]), as_vector([x + y, 1 - 2 * x])
    exact = [sin(3 * t) * first + exp(t) * second, 3 * cos(3 * t) * first + exp(t) * second]
    mass, stiffness = inner(epsilon * u, v) * dx_lumped(V), curl(u) * curl(v) * dx(degree=4)
    damping = (1 + x) * inner(u, v) * dx_lumped(V) + 2 * inner(u, v) * ds_lumped(V)((2, 4))
    source = sum(
        replace(form, {u: field})
        for form, field in zip(
            [stiffness, damping, mass], [*exact, exact[0] - 10 * sin(3 * t) * first], strict=True
        )
    )
    leapfrog = Leapfrog(
        mass, stiffness, source=source, damping=damping, bcs=DirichletBC(V, exact[0], (1, 3)), time=t
    )
    errors = []
    for steps in (100, 200, 400):
        t.assign(0.2)
        fields = [Function(V).interpolate(field) for field in exact]
        leapfrog.step(*fields, 0.5 / steps, count=steps)
        assert float(t) == pytest.approx(0.7, abs=1e-13)
        errors.append([l2_norm(ours - field, 4) for ours, field in zip(fields, exact, strict=True)])
    assert rates(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_wave_enters_at_a_port_and_leaves_by_an_absorbing_boundary(cell):
    errors = []
    for cells in (6, 12, 24):
        mesh, t = plane_mesh(cell, cells), Constant(0)
        V, n = FunctionSpace(mesh, "LumpedE", 2), FacetNormal(mesh)
        u, v, phase = TrialFunction(V), TestFunction(V), t - SpatialCoordinate(mesh)[0]
        # The pulse's time and place are entwined, so its boundary values are interpolated at every step.
        exact = as_vector([0, exp(-20 * (phase - 1) ** 2)])
        leapfrog = Leapfrog(
            inner(u, v) * dx_lumped(V),
            curl(u) * curl(v) * dx(degree=4),
            damping=dot(u, perp(n)) * dot(v, perp(n)) * ds_lumped(V)(2),
            bcs=[DirichletBC(V, exact, 1), DirichletBC(V, 0, (3, 4))],
            time=t,
        )
        field = Function(V)
        leapfrog.step(field, Function(V), 2 / (30 * cells), count=30 * cells)
        errors.append(l2_norm(field - exact, 6))
    assert rates(errors).min() > 1.7 and errors[-1] < 2e-3


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("conductivity", [1, 1e9])
def test_losses_only_take_energy_at_the_step_of_the_lossless_problem(conductivity):
    V = FunctionSpace(cubical_mesh("2D"), "LumpedE", 2)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    mass, stiffness = inner(u, v) * dx_lumped(V), curl(u) * curl(v) * dx
    damping = Constant(conductivity) * (x[0] * inner(u, v) * dx_lumped(V) + inner(u, v) * ds_lumped(V))
    dt = Leapfrog(mass, stiffness).largest_stable_step()
    leapfrog, field, rate = (
        Leapfrog(mass, stiffness, damping=damping),
        random_function(V),
        random_function(V, 1),
    )
    assert leapfrog.largest_stable_step() == pytest.approx(dt, rel=1e-12)
    energies = [leapfrog.energy(field, rate, dt)]
    for _ in range(10):
        leapfrog.step(field, rate, dt, count=100)
        energies.append(leapfrog.energy(field, rate, dt))
    assert (np.diff(energies) < 0).all() and energies[-1] > 0


def test_separating_time_and_place():
    mesh, t = UnitSquareMesh(1, 1), Constant(0.3)
    x = SpatialCoordinate(mesh)
    for expression, count in [
        (sin(t) * x[0] * exp(-t * t) + x[1] / (1 + t) - 3, 3),
        (dot(as_vector([t, x[0] * t**2]), Constant([[1, 2], [3, 4]]) * x), 2),
        (curl(as_vector([sin(t) * x[1], t * x[0] ** 2])), 2),
        (cos(Constant(5) * (t - x[0])) + sin(x[1] - 2 * t), 4),
        (conditional(t < 1, t, 1) * x[0], 1),
    ]:
        terms = separate(expression, t)
        assert len(terms) == count
        total = sum(value_of(signal) * factor for signal, factor in terms.items())
        assert total((0.2, 0.7)) == pytest.approx(expression((0.2, 0.7)), rel=1e-14)
    assert [separate(e, t) for e in (sin(t * x[0]), exp((t - x[0]) ** 2), 1 / (t + x[0]))] == [None] * 3


@pytest.mark.parallel([1, 3])
def test_a_source_sees_the_middle_of_the_step_and_writes_through_kept_arrays():
    V, t = FunctionSpace(cubical_mesh("2D"), "LumpedE", 2), Constant(0)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    mass, field, rate, current = (
        inner(u, v) * dx_lumped(V),
        random_function(V),
        Function(V),
        random_function(V, 1),
    )
    dipole = point_source(V, (0.3, 0.4), (1, 2))
    volume = inner(cos(t) * current - field + sin(t * x[0]) * x, v) * dx(degree=4)
    leapfrog = Leapfrog(mass, Constant(0) * curl(u) * curl(v) * dx, source=volume + sin(t) * dipole, time=t)
    currents, dipoles, expected = current.dat.data, dipole.dat.data, Function(V)
    for step in range(3):
        before, start = rate.copy(deepcopy=True), field.copy(deepcopy=True)
        leapfrog.step(field, rate, 0.1)
        end = field.copy(deepcopy=True)
        field.assign(start + 0.05 * before), t.assign(0.1 * step + 0.05)
        solve(mass == assemble(assemble(volume) + np.sin(float(t)) * dipole), expected)
        assert Function(V).assign(rate - before - 0.1 * expected).dat.norm < 1e-12 * rate.dat.norm
        field.assign(end), t.assign(0.1 * step + 0.1)
        currents *= 2
        dipoles[step] += 1


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["triangles", "3D"])
def test_probes_and_sources_on_points_and_lines(kind):
    mesh = crooked_mesh(2, 5) if kind == "triangles" else cubical_mesh(kind)
    V, n = FunctionSpace(mesh, "LumpedE", 1), mesh.geometric_dimension
    points, strengths = np.random.default_rng(0).uniform(size=(2, 7, n))
    # The potential has kinks at the facets, and its gradient lies in the space.
    potential = random_function(FunctionSpace(mesh, "CG", 1))
    field = Function(V).interpolate(grad(potential))
    values, probe = PointEvaluator(mesh, points).evaluate(field), Probe(V, points)
    assert probe(field) == pytest.approx(values, abs=1e-12)
    assert assemble(point_source(V, points, strengths)(field)) == pytest.approx((values * strengths).sum())
    # Firedrake's own search puts four of these points into the wrong hexahedra.
    many = np.random.default_rng(0).uniform(size=(200, n))
    assert Probe(mesh.coordinates.function_space(), many)(mesh.coordinates) == pytest.approx(many, abs=1e-12)
    for path in points[:3], np.array([np.zeros(n), np.eye(n)[0]]):
        start, end = PointEvaluator(mesh, path[[0, -1]]).evaluate(potential)
        assert assemble(line_source(V, path)(field)) == pytest.approx(end - start, abs=1e-7)

    coordinates = mesh.coordinates.dat.data
    probe(field)
    coordinates *= 2
    moved = probe(field)
    assert moved == pytest.approx(Probe(V, points)(field), abs=1e-12) and abs(moved - values).max() > 0.1
    assert mesh.tolerance == 0.5
    for message, call in {
        "1 of the points lie outside": lambda: Probe(V, [2.01] * n),
        "points must be points of": lambda: Probe(V, [0.5]),
        "strengths must be finite and of the shape": lambda: point_source(V, points),
        "path must hold two or more": lambda: line_source(V, points[0]),
        "u must be a Function in the space": lambda: probe(potential),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
