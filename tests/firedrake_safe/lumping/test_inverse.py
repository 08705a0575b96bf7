import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)

from firedrake_safe import LumpedInverse, coderivative, dx_lumped
from helpers import crooked_mesh, cubical_mesh, l2_norm, random_function


def tensor_mass(V, scale=1):
    x, n = SpatialCoordinate(V.mesh()), V.mesh().geometric_dimension
    tensor = (2 + x[0]) * Constant(np.eye(n) + np.triu(np.full((n, n), 0.4)))
    return scale * inner(tensor * TrialFunction(V), TestFunction(V)) * dx_lumped(V)


def defect(inverse, matrix):
    probe = matrix.createVecRight()
    probe.setRandom()
    return (inverse.petscmat @ (matrix @ probe) - probe).norm(PETSc.NormType.MAX)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, family, degree",
    [
        ("2D", "QtildeF", 2),
        ("periodic 2D", "QtildeE", 1),
        ("3D", "QtildeE", 2),
        ("periodic 3D", "QtildeF", 1),
    ],
)
def test_it_is_the_inverse_of_the_assembled_matrix(kind, family, degree):
    V = FunctionSpace(cubical_mesh(kind), family, degree)
    mass = tensor_mass(V)
    for bcs in [[], [DirichletBC(V, 0, side) for side in {"2D": [1, 3], "3D": [2, "top"]}.get(kind, [])]]:
        assert defect(LumpedInverse(mass, bcs=bcs), assemble(mass, bcs=bcs).petscmat) < 1e-12


@pytest.mark.parallel([1, 3])
def test_it_stores_its_blocks_whatever_their_entries():
    # Blocks of 4, 3 and 2 at the vertices, 3 and 2 on the edges, and 2 in the cells. The mass is diagonal.
    V = FunctionSpace(UnitSquareMesh(3, 3, quadrilateral=True), "QtildeF", 2)
    inverse = LumpedInverse(inner(TrialFunction(V), TestFunction(V)) * dx_lumped(V))
    assert inverse.petscmat.getInfo()["nz_used"] == (4 * 16 + 8 * 9 + 4 * 4) + (12 * 9 + 12 * 4) + 9 * 4


@pytest.mark.parallel([1, 3])
def test_it_follows_functions_constants_and_the_mesh():
    mesh = cubical_mesh("2D")
    field, number = Function(FunctionSpace(mesh, "DG", 0)).assign(1), Constant(1)
    mass = tensor_mass(FunctionSpace(mesh, "QtildeF", 1), field * number)
    inverse = LumpedInverse(mass)
    number.assign(1e-15)
    assert defect(inverse, assemble(mass).petscmat) < 1e-12
    field.interpolate(10 ** random_function(field.function_space()))
    assert defect(inverse, assemble(mass).petscmat) < 1e-11
    mesh.coordinates.dat.data[:, 0] *= 2
    assert defect(inverse, assemble(mass).petscmat) < 1e-11
    state = inverse.petscmat.stateGet()
    assert inverse.petscmat.stateGet() == state


@pytest.mark.parametrize("space", ["QtildeF", "vector CG1"])
def test_solve_takes_the_boundary_values(space):
    V = (
        FunctionSpace(cubical_mesh("2D"), space, 2)
        if space == "QtildeF"
        else VectorFunctionSpace(crooked_mesh(2, 3), "CG", 1)
    )
    mass, load = tensor_mass(V), Cofunction(V.dual(), val=random_function(V).dat)
    bc = DirichletBC(V, random_function(V, seed=1), (1, 4))
    u, expected = Function(V), Function(V)
    LumpedInverse(mass, bcs=bc).solve(u, load)
    solve(mass == load, expected, bcs=bc)
    assert np.allclose(u.dat.data_ro, expected.dat.data_ro, rtol=1e-11, atol=1e-11)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, family, u_family, d",
    [
        ("2D", "Q", "RTCE", grad),
        ("2D", "Q", "RTCF", curl),
        ("2D", "QtildeF", "DQ", div),
        ("3D", "QtildeE", "NCF", curl),
    ],
)
def test_the_coderivative_is_the_lumped_adjoint_of_d(kind, family, u_family, d):
    mesh, degree = cubical_mesh(kind), 2 if kind == "2D" else 1
    V, u = (
        FunctionSpace(mesh, family, degree),
        random_function(FunctionSpace(mesh, u_family, degree - (u_family == "DQ"))),
    )
    tau = random_function(V, seed=1)
    assert assemble(inner(coderivative(u, V), tau) * dx_lumped(V)) == pytest.approx(
        assemble(inner(u, d(tau)) * dx), rel=1e-11
    )


def test_a_change_in_one_cell_reaches_only_the_cells_at_its_vertices():
    mesh = cubical_mesh("2D", 3)
    V, u = FunctionSpace(mesh, "QtildeF", 2), Function(FunctionSpace(mesh, "DQ", 1))
    vertices, cell = mesh.coordinates.cell_node_map().values, 20
    u.dat.data[u.cell_node_map().values[cell]] = [1, -2, 3, 5]
    reached = np.abs(coderivative(u, V).dat.data_ro[V.cell_node_map().values]).max(axis=1) > 0
    assert np.array_equal(reached, np.isin(vertices, vertices[cell]).any(axis=1))


def test_the_coderivative_of_a_pressure_is_minus_its_gradient():
    mesh = UnitSquareMesh(3, 3, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    V, pressure = FunctionSpace(mesh, "QtildeF", 2), 3 * x - y
    flux = coderivative(pressure, V, bcs=DirichletBC(V, as_vector([-3, 1]), "on_boundary"))
    assert l2_norm(flux + grad(pressure)) < 1e-13


def test_the_adjoint_tape_sees_the_coderivative():
    mesh = cubical_mesh("2D")
    V, u = FunctionSpace(mesh, "QtildeF", 2), random_function(FunctionSpace(mesh, "DQ", 1))
    direction = random_function(u.function_space(), seed=1)
    with set_working_tape():
        continue_annotation()
        try:
            sigma = coderivative(u, V)
            functional = ReducedFunctional(assemble(inner(sigma, sigma) * dx_lumped(V)), Control(u))
        finally:
            pause_annotation()
        assert taylor_test(functional, u, direction) > 1.95


@pytest.mark.parallel([1, 3])
def test_bad_input():
    mesh = cubical_mesh("2D")
    V, field = FunctionSpace(mesh, "QtildeF", 1), Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
    for mass in (inner(u, v) * dx, (inner(u, v) + 1e-9 * div(u) * div(v)) * dx_lumped(V)):
        with pytest.raises(ValueError, match="mass is not lumped.*dx_lumped"):
            LumpedInverse(mass)
    for mass in (
        tensor_mass(V, field.interpolate(conditional(x[0] + x[1] < 0.5, 0, 1)) * Constant(1)),
        u[0] * v[0] * dx_lumped(V),
    ):
        with pytest.raises(ValueError, match="singular block.*dx_lumped"):
            LumpedInverse(mass)
    with pytest.raises(ValueError, match="not finite"):
        LumpedInverse(tensor_mass(V, field * Constant(np.nan)))
    with pytest.raises(TypeError, match="mass must be a bilinear form"):
        LumpedInverse(v[0] * dx)
    with pytest.raises(ValueError, match="bcs must be conditions on the space"):
        LumpedInverse(tensor_mass(V), bcs=DirichletBC(FunctionSpace(mesh, "Q", 1), 0, 1))
    with pytest.raises(ValueError, match="u has the shape"):
        coderivative(Function(V), V)
