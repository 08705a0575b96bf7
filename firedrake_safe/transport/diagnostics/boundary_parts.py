"""Sets of boundary facets, and how the nodes on them are shared out."""

from collections.abc import Iterable

import numpy as np
import ufl
from firedrake import DirichletBC, Function, TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry

from firedrake_safe._arguments.boundaries import BoundaryIds, boundary_measures

#: A part of the boundary: the type of its integrals, and its id or "everywhere".
Part = tuple[str, int | str]


def named_parts(ids: BoundaryIds, name: str, V: WithGeometry) -> set[Part]:
    """Return the parts that an argument names."""
    return {part for ds in boundary_measures(ids, name, V.mesh()) for part in parts_of(ds)}


def parts_of(integral: ufl.Integral | ufl.Measure) -> set[Part]:
    """Return the parts that are integrated over."""
    ids = integral.subdomain_id()
    return {(integral.integral_type(), marker) for marker in (ids if isinstance(ids, tuple) else [ids])}


def common(first: Iterable[Part], second: Iterable[Part]) -> list[Part]:
    """Return the intersection, in the same order on all ranks."""
    both = {
        (kind, other if marker == "everywhere" else marker)
        for kind, marker in first
        for other_kind, other in second
        if kind == other_kind and (marker == other or "everywhere" in (marker, other))
    }
    return sorted(both, key=str)


def as_id(part: Part) -> int | str:
    """Return the name of a part, as DirichletBC spells it."""
    kind, marker = part
    side = {"exterior_facet_top": "top", "exterior_facet_bottom": "bottom"}.get(kind, "on_boundary")
    return side if marker == "everywhere" else marker


def facet_sizes(parts: Iterable[Part], V: WithGeometry) -> np.ndarray:
    """Return ∫ φ² over the parts for each basis function φ whose node is on them; ∫ φ itself may vanish."""
    sizes = Function(V).dat.data
    for kind, marker in sorted(parts, key=str):
        ds = ufl.Measure(kind, domain=V.mesh(), subdomain_id=marker)
        squares = assemble(TrialFunction(V) * TestFunction(V) * ds, diagonal=True)
        nodes = DirichletBC(V, 0, as_id((kind, marker))).nodes
        owned = nodes[nodes < len(sizes)]
        sizes[owned] += squares.dat.data_ro[owned]
    return sizes
