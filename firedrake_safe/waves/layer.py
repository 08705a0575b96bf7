"""A perfectly matched layer along the sides of the mesh's bounding box.

In the layer, axis i is stretched by s_i = 1 + σ_i(x_i) / (∂/∂t + α), after Kuzuoglu and Mittra. Stretching
changes only the coefficients of M and K. The bilinear transform makes them recurrences at each point, which
are neutral for the fastest oscillation that the steps can hold, so that the stable step stays as it is.
"""

from collections.abc import Mapping
from math import log, prod
from numbers import Real
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import CheckpointFile, Constant, Function, SpatialCoordinate, VectorFunctionSpace, assemble
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import BoundaryIds, boundary_measures, bounding_box
from firedrake_safe._backend.arrays import Local, nodes_of_cells
from firedrake_safe._backend.library import c_source
from firedrake_safe._backend.quadrature import Rule, rule_space
from firedrake_safe.waves.cells import LANES, WEIGH, Cells, by_cell, in_lanes, is_pointwise, point_weights
from firedrake_safe.waves.shapes import Shapes, has_shapes
from firedrake_safe.waves.stiffness import split_stiffness

Thickness: TypeAlias = float | Mapping[BoundaryIds, float]
# σ grows with this power of the depth, so far that a wave at the angle θ returns with REFLECTION^cos θ.
POWER = 2
REFLECTION = 1e-12
# α, in units of speed / thickness. Slower waves are not absorbed, but without it static fields grow.
SHIFT = 0.05


class Layer:
    """The layer of a problem, with its memory.

    Attributes
    ----------
    mass
        The form of what multiplies the present acceleration, for the step size `dt`.
    """

    def __init__(self, thickness: Thickness, mass: ufl.Form, stiffness: ufl.Form, dt: Constant) -> None:
        V = mass.arguments()[0].function_space()
        if not has_shapes(V):
            raise ValueError(
                "layer needs a space of scalars, or of H(curl) or H(div) fields, and no manifold."
            )
        mesh = self._mesh = V.mesh()
        self._widths = _widths(thickness, mesh)
        self._speed, self._shift, self._box = Constant(0), Constant(0), Constant(bounding_box(mesh))
        x, widths = SpatialCoordinate(mesh), Constant(np.where(self._widths > 0, self._widths, 1))
        peak = Constant((POWER + 1) * log(1 / REFLECTION) / 2) * self._speed
        sigma = [ufl.zero() for _ in x]
        for end, axis in np.argwhere(self._widths).tolist():
            depth = 1 - abs(x[axis] - self._box[end, axis]) / widths[end, axis]
            sigma[axis] += peak / widths[end, axis] * ufl.max_value(depth, 0) ** POWER
        self._spill = Constant(0)
        self._k = Constant(0)
        sigma = [
            own
            + self._spill
            * sum(o * (o * widths[1, 0] / peak + 1e-30) ** self._k for j, o in enumerate(sigma) if j != i)
            for i, own in enumerate(sigma)
        ]
        self._sigma = ufl.as_vector(sigma)

        values, slopes = Shapes(V, derivative=False), Shapes(V, derivative=True)
        self._masses = [_Part(*part, values, is_mass=True) for part in split_stiffness(mass, values)[0]]
        parts, rest = split_stiffness(stiffness, slopes)
        self._parts = [*self._masses, *(_Part(*part, slopes, is_mass=False) for part in parts)]
        if not parts or any(i.integral_type() == "cell" and not is_pointwise(i, values) for i in rest):
            name = type(slopes.of(mass.arguments()[0])).__name__.lower()
            raise ValueError(
                f"layer needs a stiffness of the form inner(coefficient * {name}(u), {name}(v)) * dx, with "
                "one degree of quadrature, and any other term in an integral of its own."
            )

        stretches = [1 + s * dt / (2 + self._shift * dt) for s in sigma]
        test, trial = mass.arguments()
        along = [prod(s for s, spans in zip(stretches, row, strict=True) if spans) for row in _spans(values)]
        whole = prod(stretches)
        factors = (
            ufl.diag(ufl.as_vector([1 / ufl.as_ufl(s) for s in along])) if V.value_shape else 1 / along[0]
        )
        self.mass = ufl.replace(mass, {trial: factors * trial, test: whole * factors * test})

    def update(self) -> None:
        """Read the coefficients and the mesh, and match the absorption to the fastest wave in the layer."""
        self._box.assign(bounding_box(self._mesh))
        self._speed.assign(1)
        traces = np.zeros((2, len(nodes_of_cells(self._mesh.coordinates.function_space()))))
        for part in self._parts:
            part.read(self._sigma)
            traces[int(part in self._masses), part.cells] += part.traces
        stiffness, mass = traces[:, traces[1] > 0]
        speed = self._mesh.comm.allreduce((stiffness / mass).max(initial=0), MPI.MAX) ** 0.5
        self._speed.assign(speed)
        self._shift.assign(shift := SHIFT * speed / self._widths.max())
        for part in self._parts:
            part.compile(speed, shift)

    def add(self, u: Local, rate: Local, force: Local, dt: float) -> None:
        """Add the layer's force, and advance its memory. The halo of u must be filled."""
        rate.fill_halo()
        for part in self._parts:
            part.add(rate if part.is_mass else u, force, dt)

    def save(self, file: CheckpointFile, name: str) -> None:
        """Write the memory."""
        for number, part in enumerate(self._parts):
            file.save_function(part.memory_by_cell(), name=f"{name}_layer_{number}")

    def load(self, file: CheckpointFile, name: str) -> None:
        """Read the memory."""
        for number, part in enumerate(self._parts):
            part.restore(file.load_function(self._mesh, f"{name}_layer_{number}"))


