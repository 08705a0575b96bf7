"""Bring a function within bounds, and keep its integral."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import ufl
from finat.ufl import VectorElement
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    assemble,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import annotate_tape, stop_annotating
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import Conditions, as_conditions
from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.coefficients import (
    Coefficient,
    as_expression,
    refuse_cells,
    refuse_points,
    values_at_centres,
)
from firedrake_safe._arguments.elements import family_and_degree, variants
from firedrake_safe._arguments.geometry import refuse_cells_without_volume
from firedrake_safe._arguments.species import scalar_for
from firedrake_safe._backend.changes import ChangeDetector
from firedrake_safe._backend.layout import count_nodes
from firedrake_safe._backend.symbolic.external_operators import evaluated
from firedrake_safe.transport.limiter.node_graph import NodeGraph
from firedrake_safe.transport.limiter.redistribution import Redistribution

BySpecies: TypeAlias = Coefficient | Mapping[int, Coefficient | None]


class BoundsLimiter:
    """Brings the nodal values of a function within bounds, and keeps ∫ weight·u.

    With m_i = ∫ weight·φ_i, a node is clipped and hands its excess m_i (u_i − clip u_i) to the nodes that
    share a cell with it. They take it in proportion to their distance from the bounds, so plateaus stay flat.
    What finds no room travels on. The result is the same on any number of ranks, to round-off.

    Parameters
    ----------
    V
        CG or Q of any degree, on any mesh; or one field of a mixed space. In a VectorFunctionSpace each
        species is limited on its own, and the bounds and the weight may be vectors or dicts by species.
    lower, upper
        Numbers, Constants, Functions or UFL expressions, taken at the nodes. None is no bound.
    bcs
        Dirichlet conditions, whose nodes keep their values. What the other nodes cannot hold passes through
        them, as in the first step of a cold start.
    weight
        A porosity or a density, which is not negative. No mass crosses a cell where it is zero.

    Notes
    -----
    The bounds, the weight and the mesh may change between calls.
    """

    def __init__(
        self,
        V: WithGeometry,
        *,
        lower: BySpecies | None = None,
        upper: BySpecies | None = None,
        bcs: Conditions = None,
        weight: BySpecies = 1,
    ) -> None:
        self._space, self._scalars = V, _scalar_space(V)
        self._held = _held_nodes(V, bcs)
        mesh, count = V.mesh(), V.value_size

        def convert(value: BySpecies | None, name: str, index: int, absent: float) -> Expr:
            value = scalar_for(value, name, index, count) if V.value_shape else value
            expression = as_expression(absent if value is None else value, name, mesh, inherit=True)
            if expression.ufl_shape:
                raise ValueError(f"{name} has shape {expression.ufl_shape}; give a scalar.")
            return expression

        self._data = [
            (
                convert(lower, "lower", i, -np.inf),
                convert(upper, "upper", i, np.inf),
                convert(weight, "weight", i, 1),
            )
            for i in range(count)
        ]
        self._changes = ChangeDetector(ufl.as_vector([value for data in self._data for value in data]), mesh)
        self._graphs: list[NodeGraph] = []
        self._species: list[Redistribution] = []
        if not any(isinstance(value, Expr | Mapping | tuple | list) for value in (lower, upper, weight)):
            self._refresh()

    @PETSc.Log.EventDecorator("SAFEBoundsLimiter")
    def apply(self, u: Function) -> float | np.ndarray:
        """Change u in place. A function that is within the bounds is not touched.

        Returns
        -------
        float or numpy.ndarray
            The mass that has left through the nodes of `bcs`: ∫ weight·u before, less after. It is negative
            if mass has entered, and 0 if the other nodes could hold it. Species have one each.

        Raises
        ------
        ValueError
            If the bounds cannot hold the mass of a region that has no `bcs`, or u is not finite.
            Then u is unchanged.
        NotImplementedError
            While `firedrake.adjoint` records.
        """
        V = self._space
        if not isinstance(u, Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}; of a mixed one, pass w.sub(i).")
        space = u.function_space()
        if (
            len(space) > 1
            or (space.mesh(), space.ufl_element()) != (V.mesh(), V.ufl_element())
            or space.boundary_set
        ):
            raise ValueError("u must be in the space V of the limiter; of a mixed Function, pass w.sub(i).")
        if annotate_tape():
            raise NotImplementedError(
                "BoundsLimiter has no derivative, so firedrake.adjoint cannot record it. Leave it out while "
                "annotating, or use scheme='eafe', which keeps the bounds by itself."
            )
        self._refresh()
        given = u.dat.data_ro.reshape(-1, V.value_size)
        self._refuse(
            ~np.isfinite(given).all(axis=1), "u is not finite", "see whether the solve has converged"
        )
        results = [limit(values) for limit, values in zip(self._species, given.T, strict=True)]
        for index, (values, _) in enumerate(results):
            if values is not None:
                u.dat.data[(..., index) if V.value_shape else ...] = values
        return np.array([loss for _, loss in results]) if V.value_shape else results[0][1]

    def _refresh(self) -> None:
        """Take the present bounds and masses."""
        if not self._changes.changed():
            return
        mesh, species = self._space.mesh(), []
        graphs: list[NodeGraph] = []
        refuse_cells_without_volume(mesh)
        with stop_annotating():
            for (lower, upper, weight), held in zip(self._data, self._held.T, strict=True):
                lower, upper, weight = (evaluated(value, mesh) for value in (lower, upper, weight))
                low, high = self._at_nodes(lower), self._at_nodes(upper)
                self._refuse(~(low < np.inf), "lower is NaN or +∞", "give it a value, or None for no bound")
                self._refuse(~(high > -np.inf), "upper is NaN or −∞", "give it a value, or None for no bound")
                self._refuse(low > high, "lower is above upper", "give bounds with room between them")
                means = values_at_centres(cell_mean(weight, mesh), mesh)
                bad = ~(np.isfinite(means) & (means >= 0))
                refuse_cells(bad, mesh, "weight is negative or not finite", "give a porosity or a density")
                mass = assemble(weight * TestFunction(self._scalars) * ufl.dx).dat.data_ro
                graphs.append(self._graph_of(means > 0, graphs + self._graphs))
                species.append(Redistribution(graphs[-1], mass, low, high, held))
        self._species, self._graphs = species, graphs
        self._changes.reset()

    def _graph_of(self, open_cells: np.ndarray, known: list[NodeGraph]) -> NodeGraph:
        for graph in known:
            if not graph.comm.allreduce((graph.open_cells != open_cells).any(), MPI.LOR):
                return graph
        return NodeGraph(self._scalars, open_cells)

    def _at_nodes(self, bound: Expr) -> np.ndarray:
        if isinstance(bound, Constant):
            return np.full(len(self._held), float(bound))
        if isinstance(bound, Function) and bound.function_space() == self._scalars:
            return bound.dat.data_ro.copy()
        return Function(self._scalars).interpolate(bound).dat.data_ro

    def _refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        mesh = self._space.mesh()

        def places() -> np.ndarray:
            space = VectorFunctionSpace(mesh, self._scalars.ufl_element())
            return Function(space).interpolate(SpatialCoordinate(mesh)).dat.data_ro

        refuse_points(bad, places, mesh, problem, remedy)


def _scalar_space(V: WithGeometry) -> WithGeometry:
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


def _held_nodes(V: WithGeometry, bcs: Conditions) -> np.ndarray:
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
