"""Cut a space-time solution at one time, and march a space-time mesh through a long interval."""

from collections.abc import Callable, Iterator
from numbers import Integral, Real

import numpy as np
from firedrake import Constant, Function, PointEvaluator, SpatialCoordinate, VectorFunctionSpace
from firedrake.exceptions import VertexOnlyMeshMissingPointsError
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from firedrake_safe._arguments.boundaries import bounding_box
from firedrake_safe._arguments.elements import family_and_degree, variants
from firedrake_safe._backend.progress import with_progress
from firedrake_safe._backend.tape import without_derivative

ROUND_OFF = 1e-9


@without_derivative("write the objective as an integral over the space-time mesh, or over its boundary")
def time_slice(u: Function, time: float | Constant, V: WithGeometry) -> Function:
    """Return x ↦ u(x, time), interpolated on a mesh of space alone.

    `firedrake.adjoint` records it, and raises if a derivative is asked through it.

    Parameters
    ----------
    u
        A scalar Function on a mesh whose last coordinate is time.
    time
        A time within that mesh.
    V
        A CG or DG space on any mesh of the same domain in space.
    """
    mesh = _mesh_of(u, "u")
    if not isinstance(V, WithGeometry) or V.mesh().geometric_dimension != mesh.geometric_dimension - 1:
        raise ValueError(
            "V must be a FunctionSpace on a mesh of space alone, with one coordinate less than u's."
        )
    if not isinstance(time, Real | Constant):
        raise TypeError(f"time must be a number or a Constant, not {time!r}.")
    time = float(time)
    low, high = (bound[-1] for bound in bounding_box(mesh))
    if not low - ROUND_OFF * (high - low) <= time <= high + ROUND_OFF * (high - low):
        raise ValueError(f"time is {time}; give one from {low:g} to {high:g}, which u's mesh spans.")
    result = Function(V, name=u.name())
    result.dat.data_wo[:] = _values_at(u, _nodes(V, "V"), time, "V's mesh")
    return result


def time_slabs(
    solve: Callable[[], object],
    u: Function,
    initial: Function,
    count: int,
    *,
    overlap: float = 0,
    progress: bool = True,
) -> Iterator[tuple[float, float]]:
    """Solve on a space-time mesh again and again, moving it on by its own duration each time.

    Parameters
    ----------
    solve
        Solves for `u` on the mesh as it stands, such as the method `solve` of a variational solver.
    u
        The solution. Its mesh is left at the last slab.
    initial
        The Function, in the space of `u`, that the DirichletBC at the mesh's first time holds. After each
        slab it takes the value of `u` where the next one starts.
    count
        The number of slabs.
    overlap
        How long before the end of a slab the next one starts. The fitted schemes lag by about half a cell
        at a mesh's final time; an overlap of two or three cells keeps that from adding up.
    progress
        Whether the first rank prints how far it is: every ten seconds, and after the last slab.

    Yields
    ------
    start, end
        The times that `u` spans, after each solve.
    """
    mesh = _mesh_of(u, "u")
    if _mesh_of(initial, "initial") is not mesh or initial is u:
        raise ValueError("initial must be a Function of its own, in the space of u.")
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a positive integer, not {count!r}.")
    low, high = (float(bound[-1]) for bound in bounding_box(mesh))
    if not 0 <= overlap < high - low:
        raise ValueError(
            f"overlap must be at least 0 and below the mesh's duration {high - low:g}, not {overlap}."
        )
    nodes = _nodes(initial.function_space(), "initial")
    first = nodes[:, -1] < low + ROUND_OFF * (high - low)
    if not mesh.comm.allreduce(int(first.sum())):
        raise ValueError("initial has no nodes at the mesh's first time to hand a value to; put it in CG.")
    times = mesh.coordinates.dat.data_ro[:, -1].copy()

    def march() -> Iterator[tuple[float, float]]:
        if count > 1 and annotate_tape():
            raise NotImplementedError(
                "firedrake.adjoint cannot record time_slabs; solve on one mesh that spans the whole interval."
            )
        shift = 0.0
        for slab in with_progress(count, "time_slabs: slab", mesh.comm) if progress else range(count):
            if slab:
                initial.dat.data[first] = _values_at(
                    u, nodes[first, :-1], high - overlap + shift, "the first time"
                )
                shift = slab * (high - low - overlap)
                mesh.coordinates.dat.data[:, -1] = times + shift
            solve()
            yield low + shift, high + shift

    return march()


def _mesh_of(function: Function, name: str) -> MeshGeometry:
    if not isinstance(function, Function) or function.ufl_shape:
        raise TypeError(f"{name} must be a scalar Function on the space-time mesh.")
    return function.function_space().mesh()


def _nodes(space: WithGeometry, name: str) -> np.ndarray:
    """Return the coordinates of the nodes that this rank owns."""
    mesh, element = space.mesh(), space.ufl_element()
    family, _ = family_and_degree(element) or (None, 0)
    if family not in ("CG", "DG", "DQ") or not variants(element) <= {"spectral", "equispaced", "gl", "gll"}:
        raise ValueError(f"{name} has the element {element}; use CG or DG, with values at points.")
    with stop_annotating():
        nodes = Function(VectorFunctionSpace(mesh, element)).interpolate(SpatialCoordinate(mesh))
    return nodes.dat.data_ro.reshape(-1, mesh.geometric_dimension)


@PETSc.Log.EventDecorator("SAFETimeSlice")
def _values_at(u: Function, places: np.ndarray, time: float, origin: str) -> np.ndarray:
    points = np.column_stack([places, np.full(len(places), time)])
    try:
        with stop_annotating():
            return PointEvaluator(u.function_space().mesh(), points, redundant=False).evaluate(u)
    except VertexOnlyMeshMissingPointsError as error:
        raise ValueError(
            f"Some nodes of {origin} lie outside u's mesh at time {time:g}; both must cover the same domain."
        ) from error
