"""One term of the mass, the damping or the stiffness in an absorbing layer, with its memory at each point."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod

import numpy as np
import ufl
from firedrake import Function, SpatialCoordinate, VectorFunctionSpace
from mpi4py import MPI

from firedrake_safe._arguments.boundaries import bounding_box
from firedrake_safe._backend.arrays import LocalValues
from firedrake_safe._backend.layout import nodes_of_cells
from firedrake_safe._backend.symbolic.quadrature import Rule
from firedrake_safe.waves.layer.profile import Profile
from firedrake_safe.waves.matrix_free.cells import Cells, in_lanes, point_weights, values_at, values_by_cell
from firedrake_safe.waves.matrix_free.shapes import Shapes

# The roles of a term: it acts on u, or on its first or second derivative in time.
STIFFNESS, DAMPING, MASS = 0, 1, 2


class Stretched:
    """The stretching of one term (W u, v) or (W du, dv), in the cells of the layer.

    Attributes
    ----------
    cells, tensors
        After `read`, those cells and the integral of W over each.
    """

    def __init__(self, form: ufl.Form, rule: Rule, shapes: Shapes, role: int) -> None:
        self._form, self._rule, self._shapes, self.role = form, rule, shapes, role
        self._mesh = shapes.space.mesh()
        self._points, self._axes = len(rule.point_set.points), self._mesh.geometric_dimension
        self._states = self._points * shapes.components * self._axes
        self.cells = np.zeros(0, dtype=int)
        self._memory = in_lanes(np.zeros((0, self._states)))

    def read(self, profile: Profile) -> None:
        """Find the cells in which the rates σ are not zero, and read the coefficient there."""
        size, (rates, stretched) = self._shapes.components, profile.at_points(self._rule)
        cells = np.flatnonzero(stretched.any(axis=1))
        if not np.array_equal(cells, self.cells):
            self.cells, self._memory = cells, _moved(self._memory_rows(), self.cells, cells)
        weights = point_weights(self._form, self._rule, self._shapes, ufl.as_tensor(np.eye(size).tolist()))
        weights = weights[cells]
        self.tensors = weights.sum(axis=1)
        # As a rule, a conductor or a plasma ends before the layer.
        self._is_idle = not (weights.any() or self._memory.any())
        matrices = values_at(self._shapes.piola, self._mesh, self._rule)[cells], weights
        self._table = np.concatenate(
            [*(m.reshape(-1, self._points, size**2) for m in matrices), rates[cells]], axis=2
        )

    def compile(self, speed: float, shift: float) -> None:
        """Scale σ by the speed, and make the operator."""
        self._table[..., -self._axes :] *= speed
        spans = str(axes_spanned(self._shapes).astype(int).tolist()).replace("[", "{").replace("]", "}")
        sizes = {"POINTS": self._points, "COMPONENTS": self._shapes.components, "AXES": self._axes}
        self._operator = Cells(
            self._shapes,
            self._shapes.at_points(self._rule),
            in_lanes(self._table.reshape(-1, prod(self._table.shape[1:]))),
            self.cells,
            path="waves/layer/stretched.c",
            macros={**sizes, "SPANS": spans, "TIME_DERIVATIVES": self.role},
            shift=shift,
            memory=self._memory,
        )
        del self._table

    def add(self, field: LocalValues, force: LocalValues, dt: float) -> None:
        """Add the force, and advance the memory."""
        if not self._is_idle:
            self._operator.add(field, force, dt)

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """Forget afterwards what has happened meanwhile."""
        cells, rows = self.cells, self._memory_rows().copy()
        try:
            yield
        finally:
            self._memory[:] = _moved(rows, cells, self.cells)

    def memory_by_cell(self) -> Function:
        """Return the memory and the places of its points, since a loaded mesh may turn its cells."""
        width = self._states + self._points * self._axes
        result = Function(VectorFunctionSpace(self._mesh, "DG", 0, dim=width))
        places, order = self._places()
        memory = self._memory_rows().reshape(-1, self._points, self._states // self._points)[order]
        rows = nodes_of_cells(result.function_space())[self.cells, 0]
        result.dat.data_wo[rows] = np.concatenate([places, memory], axis=2).reshape(-1, width)
        return result

    def memory_from(self, saved: Function) -> np.ndarray:
        """Return the memory in a result of `memory_by_cell`, for `remember`."""
        places, order = self._places()
        width = self._axes + self._states // self._points
        fits = saved.ufl_shape == (self._points * width,)
        rows = values_by_cell(saved)[self.cells].reshape(-1, self._points, width) if fits else np.nan * places
        size = np.ptp(bounding_box(self._mesh), axis=0).max()
        if not self._mesh.comm.allreduce(
            fits and np.allclose(rows[..., : self._axes], places, 0, 1e-9 * size), MPI.LAND
        ):
            raise ValueError(
                "file holds the memory of a layer at other points. Give Leapfrog the same layer and "
                "quadrature as before; on simplices, also run on the same number of ranks."
            )
        memory = np.empty_like(rows[..., self._axes :])
        memory[order] = rows[..., self._axes :]
        return in_lanes(memory.reshape(-1, self._states))

    def remember(self, memory: np.ndarray | float) -> None:
        """Replace the memory."""
        self._memory[:] = memory
        self._is_idle = self._is_idle and not self._memory.any()

    def _places(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return the points of each cell in an order that depends only on where they are, and that order."""
        places = values_at(SpatialCoordinate(self._mesh), self._mesh, self._rule)[self.cells]
        order = np.arange(len(places))[:, None], np.argsort(places @ np.exp(np.arange(self._axes)), axis=1)
        return places[order], order

    def _memory_rows(self) -> np.ndarray:
        return self._memory.transpose(0, 2, 1).reshape(-1, self._states)[: len(self.cells)]


def _moved(rows: np.ndarray, cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the memory of other cells, in lanes, from the rows of some."""
    memory = np.zeros((len(others), rows.shape[1]))
    memory[np.isin(others, cells)] = rows[np.isin(cells, others)]
    return in_lanes(memory)


def axes_spanned(shapes: Shapes) -> np.ndarray:
    """Say for each component along which axes it is integrated."""
    axes = shapes.space.mesh().geometric_dimension
    along = np.eye(axes, dtype=bool) if shapes.is_vector else np.zeros((1, axes), dtype=bool)
    return along ^ shapes.is_flux
