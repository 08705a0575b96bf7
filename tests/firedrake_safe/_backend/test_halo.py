import numpy as np
import pytest
from firedrake import *

from firedrake_safe._backend.halo import Halo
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
