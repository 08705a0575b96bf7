"""P_pΛ¹ and P_pΛ² on a triangle, with integrals over small edges and cells as degrees of freedom.

From L. Bruni Bruno and E. Zampa, "Unisolvent and minimal physical degrees of freedom for the second
family of polynomial differential forms" (2022). The complex P_rΛ⁰ → P_{r−1}Λ¹ → P_{r−2}Λ² lives on the
lattice of order r, whose point (i, j) has the barycentric coordinates (r − i − j, i, j) / r.
"""

import re
from itertools import product

import numpy as np
from FIAT import create_quadrature
from FIAT.finite_element import CiarletElement
from FIAT.functional import Functional
from FIAT.polynomial_set import ONPolynomialSet
from FIAT.quadrature import QuadratureRule
from FIAT.reference_element import TRIANGLE, Cell, ufc_simplex

from fiat_ext.forms import flux_proxy
from fiat_ext.quadrature_dual import QuadratureDualSet

Point = tuple[int, int]
Simplex = tuple[Point, ...]

# Beyond this degree the nodal basis has lost half of its digits.
MAXIMUM_DEGREE = 20
EXTRA_QUADRATURE_DEGREE = 6
# The directions of the reference triangle's edges, in their order.
DIRECTIONS = ((-1, 1), (0, 1), (1, 0))


