import numpy as np
import pytest
from firedrake import *

from firedrake_safe._backend.halo import Halo
from firedrake_safe._backend.layout import count_cells, nodes_of_cells, with_halo
from helpers import random_function


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["vector", "extruded", "restricted"])
def test_the_halo_of_a_space_is_firedrakes(kind):
    mesh = ExtrudedMesh(UnitIntervalMesh(7), 3) if kind == "extruded" else UnitSquareMesh(4, 4)
    V = (VectorFunctionSpace if kind == "vector" else FunctionSpace)(mesh, "CG", 2)
    V = RestrictedFunctionSpace(V, [1]) if kind == "restricted" else V
    u, halo = random_function(V), Halo.of_space(V)
    values = halo.extended(u.dat.data_ro.ravel())
    assert (values == u.dat.data_ro_with_halos.ravel()).all()
    total = V.comm.allreduce(values.sum())
    halo.empty(values)
    assert (
        V.comm.allreduce(values[: halo.size].sum()) == pytest.approx(total) and not values[halo.size :].any()
    )
    halo.fill(values)
    assert np.array_equal(values, halo.extended(values[: halo.size]))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["uniform", "periodic", "variable"])
def test_the_nodes_of_extruded_cells(kind):
    base = UnitIntervalMesh(7)
    if kind == "variable":
        centres = with_halo(base.coordinates)[nodes_of_cells(base.coordinates.function_space(), halo=True)]
        layers = np.where(centres.mean(axis=1, keepdims=True) < 0.5, [0, 3], [1, 2])
        mesh = ExtrudedMesh(base, layers, 1 / 3)
    else:
        mesh = ExtrudedMesh(base, 3, periodic=kind == "periodic")
    u = random_function(FunctionSpace(mesh, "Q", 1))
    means = Function(FunctionSpace(mesh, "DG", 0)).interpolate(u).dat.data_ro
    assert len(means) == count_cells(mesh)
    assert with_halo(u)[nodes_of_cells(u.function_space())].mean(axis=1) == pytest.approx(means)
