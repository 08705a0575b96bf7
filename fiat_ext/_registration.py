"""Make the elements known to UFL and FInAT. All use of their internals in `fiat_ext` is here."""

from FIAT.reference_element import Cell
from finat.element_factory import supported_elements
from finat.fiat_elements import FiatElement
from finat.ufl.elementlist import register_element
from ufl.sobolevspace import HCurl, HDiv

from fiat_ext.qtilde import Qtilde


def _qtilde_edge(cell: Cell, degree: int) -> FiatElement:
    return FiatElement(Qtilde(cell, degree, 1))


def _qtilde_face(cell: Cell, degree: int) -> FiatElement:
    return FiatElement(Qtilde(cell, degree, cell.get_spatial_dimension() - 1, hdiv=True))


def register_elements() -> None:
    """Register the family names that `FunctionSpace` accepts."""
    cubes = ("quadrilateral", None)  # An extruded cell has no name.
    register_element("QtildeE", None, 1, HCurl, "covariant Piola", (1, None), cubes)
    register_element("QtildeF", None, 1, HDiv, "contravariant Piola", (1, None), cubes)
    supported_elements.update(QtildeE=_qtilde_edge, QtildeF=_qtilde_face)