def apexes(order: int) -> list[Point]:
    """Return the set Γ_r of (3.4), sorted. Each order adds a strip, along edge 1 or edge 2 in turn."""
    if order == 2:
        return [(0, 0)]
    strip = [i for i in range(order) if i != order // 2]
    if order % 2:
        return sorted([(i, j + 1) for i, j in apexes(order - 1)] + [(i, 0) for i in strip])
    return sorted([(i + 1, j) for i, j in apexes(order - 1)] + [(0, j) for j in strip])


def small_cells(order: int) -> list[list[Simplex]]:
    """Return the cells (3.3), each as a list of anticlockwise triangles of the lattice.

    An apex spans a copy of the triangle that reaches down to edge 0. Its cell is what the smaller
    copies leave of that.
    """
    squares = list(product(range(order), repeat=2))
    triangles = [((i, j), (i + 1, j), (i, j + 1)) for i, j in squares if i + j < order]
    triangles += [((i + 1, j + 1), (i, j + 1), (i + 1, j)) for i, j in squares if i + j < order - 1]
    cells: dict[Point, list[Simplex]] = {apex: [] for apex in apexes(order)}
    for triangle in triangles:
        left, bottom = map(min, zip(*triangle, strict=True))
        cells[max(((i, j) for i, j in cells if i <= left and j <= bottom), key=sum)].append(triangle)
    return list(cells.values())


def outline(triangles: list[Simplex]) -> list[Point]:
    """Return the lattice points on the boundary of a small cell, anticlockwise."""
    sides = {(triangle[i - 1], triangle[i]) for triangle in triangles for i in range(3)}
    following = {start: end for start, end in sides if (end, start) not in sides}
    points = [min(following)]
    while len(points) < len(following):
        points.append(following[points[-1]])
    return points


def small_edges(order: int) -> list[list[Simplex]]:
    """Return the sides of the small cells: those in the edges 0, 1 and 2, then those inside.

    Each points the way of the triangle's edge that it is parallel to.
    """
    sides = set()
    for points in map(outline, small_cells(order)):
        for start, end in zip(points, points[1:] + points[:1], strict=True):
            sides.add((start, end) if tuple(np.subtract(end, start)) in DIRECTIONS else (end, start))
    boundary: list[list[Simplex]] = [
        [((order - i, i), (order - i - 1, i + 1)) for i in range(order)],
        [((0, i), (0, i + 1)) for i in range(order)],
        [((i, 0), (i + 1, 0)) for i in range(order)],
    ]
    return [*boundary, sorted(sides.difference(*boundary))]


def _integral(cell: Cell, simplices: np.ndarray, proxy: np.ndarray, rule: QuadratureRule) -> Functional:
    """Return the integral of a form over a union of oriented edges or triangles."""
    weights = {}
    for origin, *others in simplices:
        tangents = np.array(others) - origin
        density = proxy @ tangents[0] if len(tangents) == 1 else np.array(np.linalg.det(tangents))
        for point, weight in zip(origin + rule.get_points() @ tangents, rule.get_weights(), strict=True):
            weights[tuple(point)] = [(weight * value, index) for index, value in np.ndenumerate(density)]
    return Functional(cell, density.shape, weights, {}, "PhysicalWeight")


class Physical(CiarletElement):
    """The element P_pΛᵏ whose degrees of freedom are the integrals ∫_s ω over small k-cells s.

    Their order and sign, those of `small_edges` and `small_cells`, are a stored format.

    Parameters
    ----------
    cell
        A FIAT triangle.
    degree
        The polynomial degree p, at least 1 for 1-forms and 0 for 2-forms.
    form_degree
        The k of the forms, 1 or 2. For 0-forms use the equispaced Lagrange element.
    hdiv
        Whether to show a 1-form as the vector of its fluxes, from the left of an edge to its right.
    variant
        With "integral(q)" the integrals are exact up to degree p + q. The default is q = 6.

    Attributes
    ----------
    supports
        The vertices of each small edge or cell, indexed by degree of freedom, vertex and coordinate.
        A cell that has fewer vertices than the others repeats its last one.
    """

    def __init__(
        self, cell: Cell, degree: int, form_degree: int, *, hdiv: bool = False, variant: str | None = None
    ) -> None:
        _check(cell, degree, form_degree, hdiv)
        rule = create_quadrature(ufc_simplex(form_degree), degree + _extra_quadrature_degree(variant))
        order = degree + form_degree
        origin, *others = np.array(cell.get_vertices())
        steps = (np.array(others) - origin) / order

        entity_ids: dict = {dim: {entity: [] for entity in ids} for dim, ids in cell.get_topology().items()}
        if form_degree == 1:
            edges = small_edges(order)
            chains = [[edge] for group in edges for edge in group]
            outlines = [list(edge) for (edge,) in chains]
            entity_ids[1] = {edge: list(range(edge * order, (edge + 1) * order)) for edge in range(3)}
            entity_ids[2][0] = list(range(3 * order, len(chains)))
        else:
            chains = small_cells(order)
            outlines = [outline(chain) for chain in chains]
            entity_ids[2][0] = list(range(len(chains)))
        longest = max(map(len, outlines))
        self.supports = (
            origin + [points + points[-1:] * (longest - len(points)) for points in outlines] @ steps
        )

        proxy = flux_proxy(2) if hdiv else np.eye(2)
        nodes = [_integral(cell, origin + chain @ steps, proxy, rule) for chain in chains]
        space = ONPolynomialSet(cell, degree, shape=nodes[0].target_shape)
        mapping = "L2 piola" if form_degree == 2 else "contravariant piola" if hdiv else "covariant piola"
        super().__init__(space, QuadratureDualSet(nodes, cell, entity_ids), degree, form_degree, mapping)


def _check(cell: Cell, degree: int, form_degree: int, hdiv: bool) -> None:
    if cell.get_shape() != TRIANGLE:
        raise ValueError(
            "cell must be a triangle: the construction of physical weights is known in two dimensions "
            "only, and on triangles only. On tetrahedra, N2curl, BDM and DG are the same spaces with "
            "other degrees of freedom."
        )
    if form_degree not in (1, 2):
        raise ValueError(f"form_degree must be 1 or 2, not {form_degree}; for 0 use equispaced Lagrange.")
    if hdiv and form_degree != 1:
        raise ValueError(f"hdiv=True needs form_degree=1, not {form_degree}.")
    if degree < 2 - form_degree:
        raise ValueError(f"degree must be at least {2 - form_degree}, not {degree}.")
    if degree > MAXIMUM_DEGREE:
        raise ValueError(
            f"degree must be at most {MAXIMUM_DEGREE}, not {degree}: beyond that, round-off ruins the "
            "basis of physical weights. N2curl, BDM and DG are the same spaces, well conditioned."
        )


def _extra_quadrature_degree(variant: str | None) -> int:
    match = re.fullmatch(r"integral(?:\((\d+)\))?", variant or "integral")
    if not match:
        raise ValueError(f"variant must be 'integral' or 'integral(q)' with q ≥ 0, not {variant!r}.")
    return int(match[1] or EXTRA_QUADRATURE_DEGREE)
