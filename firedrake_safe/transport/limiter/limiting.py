"""What the limiter does to arrays, for the bounds, the weight and the mesh of one moment."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firedrake_safe._backend.traced import Array, plain
from firedrake_safe.transport.limiter.basis import Basis
from firedrake_safe.transport.limiter.fractions import limited_together, unreachable_sums
from firedrake_safe.transport.limiter.local_bounds import Curvature, local_bounds
from firedrake_safe.transport.limiter.node_graph import NodeGraph
from firedrake_safe.transport.limiter.redistribution import NO_BOUND, Bounds, Redistribution


@dataclass(frozen=True)
class Species:
    """The data of one species at the nodes, and the basis whose coefficients are limited."""

    lower: Array
    upper: Array
    mass: Array
    held: np.ndarray
    graph: NodeGraph
    basis: Basis

    @cached_property
    def at_nodes(self) -> Bounds:
        """The bounds of the values. A held node has none."""
        return self._freed(Bounds(np.maximum(self.lower, -NO_BOUND), np.minimum(self.upper, NO_BOUND)))

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of the coefficients."""
        limits = np.maximum(self.lower, -NO_BOUND), np.minimum(self.upper, NO_BOUND)
        return self._freed(Bounds(*map(self.basis.coefficients, limits)))

    @cached_property
    def nodes(self) -> Redistribution:
        """The masses of the coefficients."""
        return Redistribution(self.graph, self.basis.masses(self.mass), self.held)

    def local(self, around: list[Array], curvature: Curvature) -> Bounds:
        """Return the local bounds of the coefficients."""
        functions = [(values, self.basis.coefficients(values)) for values in around]
        return self._freed(local_bounds(self.graph, curvature, functions, self.bounds))

    def _freed(self, bounds: Bounds) -> Bounds:
        return _where_held(self.held, Bounds(-NO_BOUND, NO_BOUND), bounds)


@dataclass(frozen=True)
class Limiting:
    """The species, whether their sum is kept, and a collective function that refuses some nodes."""

    species: list[Species]
    keep_sum: bool
    refuse: Callable[[np.ndarray, str, str], None]

    def __call__(
        self, given: list[Array], around: list[list[Array]], curvature: Curvature | None
    ) -> tuple[list[Array], list[Array]]:
        """Return the limited values of each species, and the mass that it loses in each region."""
        self.refuse(
            ~np.isfinite([plain(values) for values in given]).all(axis=0),
            "u is not finite",
            "see whether the solve has converged",
        )
        before = [own.basis.coefficients(values) for own, values in zip(self.species, given, strict=True)]
        local = None
        if curvature is not None:
            local = [own.local([f[k] for f in around], curvature) for k, own in enumerate(self.species)]
        if self.keep_sum:
            results = self._together(before, local)
        else:
            results = [
                own.nodes.limited(before[k], own.bounds, local[k] if local else None)
                for k, own in enumerate(self.species)
            ]
        values = [
            after if own.basis.is_nodal else own.at_nodes.clip(u + own.basis.values(after - coefficients))
            for own, u, coefficients, (after, _) in zip(self.species, given, before, results, strict=True)
        ]
        return values, [loss for _, loss in results]

    def _together(self, given: list[Array], local: list[Bounds] | None) -> list[tuple[Array, Array]]:
        def pinned(limits: list[Bounds]) -> list[Bounds]:
            triples = zip(self.species, given, limits, strict=True)
            return [_where_held(own.held, Bounds(values, values), bounds) for own, values, bounds in triples]

        bounds = pinned([own.bounds for own in self.species])
        self.refuse(
            unreachable_sums(given, bounds),
            "keep_sum cannot keep a sum of the species that their bounds cannot hold,",
            "widen the bounds, or solve more accurately if it misses them by little. u is unchanged",
        )
        return limited_together(self._common_nodes, given, bounds, local and pinned(local))

    @cached_property
    def _common_nodes(self) -> Redistribution:
        return replace(self.species[0], held=np.any([own.held for own in self.species], axis=0)).nodes


def _where_held(held: np.ndarray, there: Bounds, elsewhere: Bounds) -> Bounds:
    return Bounds(*(np.where(held, one, other) for one, other in zip(there, elsewhere, strict=True)))
