"""`lumped_mass`, and Darcy flow on rough cells and on simplices."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, Leapfrog, dx_lumped, lumped_mass
from helpers import ROOT, as_scipy, crooked_mesh, cubical_mesh, l2_norm, rates


def rough(dimension, cells):
    """The vertices are moved at random by up to a quarter of a cell, alike on any number of ranks."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh = mesh if dimension == 2 else ExtrudedMesh(mesh, cells)
    moves = np.random.default_rng(0).uniform(-0.25, 0.25, (*[cells + 1] * dimension, dimension))
    places = np.rint(cells * mesh.coordinates.dat.data_ro).astype(int)
    mesh.coordinates.dat.data[:] += moves[*places.T] * (places % cells > 0) / cells
    return mesh


def darcy_errors(mesh, degree, symmetric=False):
    x, n = SpatialCoordinate(mesh), mesh.geometric_dimension
    exact, K = np.prod([sin(pi * c) for c in x]), Constant(np.eye(n) + 0.5)
    S = FunctionSpace(mesh, "LumpedF", degree)
    W = S * FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree - 1)
    (sigma, p), (tau, v), w = TrialFunctions(W), TestFunctions(W), Function(W)
    a = (
        inner(inv(K) * sigma, tau) * dx_lumped(S)
        if symmetric
        else lumped_mass(sigma, tau, coefficient=inv(K))
    )
    a += (div(sigma) * v - p * div(tau)) * dx(degree=2 * degree)
    solve(a == -div(K * grad(exact)) * v * dx(degree=4), w, solver_parameters=LUMPED_SCHUR_PARAMETERS)
    return l2_norm(w.sub(0) + K * grad(exact), 4), l2_norm(w.sub(1) - exact, 4)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension, sizes", [(2, (16, 32, 64, 128)), (3, (4, 8, 16, 32))])
def test_order_1_on_rough_cells(dimension, sizes):
    assert rates([darcy_errors(rough(dimension, cells), 1) for cells in sizes]).min() > 0.9


def test_the_symmetric_rule_stalls_there():
    assert rates([darcy_errors(rough(2, cells), 1, symmetric=True)[0] for cells in (128, 256)]) < 0.1


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name, levels", [("plate", 3), ("cube", 1)])
def test_order_r_on_gmsh_meshes(name, levels, degree):
    mesh = Mesh(str(ROOT / "tests" / "meshes" / f"{name}.msh"))
    orders = rates([darcy_errors(level, degree) for level in MeshHierarchy(mesh, levels)])
    assert orders[-1].min() > degree - (0.1 if name == "plate" else 0.3)


@pytest.mark.parametrize("kind, family", [("2D", "LumpedF"), ("3D", "LumpedE"), ("triangles", "LumpedE")])
def test_on_affine_cells_it_is_the_symmetric_rule(kind, family):
    mesh = UnitSquareMesh(2, 3, quadrilateral=kind != "triangles")
    mesh = ExtrudedMesh(mesh, 2) if kind == "3D" else mesh
    n = mesh.geometric_dimension
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ (np.eye(n) + np.tri(n) / 3)
    V, tensor = FunctionSpace(mesh, family, 1), Constant(np.eye(n) + np.tri(n))
    u, v = TrialFunction(V), TestFunction(V)
    difference = lumped_mass(u, v, coefficient=tensor) - inner(tensor * u, v) * dx_lumped(V)
    assert abs(as_scipy(difference)).max() < 1e-12


@pytest.mark.parallel([1, 3])
def test_bad_input():
    V = FunctionSpace(cubical_mesh("2D"), "LumpedE", 1)
    u, v, other = TrialFunction(V), TestFunction(V), FunctionSpace(crooked_mesh(2, 2), "N1curl", 1)
    for message, call in {
        "mass is not symmetric.*lumped_mass": lambda: Leapfrog(lumped_mass(u, v), curl(u) * curl(v) * dx),
        "coefficient has the shape": lambda: lumped_mass(u, v, coefficient=(1, 2)),
        "u must be": lambda: lumped_mass(u[0], v),
        "u lives on another mesh": lambda: lumped_mass(TrialFunction(other), v),
        "v must be a TestFunction": lambda: lumped_mass(u, 2 * v),
        "does not lump": lambda: lumped_mass(TrialFunction(other), TestFunction(other)),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()
