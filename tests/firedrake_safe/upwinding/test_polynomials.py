import numpy as np
import pytest
from firedrake import *

from de_rham import COMPLEXES, apply, columns, interior_of, nodes_of, swirl, unresolved
from firedrake_safe import upwinded_prolongation
from helpers import as_scipy, mesh_from_cells

NAMES = ["intervals", "triangles", "quadrilaterals", "tetrahedra"]


@unresolved
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("r", [2, 3])
def test_the_dimension_is_that_of_the_polynomials_and_constants_are_kept(name, r):
    meshes = MeshHierarchy(COMPLEXES[name][0](), 1 if name == "tetrahedra" else 2)
    coarse, fine = FunctionSpace(meshes[0], "CG", r), FunctionSpace(meshes[-1], "CG", r)
    for diffusion in 0.1, 1e-300:
        basis = columns(coarse, fine, diffusion=diffusion, velocity=swirl(meshes[-1]))
        assert np.linalg.matrix_rank(basis, tol=1e-3) == coarse.dim()
        assert np.abs(basis.sum(axis=1) - 1).max() < 1e-11
        assert np.abs(basis).max() < 1.5


@pytest.mark.parametrize(
    "name, variant", [("triangles", "integral"), ("quadrilaterals", None), ("tetrahedra", None)]
)
def test_the_columns_tend_to_the_polynomials_with_the_velocity(name, variant):
    meshes = MeshHierarchy(COMPLEXES[name][0](), 1)
    coarse, fine = (FunctionSpace(mesh, "CG", 3, variant=variant) for mesh in meshes)
    polynomial, expected = (
        Function(V).interpolate((1 - dot(swirl(V.mesh()), swirl(V.mesh()))) * SpatialCoordinate(V.mesh())[1])
        for V in (coarse, fine)
    )
    for speed in 0, 1e-7:
        matrix = upwinded_prolongation(
            coarse, fine, diffusion=1, velocity=(speed,) * meshes[0].geometric_dimension
        )
        assert (
            np.abs(apply(matrix, polynomial, fine).dat.data_ro - expected.dat.data_ro).max() < 1e-10 + speed
        )


@pytest.mark.parametrize("r", [2, 3, 4])
def test_on_an_interval_they_span_an_exponential_and_the_polynomials_of_lower_degree(r):
    meshes = MeshHierarchy(UnitIntervalMesh(1), 8)
    coarse, fine = FunctionSpace(meshes[0], "CG", r), FunctionSpace(meshes[-1], "CG", r)
    x = nodes_of(fine)
    span = np.hstack([x ** np.arange(r), np.exp(-10 * x)])
    basis = columns(coarse, fine, diffusion=0.1, velocity=1)
    assert np.abs(basis @ np.linalg.lstsq(basis, span)[0] - span).max() < 1e-7


def test_inside_a_cell_they_solve_the_adjoint_equation():
    meshes = MeshHierarchy(mesh_from_cells([(0, 1, 2)], [(0, 0), (1, 0.2), (0.3, 0.8)]), 2)
    coarse, fine = FunctionSpace(meshes[0], "CG", 3), FunctionSpace(meshes[2], "CG", 3)
    u, w = TrialFunction(fine), TestFunction(fine)
    weight = exp(dot(Constant((8, -3)), SpatialCoordinate(meshes[2])))
    upwinded, polynomials = (columns(coarse, fine, diffusion=1, velocity=b) for b in ((8, -3), (0, 0)))
    residual = as_scipy(weight * inner(grad(u), grad(w)) * dx(degree=18)) @ upwinded
    residual += as_scipy(weight * div(grad(u)) * w * dx(degree=18)) @ polynomials
    assert np.abs(residual[interior_of(fine)]).max() < 1e-9


def test_meshes_that_are_not_nested_are_refused():
    meshes = MeshHierarchy(UnitSquareMesh(2, 2), 1)
    meshes[1].coordinates.dat.data[:] **= 2
    with pytest.raises(ValueError, match="fine is not nested in coarse"):
        upwinded_prolongation(
            *(FunctionSpace(mesh, "CG", 2) for mesh in meshes), diffusion=1, velocity=(1, 0)
        )


def test_a_mesh_far_from_the_origin_gives_the_same_columns():
    bases = []
    for offset in 0, 5e6:
        meshes = MeshHierarchy(
            mesh_from_cells([(0, 1, 2)], np.add([(0, 0), (1, 0.2), (0.3, 0.8)], offset)), 2
        )
        spaces = FunctionSpace(meshes[0], "CG", 3), FunctionSpace(meshes[2], "CG", 3)
        bases.append(columns(*spaces, diffusion=1, velocity=(3, 1)))
    assert np.abs(bases[0] - bases[1]).max() < 1e-7 and ((bases[0] == 0) == (bases[1] == 0)).all()
