"""Gauss-Seidel on the unknowns around each vertex. Firedrake's patches are additive, and far weaker."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_safe._backend.c.on_arrays import CFunction
from firedrake_safe._backend.halo import Halo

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
        self._halo, self._overlaps = Halo.of_numbers(unknowns, size, comm), np.zeros(size)
        self._halo.send(np.ones(len(unknowns)), self._overlaps)

        (local,) = matrix.createSubMatrices(*[PETSc.IS().createGeneral(unknowns, comm=PETSc.COMM_SELF)] * 2)
        sizes = np.diff(firsts).astype(np.int64)
        starts, columns, entries = local.getValuesCSR()
        local.destroy()
        tables = {"stars": len(sizes), "starts": starts, "columns": columns, "entries": entries}
        tables |= {"firsts": firsts.astype(PETSc.IntType), "members": members.astype(PETSc.IntType)}
        extract, sweep = (
            CFunction("solvers/stars.c", name, comm).bind(**tables) for name in ("extract", "sweep")
        )
        offsets = np.append(0, np.cumsum(sizes**2))
        inverses = np.zeros(offsets[-1])
        extract(np.full(len(unknowns), -1, PETSc.IntType), inverses)
        self._sweep = sweep.bind(offsets=offsets, inverses=inverses)
        for width in np.unique(sizes[sizes > 0]):
            blocks = offsets[:-1][sizes == width]
            for batch in np.array_split(blocks, 1 + len(blocks) * width**2 // BATCH_ENTRIES):
                places = batch[:, None, None] + np.arange(width**2).reshape(width, width)
                inverses[places] = np.linalg.inv(inverses[places])

    def __call__(self, residual: PETSc.Vec) -> PETSc.Vec:
        """Return the correction."""
        load, correction = self._halo.fetch(residual.array_r), residual.duplicate()
        local, total = np.zeros_like(load), np.zeros_like(self._overlaps)
        self._sweep(load, local)
        self._halo.send(local, total)
        correction.array[:] = total / self._overlaps
        return correction
