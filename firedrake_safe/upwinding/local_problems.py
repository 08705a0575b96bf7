"""Solve many small independent systems at once."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from firedrake_safe.upwinding.complexes import sparse

UNKNOWNS_PER_BATCH = 10_000


def equilibrating(matrix: csr_array) -> csr_array:
    """Return the diagonal matrix that scales each row to a unit sum of magnitudes."""
    return csr_array(diags_array(1 / abs(matrix).sum(axis=1)))


def factorised_solve(matrix: csr_array, loads: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Solve a system that couples only unknowns with equal `blocks`, by sparse LU of a batch at a time."""
    scaling, order = equilibrating(matrix), np.argsort(blocks, kind="stable")
    matrix, loads = (scaling @ matrix)[order][:, order], (scaling @ loads)[order]
    starts = np.unique(np.searchsorted(blocks[order], blocks[order][::UNKNOWNS_PER_BATCH]))
    solutions = np.empty_like(loads)
    for start, end in zip(starts, [*starts[1:], len(order)], strict=False):
        factors = splu(matrix[start:end, start:end].tocsc())
        solutions[order[start:end]] = factors.solve(loads[start:end])
    return solutions


def extend(
    basis: csr_array,
    equations: csr_array,
    inner: np.ndarray,
    blocks: np.ndarray,
    loads: csr_array | None = None,
) -> csr_array:
    """Fill the empty rows `inner` of a basis so that `equations @ basis` equals `loads`, or zero.

    Each block meets only a few columns, so the blocks share the columns of one narrow dense array.
    """
    residual = (-(equations @ basis) if loads is None else loads - equations @ basis).tocoo()
    distinct, blocks = np.unique(blocks, return_inverse=True)
    slots = sparse(1, blocks[residual.row], residual.col, (len(distinct), basis.shape[1]))
    if not slots.nnz:
        return basis
    counts = np.diff(slots.indptr)
    slots.data = 1 + np.arange(slots.nnz) - np.repeat(slots.indptr[:-1], counts)
    packed = np.zeros((len(inner), counts.max()))
    packed[residual.row, slots[blocks[residual.row], residual.col] - 1] = residual.data
    solutions = factorised_solve(equations[:, inner], packed, blocks)
    entries = slots[blocks].tocoo()
    return basis + sparse(
        solutions[entries.row, entries.data - 1], inner[entries.row], entries.col, basis.shape
    )
