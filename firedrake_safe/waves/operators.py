"""The operators of M u'' + C u' + K u = f, kept up to date, and the passes of one step over them."""

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.petsc import PETSc

from firedrake_safe._backend.arrays import LocalValues
from firedrake_safe.lumping.inverse import LumpedInverse
from firedrake_safe.waves.layer.profile import Thickness
from firedrake_safe.waves.layer.terms import Layer
from firedrake_safe.waves.mass_blocks import DRIVEN, WALL, MassBlocks
from firedrake_safe.waves.matrix_free.stiffness import Stiffness
from firedrake_safe.waves.restriction import Unrestricted

# A stage reads about so many unknowns. Their blocks follow while the force is still in the cache.
STAGE = 2**15


class Operators:
    """The operators, after `update`.

    Attributes
    ----------
    force
        K u − f while it is being summed, and zero between steps.
    layer
        The absorbing layer, if there is one.
    stiffness_form
        The form of K, of which a layer may have lumped a part.
    whole
        The space of the matrices.
    """

    def __init__(
        self, mass: ufl.Form, stiffness: ufl.Form, damping: ufl.Form | None, layer: Thickness | None
    ) -> None:
        V = self._space = mass.arguments()[0].function_space()
        self.whole, self._dt = Unrestricted(V), Constant(0)
        self._inverses = {"mass": LumpedInverse(self.whole.form(mass))}
        self.layer = None if layer is None else Layer(layer, mass, stiffness, damping, self._dt)
        if self.layer is not None:
            mass, stiffness, damping = self.layer.forms
        self._mass, self._damping, self._stiffness = mass, damping, Stiffness(stiffness, self.whole)
        self.stiffness_form = stiffness
        self.force = LocalValues(Function(V))
        self._events = PETSc.Log.Event("LumpedMatrixFree"), PETSc.Log.Event("LumpedLayer")
        self._work: list[LocalValues] = []

    def update(self, kinds: np.ndarray, stiffness: bool = True) -> None:
        """Read the coefficients, those of the stiffness only if asked to, and the kinds of the unknowns."""
        self._kinds = kinds
        if self.layer is not None:
            self.layer.locate()
        if stiffness:
            self._stiffness.update()
        self._blocks_by_step: dict[float | None, MassBlocks] = {}
        self._find_stages()
        self.blocks(None)
        if self.layer is not None:
            self.layer.update()

    def blocks(self, dt: float | None) -> MassBlocks:
        """Return the blocks for steps of size dt, or for None those of M alone, between walls."""
        is_lossless = self._damping is None and self.layer is None
        key = 0.0 if is_lossless and dt is not None else dt
        if key not in self._blocks_by_step:
            kinds, inverse, damped = self._kinds, self._inverses["mass"], None
            if dt is None:
                kinds = np.where(kinds == DRIVEN, WALL, kinds)
            elif is_lossless and not self._space.comm.allreduce(int((kinds == DRIVEN).sum())):
                return self._blocks_by_step.setdefault(key, self._blocks_by_step[None])
            else:
                self._blocks_by_step = {None: self._blocks_by_step[None]}
                self._dt.assign(dt)
                inverse = inverse if self.layer is None else self._inverse("layer", self._mass)
                if self._damping is not None:
                    damped = self._inverse("damping", self._mass + self._dt / 2 * self._damping).petscmat
                    damped = self.whole.reordered(damped)
            self._blocks_by_step[key] = MassBlocks(
                self._space,
                self.whole.reordered(inverse.petscmat),
                damped,
                kinds,
                self._stages,
                len(self._batches),
                np.sign(dt or 1),
            )
        return self._blocks_by_step[key]

    def finish_step(
        self,
        blocks: MassBlocks,
        u: LocalValues,
        rate: LocalValues,
        dt: float,
        driven: tuple[np.ndarray, np.ndarray | float] | None,
    ) -> float:
        """From the middle of a step and the force −f, reach its end; return the sum of squares of the rate.

        `driven` holds the driven unknowns and their acceleration.
        """
        force, terms, squares = self.force, self._stiffness.terms, 0.0
        self._stiffness.add_assembled(u, force)
        if terms or self.layer is not None:
            u.fill_halo()
        if self.layer is not None:
            with self._events[1]:
                self.layer.add(u, rate, force, dt)
        if terms:
            with self._events[0]:
                for term in terms[1:]:
                    term.add(u, force)
                for stage, batches in enumerate(self._batches):
                    terms[0].add(u, force, batches=batches)
                    squares += blocks.kick(stage, u, rate, force, dt)
        if terms or self.layer is not None:
            force.empty_halo()
        if driven is not None:
            force.values[driven[0]] = -driven[1]
        return squares + blocks.kick(len(self._batches), u, rate, force, dt)

    def stiffness_product(self, u: LocalValues) -> np.ndarray:
        """Return K u at the unknowns that this rank owns, until the next call."""
        product = self._scratch()[0]
        self._stiffness.multiply(u, product)
        return product.values[: len(self._kinds)]

    def lanczos_products(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return M⁻¹g and K M⁻¹g, between walls, until the next call."""
        _, primal, unused = self._scratch()
        primal.values[:] = 0
        self.force.values[: len(load)] = load
        for stage in range(len(self._batches) + 1):
            self._blocks_by_step[None].kick(stage, unused, primal, self.force, -1)
        primal.touch()
        return primal.values[: len(load)], self.stiffness_product(primal)

    def _scratch(self) -> list[LocalValues]:
        self._work = self._work or [LocalValues(Function(self._space), self.force.halo) for _ in range(3)]
        return self._work

    def _inverse(self, name: str, form: ufl.Form) -> LumpedInverse:
        try:
            if name not in self._inverses:
                self._inverses[name] = LumpedInverse(self.whole.form(form))
            self._inverses[name].petscmat  # noqa: B018
        except ValueError as error:
            raise ValueError(
                f"{name} must be finite and not negative, hold no derivative, and be integrated with "
                f"dx_lumped(V) or ds_lumped(V). With it, the {error}"
            ) from None
        return self._inverses[name]

    def _find_stages(self) -> None:
        """Cut the cells into stages, and find after which of them each unknown has all of its force."""
        self._batches, size = [], len(self._kinds)
        stages = np.zeros(len(self.force.values), dtype=np.int32)
        if self._stiffness.terms:
            self._batches = self._stiffness.terms[0].stages(STAGE)
            for stage, batches in enumerate(self._batches):
                stages[self._stiffness.terms[0].unknowns(batches)] = stage
            # Other ranks may add to the unknowns that they have in their halo.
            self.force.values[size:] = 1
            self.force.empty_halo()
            stages[self.force.values > 0] = len(self._batches)
            self.force.values[:] = 0
        self._stages = stages[:size]
