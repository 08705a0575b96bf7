import numpy as np
import pytest
from firedrake import *

from firedrake_safe import small_cells
from helpers import crooked_mesh, l2_norm, random_function, rates

TWINS = {"PhysicalE": "N2curl", "PhysicalF": "BDM", "PhysicalDG": "DG"}


def complex_of(mesh, r, family, **options):
    return (
        FunctionSpace(mesh, "CG", r, variant="equispaced"),
        FunctionSpace(mesh, family, r - 1, **options),
        FunctionSpace(mesh, "PhysicalDG", r - 2, **options),
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "family, p", [*((family, 3) for family in TWINS), ("PhysicalDG", 0), ("PhysicalF", 8)]
)
def test_the_spaces_are_the_usual_ones(family, p):
    mesh = crooked_mesh(2, 3)
    V, twin = FunctionSpace(mesh, family, p), FunctionSpace(mesh, TWINS[family], p)
    u = random_function(twin)
    assert V.dim() == twin.dim()
    assert l2_norm(Function(V).interpolate(u) - u) < 1e-11 * l2_norm(u)


@pytest.mark.parametrize("family, first, second", [("PhysicalE", grad, curl), ("PhysicalF", curl, div)])
def test_interpolation_commutes_with_d(family, first, second):
    mesh = crooked_mesh(2, 4)
    x, y = SpatialCoordinate(mesh)
    spaces = complex_of(mesh, 3, family, variant="integral(10)")
    forms = exp(x) * sin(pi * y), as_vector([sin(2 * x + y), exp(x * y)])
    for form, d, source, target in zip(forms, (first, second), spaces, spaces[1:], strict=False):
        difference = d(Function(source).interpolate(form)) - Function(target).interpolate(d(form))
        assert l2_norm(difference) < 1e-11


@pytest.mark.parametrize(
    "family, first, second, r",
    [("PhysicalE", grad, curl, 2), ("PhysicalE", grad, curl, 5), ("PhysicalF", curl, div, 4)],
)
def test_the_matrices_of_d_are_incidence_matrices(family, first, second, r):
    spaces = complex_of(crooked_mesh(2, 2), r, family)
    matrices = [
        assemble(interpolate(d(TrialFunction(source)), target)).petscmat[:, :]
        for d, source, target in zip((first, second), spaces, spaces[1:], strict=False)
    ]
    for matrix in matrices:
        assert np.abs(matrix - np.rint(matrix)).max() < 1e-11
        assert set(np.rint(matrix).flat) == {-1, 0, 1}
    assert (np.abs(np.rint(matrices[0])).sum(axis=1) == 2).all()
    assert not (np.rint(matrices[1]) @ np.rint(matrices[0])).any()


