"""Bring a function within bounds, and keep its integral."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import (
    Cofunction,
    Constant,
    Function,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    assemble,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import annotate_tape, no_annotations, stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import Conditions
from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.coefficients import (
    Coefficient,
    as_expression,
    refuse_cells,
    refuse_points,
    values_at_centres,
)
from firedrake_safe._arguments.geometry import refuse_cells_without_volume
from firedrake_safe._arguments.species import scalar_for
from firedrake_safe._backend.changes import ChangeDetector
from firedrake_safe._backend.symbolic.expressions import lives_on
from firedrake_safe._backend.symbolic.external_operators import evaluated
from firedrake_safe._backend.tape import record_without_derivative
from firedrake_safe._backend.traced import Array
from firedrake_safe._backend.traced_call import TracedCall, columns, with_columns
from firedrake_safe.transport.limiter.basis import Basis
from firedrake_safe.transport.limiter.limiting import Limiting, Species
from firedrake_safe.transport.limiter.local_bounds import Curvature
from firedrake_safe.transport.limiter.node_graph import NodeGraph
from firedrake_safe.transport.limiter.nodes import held_nodes, scalar_space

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
    keep_sum
        Whether the sum of the species stays as it is at each node, as that of fractions must.
    between_nodes
        Whether the bounds hold everywhere above degree 1, and not only at the nodes. The limiter then works
        on the coefficients in Bernstein's basis, which costs accuracy where u touches a bound smoothly.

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
        keep_sum: bool = False,
        between_nodes: bool = False,
    ) -> None:
        self._space, self._scalars = V, scalar_space(V)
        self._held = held_nodes(V, bcs)
        self._basis, self._keep_sum = Basis(self._scalars, bernstein=between_nodes), keep_sum
        if keep_sum and V.value_size < 2:
            raise ValueError("keep_sum needs several species; give a VectorFunctionSpace as V.")
        if keep_sum and any(
            scalar_for(weight, "weight", i, V.value_size) is not weight for i in range(V.value_size)
        ):
            raise ValueError("keep_sum needs one weight for all the species; give a scalar.")
        mesh, count = V.mesh(), V.value_size

        def convert(value: BySpecies | None, name: str, index: int, absent: float) -> Expr:
            value = scalar_for(value, name, index, count) if V.value_shape else value
            expression = as_expression(absent if value is None else value, name, mesh, inherit=True)
            if expression.ufl_shape:
                raise ValueError(f"{name} has shape {expression.ufl_shape}; give a scalar.")
            return expression

        self._data = [
            {
                "lower": convert(lower, "lower", i, -np.inf),
                "upper": convert(upper, "upper", i, np.inf),
                "mass": convert(weight, "weight", i, 1),
            }
            for i in range(count)
        ]
        self._changes = ChangeDetector(
            ufl.as_vector([value for data in self._data for value in data.values()]), mesh
        )
        self._graphs: list[NodeGraph] = []
        self._coordinates = np.array(np.nan)
        if not any(isinstance(value, Expr | Mapping | tuple | list) for value in (lower, upper, weight)):
            self._refresh()

    @PETSc.Log.EventDecorator("SAFEBoundsLimiter")
    def apply(
        self, u: Function, *, around: Function | Iterable[Function] | None = None
    ) -> float | np.ndarray:
        """Change u in place. A function that is within the bounds is not touched.

        `firedrake.adjoint` records the call, and has its gradient in u, `around`, the bounds and the weight.
        It refuses a tangent, a Hessian and a shape derivative.

        Parameters
        ----------
        u
            A Function in V.
        around
            One or several Functions in V, such as the state before a time step. Each node also stays between
            their least and greatest values on the cells around it. These local bounds give way at smooth
            extrema, and if they cannot hold the mass.

        Returns
        -------
        float or numpy.ndarray
            The mass that has left through the nodes of `bcs`: ∫ weight·u before, less after. It is negative
            if mass has entered, and 0 if the other nodes could hold it. Species have one each.

        Raises
        ------
        ValueError
            If `lower` and `upper` cannot hold the mass of a region that has no `bcs`, or a sum that is to be
            kept, or if a Function is not finite. Then u is unchanged.
        """
        self._check(u, "u")
        others = self._as_around(around)
        self._refresh()
        limiting, curvature = self._limiting, self._curvature() if others else None
        values, losses = limiting(given := columns(u), list(map(columns, others)), curvature)
        call = self._recorded([u, *others], curvature) if annotate_tape() else None
        if self._space.comm.allreduce(not all(map(np.array_equal, values, given))):
            with_columns(u, values)
        lost = [float(loss.sum()) for loss in losses]
        lost = call.record(u, lost) if call else lost
        return np.array(lost, dtype=object if call else float) if self._space.value_shape else lost[0]

    def _check(self, function: Function, name: str) -> None:
        if not isinstance(function, Function):
            raise TypeError(
                f"{name} must be a Function, not {type(function).__name__}; of a mixed one, pass w.sub(i)."
            )
        V, space = self._space, function.function_space()
        if (
            len(space) > 1
            or (space.mesh(), space.ufl_element()) != (V.mesh(), V.ufl_element())
            or space.boundary_set
        ):
            raise ValueError(
                f"{name} must be in the space V of the limiter; of a mixed Function, pass w.sub(i)."
            )
        if annotate_tape() and space.component is not None:
            raise NotImplementedError(
                f"{name} is a component of a vector, which firedrake.adjoint does not follow; limit all the "
                "species at once, with None for the bounds that you do not want."
            )

    def _as_around(self, around: Function | Iterable[Function] | None) -> list[Function]:
        if around is None:
            return []
        others = list(around) if isinstance(around, Iterable) and not isinstance(around, Expr) else [around]
        if not others:
            raise ValueError("around is empty; give a Function, or None for no local bounds.")
        for other in others:
            self._check(other, "around")
            finite = np.isfinite(columns(other)).all(axis=0)
            self._refuse(~finite, "around is not finite", "give it a value at every node")
        return others

    def _recorded(self, functions: list[Function], curvature: Curvature | None) -> TracedCall:
        """Return the call for the tape. The data that hold Functions reach it by Firedrake's own blocks."""
        mesh, limiting, count = self._space.mesh(), self._limiting, len(functions)
        places = [
            (k, name)
            for k, data in enumerate(self._data)
            for name in data
            if extract_coefficients(data[name])
        ]
        for k, name in places:
            value, evaluate = self._data[k][name], partial(self._evaluated, self._data[k], name)
            if lives_on(value, mesh):
                functions = [*functions, evaluate()]
            else:
                where = "BoundsLimiter in the coefficients of a parent mesh"
                functions = [
                    *functions,
                    record_without_derivative(where, "interpolate them", evaluate, value),
                ]

        def calculation(arrays: list[list[Array]]) -> tuple[list[Array], list[Array]]:
            species = list(limiting.species)
            for (k, name), (values,) in zip(places, arrays[count:], strict=True):
                species[k] = replace(species[k], **{name: values})
            present = replace(limiting, species=species) if places else limiting
            return present(arrays[0], arrays[1:count], curvature)

        refusal = (
            "BoundsLimiter has a gradient, but no tangent, Hessian or shape derivative; use scheme='eafe'."
        )
        return TracedCall(refusal, calculation, functions, self._coordinates)

    def _refresh(self) -> None:
        """Take the present bounds and masses."""
        if not self._changes.changed():
            return
        mesh, species = self._space.mesh(), []
        graphs: list[NodeGraph] = []
        refuse_cells_without_volume(mesh)
        with stop_annotating():
            for data, held in zip(self._data, self._held.T, strict=True):
                low, high = (self._at_nodes(data, name) for name in ("lower", "upper"))
                self._refuse(~(low < np.inf), "lower is NaN or +∞", "give it a value, or None for no bound")
                self._refuse(~(high > -np.inf), "upper is NaN or −∞", "give it a value, or None for no bound")
                self._refuse(low > high, "lower is above upper", "give bounds with room between them")
                means = values_at_centres(cell_mean(evaluated(data["mass"], mesh), mesh), mesh)
                bad = ~(np.isfinite(means) & (means >= 0))
                refuse_cells(bad, mesh, "weight is negative or not finite", "give a porosity or a density")
                graphs.append(self._graph_of(means > 0, graphs + self._graphs))
                mass = self._evaluated(data, "mass").dat.data_ro
                species.append(Species(low, high, mass, held, graphs[-1], self._basis))
                crossed = np.greater(*species[-1].bounds)
                self._refuse(crossed, "lower is above upper between the nodes", "give smoother bounds")
        if mesh.comm.allreduce(not np.array_equal(self._coordinates, mesh.coordinates.dat.data_ro)):
            self._coordinates = mesh.coordinates.dat.data_ro.copy()
            self._curvature = cache(no_annotations(partial(Curvature, self._scalars)))
        self._limiting, self._graphs = Limiting(species, self._keep_sum, self._refuse), graphs
        self._changes.reset()

    def _graph_of(self, open_cells: np.ndarray, known: list[NodeGraph]) -> NodeGraph:
        for graph in known:
            if not graph.comm.allreduce((graph.open_cells != open_cells).any(), MPI.LOR):
                return graph
        return NodeGraph(self._scalars, open_cells)

    def _at_nodes(self, data: dict[str, Expr], name: str) -> np.ndarray:
        if isinstance(data[name], Constant):
            return np.full(len(self._held), float(data[name]))
        return self._evaluated(data, name).dat.data_ro.copy()

    def _evaluated(self, data: dict[str, Expr], name: str) -> Function | Cofunction:
        """Return a bound at the nodes, or their masses."""
        value = evaluated(data[name], self._space.mesh())
        if name == "mass":
            return assemble(value * TestFunction(self._scalars) * ufl.dx)
        if isinstance(value, Function) and value.function_space() == self._scalars:
            return value
        return Function(self._scalars).interpolate(value)

    def _refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        mesh = self._space.mesh()

        def places() -> np.ndarray:
            space = VectorFunctionSpace(mesh, self._scalars.ufl_element())
            return Function(space).interpolate(SpatialCoordinate(mesh)).dat.data_ro

        refuse_points(bad, places, mesh, problem, remedy)
