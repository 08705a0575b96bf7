"""Maxwell's eigenvalues on raw Gmsh meshes, beside M. Dauge's benchmark computations."""

import numpy as np
import pytest
from firedrake import *
from scipy.sparse.linalg import eigsh

from firedrake_safe import Leapfrog, dx_lumped
from helpers import ROOT, as_scipy, rates

PUBLISHED = {
    "l_shape": [1.47562182408, 3.53403136678, 9.86960440109, 9.86960440109, 11.3894793979],
    "fichera": [3.21987401386, 5.88041891178, 5.88041891178],
}


def cavity(mesh, degree, family="LumpedE"):
    V = FunctionSpace(mesh, family, degree)
    u, v = TrialFunction(V), TestFunction(V)
    mass = inner(u, v) * (dx_lumped(V) if family == "LumpedE" else dx)
    return mass, inner(curl(u), curl(v)) * dx, DirichletBC(V, 0, "on_boundary")


def matrices(mass, stiffness, walls):
    free = np.setdiff1d(np.arange(walls.function_space().dim()), walls.nodes)
    return {name: as_scipy(form)[free][:, free].tocsc() for name, form in {"M": mass, "A": stiffness}.items()}


@pytest.mark.parametrize(
    "name, degree, levels, tolerance",
    [("l_shape", 1, 4, 0.001), ("l_shape", 2, 3, 0.001), ("fichera", 1, 2, 0.03), ("fichera", 2, 1, 0.03)],
)
def test_the_first_eigenvalues_above_zero_are_dauges(name, degree, levels, tolerance):
    errors, published = [], np.array(PUBLISHED[name])
    for mesh in MeshHierarchy(Mesh(str(ROOT / "tests" / "meshes" / f"{name}.msh")), levels):
        # These are the nearest above the shift, so a spurious one would be among them.
        values = eigsh(**matrices(*cavity(mesh, degree)), k=len(published), sigma=0.01, which="LA")[0]
        errors.append(np.abs(np.sort(values) / published - 1).max())
    assert errors[-1] < tolerance and rates(errors)[-1] > 0.9


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_stable_step_beside_that_of_nedelecs_consistent_mass(name, degree):
    mesh = Mesh(str(ROOT / "tests" / "meshes" / f"{name}.msh"))
    mass, stiffness, walls = cavity(mesh, degree)
    consistent = 2 / np.sqrt(eigsh(**matrices(*cavity(mesh, degree, "N1curl")), k=1)[0][0])
    ratio = Leapfrog(mass, stiffness, bcs=walls).largest_stable_step() / consistent
    assert ratio > (1.5 if degree == 1 else 0.7)
