"""The nodes of a space, their neighbours, and the regions that these connect."""

import numpy as np
import scipy.sparse
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from firedrake_safe._backend.halo import Halo
from firedrake_safe._backend.layout import global_numbers, nodes_of_cells, vector_layout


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

    def sum_by_region(self, values: np.ndarray) -> np.ndarray:
        """Return the sums over all ranks."""
        if self._region_count == 1:
            sums = values.sum(keepdims=True)
        else:
            sums = np.bincount(self._regions, values, self._region_count).astype(float)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Return the value of each node's region, in an array that broadcasts to the nodes."""
        return values if self._region_count == 1 else values[self._regions]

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