@pytest.mark.parametrize("p", [1, 3])
def test_mixed_poisson_converges_at_the_optimal_order(p):
    errors = []
    for mesh in MeshHierarchy(crooked_mesh(2, 4), 2)[1:]:
        x, y = SpatialCoordinate(mesh)
        exact = exp(x) * sin(pi * x) * sin(pi * y)
        W = FunctionSpace(mesh, "PhysicalF", p) * FunctionSpace(mesh, "PhysicalDG", p - 1)
        (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
        w = Function(W)
        a = (inner(sigma, tau) + u * div(tau) + div(sigma) * v) * dx
        solve(a == div(grad(exact)) * v * dx(degree=8), w)
        errors.append([l2_norm(w.sub(0) - grad(exact), 10), l2_norm(w.sub(1) - exact, 10)])
    assert np.abs(rates(errors) - [p + 1, p]).max() < 0.1


@pytest.mark.parallel([1, 3])
def test_each_degree_of_freedom_is_the_integral_over_its_small_cell():
    mesh = crooked_mesh(2, 3)
    x, y = SpatialCoordinate(mesh)
    for family, field in (("PhysicalE", grad(x**3 * y**2)), ("PhysicalF", curl(x**3 * y**2))):
        V = FunctionSpace(mesh, family, 3)
        vertices, signs = small_cells(V)
        potential = np.prod(vertices ** [3, 2], axis=-1)
        expected = signs * (potential[:, 1] - potential[:, 0])
        assert np.abs(Function(V).interpolate(field).dat.data_ro - expected).max() < 1e-14

    V = FunctionSpace(mesh, "PhysicalDG", 3)
    vertices, signs = small_cells(V)
    (x0, y0), (x1, y1) = vertices.T, np.roll(vertices, -1, axis=1).T
    wedges = x0 * y1 - x1 * y0
    masses = np.abs(np.sum(wedges * (1 / 2 + (x0 + x1) / 6), axis=0))
    assert np.abs(Function(V).interpolate(1 + x).dat.data_ro - signs * masses).max() < 1e-14
    assert (np.sign(wedges.sum(axis=0)) == signs).all()
    assert mesh.comm.allreduce(masses.sum()) == pytest.approx(1.5)
    assert mesh.comm.allreduce((signs < 0).sum()) > 0


def test_small_cells_of_a_mixed_space_on_a_surface():
    mesh = UnitIcosahedralSphereMesh(0)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    W = FunctionSpace(mesh, "PhysicalE", 2) * FunctionSpace(mesh, "PhysicalDG", 1)
    w = Function(W)
    w.sub(0).interpolate(Constant((0, 0, 1)))
    w.sub(1).interpolate(Constant(1))
    assert np.allclose(w.sub(0).dat.data_ro, np.diff(small_cells(W.sub(0)).vertices[..., 2]).ravel())
    assert small_cells(W.sub(1)).signs @ w.sub(1).dat.data_ro == pytest.approx(assemble(1 * dx(mesh)))


@pytest.mark.parallel(3)
@pytest.mark.parametrize("writers, readers", [(3, 2), (1, 3)])
def test_checkpoints_are_read_on_another_number_of_ranks(tmp_path, writers, readers):
    def fields(mesh):
        x, y = SpatialCoordinate(mesh)
        vector = as_vector([sin(5 * x + y), exp(x * y)])
        for family in TWINS:
            # A projection does not depend on the order of the vertices, which changes with the ranks.
            twin = FunctionSpace(mesh, TWINS[family], 3)
            source = vector if twin.value_shape else vector[0]
            yield family, project(source, twin, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

    path = COMM_WORLD.bcast(str(tmp_path / "physical.h5"))
    comm = COMM_WORLD.Split(COMM_WORLD.rank < writers)
    if COMM_WORLD.rank < writers:
        mesh = crooked_mesh(2, 3, comm)
        with CheckpointFile(path, "w", comm=comm) as file:
            for family, field in fields(mesh):
                file.save_function(Function(FunctionSpace(mesh, family, 3), name=family).interpolate(field))
    COMM_WORLD.barrier()
    comm = COMM_WORLD.Split(COMM_WORLD.rank < readers)
    errors = []
    if COMM_WORLD.rank < readers:
        with CheckpointFile(path, "r", comm=comm) as file:
            mesh = file.load_mesh()
            for family, field in fields(mesh):
                loaded = file.load_function(mesh, family)
                assert loaded.ufl_element() == FiniteElement(family, triangle, 3)
                errors.append(l2_norm(loaded - field))
    assert max(COMM_WORLD.allreduce(errors)) < 1e-10


@pytest.mark.parametrize("family", TWINS)
def test_other_cells_are_refused(family):
    for mesh in UnitCubeMesh(1, 1, 1), UnitSquareMesh(1, 1, quadrilateral=True):
        with pytest.raises(ValueError, match="known in two dimensions only, and on triangles only"):
            FunctionSpace(mesh, family, 1)


def test_small_cells_refuses_other_spaces():
    mesh = UnitSquareMesh(1, 1)
    V = FunctionSpace(mesh, "PhysicalDG", 1)
    for space in FunctionSpace(mesh, "BDM", 1), V * V, VectorFunctionSpace(mesh, "PhysicalDG", 1):
        with pytest.raises(ValueError, match="V must be a FunctionSpace of one of the families"):
            small_cells(space)
    with pytest.raises(TypeError, match="V must be a function space"):
        small_cells(Function(V))
