"""Explicit time steps for Maxwell's equations and other waves."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from firedrake import CheckpointFile, Constant, Function, assemble
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import Conditions, as_conditions
from firedrake_safe._arguments.spaces import check_space, space_of_matrix
from firedrake_safe._backend.arrays import PLACE, Local, is_view
from firedrake_safe._backend.changes import ChangeDetector, data_sources
from firedrake_safe._backend.internals import complex_mode
from firedrake_safe._backend.progress import with_progress
from firedrake_safe._backend.tape import record_without_derivative
from firedrake_safe.waves.forcing.terms import Boundary, source_terms
from firedrake_safe.waves.layer.growth import CONVICTING, Growth
from firedrake_safe.waves.layer.profile import Thickness
from firedrake_safe.waves.layer.terms import Layer
from firedrake_safe.waves.mass_blocks import FREE, MassBlocks
from firedrake_safe.waves.monitors.recording import record_load, record_save
from firedrake_safe.waves.operators import Operators
from firedrake_safe.waves.stability import Stability
from firedrake_safe.waves.states import State, read_state, write_state

# The growth of a run with a layer is judged over so many times that a wave takes to cross the mesh.
CROSSINGS = 4


class Leapfrog:
    """Leapfrog steps for M u'' + C u' + K u = f, with lumped M and C, and no linear solve.

    For Maxwell's equations u is the electric field in "LumpedE", M is (ε u, v)_h, C is (σ u, v)_h, K is
    (μ⁻¹ curl u, curl v), and f is −(∂J/∂t, v). One step is

        u += Δt/2 u',    u' += Δt (M + Δt/2 C)⁻¹ (f − K u − C u'),    u += Δt/2 u',

    so that both fields are known at the same times. On quadrilaterals and extruded hexahedra, the terms of K
    with curl(u) and curl(v), or div or grad in their spaces, take no matrix. The forms may hold the
    Functions u and u' themselves, which they then see at the middle of the step. All methods are collective.

    Parameters
    ----------
    mass
        The bilinear form of M, symmetric and positive definite, integrated with `dx_lumped`.
    stiffness
        The bilinear form of K, symmetric and positive semidefinite.
    source
        The linear form of f, or a sum of forms and Cofunctions with factors such as ``sin(time)``.
    bcs
        Essential conditions. Without `time` they must be homogeneous, like that of a perfect conductor.
    damping
        The bilinear form of C, positive semidefinite, integrated with `dx_lumped` or `ds_lumped`.
    time
        A Constant that each step advances, and on which any form and `bcs` may depend. Without it, set the
        time in `source` to the middle of the step beforehand.
    layer
        The thickness of a perfectly matched layer within the flat sides of the mesh's bounding box, or a dict
        of thicknesses by boundary id. It remembers the past, so use the Leapfrog for one run only. A medium
        in which it would not be stable, such as a tilted crystal, is refused.
    frozen
        Read `mass`, `stiffness`, `damping` and the mesh only once. Otherwise each step compares their
        Functions and Constants with a copy, and follows any change.
    """

    def __init__(
        self,
        mass: ufl.Form,
        stiffness: ufl.Form,
        *,
        source: ufl.BaseForm | None = None,
        bcs: Conditions = None,
        damping: ufl.Form | None = None,
        time: Constant | None = None,
        layer: Thickness | None = None,
        frozen: bool = False,
    ) -> None:
        if complex_mode:
            raise ValueError("Complex mode is not supported; use a real build of Firedrake.")
        V = self._space = space_of_matrix(mass, "mass")
        forms = {"stiffness": stiffness} | ({} if damping is None else {"damping": damping})
        for name, form in forms.items():
            if space_of_matrix(form, name) != V:
                raise ValueError(f"{name} must be a form on the same space as mass.")
        if time is not None and not (isinstance(time, Constant) and time.ufl_shape == ()):
            raise TypeError(f"time must be a scalar Constant, as from Constant(0.0), not {time!r}.")
        if V.comm.allreduce(int(V.node_set.total_size) * V.block_size > np.iinfo(PLACE).max):
            raise ValueError("Leapfrog takes fewer than 2³¹ unknowns on each rank; run on more ranks.")
        whole = sum(forms.values(), mass)
        if frozen and any(data is time for data in data_sources(whole)):
            raise ValueError("frozen must be False, since mass, stiffness or damping depends on time.")
        self._mass, self._stiffness, self._time, self._bcs = mass, stiffness, time, as_conditions(bcs, V)
        self._stability, self._growth, self._squares = Stability(V), Growth(), 0.0
        self._fields: tuple[Local, Local] | None = None
        self._holds_fields = self._holds_rate = False
        self._event = PETSc.Log.Event("LumpedLeapfrogStep")
        with stop_annotating():
            self._source = source_terms(source, V, time)
            self._boundary = Boundary(self._bcs, V, time)
            self._operators = Operators(mass, stiffness, damping, layer)
            self._operators.update(self._boundary.kinds)
        self._frozen, self._changes = frozen, (ChangeDetector(whole), ChangeDetector(stiffness))
        for watch in () if frozen else self._changes:
            watch.reset()

    def step(
        self, u: Function, rate: Function, dt: float | Constant, *, count: int = 1, progress: bool = False
    ) -> None:
        """Advance u, its time derivative `rate`, and the time, by `count` steps of size dt, in place.

        With `progress`, the first rank prints every ten seconds how far it is, and the time that is left.

        Raises
        ------
        ValueError
            Before a step that is not stable, once the layer is seen to make the fields grow, and after a step
            that has made them infinite.
        """
        dt = self._check(u, rate, dt)
        if annotate_tape():
            raise NotImplementedError(
                "firedrake.adjoint cannot record Leapfrog; step with LumpedInverse.solve."
            )
        if not isinstance(count, Integral) or count < 0:
            raise ValueError(f"count must be a whole number of steps, not {count!r}.")
        if dt <= 0 and self._operators.layer is not None:
            raise ValueError(f"dt must be positive if there is a layer, not {dt}.")
        if self._frozen and self._holds_fields:
            raise ValueError("frozen must be False, since mass, stiffness or damping holds u or rate.")
        # Between these steps nothing else can change.
        is_coupled = self._holds_fields or (self._time is not None and self._changes[0].holds(self._time))
        shown, layer = progress and self._space.comm.rank == 0, self._operators.layer
        for number in with_progress(count) if shown else range(count):
            with self._event:
                if layer is not None:
                    self._check_layer(layer, dt)
                middle = self._predict_rate(dt) if self._holds_rate else None
                self._step(dt, is_coupled or number == 0, middle)

    def energy(self, u: Function, rate: Function, dt: float | Constant) -> float:
        """Return ½ u'ᵀMu' + ½ uᵀKu − Δt²/8 u'ᵀKu', which steps of size dt conserve if there is no loss."""
        size = self._check(u, rate, dt)
        with stop_annotating():
            self._refresh()
        if annotate_tape():
            mass, stiffness = self._mass, self._operators.stiffness_form
            # A number on the tape would drop off it within a form.
            inner, outer = (dt**2, 1) if isinstance(dt, Expr) else (1, dt**2)
            correction = outer * assemble(inner * stiffness(rate, rate))
            return (assemble(mass(rate, rate)) + assemble(stiffness(u, u))) / 2 - correction / 8
        return self._energy(size)

    def largest_stable_step(self) -> float:
        """Return a stable step, half a percent under the limit 2/√λ, λ the largest eigenvalue of M⁻¹K."""

        def measure() -> float:
            self._refresh()
            return self._stability.limit(self._operators.lanczos_products)

        name, remedy = "Leapfrog.largest_stable_step", "take float() of it for a step that stays fixed"
        return record_without_derivative(name, remedy, measure, self._mass, self._stiffness)

    def save(self, file: CheckpointFile, u: Function, rate: Function, *, name: str = "leapfrog") -> None:
        """Write the fields, the time and the memory of the layer to an open file, under a name.

        If that is cut short, `load` still finds the last state that was written whole.
        """
        self._check(u, rate, 0)
        layer, whole = self._operators.layer, self._operators.whole
        with stop_annotating():
            # Firedrake cannot load a Function of a restricted space.
            fields = whole.copy_of(u), whole.copy_of(rate)
            time = None if self._time is None else float(self._time)
            write_state(file, name, State(*fields, time, [] if layer is None else layer.memory()))
        record_save(file, name, u, rate)

    def load(self, file: CheckpointFile, u: Function, rate: Function, *, name: str = "leapfrog") -> None:
        """Read the last whole state that `save` wrote. The forms must be on the mesh from the file."""
        self._check(u, rate, 0)
        layer, whole = self._operators.layer, self._operators.whole
        with stop_annotating():
            state = read_state(file, name, self._space.mesh(), 0 if layer is None else layer.first_terms)
            if (state.time is None, not state.memory) != (self._time is None, layer is None):
                raise ValueError(
                    "file was saved by a Leapfrog with another time or layer; give this one the same."
                )
            fields = Function(self._space), Function(self._space)
            for field, loaded in zip(fields, (state.u, state.rate), strict=True):
                check_space(loaded, self._space, "The field in file")
                field.dat.data_wo.reshape(-1)[:] = loaded.dat.data_ro.reshape(-1)[whole.places]
            if layer is not None:
                layer.restore(state.memory)
        self._growth, self._squares = Growth(), 0.0
        record_load(file, name, (u, rate), fields)
        if self._time is not None:
            self._time.assign(state.time)

    def _energy(self, dt: float) -> float:
        (u, rate), energy = self._locals(), 0.0
        for field, weight in (u, 1 / 2), (rate, -(dt**2) / 8):
            product = self._operators.stiffness_product(field)
            energy += weight * product @ field.values[: len(product)]
        kinetic = assemble(self._mass(rate.function, rate.function)) / 2
        return float(self._space.comm.allreduce(energy) + kinetic)

    def _check_layer(self, layer: Layer, dt: float) -> None:
        """Stop a run that has grown, and would go on growing with no source and at rest on its boundary."""
        (u, rate), operators = self._locals(), self._operators
        layer.check(rate)
        steps = self._growth.trial_steps(self._squares, CROSSINGS * layer.crossing / dt)
        if not steps:
            return
        blocks, held = self._prepare(dt, refresh=False), np.flatnonzero(self._boundary.kinds != FREE)
        with self._on_trial():
            u.values[held] = rate.values[held] = 0
            u.touch()
            rate.touch()
            energy, peak = self._energy(dt), 0.0
            for _ in range(steps):
                blocks.drift(u, rate, dt / 2)
                squares = operators.finish_step(blocks, u, rate, dt, (self._boundary.driven, 0.0))
                peak = max(self._space.comm.allreduce(squares), peak)
            u.touch()
            rate.touch()
            # The energy of a static field is round-off, and the rate of a slow one may be at its least.
            if not (
                peak <= CONVICTING * self._growth.last_peak or self._energy(dt) <= CONVICTING * abs(energy)
            ):
                raise ValueError(
                    "The field grows within layer, or in a wave that is trapped beside it, with no source to "
                    "feed it. Make the layer thicker, move it away from what traps waves, or mesh it with "
                    "rectangles along the axes."
                )

    @contextmanager
    def _on_trial(self) -> Iterator[None]:
        """Take back the steps that are made meanwhile."""
        (u, rate), layer = self._locals(), self._operators.layer
        start = None if self._time is None else float(self._time)
        try:
            with (
                u.holding(),
                rate.holding(),
                nullcontext() if layer is None else layer.on_trial(),
            ):
                yield
        finally:
            if self._time is not None:
                self._time.assign(start)

    def _predict_rate(self, dt: float) -> np.ndarray:
        """Return the rate at the middle of the next step, from a trial step that is taken back."""
        rate = self._locals()[1]
        before = rate.values.copy()
        with self._on_trial():
            self._step(dt, True, before)
            return (before + rate.values) / 2

    def _step(self, dt: float, refresh: bool, middle: np.ndarray | None) -> None:
        """Take one step. If the forms hold the rate, they see `middle` in its place."""
        (u, rate), operators = self._locals(), self._operators
        clock = None if self._time is None else self._time.dat.data
        start = 0.0 if clock is None else float(clock[0])

        def set_time(share: float) -> None:
            if clock is not None:
                clock[0] = start + share * dt

        drifted = False
        try:
            set_time(1 / 2)
            if self._holds_fields:
                with u.holding(u.values + dt / 2 * rate.values), rate.holding(middle):
                    blocks = self._prepare(dt, refresh)
            else:
                blocks = self._prepare(dt, refresh)
            boundary, driven = self._boundary, None
            if boundary.is_moving:
                set_time(0)
                before = boundary.values(dt)
                set_time(1)
                after = boundary.values(dt)
                set_time(1 / 2)
            if boundary.is_driven:
                u.values[boundary.driven], rate.values[boundary.driven] = before
                driven = boundary.driven, (after[1] - before[1]) / (dt or 1)
            u.values[boundary.walls] = rate.values[boundary.walls] = 0
            blocks.drift(u, rate, dt / 2)
            drifted = True
            u.touch()
            rate.touch()
            if middle is None:
                self._add_source()
            else:
                with rate.holding(middle):
                    self._add_source()
        except Exception:
            set_time(0)
            operators.force.values[:] = 0
            if drifted:
                blocks.drift(u, rate, -dt / 2)
                u.touch()
            raise
        self._squares = operators.finish_step(blocks, u, rate, dt, driven)
        if driven is not None:
            u.values[boundary.driven], rate.values[boundary.driven] = after
        u.touch()
        rate.touch()
        set_time(1)
        if self._space.comm.size > 1:
            self._squares = self._space.comm.allreduce(self._squares)
        if not isfinite(self._squares):
            raise ValueError("rate is not finite after this step; check the values of u, rate and source.")

    def _prepare(self, dt: float, refresh: bool) -> MassBlocks:
        """Read the coefficients if asked to, refuse a step that is not stable, and return its blocks."""
        if refresh:
            self._refresh()
        self._stability.check(self._operators.lanczos_products, abs(dt), self._squares)
        return self._operators.blocks(dt)

    def _add_source(self) -> None:
        for term in self._source:
            term.add_to(self._operators.force.values, -1)

    def _refresh(self) -> None:
        """Follow the coefficients, the mesh and the conditions."""
        changed = not self._frozen and self._changes[0].changed()
        if outdated := self._boundary.is_outdated():
            self._boundary = Boundary(self._bcs, self._space, self._time)
        if changed or outdated:
            self._stability.forget()
            self._boundary.forget()
            for term in self._source:
                term.forget()
            self._operators.update(self._boundary.kinds, not self._frozen and self._changes[1].changed())
            for watch in () if self._frozen else self._changes:
                watch.reset()

    def _locals(self) -> tuple[Local, Local]:
        assert self._fields is not None
        return self._fields

    def _check(self, u: Function, rate: Function, dt: float | Constant) -> float:
        if self._fields is None or u is not self._fields[0].function or rate is not self._fields[1].function:
            check_space(u, self._space, "u")
            check_space(rate, self._space, "rate")
            if any(f.function_space().boundary_set != self._space.boundary_set for f in (u, rate)):
                raise ValueError("u and rate must be in a space that is restricted like that of mass.")
            if is_view(u) or is_view(rate):
                raise ValueError("u and rate must be Functions of their own, not components of a vector.")
            if u.dat is rate.dat:
                raise ValueError("u and rate must be two different Functions.")
            self._fields = Local(u), Local(rate)
            self._holds_fields = self._changes[0].holds(u, rate)
            self._holds_rate = self._changes[0].holds(rate) or any(term.holds(rate) for term in self._source)
        number: Any = dt
        if isinstance(dt, Constant) or (isinstance(dt, Function) and dt.ufl_element().family() == "Real"):
            number = dt if number.ufl_shape else number.dat.data_ro[0]
        if not isinstance(number, Real) or not isfinite(number):
            raise ValueError(f"dt must be a finite number, not {dt!r}.")
        return float(number)
