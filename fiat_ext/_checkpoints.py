"""Let CheckpointFile store the lumped and the quasi-polynomial elements without loss.

CheckpointFile projects a function onto DQ of the element's degree r and back, which loses the terms
of degree r + 1. No degree would make a projection exact on cells that are not parallelograms, where
the functions are rational. But the degrees of freedom only read values on a grid of Gauss-Lobatto
points, so interpolation into the DQ space with those nodes, and back, is exact. The same holds
for the lumped elements on simplices and the cubic lattice. A quasi-polynomial is stored as the polynomial
that has the same degrees of freedom.

Firedrake has no registry for this choice. The two functions that make it are therefore wrapped, as
CheckpointFile sees them, and answer as before for every other element.
"""

import warnings

from finat.element_factory import create_element
from finat.ufl import (
    BrokenElement,
    FiniteElement,
    FiniteElementBase,
    TensorElement,
    VectorElement,
)
from firedrake import checkpointing, embedding

from fiat_ext.lumped import LumpedSimplex
from fiat_ext.qtilde import Qtilde
from fiat_ext.weighted import QuasiPolynomial


def _reference_element(element: FiniteElementBase) -> object:
    """Return the FIAT element within, if its family needs care."""
    if isinstance(element, VectorElement | TensorElement):
        return _reference_element(element.sub_elements[0])
    if isinstance(element, BrokenElement):
        return _reference_element(element._element)
    ours = element.family().startswith(("Lumped", "Qtilde", "Weighted"))
    return create_element(element).fiat_equivalent if ours else None


def _embedding_element(element: FiniteElementBase, value_shape: tuple[int, ...]) -> FiniteElementBase:
    reference = _reference_element(element)
    if isinstance(reference, QuasiPolynomial):
        return element.reconstruct(**reference.describe_polynomial_twin())
    if isinstance(reference, Qtilde):
        scalar = FiniteElement("DQ", element.cell, len(reference.dual.ticks) - 1, variant="gll")
    elif isinstance(reference, LumpedSimplex):
        scalar = FiniteElement("DG", element.cell, min(reference.degree(), 3), variant="equispaced")
    else:
        return embedding.get_embedding_element_for_checkpointing(element, value_shape)
    return (
        TensorElement(scalar, value_shape) if value_shape[1:] else VectorElement(scalar, dim=value_shape[0])
    )


def _embedding_method(element: FiniteElementBase) -> str:
    reference = _reference_element(element)
    if isinstance(reference, QuasiPolynomial) and not reference.weight.is_symmetric():
        warnings.warn(
            "This quasi-polynomial space depends on the order of each cell's vertices, which Firedrake "
            "changes on another number of ranks: the function would then be read back wrong. Use a weight "
            "that is symmetric in the vertices, or project onto DG before saving.",
            stacklevel=2,
        )
    if isinstance(reference, LumpedSimplex | Qtilde | QuasiPolynomial):
        return "interpolate"
    return embedding.get_embedding_method_for_checkpointing(element)


def register_checkpoints() -> None:
    """Make CheckpointFile use the exact embedding."""
    checkpointing.get_embedding_element_for_checkpointing = _embedding_element
    checkpointing.get_embedding_method_for_checkpointing = _embedding_method
