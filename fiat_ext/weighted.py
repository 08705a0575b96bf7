"""Elements on simplices with weighted moments, and the quasi-polynomial spaces.

From S. Wu and L. T. Zikatanov, "On the unisolvence for the quasi-polynomial spaces of differential
forms" (2020), sections 3 and 4.
"""

from collections.abc import Callable
from numbers import Integral

import FIAT
import finat.ufl
import gem
import numpy as np
import ufl
from FIAT.finite_element import CiarletElement
from FIAT.functional import Functional
from FIAT.reference_element import Cell

from fiat_ext.forms import flux_proxy, minors
from fiat_ext.quadrature_dual import QuadratureDualSet
from fiat_ext.simplex import FormSpace, chart, orthonormalizer
from fiat_ext.weight import Derivatives, Weight, face_quadrature, product_rule

UNWEIGHTED = {
    "CG": FIAT.GaussLobattoLegendre,
    "N1curl": FIAT.Nedelec,
    "N2curl": FIAT.NedelecSecondKind,
    "RT": FIAT.RaviartThomas,
    "BDM": FIAT.BrezziDouglasMarini,
    "DG": FIAT.Legendre,
}
HIGHEST_DEGREES = {1: 12, 2: 8, 3: 5}
# How many degrees a quasi-polynomial element may add to UFL's estimates for quadrature.
MOST_EXTRA_DEGREES = {1: 12, 2: 8, 3: 4}


def components_of_proxy(family: str, dimension: int) -> np.ndarray:
    """Return the matrix from the reference values of a family to the components of its forms."""
    if family in ("RT", "BDM"):
        return flux_proxy(dimension).T
    return np.eye(1 if family in ("CG", "DG") else dimension)


def weighted_moments(cell: Cell, family: str, degree: int, weight: Weight) -> QuadratureDualSet:
    """Return the functionals ω ↦ ∫_f w tr ω · q / mean_f(w), for the faces f in FIAT's order.

    The q are the tests of `FormSpace.moment_tests`, made orthonormal in turn. This is a stored format.
    """
    dimension = cell.get_spatial_dimension()
    space = FormSpace.of_family(family, dimension, degree)
    shape = () if family in ("CG", "DG") else (dimension,)
    nodes: list[Functional] = []
    entity_ids: dict = {}
    for face_dimension, faces in sorted(cell.get_topology().items()):
        entity_ids[face_dimension] = {}
        for number, face in sorted(faces.items()):
            first = len(nodes)
            if face in space.faces():
                local, points, factors = face_quadrature(face, dimension, weight.points_per_axis)
                tests = space.moment_tests(face_dimension).tabulate(local)
                tests = np.tensordot(orthonormalizer(tests, factors), tests, 1)
                trace = minors(chart(face, dimension)[1], space.form_degree).T @ components_of_proxy(
                    family, dimension
                )
                for table in np.einsum("isq,sc,q->iqc", tests, trace, factors * weight.normalised(face)):
                    terms = {
                        tuple(x): list(zip(row, np.ndindex(shape), strict=True))
                        for x, row in zip(points, table, strict=True)
                    }
                    nodes.append(Functional(cell, shape, terms, {}, "WeightedMoment"))
            entity_ids[face_dimension][number] = list(range(first, len(nodes)))
    return QuadratureDualSet(nodes, cell, entity_ids)


class Weighted(CiarletElement):
    """A polynomial space of forms, dual to its canonical moments under a weight."""

    def __init__(self, cell: Cell, family: str, degree: int, weight: Weight) -> None:
        unweighted = UNWEIGHTED[family](cell, degree)
        self.space = FormSpace.of_family(family, cell.get_spatial_dimension(), degree)
        self.weight = weight
        dual = weighted_moments(cell, family, degree, weight)
        super().__init__(
            unweighted.get_nodal_basis(), dual, degree, self.space.form_degree, unweighted.mapping()[0]
        )

    def conforms(self) -> bool:
        """Say whether two cells agree on the moments of a face, whichever of their faces it is."""
        shared = {len(face) - 1 for face in self.space.faces()} - {self.space.dimension}
        return all(map(self.weight.is_alike_on_faces, shared))


