"""The quadrature that lumps a mass matrix."""

import ufl
from finat.element_factory import create_element
from finat.ufl import TensorElement, VectorElement
from firedrake.functionspaceimpl import WithGeometry

from firedrake_safe._arguments.elements import family_and_degree, is_cube, variants
from firedrake_safe._arguments.geometry import refuse_cells_without_volume, refuse_pinched_cells
from firedrake_safe._backend.symbolic.quadrature import rule_of_points

OPEN_THE_CORNER = (
    "the lumped mass has a point there, and no value. Open the corner, for which 1e-4 of the cell's size "
    "will do, or use simplices"
)


def dx_lumped(V: WithGeometry) -> ufl.Measure:
    """Return the measure that lumps the mass matrix of a space.

    It is the quadrature at the points x_q of the degrees of freedom,

        (u, v)_h = Σ_T Σ_q w_q u(x_q) · v(x_q).

    The mass matrix is then diagonal for a scalar space. For "LumpedE" and "LumpedF" it has one
    block for each point, also under a full tensor coefficient.

    Parameters
    ----------
    V
        "LumpedE" or "LumpedF", which on cubical cells are "QtildeE" and "QtildeF"; "CG" of degree 1
        or "KMV" on triangles and tetrahedra; "Q" of any degree. Of a mixed space, pass one field.

    Returns
    -------
    ufl.Measure
        Used like `dx`: ``inner(u, v) * dx_lumped(V)``, or ``dx_lumped(V)(1)`` on subdomain 1.

    Raises
    ------
    ValueError
        If the element does not lump, or a cell has no volume. "LumpedE" and "LumpedF" also refuse a cell
        that is pinched, as their fields are infinite at such a corner, which is a point of the rule.
    """
    measure = measure_of_element(V)
    check_cells(V)
    return measure


def check_cells(V: WithGeometry) -> None:
    """Refuse the cells on which the functions of V have no values at the points of the rule."""
    if V.ufl_element().mapping() == "identity":
        refuse_cells_without_volume(V.mesh().unique())
    else:
        refuse_pinched_cells(V.mesh().unique(), OPEN_THE_CORNER)


def measure_of_element(V: WithGeometry) -> ufl.Measure:
    """Return `dx_lumped`, whatever the shapes of the cells."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}; try u.function_space().")
    if len(V) > 1:
        raise ValueError("V is a mixed space; pass the field to be lumped, as in dx_lumped(W.sub(0)).")
    element, cell = V.ufl_element(), V.mesh().ufl_cell()
    if isinstance(element, VectorElement | TensorElement):
        element = element.sub_elements[0]
    family, degree = family_and_degree(element) or (None, 0)
    if family in ("LumpedE", "LumpedF"):
        reference = create_element(element).fiat_equivalent
        rule = rule_of_points(reference.points, reference.weights, reference.ref_el)
        return ufl.dx(domain=V.mesh().unique(), scheme=rule, degree=degree)
    at_lobatto_points = variants(element) <= {"spectral", "gll", "point"} or (
        variants(element) == {"equispaced"} and degree <= 2
    )
    on_cube = family in ("CG", "QtildeE", "QtildeF") and is_cube(cell)
    if not (family == "KMV" or (at_lobatto_points and (on_cube or (family, degree) == ("CG", 1)))):
        raise ValueError(
            f'V has the element {element}, which does not lump. Use "LumpedE" or "LumpedF" for a vector; '
            'for a scalar CG1 or KMV on triangles and tetrahedra, and "Q" on other cells; all in the '
            "default variant."
        )
    return ufl.dx(domain=V.mesh().unique(), scheme="KMV", degree=degree)
