"""The nodes that the limiter works on: those of which space, and which of them are held."""

import numpy as np
from finat.ufl import VectorElement
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry

from firedrake_safe._arguments.boundaries import Conditions, as_conditions
from firedrake_safe._arguments.elements import family_and_degree, variants
from firedrake_safe._backend.layout import count_nodes


def scalar_space(V: WithGeometry) -> WithGeometry:
    """Return the space of one species, if its degrees of freedom are values at points."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}; try u.function_space().")
    element = V.ufl_element()
    element = element.sub_elements[0] if isinstance(element, VectorElement) else element
    family = (family_and_degree(element) or (None,))[0]
    if family not in ("CG", "KMV") or any("integral" in name or "fdm" in name for name in variants(element)):
        raise ValueError(
            f"V has the element {V.ufl_element()}; use CG or Q, whose degrees of freedom are values. "
            "Of a mixed space pass W.sub(i), and for DG see firedrake.VertexBasedLimiter."
        )
    if V.boundary_set:
        raise ValueError("V is a restricted space; use the whole one, and pass bcs.")
    return FunctionSpace(V.mesh(), element)


def held_nodes(V: WithGeometry, bcs: Conditions) -> np.ndarray:
    """Mark each owned node and species that has a condition. Those on other fields do not count."""
    whole = V
    while whole.parent is not None:
        whole = whole.parent
    held = np.zeros((count_nodes(V), V.value_size), dtype=bool)
    for bc in as_conditions(bcs, whole):
        (field, component), (my_field, my_component) = _place(bc.function_space()), _place(V)
        if field == my_field and (None in (component, my_component) or component == my_component):
            columns = component if my_component is None and component is not None else slice(None)
            held[bc.nodes[bc.nodes < len(held)], columns] = True
    return held


def _place(V: WithGeometry) -> tuple[int | None, int | None]:
    """Return the field of a mixed space that V is or lies in, and the component of that field."""
    return (V if V.component is None else V.parent).index, V.component
