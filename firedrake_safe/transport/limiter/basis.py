"""The basis whose coefficients are limited. A polynomial lies between its coefficients in Bernstein's."""

import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import factorial

from firedrake_safe._arguments.elements import family_and_degree, is_split
from firedrake_safe._arguments.field import Space
from firedrake_safe._backend.layout import count_nodes, global_numbers, nodes_of_cells, reference_nodes
from firedrake_safe._backend.traced import Array, times

# Entries that are zero but for round-off would tie a coefficient to nodes outside its own edge or face.
ROUND_OFF = 1e-12


class Basis:
    """The nodal basis of a scalar space, or Bernstein's. At degree 1 they are the same."""

    def __init__(self, V: WithGeometry, *, bernstein: bool) -> None:
        family, degree = family_and_degree(V.ufl_element()) or (None, 0)
        self.is_nodal = not bernstein or degree == 1
        if not self.is_nodal:
            if family != "CG" or is_split(V.ufl_element()):
                raise ValueError(f"between_nodes needs plain CG or Q, not {V.ufl_element()}; leave it out.")
            local = _bernstein_values(reference_nodes(V), Space(V.mesh(), family, degree))
            self._to_values, self._to_coefficients = (
                _in_each_cell(V, m) for m in (local, np.linalg.inv(local))
            )

    def coefficients(self, values: Array) -> Array:
        """Return the coefficients of the function with these values at the nodes."""
        return values if self.is_nodal else times(self._to_coefficients, values)

    def values(self, coefficients: Array) -> Array:
        """Return the values at the nodes."""
        return coefficients if self.is_nodal else times(self._to_values, coefficients)

    def masses(self, nodal: Array) -> Array:
        """Return the integrals of the basis functions, from those of the nodal ones."""
        return nodal if self.is_nodal else times(PETSc.Mat().createTranspose(self._to_values), nodal)


def _bernstein_values(points: np.ndarray, space: Space) -> np.ndarray:
    """Return the polynomials at the nodes, a column each. Each has the number of the node at its peak."""
    degree, factors = space.degree, space.factors

    def barycentric(x: np.ndarray, total: int) -> np.ndarray:
        return np.hstack([np.column_stack([total - x[:, axes].sum(axis=1), x[:, axes]]) for axes in factors])

    places = barycentric(points, 1)
    powers = barycentric(np.array(list(np.ndindex((degree + 1,) * space.dimension))), degree)
    powers = powers[powers.min(axis=1) >= 0]
    powers = powers[linear_sum_assignment(cdist(degree * places, powers, "sqeuclidean"))[1]]
    counts = factorial(degree) ** len(factors) / factorial(powers).prod(axis=1)
    return counts * np.prod(places[:, None] ** powers, axis=2)


def _in_each_cell(V: WithGeometry, local: np.ndarray) -> PETSc.Mat:
    """Return the matrix that acts as a local one. The cells that share a node agree on its row."""
    cells, count = nodes_of_cells(V, halo=True), count_nodes(V)
    cell, place = np.divmod(np.unique(cells, return_index=True)[1][:count], cells.shape[1])
    entries = scipy.sparse.coo_array(np.where(abs(local) > ROUND_OFF, local, 0)[place])
    columns = global_numbers(V)[cells[cell[entries.row], entries.col]]
    rows = scipy.sparse.csr_array((entries.data, (entries.row, columns)), shape=(count, V.dim()))
    table = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((count, None), (count, None)), csr=table, comm=V.comm)
