"""The tape of firedrake.adjoint against central differences."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from ufl.classes import CellVertices, FormSum

from firedrake_safe import (
    LumpedInverse,
    coderivative,
    ds_lumped,
    dx_lumped,
    harmonic_forms,
    lumped_mass,
    point_source,
)
from helpers import random_function, recording, shake


def rough_square():
    return shake(UnitSquareMesh(3, 3, quadrilateral=True), 0.07)


def check_derivatives(objective, control, direction, step=1e-4):
    """The differences come from runs without the tape."""
    with recording():
        functional = ReducedFunctional(objective(), Control(control))
    slope, tangent = assemble(action(functional.derivative(), direction)), functional.tlm(direction)
    curvature, start = assemble(action(functional.hessian(direction), direction)), Function(control)
    replayed = functional(Function(control).assign(start + step * direction))
    values = []
    for shift in step, -step, 0:
        control.assign(start + shift * direction)
        values.append(objective())
    assert replayed == pytest.approx(values[0], rel=1e-12)
    assert [slope, tangent] == pytest.approx([(values[0] - values[1]) / (2 * step)] * 2, rel=1e-6)
    assert curvature == pytest.approx((values[0] + values[1] - 2 * values[2]) / step**2, rel=1e-4)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["point source", "assembled", "weight", "the field itself"])
def test_any_sum_of_forms_and_cofunctions(kind):
    mesh = rough_square()
    V, R = FunctionSpace(mesh, "LumpedF", 1), FunctionSpace(mesh, "R", 0)
    m, v, source = Function(R, val=1.3), TestFunction(V), point_source(V, (0.3, 0.4), (0, 0.1))
    inverse = LumpedInverse(m * inner(TrialFunction(V), v) * dx_lumped(V), bcs=DirichletBC(V, (1, 0), 2))
    loads = {
        "point source": lambda E: m * v[1] * dx + source,
        "assembled": lambda E: assemble(m * m * v[1] * dx),
        "weight": lambda E: sin(m) * source,
        "the field itself": lambda E: inner(E, v) * dx,
    }

    def objective():
        field = Function(V)
        for _ in range(2):
            inverse.solve(field, loads[kind](field))
        return assemble(inner(field, field) * dx_lumped(V))

    check_derivatives(objective, m, Function(R, val=1))


def test_a_factor_that_varies_in_space_is_refused_and_an_empty_load_is_zero():
    V = FunctionSpace(mesh := rough_square(), "LumpedF", 1)
    inverse, u = LumpedInverse(lumped_mass(TrialFunction(V), TestFunction(V))), random_function(V)
    with pytest.raises(ValueError, match="varies in space"):
        inverse.solve(u, FormSum((Cofunction(V.dual()), SpatialCoordinate(mesh)[0])))
    inverse.solve(u, ZeroBaseForm((TestFunction(V),)))
    assert u.dat.norm == 0


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("call", ["LumpedF", "LumpedE", "solve", "coderivative"])
def test_shape_derivatives(call):
    mesh = rough_square()
    (x, y), start = (
        SpatialCoordinate(mesh),
        Function(mesh.coordinates.function_space()).assign(mesh.coordinates),
    )
    V = FunctionSpace(mesh, "LumpedE" if call == "LumpedE" else "LumpedF", 1)
    field, shift = random_function(V), Function(start.function_space())
    load = Cofunction(V.dual(), val=random_function(V, seed=1).dat)

    def objective():
        mesh.coordinates.assign(start + shift)
        if call == "coderivative":
            return assemble(coderivative(x, V) ** 2 * dx_lumped(V))
        if call == "solve":
            LumpedInverse(inner(TrialFunction(V), TestFunction(V)) * dx_lumped(V)).solve(
                u := Function(V), load
            )
            return assemble(u**2 * dx_lumped(V))
        return assemble(lumped_mass(field, field, coefficient=1 + x) + field**2 * ds_lumped(V))

    check_derivatives(objective, shift, Function(shift).interpolate(as_vector([sin(3 * x * y), x * x * y])))


@pytest.mark.parametrize("cells", ["hexahedra", "curved"])
def test_the_mean_jacobian_is_that_of_the_edges(cells):
    """The tape does not follow an extruded mesh, but `derivative` does."""
    mesh = shake(ExtrudedMesh(UnitSquareMesh(2, 2, quadrilateral=True), 2), 0.1)
    if cells == "curved":
        x, y = SpatialCoordinate(mesh := rough_square())
        mesh = Mesh(
            Function(VectorFunctionSpace(mesh, "Q", 2)).interpolate(as_vector([x + y * y * x / 5, y]))
        )
    V, n, x = FunctionSpace(mesh, "LumpedF", 1), mesh.geometric_dimension, SpatialCoordinate(mesh)
    u, corners = random_function(V), CellVertices(mesh)
    signs = 2 * np.indices((2,) * n).reshape(n, -1).T - 1
    mean = sum(outer(corners[i, :], Constant(sign / 2 ** (n - 1))) for i, sign in enumerate(signs))
    energy = lumped_mass(u, u)
    assert assemble(energy) == pytest.approx(assemble(dot(u, mean * inv(Jacobian(mesh)) * u) * dx_lumped(V)))
    direction, values = random_function(mesh.coordinates.function_space()), []
    slope = assemble(derivative(energy, x, direction))
    for shift in 1e-6, -2e-6:
        mesh.coordinates.dat.data[:] += shift * direction.dat.data_ro
        values.append(assemble(energy))
    assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6)


def test_harmonic_forms_refuse_only_a_shape_derivative():
    mesh = rough_square()
    shift, weight = Function(mesh.coordinates.function_space()), Function(FunctionSpace(mesh, "R", 0), val=2)
    with recording():
        mesh.coordinates.assign(mesh.coordinates + shift)
        (constant,) = harmonic_forms(FunctionSpace(mesh, "Q", 1))
        objective = assemble(weight * constant**2 * dx)
        by_weight, by_shape = (ReducedFunctional(objective, Control(m)) for m in (weight, shift))
    assert by_weight.derivative().dat.data_ro == pytest.approx(1)
    with pytest.raises(NotImplementedError, match="cannot differentiate harmonic_forms"):
        by_shape.derivative()
