"""Let CheckpointFile store the Qtilde elements without loss.

CheckpointFile projects a function onto DQ of the element's degree r and back, which loses the terms
of degree r + 1. No degree would make a projection exact on cells that are not parallelograms, where
the functions are rational. But the degrees of freedom only read values on a grid of Gauss-Lobatto
points, so interpolation into the DQ space with those nodes, and back, is exact.

Firedrake has no registry for this choice. The two functions that make it are therefore wrapped, as
CheckpointFile sees them, and answer as before for every other element.
"""

from finat.element_factory import create_element
from finat.ufl import (
    BrokenElement,
    FiniteElement,
    FiniteElementBase,
    TensorElement,
    VectorElement,
)
from firedrake import embedding

from fiat_ext import Qtilde
from firedrake_safe._internals import set_checkpoint_embedding, unbroken


def _qtilde_within(element: FiniteElementBase) -> Qtilde | None:
    if isinstance(element, VectorElement | TensorElement):
        return _qtilde_within(element.sub_elements[0])
    if isinstance(element, BrokenElement):
        return _qtilde_within(unbroken(element))
    return create_element(element).fiat_equivalent if element.family() in ("QtildeE", "QtildeF") else None


def _embedding_element(element: FiniteElementBase, value_shape: tuple[int, ...]) -> FiniteElementBase:
    qtilde = _qtilde_within(element)
    if qtilde is None:
        return embedding.get_embedding_element_for_checkpointing(element, value_shape)
    degree = len(qtilde.dual.ticks) - 1
    scalar = FiniteElement("DQ", element.cell, degree, variant="gll")
    return (
        TensorElement(scalar, value_shape) if value_shape[1:] else VectorElement(scalar, dim=value_shape[0])
    )


def _embedding_method(element: FiniteElementBase) -> str:
    if _qtilde_within(element) is None:
        return embedding.get_embedding_method_for_checkpointing(element)
    return "interpolate"


def register_checkpoints() -> None:
    """Make CheckpointFile use the exact embedding."""
    set_checkpoint_embedding(_embedding_element, _embedding_method)
