"""Explicit time steps for Maxwell's equations and other waves."""

from math import inf, isfinite, sqrt
from numbers import Real

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating
from scipy.linalg import eigvalsh_tridiagonal

from firedrake_safe._arguments.boundaries import Conditions, as_conditions
from firedrake_safe._arguments.spaces import check_space, space_of_matrix
from firedrake_safe._backend.internals import get_assembler, prescribed_value
from firedrake_safe._backend.watch import Watch
from firedrake_safe.lumping.inverse import LumpedInverse
from firedrake_safe.lumping.vectors import free_unknowns, noise

# From a random start, m steps miss the largest of n eigenvalues by a share ε with a probability of
# order √n exp(−2m√ε), whatever the spectrum. Here ε is twice the margin, and the exponent is −30.
LANCZOS_STEPS = 150
MARGIN = 0.005


class Leapfrog:
    """Leapfrog steps for M u'' + K u = f, with a lumped M and no linear solve.

    For Maxwell's equations u is the electric field in "QtildeE", M is (ε u, v)_h, K is
    (μ⁻¹ curl u, curl v), and f is −(∂J/∂t, v). One step is

        u += Δt/2 u',    u' += Δt M⁻¹(f − K u),    u += Δt/2 u',

    so that both fields are known at the same times. The matrices follow changes of their coefficients.

    Parameters
    ----------
    mass
        The bilinear form of M, integrated with `dx_lumped`.
    stiffness
        The bilinear form of K, symmetric and positive semidefinite.
    source
        The linear form of f. Before a step, set its time to the middle of the step.
    bcs
        Homogeneous essential conditions, such as that of a perfect conductor.
    """

    def __init__(
        self, mass: ufl.Form, stiffness: ufl.Form, *, source: ufl.Form | None = None, bcs: Conditions = None
    ) -> None:
        V = self._space = space_of_matrix(mass, "mass")
        if space_of_matrix(stiffness, "stiffness") != V:
            raise ValueError("stiffness must be a form on the same space as mass.")
        if source is not None and not (
            isinstance(source, ufl.BaseForm) and [v.function_space() for v in source.arguments()] == [V]
        ):
            raise ValueError("source must be a linear form on the same space as mass.")
        bcs = as_conditions(bcs, V)
        self._walls = [_Wall(bc, V) for bc in bcs]

        self._inverse = LumpedInverse(mass, bcs=bcs)
        self._mass, self._stiffness_form = mass, stiffness
        self._watch = Watch(stiffness)
        with stop_annotating():
            self._assembled = assemble(stiffness, mat_type="aij")
            self._fixed = np.flatnonzero(free_unknowns(V, bcs).array_r == 0)
        self._watch.reset()
        self._source = None if source is None else get_assembler(source)
        self._load = Function(V.dual())
        self._force, self._acceleration = self._assembled.petscmat.createVecs()

    @PETSc.Log.EventDecorator("LumpedLeapfrogStep")
    def step(self, u: Function, rate: Function, dt: float | Constant) -> None:
        """Advance u and its time derivative `rate` by the time dt, in place."""
        dt = self._check(u, rate, dt)
        if annotate_tape():
            raise NotImplementedError(
                "firedrake.adjoint cannot record Leapfrog; step with LumpedInverse.solve."
            )
        for wall in self._walls:
            wall.check()
        stiffness, inverse = self._stiffness(), self._inverse.petscmat
        with u.dat.vec as position, rate.dat.vec as velocity:
            position.array[self._fixed] = velocity.array[self._fixed] = 0
            position.axpy(dt / 2, velocity)
            stiffness.mult(position, self._force)
        if self._source is not None:
            with self._source.assemble(tensor=self._load).dat.vec_ro as load:
                self._force.axpy(-1, load)
        self._force.array[self._fixed] = 0
        inverse.mult(self._force, self._acceleration)
        with u.dat.vec as position, rate.dat.vec as velocity:
            velocity.axpy(-dt, self._acceleration)
            position.axpy(dt / 2, velocity)

    def energy(self, u: Function, rate: Function, dt: float | Constant) -> float:
        """Return ½ u'ᵀMu' + ½ uᵀKu − Δt²/8 u'ᵀKu', which steps of size dt conserve if there is no source."""
        dt = self._check(u, rate, dt)
        stiffness = self._stiffness()
        with stop_annotating():
            energy = assemble(self._mass(rate, rate)) / 2
        for field, weight in ((u, 1 / 2), (rate, -(dt**2) / 8)):
            with field.dat.vec_ro as vector:
                stiffness.mult(vector, self._force)
                energy += weight * self._force.dot(vector)
        return float(energy.real)

    @PETSc.Log.EventDecorator("LumpedLeapfrogLimit")
    def largest_stable_step(self) -> float:
        """Return a stable step, half a percent under the limit 2/√λ, λ the largest eigenvalue of M⁻¹K."""
        stiffness, inverse = self._stiffness(), self._inverse.petscmat
        # Lanczos' method for K M⁻¹, which is symmetric in the inner product of M⁻¹.
        with stop_annotating():
            residual = noise(self._space, seed=0)
        previous, primal = residual * 0, residual.duplicate()
        diagonal: list[float] = []
        norms: list[float] = []
        for _ in range(LANCZOS_STEPS):
            residual.array[self._fixed] = 0
            inverse.mult(residual, primal)
            square = residual.dot(primal).real
            if square < 0:
                raise ValueError("mass must be positive definite; check the sign of its coefficient.")
            if sqrt(square) <= (1e-12 * max(diagonal) if norms[1:] else 0):
                break
            norms.append(sqrt(square))
            residual.scale(1 / norms[-1])
            primal.scale(1 / norms[-1])
            stiffness.mult(primal, self._force)
            diagonal.append(self._force.dot(primal).real)
            previous, residual = residual, self._force - diagonal[-1] * residual - norms[-1] * previous
        if not diagonal:
            return inf
        least, largest = eigvalsh_tridiagonal(diagonal, norms[1:])[[0, -1]]
        if least < -1e-8 * abs(largest):
            raise ValueError("No step is stable: stiffness must be symmetric and positive semidefinite.")
        return (1 - MARGIN) * 2 / sqrt(largest) if largest > 0 else inf

    def _stiffness(self) -> PETSc.Mat:
        if self._watch.changed():
            with stop_annotating():
                assemble(self._stiffness_form, tensor=self._assembled)
            self._watch.reset()
        return self._assembled.petscmat

    def _check(self, u: Function, rate: Function, dt: float | Constant) -> float:
        check_space(u, self._space, "u")
        check_space(rate, self._space, "rate")
        if u is rate:
            raise ValueError("u and rate must be two different Functions.")
        if not isinstance(dt, Real | Constant) or not isfinite(float(dt)):
            raise ValueError(f"dt must be a finite number, not {dt!r}.")
        return float(dt)


class _Wall:
    """A condition that has to stay homogeneous: one that depends on the time often starts at zero."""

    def __init__(self, bc: DirichletBC, V: WithGeometry) -> None:
        self._bc, self._space = bc, V
        self._inspect()

    def check(self) -> None:
        if self._watch.changed() or self._value != prescribed_value(self._bc):
            self._inspect()

    def _inspect(self) -> None:
        values = Function(self._space)
        with stop_annotating():
            self._bc.apply(values)
        if values.dat.norm > 0:
            raise ValueError(
                "bcs must be homogeneous. Subtract a field with the boundary values, by way of source."
            )
        self._value = prescribed_value(self._bc)
        self._watch = Watch(self._value, self._space.mesh())
        self._watch.reset()
