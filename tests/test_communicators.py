"""Each feature on a mesh with a communicator of its own, as in an Ensemble."""

import faulthandler
from functools import partial

import pytest
import test_installation as features
from firedrake import COMM_WORLD

from firedrake_safe import EAFE_PARAMETERS, HIGH_ORDER_PARAMETERS, RECIRCULATING_PARAMETERS

CHECKS = {name: check for name, check in vars(features).items() if name.startswith("test_")}
layer = CHECKS.pop("test_a_boundary_layer_is_exact_at_the_vertices")
CHECKS |= {
    "eafe": partial(layer, degree=1, options=EAFE_PARAMETERS),
    "high order": partial(layer, degree=2, options=HIGH_ORDER_PARAMETERS),
    "recirculating": partial(layer, degree=2, options=RECIRCULATING_PARAMETERS),
}


@pytest.mark.parallel(3)
@pytest.mark.parametrize("name", CHECKS)
def test_two_ranks_and_then_the_third(name):
    """They take turns, so a collective call on all three would wait for ever."""
    group = COMM_WORLD.rank // 2
    comm = COMM_WORLD.Split(group)
    faulthandler.dump_traceback_later(300, exit=True)
    try:
        for turn in 0, 1:
            if turn == group:
                CHECKS[name](comm)
            COMM_WORLD.barrier()
    finally:
        faulthandler.cancel_dump_traceback_later()
