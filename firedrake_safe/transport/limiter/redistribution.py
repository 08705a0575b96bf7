"""Move mass between the nodes of a space until their values are within bounds."""

import numpy as np
from mpi4py import MPI

from firedrake_safe._backend.c.on_arrays import CFunction
from firedrake_safe.transport.limiter.node_graph import NodeGraph

ROUNDS = 40
# After the first round, an excess below this part of the largest violation waits for the last sweep.
NEGLIGIBLE = 1e-4
# Relative to the masses nearby. Such a node would move to a bound and take nothing.
MASSLESS = 1e-8
ROUND_OFF = 1e-13


class Redistribution:
    """The masses m_i of the nodes, their bounds, and those that are `held` as they are."""

    def __init__(
        self, graph: NodeGraph, mass: np.ndarray, lower: np.ndarray, upper: np.ndarray, held: np.ndarray
    ) -> None:
        self._graph, self._mass = graph, mass
        self._is_open = graph.sum_by_region(held.astype(float)) > 0
        self._size = graph.mean_nearby(abs(mass))
        # From degree 2 on, a mass may be zero or negative. Such a node is clipped, but takes no part
        # otherwise.
        self._taking = np.where(~held & (mass > MASSLESS * self._size), mass, 0)
        # PyOP2 compiles with -ffast-math, which knows no infinity.
        self._lower = np.where(held, -1e150, np.maximum(lower, -1e150))
        self._upper = np.where(held, 1e150, np.minimum(upper, 1e150))
        bounds = np.abs([lower, upper])
        self._scale = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)

        count = graph.count + len(graph.halo.owners)
        self._room, self._offered = np.zeros(2 * count), np.zeros(count)
        begin, offer, take = (
            CFunction("transport/limiter/redistribution.c", name, graph.comm).bind(
                nodes=graph.count, room=self._room
            )
            for name in ("begin", "offer", "take")
        )
        limits = {"mass": self._taking, "lower": self._lower, "upper": self._upper}
        self._begin, self._take = begin.bind(**limits), take.bind(**limits, offered=self._offered)
        self._offer = offer.bind(
            starts=graph.starts, neighbours=graph.neighbours, size=self._size, offered=self._offered
        )

    def __call__(self, given: np.ndarray) -> tuple[np.ndarray | None, float]:
        """Return values within the bounds, or None if the given ones are, and the loss of Σ m_i u_i.

        A region loses only what its free nodes cannot hold, and only through a held node.
        """
        graph = self._graph
        values = np.clip(given, self._lower, self._upper)
        violation = given - values
        largest = graph.comm.allreduce(abs(violation).max(initial=0), MPI.MAX)
        if largest == 0:
            return None, 0.0
        clipped, excess = values.copy(), self._mass * violation
        self._hand_over(NEGLIGIBLE * largest, values, excess)

        # The rest goes to the nodes that have taken already, then to those inside their bounds, then to any.
        rest = graph.sum_by_region(excess)
        for willing in (
            lambda: abs(values - clipped),
            lambda: np.minimum(values - self._lower, self._upper - values),
            lambda: 1e100,
        ):
            if not rest.any():
                break
            room = np.where(graph.at_nodes(rest > 0), self._upper - values, values - self._lower)
            room = np.minimum(room, willing()) * (self._taking > 0)
            capacity = graph.sum_by_region(self._taking * room)
            placed = np.clip(rest, -capacity, capacity)
            share = np.divide(placed, capacity, out=np.zeros_like(placed), where=capacity > 0)
            np.clip(values + graph.at_nodes(share) * room, self._lower, self._upper, out=values)
            rest -= placed
        if rest.any():
            rest[abs(rest) <= ROUND_OFF * graph.sum_by_region(self._size * (abs(given) + self._scale))] = 0
        if (stuck := rest[~self._is_open]).any():
            missed = stuck[abs(stuck).argmax()]
            name, verb = ("upper", "raise") if missed > 0 else ("lower", "reduce")
            where = " in a region that is sealed off" if len(rest) > 1 else ""
            raise ValueError(
                f"{name} cannot hold the mass of u, ∫ weight·u,{where} and misses it by {abs(missed):.3g}; "
                f"{verb} it or leave it out, pass the bcs through which mass may leave, or solve more "
                "accurately if that is small. u is unchanged."
            )
        return values, float(rest.sum())

    def _hand_over(self, negligible: float, values: np.ndarray, excess: np.ndarray) -> None:
        """Run the rounds of redistribution.c."""
        graph = self._graph
        offer, take = self._offer.bind(excesses=excess), self._take.bind(values=values, excesses=excess)
        self._begin(values)
        for turn in range(ROUNDS):
            graph.halo_of_pairs.fill(self._room)
            offers = offer(negligible if turn else 0.0)
            if not (graph.comm.allreduce(offers) if graph.comm.size > 1 else offers):
                break
            graph.halo.empty(self._offered)
            take()