class QuasiPolynomial(Weighted):
    """The weight times a polynomial space of forms, dual to the canonical moments without a weight."""

    def __init__(self, cell: Cell, family: str, degree: int, weight: Weight) -> None:
        super().__init__(cell, family, degree, weight)
        # The plain moments of w p are the weighted ones of p, times the mean of w on their face.
        self._scales = np.empty(self.space_dimension())
        for face_dimension, faces in cell.get_topology().items():
            for number, face in faces.items():
                self._scales[self.entity_dofs()[face_dimension][number]] = (
                    weight.normalised(face)[0] / weight.values[face][0]
                )
        self.dual = weighted_moments(cell, family, degree, weight.unit())

    def conforms(self) -> bool:
        """Say whether two cells have the same traces on a face, whichever of their faces it is."""
        return all(map(self.weight.is_alike_on_faces, range(self.space.form_degree, self.space.dimension)))

    def describe_polynomial_twin(self) -> dict:
        """Return the degree and the variant of the polynomial element with the same degrees of freedom."""
        return {"degree": self.order, "variant": f"moments:0:{self.weight.unit().encode()}"}

    def degree(self) -> int:
        """Return a degree beyond every derivative that is taken: none of them is constant."""
        return 1000

    def tabulate(self, order: int, points: np.ndarray, entity: tuple | None = None) -> Derivatives:
        """Return the derivatives of the basis up to `order`, at points of the cell or of an entity."""
        if entity is not None:
            points = self.ref_el.get_entity_transform(*entity)(points)
        points = np.asarray(points)
        symbolic = np.frompyfunc(lambda x: gem.MathFunction("exp", gem.as_gem(x)), 1, 1)
        weight = self.weight.derivatives(points, order, symbolic if points.dtype == object else np.exp)
        polynomials = {
            orders: (table.T * self._scales).T for orders, table in super().tabulate(order, points).items()
        }
        return {orders: product_rule(polynomials, weight, orders) for orders in polynomials}


def weighted_element(
    family: str,
    cell: ufl.Cell | str,
    degree: int,
    *,
    weight: Callable[[np.ndarray], float],
    quasi_polynomial: bool = False,
) -> finat.ufl.FiniteElement:
    """Return an element whose degrees of freedom are the canonical moments under a weight.

    On each face f they are ω ↦ ∫_f w tr ω ∧ η, divided by the mean of w on f.

    Parameters
    ----------
    family
        "CG", "N1curl", "N2curl", "RT", "BDM" or "DG".
    cell
        An interval, a triangle or a tetrahedron, such as `mesh.ufl_cell()`.
    degree
        The degree, as for the unweighted family.
    weight
        A positive function w of a point of the reference cell, which it gets as an array.
    quasi_polynomial
        If true, the shape functions are w times the polynomials, and the moments have no weight. The
        element then reports a higher degree to UFL, so that quadrature resolves w.

    Returns
    -------
    finat.ufl.FiniteElement
        For `FunctionSpace`, which refuses it if neighbouring cells would see different weights on a
        shared face. `BrokenElement` of it is always accepted.
    """
    cell = ufl.as_cell(cell)
    if family not in UNWEIGHTED:
        raise ValueError(f"family must be one of {tuple(UNWEIGHTED)}, not {family!r}.")
    if cell.cellname not in ("interval", "triangle", "tetrahedron"):
        raise ValueError(f"cell must be an interval, a triangle or a tetrahedron, not {cell}.")
    dimension = cell.topological_dimension
    if dimension == 1 and family not in ("CG", "DG"):
        raise ValueError(f'family must be "CG" or "DG" on an interval, not {family!r}.')
    lowest, highest = int(family != "DG"), HIGHEST_DEGREES[dimension]
    if not isinstance(degree, Integral) or not lowest <= degree <= highest:
        raise ValueError(f"degree must be an integer from {lowest} to {highest} here, not {degree!r}.")
    sampled = Weight.sample(weight, dimension, degree, fit=quasi_polynomial)
    extra = min(sampled.polynomial_degree(1e-9), MOST_EXTRA_DEGREES[dimension]) if quasi_polynomial else 0
    variant = f"{'quasi' if quasi_polynomial else 'moments'}:{extra}:{sampled.encode()}"
    return finat.ufl.FiniteElement(f"Weighted {family}", cell, int(degree) + extra, variant=variant)


def from_description(family: str, cell: Cell, degree: int, variant: str = "") -> Weighted:
    """Build the FIAT element that `weighted_element` has described."""
    if variant.count(":") != 2:
        raise ValueError(f"The family 'Weighted {family}' needs a weight; use fiat_ext.weighted_element.")
    kind, extra, values = variant.split(":")
    weight = Weight.decode(values, cell.get_spatial_dimension())
    return (QuasiPolynomial if kind == "quasi" else Weighted)(cell, family, degree - int(extra), weight)
