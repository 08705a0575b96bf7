"""Gauss-Seidel on the unknowns around each vertex. Firedrake's patches are additive, and far weaker."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_safe._backend.halo import Halo
from firedrake_safe._backend.library import Library

# So many entries of blocks are inverted at once, to spare memory.
BATCH_ENTRIES = 2**18


class StarSmoother:
    """A symmetric sweep over the stars of each rank, whose corrections are averaged where ranks overlap.

    Parameters
    ----------
    matrix
        The operator.
    firsts, numbers
        In CSR form, the global numbers of the unknowns in each star of this rank.
    """

    def __init__(self, matrix: PETSc.Mat, firsts: np.ndarray, numbers: np.ndarray) -> None:
        comm, size = matrix.comm.tompi4py(), matrix.local_size[0]
        unknowns, members = np.unique(numbers, return_inverse=True)
        self._copies, self._call = Halo.of_numbers(unknowns, size, comm), Library("solvers/stars", comm)
        self._sharers = np.zeros(size)
        self._copies.send(np.ones(len(unknowns)), self._sharers)

        (local,) = matrix.createSubMatrices(*[PETSc.IS().createGeneral(unknowns, comm=PETSc.COMM_SELF)] * 2)
        sizes = np.diff(firsts).astype(np.int64)
        self._tables: tuple = (
            len(sizes),
            firsts.astype(PETSc.IntType),
            members.astype(PETSc.IntType),
            *local.getValuesCSR(),
        )
        local.destroy()
        self._offsets = np.append(0, np.cumsum(sizes**2))
        self._inverses = np.zeros(self._offsets[-1])
        self._call("extract", *self._tables, np.full(len(unknowns), -1, PETSc.IntType), self._inverses)
        for width in np.unique(sizes[sizes > 0]):
            starts = self._offsets[:-1][sizes == width]
            for batch in np.array_split(starts, 1 + len(starts) * width**2 // BATCH_ENTRIES):
                places = batch[:, None, None] + np.arange(width**2).reshape(width, width)
                self._inverses[places] = np.linalg.inv(self._inverses[places])

    def __call__(self, residual: PETSc.Vec) -> PETSc.Vec:
        """Return the correction."""
        load, correction = self._copies.fetch(residual.array_r), residual.duplicate()
        local, total = np.zeros_like(load), np.zeros_like(self._sharers)
        self._call("sweep", *self._tables, self._offsets, self._inverses, load, local)
        self._copies.send(local, total)
        correction.array[:] = total / self._sharers
        return correction
