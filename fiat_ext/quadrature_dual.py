"""Functionals that are quadratures with many points."""

import numpy as np
from FIAT.dual_set import DualSet
from FIAT.polynomial_set import PolynomialSet


class QuadratureDualSet(DualSet):
    """A dual set that finds its points by hashing. FIAT's own search would take minutes at high degree."""

    def as_quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights, indexed by functional, point and component, and the points."""
        columns = {
            point: i for i, point in enumerate(dict.fromkeys(x for node in self for x in node.pt_dict))
        }
        matrix = np.zeros((len(self), len(columns), *self.nodes[0].target_shape))
        for row, node in enumerate(self):
            for point, weights in node.pt_dict.items():
                for weight, component in weights:
                    matrix[row, columns[point], *component] = weight
        return matrix, np.array(list(columns))

    def to_riesz(self, poly_set: PolynomialSet) -> np.ndarray:
        """Apply the functionals to the expansion set of `poly_set`."""
        weights, points = self.as_quadrature()
        values = poly_set.get_expansion_set().tabulate(poly_set.get_embedded_degree(), points)
        return np.tensordot(weights, values, (1, 1))
