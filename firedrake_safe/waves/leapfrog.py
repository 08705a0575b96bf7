"""Explicit time steps for Maxwell's equations and other waves."""

from math import isfinite
from numbers import Integral, Real

import ufl
from firedrake import CheckpointFile, Constant, Function, assemble
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from firedrake_safe._arguments.boundaries import Conditions, as_conditions
from firedrake_safe._arguments.spaces import check_space, space_of_matrix
from firedrake_safe._backend.arrays import Local, is_view
from firedrake_safe._backend.internals import complex_mode
from firedrake_safe._backend.watch import Watch, data_sources
from firedrake_safe.waves.forcing import Boundary, source_terms
from firedrake_safe.waves.profile import Thickness
from firedrake_safe.waves.progress import with_progress
from firedrake_safe.waves.stability import Stability
from firedrake_safe.waves.system import System


class Leapfrog:
    """Leapfrog steps for M u'' + C u' + K u = f, with lumped M and C, and no linear solve.

    For Maxwell's equations u is the electric field in "LumpedE", M is (ε u, v)_h, C is (σ u, v)_h, K is
    (μ⁻¹ curl u, curl v), and f is −(∂J/∂t, v). One step is

        u += Δt/2 u',    u' += Δt (M + Δt/2 C)⁻¹ (f − K u − C u'),    u += Δt/2 u',

    so that both fields are known at the same times. On quadrilaterals and extruded hexahedra, the terms of K
    with curl(u) and curl(v), or div or grad in their spaces, take no matrix. All methods are collective.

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
        of thicknesses by boundary id. It remembers the past, so use the Leapfrog for one run only.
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
        whole = sum(forms.values(), mass)
        if frozen and any(data is time for data in data_sources(whole)):
            raise ValueError("frozen must be False, since mass, stiffness or damping depends on time.")
        self._mass, self._time, self._bcs = mass, time, as_conditions(bcs, V)
        self._stability, self._squares = Stability(V), 0.0
        self._fields: tuple[Local, Local] | None = None
        self._event = PETSc.Log.Event("LumpedLeapfrogStep")
        with stop_annotating():
            self._source = source_terms(source, V, time)
            self._boundary = Boundary(self._bcs, V, time)
            self._system = System(mass, stiffness, damping, layer)
            self._system.update(self._boundary.kinds)
        self._watches = None if frozen else (Watch(whole), Watch(stiffness))
        for watch in self._watches or ():
            watch.reset()

    def step(
        self, u: Function, rate: Function, dt: float | Constant, *, count: int = 1, progress: bool = False
    ) -> None:
        """Advance u, its time derivative `rate`, and the time, by `count` steps of size dt, in place.

        With `progress`, the first rank prints every ten seconds how far it is, and the time that is left.

        Raises
        ------
        ValueError
            Before a step that is not stable, and after one that has made the fields infinite.
        """
        dt = self._check(u, rate, dt)
        if annotate_tape():
            raise NotImplementedError(
                "firedrake.adjoint cannot record Leapfrog; step with LumpedInverse.solve."
            )
        if not isinstance(count, Integral) or count < 0:
            raise ValueError(f"count must be a whole number of steps, not {count!r}.")
        if dt <= 0 and self._system.layer is not None:
            raise ValueError(f"dt must be positive if there is a layer, not {dt}.")
        # Between these steps nothing else can change.
        changing = (u, rate) if self._time is None else (u, rate, self._time)
        is_coupled = self._watches is not None and self._watches[0].holds(*changing)
        shown = progress and self._space.comm.rank == 0
        for number in with_progress(count) if shown else range(count):
            with self._event:
                self._step(dt, refresh=is_coupled or number == 0)

    def energy(self, u: Function, rate: Function, dt: float | Constant) -> float:
        """Return ½ u'ᵀMu' + ½ uᵀKu − Δt²/8 u'ᵀKu', which steps of size dt conserve if there is no loss."""
        dt = self._check(u, rate, dt)
        with stop_annotating():
            self._refresh()
            energy = 0.0
            for field, weight in zip(self._locals(), (1 / 2, -(dt**2) / 8), strict=True):
                product = self._system.stiffness_product(field)
                energy += weight * product @ field.values[: len(product)]
            return float(self._space.comm.allreduce(energy) + assemble(self._mass(rate, rate)) / 2)

    def largest_stable_step(self) -> float:
        """Return a stable step, half a percent under the limit 2/√λ, λ the largest eigenvalue of M⁻¹K."""
        with stop_annotating():
            self._refresh()
            return self._stability.limit(self._system.lanczos_products)

    def save(self, file: CheckpointFile, u: Function, rate: Function, *, name: str = "leapfrog") -> None:
        """Write the fields, the time and the memory of the layer to an open file, under a name."""
        self._check(u, rate, 0)
        file.save_function(u, name=f"{name}_u")
        file.save_function(rate, name=f"{name}_rate")
        if self._time is not None:
            file.set_attr("/", f"{name}_time", float(self._time))
        file.set_attr("/", f"{name}_has_layer", self._system.layer is not None)
        if self._system.layer is not None:
            with stop_annotating():
                self._system.layer.save(file, name)

    def load(self, file: CheckpointFile, u: Function, rate: Function, *, name: str = "leapfrog") -> None:
        """Read what `save` wrote. The forms must be on the mesh that ``file.load_mesh`` gives."""
        self._check(u, rate, 0)
        if not file.has_attr("/", f"{name}_has_layer"):
            raise ValueError(f"file holds no state with the name {name!r}; write one with Leapfrog.save.")
        saved = file.has_attr("/", f"{name}_time"), bool(file.get_attr("/", f"{name}_has_layer"))
        if saved != (self._time is not None, self._system.layer is not None):
            raise ValueError(
                "file was saved by a Leapfrog with another time or layer; give this one the same."
            )
        with stop_annotating():
            fields = [file.load_function(self._space.mesh(), f"{name}_{part}") for part in ("u", "rate")]
            check_space(fields[0], self._space, "The field in file")
            if self._system.layer is not None:
                self._system.layer.load(file, name)
            for field, loaded in zip((u, rate), fields, strict=True):
                field.dat.data_wo[...] = loaded.dat.data_ro
            if self._time is not None:
                self._time.assign(float(file.get_attr("/", f"{name}_time")))

    def _step(self, dt: float, refresh: bool) -> None:
        (u, rate), system = self._locals(), self._system
        clock = None if self._time is None else self._time.dat.data
        start = 0.0 if clock is None else float(clock[0])

        def set_time(share: float) -> None:
            if clock is not None:
                clock[0] = start + share * dt

        drifted = False
        try:
            set_time(1 / 2)
            if refresh:
                self._refresh()
            self._stability.check(system.lanczos_products, abs(dt), self._squares)
            if system.layer is not None:
                system.layer.check(rate)
            inertia, boundary, driven = system.inertia(dt), self._boundary, None
            if boundary.is_moving:
                set_time(0)
                before = boundary.values()
                set_time(1)
                after = boundary.values()
                set_time(1 / 2)
            if boundary.is_driven:
                u.values[boundary.driven], rate.values[boundary.driven] = before
                driven = boundary.driven, (after[1] - before[1]) / (dt or 1)
            u.values[boundary.walls] = rate.values[boundary.walls] = 0
            inertia.drift(u, rate, dt / 2)
            drifted = True
            u.touch()
            rate.touch()
            for term in self._source:
                term.add_to(system.force.values, -1)
        except Exception:
            set_time(0)
            system.force.values[:] = 0
            if drifted:
                inertia.drift(u, rate, -dt / 2)
                u.touch()
            raise
        self._squares = system.finish_step(inertia, u, rate, dt, driven)
        if driven is not None:
            u.values[boundary.driven], rate.values[boundary.driven] = after
        u.touch()
        rate.touch()
        set_time(1)
        if self._space.comm.size > 1:
            self._squares = self._space.comm.allreduce(self._squares)
        if not isfinite(self._squares):
            raise ValueError("rate is not finite after this step; check the values of u, rate and source.")

    def _refresh(self) -> None:
        """Follow the coefficients, the mesh and the conditions."""
        changed = self._watches is not None and self._watches[0].changed()
        if outdated := self._boundary.is_outdated():
            self._boundary = Boundary(self._bcs, self._space, self._time)
        if changed or outdated:
            self._stability.forget()
            self._boundary.forget()
            for term in self._source:
                term.forget()
            self._system.update(
                self._boundary.kinds, self._watches is not None and self._watches[1].changed()
            )
            for watch in self._watches or ():
                watch.reset()

    def _locals(self) -> tuple[Local, Local]:
        assert self._fields is not None
        return self._fields

    def _check(self, u: Function, rate: Function, dt: float | Constant) -> float:
        if self._fields is None or u is not self._fields[0].function or rate is not self._fields[1].function:
            check_space(u, self._space, "u")
            check_space(rate, self._space, "rate")
            if is_view(u) or is_view(rate):
                raise ValueError("u and rate must be Functions of their own, not components of a vector.")
            if u.dat is rate.dat:
                raise ValueError("u and rate must be two different Functions.")
            self._fields = Local(u), Local(rate)
        number = dt.values()[0] if isinstance(dt, Constant) and dt.ufl_shape == () else dt
        if not isinstance(number, Real) or not isfinite(number):
            raise ValueError(f"dt must be a finite number, not {dt!r}.")
        return float(number)
