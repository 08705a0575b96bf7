import numpy as np
import pytest
from firedrake import *

from firedrake_safe._backend.arrays import LocalValues, on_values
from firedrake_safe._backend.c.on_arrays import CFunction


def test_a_bound_function_follows_its_arrays_and_leaves_none_unchecked():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    drift = CFunction("waves/mass_blocks.c", "drift", V.comm).bind(count=3)
    bound = on_values(drift, "u", "rate")
    rate, *fields = (LocalValues(Function(V)) for _ in range(4))
    rate.values[:] = 1
    for time, field in 2 * list(enumerate(fields)):
        bound(field, rate)(time)
    assert [field.values.tolist() for field in fields] == [[0] * 3, [2] * 3, [4] * 3]
    with pytest.raises(TypeError, match="all arguments bound but the numbers"):
        drift.bind(u=np.zeros(3)).of_numbers()
