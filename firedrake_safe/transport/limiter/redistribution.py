"""Move mass between the nodes of a space until their values are within bounds."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from firedrake_safe._backend.traced import Array, plain
from firedrake_safe.transport.limiter.node_graph import NodeGraph
from firedrake_safe.transport.limiter.rounds import Rounds

# After the first round, an excess below this part of the largest violation waits for the last sweep.
NEGLIGIBLE = 1e-4
# Relative to the masses nearby. Such a node would move to a bound and take nothing.
MASSLESS = 1e-8
ROUND_OFF = 1e-13
# PyOP2 compiles with -ffast-math, which knows no infinity.
NO_BOUND = 1e150
# The room of a node without a bound. Its square is still a number.
FAR = 1e100
# All nodes widen alike, by these multiples of what is left over all their mass. The first suffices unless
# some meet a global bound.
WIDENINGS = (1.001,) * 8 + (2, 4, 16, 256)


class Bounds(NamedTuple):
    """The least and the greatest value of each node."""

    lower: Array
    upper: Array

    def clip(self, values: Array) -> Array:
        """Return the nearest values within them."""
        return np.clip(values, self.lower, self.upper)

    def size(self) -> np.ndarray:
        """Return the larger in size of the two, of those that there are."""
        sizes = np.abs([plain(self.lower), plain(self.upper)])
        return np.where(sizes < NO_BOUND / 2, sizes, 0).max(axis=0)


class Redistribution:
    """The masses m_i of the nodes, and the nodes that are `held` as they are."""

    def __init__(self, graph: NodeGraph, mass: Array, held: np.ndarray) -> None:
        self.graph, self.mass, self._rounds = graph, mass, Rounds(graph)
        self._is_open = graph.sum_by_region(held.astype(float)) > 0
        self.size = graph.mean_nearby(abs(plain(mass)))
        # From degree 2 on, a mass may be zero or negative. Such a node is clipped, but takes no part
        # otherwise.
        self.taking = np.where(~held & (mass > MASSLESS * self.size), mass, 0)

    def limited(self, given: Array, bounds: Bounds, local: Bounds | None) -> tuple[Array, Array]:
        """Return values within the bounds, and the loss of Σ m_i u_i in each region.

        They are within the local bounds too, if those can hold the mass. A region loses only what its free
        nodes cannot hold, and only through a held node.
        """
        clipped = (local or bounds).clip(given)
        values, rest = self.placed(clipped, given - clipped, local or bounds)
        if local is not None:
            values, rest = self.widened(values, rest, bounds)
        if plain(rest).any():
            rest = self.lost(rest, abs(plain(given)) + bounds.size())
        return values, rest

    def placed(self, clipped: Array, violation: Array, bounds: Bounds) -> tuple[Array, Array]:
        """Add the mass of the violation to clipped values. Return those, and the mass that finds no room."""
        largest = self.graph.comm.allreduce(abs(plain(violation)).max(initial=0), MPI.MAX)
        if largest == 0:
            return clipped, np.zeros(len(self._is_open))
        negligible = NEGLIGIBLE * largest * self.size
        values, excess = self._rounds(
            self.taking, *bounds, clipped, self.mass * violation, negligible=negligible
        )

        def changed(values: Array, rest: Array) -> Array:
            return abs(values - clipped)

        def inside(values: Array, rest: Array) -> Array:
            return np.minimum(values - bounds.lower, bounds.upper - values)

        # The rest goes to the nodes that have taken already, then to those inside their bounds, then to any.
        return self._spread(
            values, self.graph.sum_by_region(excess), bounds, [changed, inside, _any_distance]
        )

    def widened(self, values: Array, rest: Array, bounds: Bounds) -> tuple[Array, Array]:
        """Spread a mass over each region as thinly as the bounds allow, and return as `placed` does."""

        def evenly(factor: float, values: Array, rest: Array) -> Array:
            return self.graph.at_nodes(factor * ratio(abs(rest), self.graph.sum_by_region(self.taking)))

        return self._spread(values, rest, bounds, [*(partial(evenly, f) for f in WIDENINGS), _any_distance])

    def lost(self, rest: Array, scale: np.ndarray, species: str = "u") -> Array:
        """Return the mass of each region that passes through held nodes, or refuse if it has none."""
        rest = rest * (abs(rest) > ROUND_OFF * self.graph.sum_by_region(self.size * scale))
        if (stuck := plain(rest)[~self._is_open]).any():
            missed = stuck[abs(stuck).argmax()]
            name, verb = ("upper", "raise") if missed > 0 else ("lower", "reduce")
            where = " in a region that is sealed off" if len(self._is_open) > 1 else ""
            raise ValueError(
                f"{name} cannot hold the mass of {species}, ∫ weight·u,{where} and misses it by "
                f"{abs(missed):.3g}; {verb} it or leave it out, pass the bcs through which mass may leave, "
                "or solve more accurately if that is small. u is unchanged."
            )
        return rest

    def _spread(
        self, values: Array, rest: Array, bounds: Bounds, willing: Iterable[Callable]
    ) -> tuple[Array, Array]:
        """Share out the mass of each region in turns, in proportion to how far each node will move."""
        for distance in willing:
            if not plain(rest).any():
                break
            room = np.where(self.graph.at_nodes(rest > 0), bounds.upper - values, values - bounds.lower)
            room = np.minimum(room, distance(values, rest)) * (self.taking > 0)
            capacity = self.graph.sum_by_region(self.taking * room)
            placed = np.clip(rest, -capacity, capacity)
            values = bounds.clip(values + self.graph.at_nodes(ratio(placed, capacity)) * room)
            rest = rest - placed
        return values, rest


def _any_distance(values: Array, rest: Array) -> float:
    return FAR


def ratio(part: Array, whole: Array) -> Array:
    """Return a quotient, or 0 where there is no whole."""
    return part * (whole > 0) / np.where(whole > 0, whole, 1)
