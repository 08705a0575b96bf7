"""The nodes of a space, their neighbours, and the regions that these connect."""

import numpy as np
import scipy.sparse
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from firedrake_safe._backend.layout import nodes_of_cells


class NodeGraph:
    """The nodes of a scalar space that this rank owns, each with those that share an open cell with it.

    Attributes
    ----------
    open_cells
        Which cells of this rank are open, in the order of DG0.
    starts, neighbours
        The graph in CSR form. The ghosts, which other ranks own, are numbered after this rank's nodes.
    """

    def __init__(self, V: WithGeometry, open_cells: np.ndarray) -> None:
        self.comm, self.open_cells = V.comm, open_cells
        first, end = V.dof_dset.layout_vec.getOwnershipRange()
        self.count = end - first
        cells = nodes_of_cells(V)[open_cells[nodes_of_cells(FunctionSpace(V.mesh(), "DG", 0))[:, 0]]]
        starts, columns = _sharing_a_row(V.dof_dset.lgmap.indices[cells], np.arange(first, end), self.comm)
        foreign = (columns < first) | (columns >= end)
        self._ghosts, places = np.unique(columns[foreign], return_inverse=True)
        self.starts, self.neighbours = starts.astype(np.int64), (columns - first).astype(np.int32)
        self.neighbours[foreign] = self.count + places
        self._regions, self._region_count = self._find_regions(first)

    def ghosted(self, width: int) -> "Ghosted":
        """Return so many zeros at each node and ghost."""
        return Ghosted(self.count, self._ghosts, width, self.comm)

    def mean_nearby(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each node's neighbours."""
        sums = np.add.reduceat(self._with_ghosts(values)[self.neighbours], self.starts[:-1])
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

    def _with_ghosts(self, values: np.ndarray) -> np.ndarray:
        ghosted = self.ghosted(1)
        ghosted.array[: self.count] = values
        ghosted.send_to_ghosts()
        return ghosted.array

    def _find_regions(self, first: int) -> tuple[np.ndarray, int]:
        """Name each region after its lowest node. The nodes outside all open cells count as one more."""
        size = self.count + len(self._ghosts)
        starts = np.pad(self.starts, (0, len(self._ghosts)), mode="edge")
        links = scipy.sparse.csr_array((np.ones(len(self.neighbours)), self.neighbours, starts), (size, size))
        count, pieces = connected_components(links, directed=False)
        names = np.where(np.diff(self.starts) > 1, first + np.arange(self.count), -1.0)
        while True:
            lowest = np.full(count, np.inf)
            np.minimum.at(lowest, pieces, self._with_ghosts(names))
            names, before = lowest[pieces[: self.count]], names
            if not self.comm.allreduce((names != before).any(), MPI.LOR):
                break
        known = np.unique(np.concatenate(self.comm.allgather(np.unique(names))))
        return np.searchsorted(known, names), len(known)


class Ghosted:
    """So many numbers at each node of a graph, followed by those at other ranks' nodes next to them."""

    def __init__(self, count: int, ghosts: np.ndarray, width: int, comm: MPI.Comm) -> None:
        self.array, self._owned = np.zeros(width * (count + len(ghosts))), width * count
        self._is_shared = comm.size > 1
        self._vector = PETSc.Vec().createGhostWithArray(ghosts, self.array, (self._owned, None), width, comm)

    def send_to_ghosts(self) -> None:
        """Copy the numbers of the owners."""
        if self._is_shared:
            self._vector.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)

    def add_from_ghosts(self) -> None:
        """Add the numbers at the ghosts to those of their owners, and leave zeros."""
        if self._is_shared:
            self._vector.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
            self.array[self._owned :] = 0


def _sharing_a_row(table: np.ndarray, owned: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """Return, in CSR form, each owned number and those that share a row with it in the table of any rank."""
    lengths = np.repeat([table.shape[1], 1], [len(table), len(owned)])
    starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
    columns = np.append(np.sort(table), owned).astype(PETSc.IntType)
    sizes = (len(lengths), None), (len(owned), None)
    incidence = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, np.ones(len(columns))), comm=comm)
    return incidence.transposeMatMult(incidence).getValuesCSR()[:2]
