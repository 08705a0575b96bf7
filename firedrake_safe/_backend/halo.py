"""Fetch entries of a distributed array, and send them back."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


class Halo:
    """Entries on this rank that are copies of entries of an array on any rank: a PETSc star forest."""

    def __init__(self, size: int, owners: np.ndarray, places: np.ndarray, comm: MPI.Comm) -> None:
        self.owners, self._forest = owners, PETSc.SF().create(comm)
        self._forest.setGraph(size, None, np.column_stack([owners, places]).astype(PETSc.IntType))

    @classmethod
    def of_numbers(cls, numbers: np.ndarray, size: int, comm: MPI.Comm) -> "Halo":
        """Copy the entries with these global numbers, of an array that has `size` on this rank."""
        firsts = np.cumsum([0, *comm.allgather(size)], dtype=numbers.dtype)
        owners = (np.searchsorted(firsts, numbers, side="right") - 1).astype(np.int32)
        return cls(size, owners, numbers - firsts[owners], comm)

    def fetch(self, originals: np.ndarray, copies: np.ndarray | None = None) -> np.ndarray:
        """Return the copies."""
        copies = np.empty(len(self.owners), originals.dtype) if copies is None else copies
        arguments = MPI.Datatype.fromcode(copies.dtype.char), originals, copies, MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return copies

    def send(self, copies: np.ndarray, originals: np.ndarray, operation: MPI.Op = MPI.SUM) -> None:
        """Combine the copies with their originals."""
        arguments = MPI.Datatype.fromcode(copies.dtype.char), copies, originals, operation
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
