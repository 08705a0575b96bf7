"""A perfectly matched layer along the sides of the mesh's bounding box.

In the layer, axis i is stretched by s_i = 1 + σ_i(x_i) / (∂/∂t + α), after Kuzuoglu and Mittra. Stretching
changes only the coefficients of M and K. The bilinear transform makes them recurrences at each point, which
are neutral for the fastest oscillation that the steps can hold, so that the stable step stays as it is.
"""

from math import prod

import numpy as np
import ufl
from firedrake import CheckpointFile, Constant
from mpi4py import MPI

from firedrake_safe._backend.arrays import Local, nodes_of_cells
from firedrake_safe.waves.cells import is_pointwise
from firedrake_safe.waves.profile import Profile, Thickness
from firedrake_safe.waves.shapes import Shapes, has_shapes
from firedrake_safe.waves.stiffness import split_stiffness
from firedrake_safe.waves.stretched import Stretched, axes_spanned

# α, in units of speed / thickness. Slower waves are not absorbed, but without it static fields grow.
SHIFT = 0.05
# Every so many steps, a layer that may be unstable is compared with the inside.
STEPS_BETWEEN_CHECKS = 20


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
        self._mesh, self._profile = V.mesh(), Profile(thickness, V)
        self._speed, self._shift = Constant(0), Constant(0)
        self._space, self._steps, self._largest = V, 0, 0.0

        values, slopes = Shapes(V, derivative=False), Shapes(V, derivative=True)
        self._masses = [Stretched(*part, values, is_mass=True) for part in split_stiffness(mass, values)[0]]
        parts, rest = split_stiffness(stiffness, slopes)
        self._parts = [*self._masses, *(Stretched(*part, slopes, is_mass=False) for part in parts)]
        if not parts or any(i.integral_type() == "cell" and not is_pointwise(i, values) for i in rest):
            name = type(slopes.of(mass.arguments()[0])).__name__.lower()
            raise ValueError(
                f"layer needs a stiffness of the form inner(coefficient * {name}(u), {name}(v)) * dx, with "
                "one degree of quadrature, and any other term in an integral of its own."
            )

        stretches = [1 + self._speed * s * dt / (2 + self._shift * dt) for s in self._profile.rates]
        test, trial = mass.arguments()
        along = [
            prod(s for s, spans in zip(stretches, row, strict=True) if spans) for row in axes_spanned(values)
        ]
        whole = prod(stretches)
        factors = (
            ufl.diag(ufl.as_vector([1 / ufl.as_ufl(s) for s in along])) if V.value_shape else 1 / along[0]
        )
        self.mass = ufl.replace(mass, {trial: factors * trial, test: whole * factors * test})

    def update(self) -> None:
        """Read the coefficients and the mesh, and match the absorption to the fastest wave in the layer."""
        self._profile.update()
        traces = np.zeros((2, len(nodes_of_cells(self._mesh.coordinates.function_space()))))
        for part in self._parts:
            part.read(ufl.as_vector(self._profile.rates))
            traces[int(part in self._masses), part.cells] += part.traces
        stiffness, mass = traces[:, traces[1] > 0]
        speed = self._mesh.comm.allreduce((stiffness / mass).max(initial=0), MPI.MAX) ** 0.5
        self._speed.assign(speed)
        self._shift.assign(shift := SHIFT * speed / self._profile.widths.max())
        for part in self._parts:
            part.compile(speed, shift)
        inside = np.zeros(self._space.node_set.total_size, dtype=bool)
        inside[nodes_of_cells(self._space)[traces[1] == 0]] = True
        self._inside = np.repeat(inside[: self._space.node_set.size], self._space.block_size)

    def check(self, rate: Local) -> None:
        """Refuse to go on if the field in the layer far outgrows all that has been inside or given."""
        if self._profile.may_grow and self._steps % STEPS_BETWEEN_CHECKS == 0:
            squares = rate.values[: len(self._inside)] ** 2
            inside, whole = self._mesh.comm.allreduce(np.array([squares[self._inside].sum(), squares.sum()]))
            self._largest = max(self._largest, inside if self._steps > 2 * STEPS_BETWEEN_CHECKS else whole)
            if whole > 100 * self._largest:
                raise ValueError(
                    "The field grows within layer, which is not stable on these cells, or holds a source. "
                    "Make it at least six cells thick, or mesh it with rectangles along the axes."
                )
        self._steps += 1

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
