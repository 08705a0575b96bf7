"""The nodes of a space, their neighbours, and the regions that these connect."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from firedrake_safe._backend.c.on_arrays import CFunction
from firedrake_safe._backend.halo import Halo
from firedrake_safe._backend.layout import global_numbers, nodes_of_cells, vector_layout
from firedrake_safe._backend.traced import Array, computed, linear, plain


class NodeGraph:
    """The nodes of a scalar space that this rank owns, each with those that share an open cell with it.

    Attributes
    ----------
    open_cells
        Which cells of this rank are open, in the order of DG0.
    starts, neighbours
        The graph in CSR form. The ghosts, which other ranks own, are numbered after this rank's nodes.
    halo, halo_of_pairs
        The exchange with the ghosts, of one number at each node and of two.
    """

    def __init__(self, V: WithGeometry, open_cells: np.ndarray) -> None:
        self.comm, self.open_cells = V.comm, open_cells
        first, end = vector_layout(V).getOwnershipRange()
        self.count = end - first
        cells = nodes_of_cells(V)[open_cells[nodes_of_cells(FunctionSpace(V.mesh(), "DG", 0))[:, 0]]]
        starts, columns = _sharing_a_row(global_numbers(V)[cells], np.arange(first, end), self.comm)
        foreign = (columns < first) | (columns >= end)
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        self.starts, self.neighbours = starts.astype(np.int64), (columns - first).astype(np.int32)
        self.neighbours[foreign] = self.count + places
        self.halo = Halo.of_numbers(ghosts, self.count, V.comm)
        self.halo_of_pairs = Halo.of_numbers((2 * ghosts[:, None] + [0, 1]).ravel(), 2 * self.count, V.comm)
        self._regions, self._region_count = self._find_regions(first)

    def mean_nearby(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each node's neighbours."""
        sums = np.add.reduceat(self.halo.extended(values)[self.neighbours], self.starts[:-1])
        return sums / np.diff(self.starts)

    def extremes(self, low: Array, high: Array, only: np.ndarray | None = None) -> list[Array]:
        """Return the least of some values over each node's neighbours, and the greatest of others.

        Those of the nodes that are not in the mask `only` must go unused.
        """
        values = [self.halo.extended(plain(array)) for array in (low, high)]
        results = np.empty(self.count), np.empty(self.count)
        self._functions[0](None if only is None else only.view(np.int8), *values, *results)

        def backwards(*gradients: np.ndarray) -> Iterator[np.ndarray]:
            for given, result, gradient in zip(values, results, gradients, strict=True):
                self._functions[1](
                    given, result, np.ascontiguousarray(gradient), sums := np.zeros_like(given)
                )
                self.halo.empty(sums)
                yield sums[: self.count]

        return computed(results, (low, high), backwards)

    def sum_by_region(self, values: Array) -> Array:
        """Return the sums over all ranks."""
        return linear(self._sum_by_region, self._at_nodes, values)

    def at_nodes(self, values: Array) -> Array:
        """Return the value of each node's region."""
        return linear(self._at_nodes, self._sum_by_region, values)

    def _sum_by_region(self, values: np.ndarray) -> np.ndarray:
        if self._region_count == 1:
            sums = values.sum(keepdims=True)
        else:
            sums = np.bincount(self._regions, values, self._region_count).astype(float)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def _at_nodes(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self.count) if self._region_count == 1 else values[self._regions]

    @cached_property
    def _functions(self) -> list[CFunction]:
        return [
            CFunction("transport/limiter/node_graph.c", name, self.comm).bind(
                nodes=self.count, starts=self.starts, neighbours=self.neighbours
            )
            for name in ("extremes", "undo_extreme")
        ]

    def _find_regions(self, first: int) -> tuple[np.ndarray, int]:
        """Name each region after its lowest node. The nodes outside all open cells count as one more."""
        size = self.count + len(self.halo.owners)
        starts = np.pad(self.starts, (0, len(self.halo.owners)), mode="edge")
        links = scipy.sparse.csr_array((np.ones(len(self.neighbours)), self.neighbours, starts), (size, size))
        count, pieces = connected_components(links, directed=False)
        names = np.where(np.diff(self.starts) > 1, first + np.arange(self.count), -1.0)
        while True:
            lowest = np.full(count, np.inf)
            np.minimum.at(lowest, pieces, self.halo.extended(names))
            names, before = lowest[pieces[: self.count]], names
            if not self.comm.allreduce((names != before).any(), MPI.LOR):
                break
        known = np.unique(np.concatenate(self.comm.allgather(np.unique(names))))
        return np.searchsorted(known, names), len(known)


def _sharing_a_row(table: np.ndarray, owned: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """Return, in CSR form, each owned number and those that share a row with it in the table of any rank."""
    lengths = np.repeat([table.shape[1], 1], [len(table), len(owned)])
    starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
    columns = np.append(np.sort(table), owned).astype(PETSc.IntType)
    sizes = (len(lengths), None), (len(owned), None)
    incidence = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, np.ones(len(columns))), comm=comm)
    return incidence.transposeMatMult(incidence).getValuesCSR()[:2]
