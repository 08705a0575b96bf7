import numpy as np
import pytest
from firedrake import *

from firedrake_safe._backend.changes import ChangeDetector


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("background", [0, 1])
def test_a_write_on_one_rank_is_noticed_by_all_however_many_values_are_zero(background):
    field = Function(FunctionSpace(UnitIntervalMesh(90), "CG", 1))
    values, changes = field.dat.data, ChangeDetector(field)
    values[:] = background
    # A new entry, another value, a second entry, and one that vanishes.
    for place, value in (3, 2), (3, np.nan), (5, 2), (3, 0):
        changes.reset()
        assert not changes.changed()
        if COMM_WORLD.rank == 0:
            values[place] = value
        assert changes.changed()
        assert np.count_nonzero(values[changes.support()]) == np.count_nonzero(values)
