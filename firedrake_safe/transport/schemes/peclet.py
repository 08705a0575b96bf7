"""How strongly the flow dominates in each cell, and what that leaves of the published flux."""

from functools import cached_property
from math import inf

import ufl
from firedrake import Constant
from ufl.core.expr import Expr

from firedrake_safe._arguments.cell_means import Mean
from firedrake_safe._arguments.field import Space
from firedrake_safe.transport.equation import TINY
from firedrake_safe.transport.schemes.boundary_normals import normal_speed_squared

# The flux has reached its limit to round-off here, and the kernel's moments would soon underflow.
LARGEST_PECLET = 1e14
# A pivot below this share of its diagonal entry is the round-off of a singular tensor.
SMALLEST_PIVOT = 1e-10
# The squared sines of the angles at which a flow begins to cross the boundary, and crosses it fully.
GRAZING, CROSSING = 0.01, 0.04
# In units of |b|h. Vector fields need more, to outweigh a part of Galerkin's form that has no sign.
SCALAR_VISCOSITY, VECTOR_VISCOSITY = Constant(0.02), Constant(0.08)


def default_cap(space: Space) -> float:
    """Return the Péclet number up to which the published flux of a space is stable."""
    if space.degree == 1:
        return 16 if space.family in ("N2curl", "BDM") else inf
    if space.degree == 2:
        return 64 if space.dimension > 1 else inf
    return space.degree * (8 if space.degree < 6 else 4)


class Peclet:
    """Cellwise constant UFL expressions, from one value of the diffusion and the velocity in each cell."""

    def __init__(self, space: Space, diffusion: Expr, velocity: Expr, cap: float, mean: Mean) -> None:
        mesh = space.mesh
        self.space, self._pointwise_velocity, self._mean = space, velocity, mean
        self.diffusion, self.velocity = mean(diffusion, mesh), mean(velocity, mesh)
        self.capped = cap < LARGEST_PECLET
        self.cap = Constant(min(cap, LARGEST_PECLET))
        # From degree 4 on, a steeper weight would make the cells at a boundary layer overshoot.
        self._steepest = min(max(cap, default_cap(space)) if space.degree > 3 else inf, LARGEST_PECLET)
        self._size = (
            ufl.tr(self.diffusion) / len(velocity) if diffusion.ufl_shape else self.diffusion
        ) + TINY
        jacobian = ufl.Jacobian(mesh) if space.is_affine else mean(ufl.Jacobian(mesh), mesh)
        #: b and θ = α⁻¹b on the reference cell. Dividing last keeps vertices of equal weight exactly tied.
        self.flow = ufl.dot(self.velocity, jacobian)
        if diffusion.ufl_shape and space.is_immersed:
            inverse = ufl.inv(jacobian.T * jacobian) * jacobian.T
            self.theta = _solve(inverse * self.diffusion * inverse.T, inverse * self.velocity)
        elif diffusion.ufl_shape:
            self.theta = ufl.dot(_solve(self.diffusion, self.velocity), jacobian)
        else:
            self.theta = self.flow / (self.diffusion + TINY)
        #: |b|h and |θ|h.
        self.speed, self.number = self._times_size(self.flow), self._times_size(self.theta)
        #: It falls from 1 at the cap to 0 at twice the cap.
        self.moderate = _clamped(2 - self.number / self.cap)

    @cached_property
    def published(self) -> Expr:
        """The share of the published flux: all of it below the cap, and where the flow crosses a boundary."""
        if not self.capped:
            return ufl.as_ufl(1)
        normal = normal_speed_squared(self._pointwise_velocity, self.space, self._mean)
        sine_squared = normal / (ufl.dot(self.velocity, self.velocity) + TINY**2)
        return ufl.max_value(self.moderate, _clamped((sine_squared - GRAZING) / (CROSSING - GRAZING)))

    def kernel_inputs(self) -> tuple[Expr, Expr, Expr]:
        """Return the weight's θ on the reference cell, the factor on its correction, and the viscosity."""
        theta, scale = self._weight()
        viscosity = (SCALAR_VISCOSITY if self.space.family == "CG" else VECTOR_VISCOSITY) * self.speed
        return theta, self.published * scale, (1 - self.published) * viscosity

    def shares(self) -> tuple[Expr, Expr]:
        """Return s and t for the factor s α(x) + t on the correction. Above the cap α may vanish."""
        moderate = self.moderate if self.capped or not self.diffusion.ufl_shape else 1
        return moderate / self._size, 1 - moderate + moderate * TINY / self._size

    def _weight(self) -> tuple[Expr, Expr]:
        """Return θ, and the diffusion that makes a velocity of it."""
        steepest, size = Constant(self._steepest), self._size
        if not self.diffusion.ufl_shape:
            scale = ufl.max_value(size, self.speed / steepest)
            return self.flow / scale, scale
        if not self.capped:
            damping = ufl.max_value(1, self.number / LARGEST_PECLET)
            return self.theta / damping, size * damping
        # As a tensor becomes singular the published flux grows without bound, so θ turns towards b.
        scale = self.speed / ufl.min_value(ufl.max_value(self.number, self.cap), steepest)
        share = self.moderate
        return share * self.theta + (1 - share) * self.flow / scale, share * size + (1 - share) * scale

    def _times_size(self, covector: Expr) -> Expr:
        """Return its length times the extent of the cell along it, which is right for thin cells too."""
        factors = [[covector[axis] for axis in axes] for axes in self.space.factors]
        square = sum(2 * (sum(c**2 for c in part) - sum(part) ** 2 / (len(part) + 1)) for part in factors)
        return ufl.sqrt(square + TINY**2)


def _clamped(share: Expr) -> Expr:
    return ufl.max_value(0, ufl.min_value(1, share))


def _solve(tensor: Expr, vector: Expr) -> Expr:
    """Solve by elimination. A vanishing pivot is raised, as by a trace of diffusion along its axis."""
    size = len(vector)
    rows = [[*(tensor[i, j] for j in range(size)), vector[i]] for i in range(size)]
    for k in range(size):
        pivot = ufl.max_value(rows[k][k], SMALLEST_PIVOT * tensor[k, k]) + TINY
        rows[k] = [entry / pivot for entry in rows[k]]
        for i in range(size):
            if i != k:
                rows[i] = [entry - rows[i][k] * other for entry, other in zip(rows[i], rows[k], strict=True)]
    return ufl.as_vector([row[size] for row in rows])
