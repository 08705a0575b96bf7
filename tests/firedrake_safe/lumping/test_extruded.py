"""The elements as Firedrake's users meet them: on extruded and periodic meshes, at points, in files."""

import numpy as np
import pytest
import vtk
from firedrake import *
from vtk.util.numpy_support import vtk_to_numpy

from firedrake_safe import dx_lumped
from helpers import cubical_mesh, l2_norm, random_function

FAMILIES = ["QtildeE", "QtildeF"]


def trace(u, n, family):
    return dot(u, n) * n if family == "QtildeF" else u - dot(u, n) * n


def squared_jump(field, facets):
    difference = field("+") - field("-")
    return assemble(inner(difference, difference) * facets)


def linear_field(mesh):
    x = list(SpatialCoordinate(mesh))
    return as_vector([1 + i + x[i] - 2 * x[i - 1] for i in range(len(x))])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "kind, degree, variant",
    [("intervals", 3, None), ("2D", 3, "integral"), ("3D", 4, None)],
)
def test_conformity(family, kind, degree, variant):
    u = random_function(FunctionSpace(cubical_mesh(kind), family, degree, variant=variant))
    for facets in [dS] if kind == "2D" else [dS_h, dS_v]:
        assert (
            squared_jump(trace(u, FacetNormal(u.function_space().mesh()), family), facets(degree=2 * degree))
            < 1e-20
        )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind, variant", [("intervals", "integral"), ("3D", None)])
def test_interpolation_and_point_evaluation_reproduce_linear_fields(family, kind, variant):
    mesh = cubical_mesh(kind)
    exact = linear_field(mesh)
    u = Function(FunctionSpace(mesh, family, 2 if kind == "3D" else 3, variant=variant)).interpolate(exact)
    assert l2_norm(u - exact) < 1e-12
    points = np.random.default_rng(0).uniform(size=(20, mesh.geometric_dimension))
    cloud = VertexOnlyMesh(mesh, points)
    errors = Function(TensorFunctionSpace(cloud, "DG", 0)).interpolate(
        grad(u - exact) + outer(u - exact, exact)
    )
    assert np.abs(errors.dat.data_ro).max() < 1e-10
    expected = Function(VectorFunctionSpace(mesh, "Q", 1)).interpolate(exact)
    evaluator = PointEvaluator(mesh, points)
    assert np.allclose(evaluator.evaluate(u), evaluator.evaluate(expected), rtol=0, atol=1e-11)


@pytest.mark.parametrize("family", FAMILIES)
def test_boundary_conditions_on_top_bottom_and_sides(family):
    mesh = cubical_mesh("3D")
    V, exact = FunctionSpace(mesh, family, 2), linear_field(mesh)
    u = Function(V)
    error = trace(u - exact, FacetNormal(mesh), family)
    for marker, measure in (("top", ds_t), ("bottom", ds_b), (1, ds_v(1))):
        u.assign(random_function(V))
        before = assemble(inner(error, error) * measure(degree=4))
        DirichletBC(V, exact, marker).apply(u)
        assert assemble(inner(error, error) * measure(degree=4)) < 1e-24 * before
        assert l2_norm(u - exact) > 0.1


@pytest.mark.parametrize(
    "family, d, target", [("QtildeE", curl, "NCF"), ("QtildeF", div, "DQ")], ids=["curl", "div"]
)
def test_the_integral_variant_commutes_with_d(family, d, target):
    mesh = ExtrudedMesh(UnitSquareMesh(2, 1, quadrilateral=True), 2)
    x, y, z = SpatialCoordinate(mesh)
    exact = as_vector([x**3 * y**3 * z, y**3 * z**3 + x**2, x * y**2 * z**3])
    u = Function(FunctionSpace(mesh, family, 2, variant="integral")).interpolate(exact)
    # The moments of lowest order on a cell are those against DQ1 for div, and against these for curl.
    v = TestFunction(FunctionSpace(mesh, "DQ", 1) if target == "DQ" else VectorFunctionSpace(mesh, "DQ", 0))
    assert assemble(inner(d(u - exact), v) * dx(degree=5)).dat.norm < 1e-13
    assert l2_norm(d(u - exact), 3) > 1e-3


