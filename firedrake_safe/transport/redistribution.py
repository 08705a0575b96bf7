"""Move mass between the nodes of a space until their values are within bounds."""

import numpy as np
from firedrake import TestFunction, TrialFunction, assemble, dx
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_safe._backend.library import Library

ROUNDS = 40
# After the first round, an excess below this part of the largest violation waits for the last sweep.
NEGLIGIBLE = 1e-4
# Relative to the masses nearby. Such a node would move to a bound and take nothing.
MASSLESS = 1e-8
ROUND_OFF = 1e-13


class NodeGraph:
    """The nodes of a scalar space that this rank owns, each with those that share a cell with it."""

    def __init__(self, V: WithGeometry) -> None:
        self.comm = V.comm
        matrix = assemble(TrialFunction(V) * TestFunction(V) * dx(degree=0), mat_type="aij").petscmat
        starts, columns, _ = matrix.getValuesCSR()
        first, end = matrix.getOwnershipRange()
        self.count = end - first
        foreign = (columns < first) | (columns >= end)
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        self._starts, self._neighbours = starts.astype(np.int64), (columns - first).astype(np.int32)
        self._neighbours[foreign] = self.count + places
        self._share, self._offered = (_Ghosted(self.count, ghosts, width, self.comm) for width in (2, 1))
        self._call = Library("transport/redistribution", self.comm)

    def mean_nearby(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each node's neighbours."""
        self._offered.array[: self.count] = values
        self._offered.send_to_ghosts()
        sums = np.add.reduceat(self._offered.array[self._neighbours], self._starts[:-1])
        self._offered.array[:] = 0
        return sums / np.diff(self._starts)

    def hand_over(self, negligible: float, *arrays: np.ndarray) -> None:
        """Run the rounds of redistribution.c on the mass, size, lower, upper, values and excess."""
        members = self._starts, self._neighbours, *arrays, self._share.array, self._offered.array
        graph = np.array([self.count, *(array.ctypes.data for array in members)], dtype=np.int64)
        self._call("begin", graph)
        for turn in range(ROUNDS):
            self._share.send_to_ghosts()
            offers = self._call("offer", graph, negligible if turn else 0.0)
            if not (self.comm.allreduce(offers) if self.comm.size > 1 else offers):
                break
            self._offered.add_from_ghosts()
            self._call("take", graph)


class _Ghosted:
    """So many numbers at each node of a graph, followed by those at other ranks' nodes next to them."""

    def __init__(self, count: int, ghosts: np.ndarray, width: int, comm: MPI.Comm) -> None:
        self.array, self._owned = np.zeros(width * (count + len(ghosts))), width * count
        self._is_shared = comm.size > 1
        self._vector = PETSc.Vec().createGhostWithArray(ghosts, self.array, (self._owned, None), width, comm)

    def send_to_ghosts(self) -> None:
        if self._is_shared:
            self._vector.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)

    def add_from_ghosts(self) -> None:
        if self._is_shared:
            self._vector.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
            self.array[self._owned :] = 0


class Redistribution:
    """The masses m_i of the nodes, their bounds, and those that are `held` as they are."""

    def __init__(
        self, graph: NodeGraph, mass: np.ndarray, lower: np.ndarray, upper: np.ndarray, held: np.ndarray
    ) -> None:
        self._graph, self._mass = graph, mass
        self._size = graph.mean_nearby(abs(mass))
        # From degree 2 on, a mass may be zero or negative. Such a node is clipped, but takes no part
        # otherwise.
        self._taking = np.where(~held & (mass > MASSLESS * self._size), mass, 0)
        # PyOP2 compiles with -ffast-math, which knows no infinity.
        self._lower = np.where(held, -1e150, np.maximum(lower, -1e150))
        self._upper = np.where(held, 1e150, np.minimum(upper, 1e150))
        bounds = np.abs([lower, upper])
        self._scale = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)

    def __call__(self, given: np.ndarray) -> np.ndarray | None:
        """Return values within the bounds that have the same Σ m_i u_i, or None if the given ones are."""
        comm = self._graph.comm
        values = np.clip(given, self._lower, self._upper)
        violation = given - values
        largest = comm.allreduce(abs(violation).max(initial=0), MPI.MAX)
        if largest == 0:
            return None
        clipped, excess = values.copy(), self._mass * violation
        self._graph.hand_over(
            NEGLIGIBLE * largest, self._taking, self._size, self._lower, self._upper, values, excess
        )

        # The rest goes to the nodes that have taken already, then to those inside their bounds, then to any.
        rest = comm.allreduce(excess.sum())
        for willing in (
            lambda: abs(values - clipped),
            lambda: np.minimum(values - self._lower, self._upper - values),
            lambda: 1e100,
        ):
            if rest == 0:
                break
            room = np.minimum(self._upper - values if rest > 0 else values - self._lower, willing())
            room[self._taking == 0] = 0
            if (capacity := comm.allreduce(self._taking @ room)) > 0:
                placed = max(-capacity, min(rest, capacity))
                np.clip(values + placed / capacity * room, self._lower, self._upper, out=values)
                rest -= placed
        if rest != 0 and abs(rest) > ROUND_OFF * comm.allreduce(self._size @ (abs(given) + self._scale)):
            name, verb = ("upper", "raise") if rest > 0 else ("lower", "reduce")
            raise ValueError(
                f"{name} cannot hold the mass of u, ∫ weight·u, and misses it by {abs(rest):.3g}; {verb} it "
                "or leave it out, or solve more accurately if that is small. u is unchanged."
            )
        return values
