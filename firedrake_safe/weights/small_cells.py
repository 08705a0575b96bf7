"""The small edges and cells of the physical weights, on a mesh."""

from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating

from firedrake_safe._backend.layout import count_nodes, nodes_of_cells, with_halo

FAMILIES = ("PhysicalE", "PhysicalF", "PhysicalDG")


class SmallCells(NamedTuple):
    """The small edges or cells of the degrees of freedom that a rank owns, in the order of `dat.data`."""

    vertices: np.ndarray
    signs: np.ndarray


def small_cells(V: WithGeometry) -> SmallCells:
    """Return the small edge or cell s_i of each degree of freedom, in physical coordinates.

    With t the unit tangent from the first vertex of an edge to its second, and n that tangent turned
    clockwise, `u.dat.data[i]` is `signs[i]` times

        ∫_{s_i} u·t  in PhysicalE,      ∫_{s_i} u·n  in PhysicalF,      ∫_{s_i} u  in PhysicalDG.

    Parameters
    ----------
    V
        A space of the family "PhysicalE", "PhysicalF" or "PhysicalDG". All ranks must call.

    Returns
    -------
    vertices
        Indexed by degree of freedom, vertex and coordinate. A polygon that has fewer vertices than
        the others repeats its last one.
    signs
        −1 for a polygon whose vertices run clockwise, +1 for the other polygons and for all edges.
    """
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a function space, not a {type(V).__name__}.")
    if V.ufl_element().family() not in FAMILIES or V.block_size != 1:
        raise ValueError(
            f"V must be a FunctionSpace of one of the families {FAMILIES}, not of {V.ufl_element()}. "
            "For a part of a mixed space W, pass W.sub(i)."
        )
    mesh = V.mesh()
    supports = V.finat_element.fiat_equivalent.supports
    coordinates = mesh.coordinates.function_space()
    shapes = coordinates.finat_element.fiat_equivalent.tabulate(0, supports.reshape(-1, 2))[0, 0]

    # Any one cell that holds a degree of freedom can place it.
    _, first = np.unique(nodes_of_cells(V, halo=True), return_index=True)
    cells, local = np.divmod(first[: count_nodes(V)], len(supports))
    nodes = with_halo(mesh.coordinates)[nodes_of_cells(coordinates, halo=True)[cells]]
    vertices = np.einsum("ndv,dnx->dvx", shapes.reshape(-1, *supports.shape[:2])[:, local], nodes)

    if V.ufl_element().family() != "PhysicalDG":
        return SmallCells(vertices, np.ones(len(cells)))
    with stop_annotating():
        signs = Function(FunctionSpace(mesh, "DG", 0)).interpolate(ufl.sign(ufl.JacobianDeterminant(mesh)))
    return SmallCells(vertices, signs.dat.data_ro[nodes_of_cells(signs.function_space())[cells, 0]])