def test_plain_dx_integrates_the_mass_exactly():
    u = random_function(
        FunctionSpace(ExtrudedMesh(UnitSquareMesh(1, 1, quadrilateral=True), 1), "QtildeE", 1)
    )
    assert assemble(inner(u, u) * dx) == pytest.approx(l2_norm(u) ** 2, rel=1e-12)


def test_a_large_element_matrix_fits_the_stack():
    mesh = ExtrudedMesh(UnitSquareMesh(1, 1, quadrilateral=True), 1)
    V = FunctionSpace(mesh, "QtildeE", 3)
    stiffness = assemble(inner(curl(TrialFunction(V)), curl(TestFunction(V))) * dx(degree=6)).petscmat
    with Function(V).interpolate(linear_field(mesh)).dat.vec_ro as u:
        assert u.dot(stiffness @ u) == pytest.approx(12, rel=1e-10)


def test_a_high_degree_of_quadrature_fits_the_stack():
    mesh = ExtrudedMesh(UnitSquareMesh(1, 1, quadrilateral=True), 1)
    x = SpatialCoordinate(mesh)
    flux = Function(FunctionSpace(mesh, "QtildeF", 3) * FunctionSpace(mesh, "DQ", 2)).subfunctions[0]
    flux.interpolate(x)
    gradient = (Identity(3) + outer(x, x)) * grad(sin(pi * x[0]) * sin(2 * pi * x[1]) * sin(pi * x[2]))
    assert norm(flux + gradient) == pytest.approx(norm(x + gradient), rel=1e-11)


def test_vtk_output(tmp_path):
    mesh = cubical_mesh("2D")
    u = Function(FunctionSpace(mesh, "QtildeF", 2), name="u").interpolate(SpatialCoordinate(mesh))
    VTKFile(tmp_path / "u.pvd").write(u)
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(next(tmp_path.rglob("*.vtu")))
    reader.Update()
    grid = reader.GetOutput()
    assert np.allclose(
        vtk_to_numpy(grid.GetPointData().GetArray("u")), vtk_to_numpy(grid.GetPoints().GetData())
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, family, degree, variant",
    [
        ("2D", "QtildeF", 2, None),
        ("2D", "QtildeE", 2, "integral"),
        ("3D", "QtildeE", 2, None),
        ("3D", "QtildeF", 1, "integral"),
    ],
)
def test_checkpoints_are_exact_on_any_number_of_ranks(tmp_path, kind, family, degree, variant):
    def rough(mesh):
        x = SpatialCoordinate(mesh)
        V = FunctionSpace(mesh, family, degree, variant=variant)
        return Function(V, name="u").interpolate(as_vector([sin(40 * x[0] * x[1] + 9 * c) for c in x]))

    path = COMM_WORLD.bcast(str(tmp_path / "u.h5"))
    saved = rough(mesh := cubical_mesh(kind))
    with CheckpointFile(path, "w") as file:
        file.save_function(saved)
    with CheckpointFile(path, "r", comm=COMM_SELF) as file:
        loaded = file.load_function(file.load_mesh(mesh.name), "u")
    assert loaded.ufl_element() == saved.ufl_element() and loaded.ufl_element().degree() == degree
    expected = rough(loaded.function_space().mesh())
    assert np.abs(loaded.dat.data_ro - expected.dat.data_ro).max() < 1e-13


def test_bad_input():
    with pytest.raises(ValueError, match="ExtrudedMesh of quadrilaterals"):
        FunctionSpace(UnitCubeMesh(1, 1, 1, hexahedral=True), "QtildeF", 1)
    with pytest.raises(ValueError, match="ExtrudedMesh of intervals or quadrilaterals"):
        FunctionSpace(ExtrudedMesh(UnitSquareMesh(1, 1), 1), "QtildeE", 1)
    with pytest.raises(ValueError, match="default variant"):
        dx_lumped(FunctionSpace(cubical_mesh("2D"), "QtildeF", 1, variant="integral"))
