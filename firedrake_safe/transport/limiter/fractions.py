"""Limit several species together, so that their sum stays as it is at each node.

Whatever one species gains at a node, another loses there. So each pair is limited like a single function.
"""

from itertools import combinations, permutations

import numpy as np

from firedrake_safe._backend.traced import Array, plain
from firedrake_safe.transport.limiter.redistribution import FAR, ROUND_OFF, Bounds, Redistribution, ratio

# Each turn exhausts a surplus, a lack or the room between two species. This only ends a loop in round-off.
TURNS_FOR_EACH_PAIR = 4
NOISE = 8 * np.finfo(float).eps


def unreachable_sums(given: list[Array], bounds: list[Bounds]) -> np.ndarray:
    """Mark the nodes whose sum is not between the sums of the bounds."""
    total, lower, upper = (sum(map(plain, parts)) for parts in (given, *zip(*bounds, strict=True)))
    return abs(total - np.clip(total, lower, upper)) > ROUND_OFF * _scale(given, bounds)


def limited_together(
    nodes: Redistribution, given: list[Array], bounds: list[Bounds], local: list[Bounds] | None
) -> list[tuple[Array, Array]]:
    """Return for each species what `Redistribution.limited` does. Held values must be their own bounds."""
    total, values = sum(given), [own.clip(u) for own, u in zip(local or bounds, given, strict=True)]
    for limits in [local, bounds] if local else [bounds]:
        values = _with_sum(total, values, limits)
    # A sum may have forced a node out of its local bounds.
    near = [
        Bounds(np.minimum(b.lower, u), np.maximum(b.upper, u))
        for b, u in zip(local or bounds, values, strict=True)
    ]

    violations = [before - after for before, after in zip(given, values, strict=True)]
    over, under = ([np.maximum(0, sign * violation) for violation in violations] for sign in (1, -1))
    moved = (sum(over) + sum(under)) / 2
    rests = [0 * nodes.graph.sum_by_region(plain(total)) for _ in given]
    for a, b in combinations(range(len(given)), 2):
        violation = ratio(over[a] * under[b] - under[a] * over[b], moved)
        new, rest = nodes.placed(values[a], violation, _of_pair(values, near, a, b))
        _exchange(values, near, a, b, new)
        rests[a], rests[b] = rests[a] + rest, rests[b] - rest

    scale = _scale(given, bounds)
    negligible = np.finfo(float).eps * nodes.graph.sum_by_region(nodes.size * scale)
    for limits in [near, bounds] if local else [bounds]:
        _pass_on(nodes, values, rests, limits, negligible)
    return [
        (u, nodes.lost(rest, scale, f"species {k}"))
        for k, (u, rest) in enumerate(zip(values, rests, strict=True))
    ]


def _scale(given: list[Array], bounds: list[Bounds]) -> np.ndarray:
    return np.sum([abs(plain(u)) + own.size() for u, own in zip(given, bounds, strict=True)], axis=0)


def _with_sum(total: Array, values: list[Array], bounds: list[Bounds]) -> list[Array]:
    """Bring the sum as near to a total as the bounds allow. A species that is on a bound moves last."""
    for prefers_inside in True, False:
        lack = total - sum(values)
        rooms = []
        for u, (lower, upper) in zip(values, bounds, strict=True):
            room = np.maximum(0, np.where(lack > 0, upper - u, u - lower))
            inside = np.maximum(0, np.minimum(upper - u, u - lower))
            rooms.append(np.minimum(room, np.minimum(inside, FAR) if prefers_inside else FAR))
        capacity = sum(rooms)
        share = ratio(np.clip(lack, -capacity, capacity), capacity)
        values = [own.clip(u + share * room) for u, room, own in zip(values, rooms, bounds, strict=True)]
    return values


def _of_pair(values: list[Array], bounds: list[Bounds], a: int, b: int) -> Bounds:
    """Return the bounds of one species, if another has to make up for its changes."""
    down = np.minimum(values[a] - bounds[a].lower, bounds[b].upper - values[b])
    up = np.minimum(bounds[a].upper - values[a], values[b] - bounds[b].lower)
    # The rounds would blow up a distance that is only round-off.
    noise = NOISE * sum(abs(plain(u)) for u in values)
    return Bounds(values[a] - down * (down > noise), values[a] + up * (up > noise))


def _exchange(values: list[Array], bounds: list[Bounds], a: int, b: int, new: Array) -> None:
    values[a], values[b] = bounds[a].clip(new), bounds[b].clip(values[b] - (new - values[a]))


def _pass_on(
    nodes: Redistribution,
    values: list[Array],
    rests: list[Array],
    bounds: list[Bounds],
    negligible: np.ndarray,
) -> None:
    """Place the masses that are left, by exchanges along the shortest chain from one species to another.

    That is the method of pushing and relabelling for the greatest flow, so it fails only if the bounds do.
    """
    count = len(values)
    pairs = list(permutations(range(count), 2))
    for _ in range(TURNS_FOR_EACH_PAIR * len(pairs)):
        left = np.array([plain(rest) for rest in rests])
        if not (left > negligible).any():
            return
        room = np.zeros((count, *left.shape))
        for a, b in pairs:
            up = plain(_of_pair(values, bounds, a, b).upper - values[a])
            room[a, b] = nodes.graph.sum_by_region(plain(nodes.taking) * up)
        steps = np.where(left < -negligible / count, 0, np.inf)
        for _ in range(count):
            steps = np.minimum(steps, np.where(room > negligible, steps + 1, np.inf).min(axis=1))
        if not ((left > negligible) & (steps < np.inf)).any():
            return
        for a, b in pairs:
            wanted = np.where(steps[b] == 0, np.clip(-rests[b], 0, np.maximum(rests[a], 0)), rests[a])
            wanted = wanted * ((steps[a] == steps[b] + 1) & (steps[a] < np.inf) & (rests[a] > 0))
            new, unplaced = nodes.widened(values[a], wanted, _of_pair(values, bounds, a, b))
            _exchange(values, bounds, a, b, new)
            rests[a], rests[b] = rests[a] - (wanted - unplaced), rests[b] + (wanted - unplaced)