class _Part:
    """The stretching of one term (W u, v) or (W du, dv), in the cells of the layer."""

    def __init__(self, form: ufl.Form, rule: Rule, shapes: Shapes, is_mass: bool) -> None:
        self._form, self._rule, self._shapes, self.is_mass = form, rule, shapes, is_mass
        self._mesh = shapes.space.mesh()
        self._points, self._axes = len(rule.point_set.points), self._mesh.geometric_dimension
        self._states = self._points * shapes.components * self._axes
        self._context = np.zeros(3)
        self.cells = np.zeros(0, dtype=int)
        self._memory = np.zeros((0, self._states, LANES))

    def read(self, sigma: Expr) -> None:
        size, rates = self._shapes.components, self._at_points(sigma)
        # Round-off may put the last points of the cells beside the layer into it.
        cells = np.flatnonzero(rates.max(axis=(1, 2), initial=0) > 1e-20 * self._largest(rates))
        if not np.array_equal(cells, self.cells):
            memory = np.zeros((len(rates), self._states))
            memory[self.cells] = self._memory_rows()
            self.cells, self._memory = cells, in_lanes(memory[cells])
        weights = point_weights(self._form, self._rule, self._shapes, ufl.as_tensor(np.eye(size).tolist()))[
            cells
        ]
        self.traces = np.einsum("cpaa->c", weights) / size
        matrices = self._at_points(self._shapes.piola)[cells], weights
        self._table = np.concatenate(
            [*(m.reshape(-1, self._points, size**2) for m in matrices), rates[cells]], axis=2
        )

    def compile(self, speed: float, shift: float) -> None:
        self._table[..., -self._axes :] *= speed
        spans = str(_spans(self._shapes).astype(int).tolist()).replace("[", "{").replace("]", "}")
        sizes = {"POINTS": self._points, "COMPONENTS": self._shapes.components, "AXES": self._axes}
        code = "".join(f"#define {name} {value}\n" for name, value in sizes.items())
        code += f"#define IS_MASS {int(self.is_mass)}\n#define WEIGH {WEIGH}\n"
        code += f"static const int SPANS[COMPONENTS][AXES] = {spans};\n{c_source('waves/layer')}"
        weights = in_lanes(self._table.reshape(-1, prod(self._table.shape[1:])))
        self._operator = Cells(self._shapes, self._shapes.at_points(self._rule), code, weights, self.cells)
        self._context[1], self._context.view(np.int64)[2] = shift, self._memory.ctypes.data
        del self._table

    def add(self, field: Local, force: Local, dt: float) -> None:
        self._context[0] = dt
        self._operator.add(field, force, context=self._context.ctypes.data)

    def memory_by_cell(self) -> Function:
        """Return the memory and the places of its points, since a loaded mesh may turn its cells."""
        width = self._states + self._points * self._axes
        result = Function(VectorFunctionSpace(self._mesh, "DG", 0, dim=width))
        places, order = self._places()
        memory = self._memory_rows().reshape(-1, self._points, self._states // self._points)[order]
        rows = nodes_of_cells(result.function_space())[self.cells, 0]
        result.dat.data_wo[rows] = np.concatenate([places, memory], axis=2).reshape(-1, width)
        return result

    def restore(self, saved: Function) -> None:
        places, order = self._places()
        width = self._axes + self._states // self._points
        fits = saved.ufl_shape == (self._points * width,)
        rows = by_cell(saved)[self.cells].reshape(-1, self._points, width) if fits else np.nan * places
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
        self._memory[:] = in_lanes(memory.reshape(-1, self._states))

    def _places(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return the points of each cell in an order that depends only on where they are, and that order."""
        places = self._at_points(SpatialCoordinate(self._mesh))[self.cells]
        order = np.arange(len(places))[:, None], np.argsort(places @ np.exp(np.arange(self._axes)), axis=1)
        return places[order], order

    def _memory_rows(self) -> np.ndarray:
        return self._memory.transpose(0, 2, 1).reshape(-1, self._states)[: len(self.cells)]

    def _at_points(self, expression: Expr) -> np.ndarray:
        return by_cell(
            Function(rule_space(self._mesh, self._rule, expression.ufl_shape)).interpolate(expression)
        )

    def _largest(self, values: np.ndarray) -> float:
        return self._mesh.comm.allreduce(values.max(initial=0), MPI.MAX)


def _spans(shapes: Shapes) -> np.ndarray:
    """Say for each component along which axes it is integrated."""
    axes = shapes.space.mesh().geometric_dimension
    along = np.eye(axes, dtype=bool) if shapes.is_vector else np.zeros((1, axes), dtype=bool)
    return along ^ shapes.is_flux


def _widths(thickness: Thickness, mesh: MeshGeometry) -> np.ndarray:
    """Return the thickness at the lower and at the upper end of each axis."""
    box = np.array(bounding_box(mesh))
    extents, widths = box[1] - box[0], np.zeros_like(box)
    everywhere = ["on_boundary", *(["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else [])]
    x, direction, bound = SpatialCoordinate(mesh), Constant(extents), Constant(0)
    on_side = ufl.conditional(abs(ufl.dot(x, direction) - bound) < 1e-9, 1, 0)
    by_id = isinstance(thickness, Mapping)
    for ids, width in thickness.items() if isinstance(thickness, Mapping) else [(everywhere, thickness)]:
        if not isinstance(width, Real) or isinstance(width, bool) or not 0 < float(width) < np.inf:
            raise ValueError(
                f"layer must be a positive thickness, or a dict of them by boundary id, not {width!r}."
            )
        measures, areas = boundary_measures(ids, "layer", mesh), np.zeros_like(box)
        form = sum(on_side * measure(degree=2) for measure in measures)
        for end, axis in np.ndindex(box.shape):
            direction.assign(np.eye(len(extents))[axis] / extents[axis])
            bound.assign(box[end, axis] / extents[axis])
            areas[end, axis] = assemble(form)
        # With no direction, every facet counts.
        direction.assign(0 * extents), bound.assign(0)
        if not areas.any() or (by_id and areas.sum() < (1 - 1e-9) * assemble(form)):
            raise ValueError(
                f"layer must lie along flat sides of the mesh's bounding box, but the boundary {ids!r} "
                "does not. Mesh a box, or use damping with ds_lumped(V)."
            )
        widths[areas > 0] = width
    if (widths.sum(axis=0) >= extents).any():
        raise ValueError(f"layer is so thick that it fills the mesh, whose extents are {extents.tolist()}.")
    return widths
