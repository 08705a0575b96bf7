"""Run the rounds of redistribution.c, in which nodes hand their excess to their neighbours."""

from functools import cache, partial

import numpy as np

from firedrake_safe._backend.c.on_arrays import CFunction
from firedrake_safe._backend.traced import Array, computed, is_traced, plain
from firedrake_safe.transport.limiter.node_graph import NodeGraph

ROUNDS = 40
OPERANDS = "mass", "lower", "upper", "values", "excesses"


class Rounds:
    """The exchange between the neighbours of a graph. Its arrays have the names that they have in C."""

    def __init__(self, graph: NodeGraph) -> None:
        count, with_ghosts = graph.count, graph.count + len(graph.halo.owners)
        sizes = dict.fromkeys([*OPERANDS, "size", "d_excesses"], count)
        sizes |= {"log": 2 * count, "d_nodes": 4 * count}
        sizes |= {
            "offered": with_ghosts,
            "d_offered": with_ghosts,
            "room": 2 * with_ghosts,
            "d_room": 2 * with_ghosts,
        }
        self._graph, self._arrays = graph, {name: np.zeros(size) for name, size in sizes.items()}
        self._arrays["changed"] = np.zeros(count, np.int32)
        self._function = cache(self._bound)

    def __call__(self, *operands: Array, negligible: np.ndarray) -> list[Array]:
        """Return the values and the excesses that are left. After one round, negligible ones stay put."""
        graph, arrays, logs, logged = self._graph, self._arrays, [], is_traced(*operands)
        for name, operand in zip([*OPERANDS, "size"], [*operands, negligible], strict=True):
            arrays[name][:] = plain(operand)
        offer, take = (self._function(name, logged).of_numbers() for name in ("offer", "take"))

        def log(count: int) -> int:
            if logged:
                logs.append((arrays["changed"][:count].copy(), arrays["log"][: 2 * count].copy()))
            return count

        self._function("begin")()
        for turn in range(ROUNDS):
            graph.halo_of_pairs.fill(arrays["room"])
            offers = offer(1.0 if turn else 0.0)
            if not (graph.comm.allreduce(offers) if graph.comm.size > 1 else offers):
                break
            log(offers)
            graph.halo.empty(arrays["offered"])
            log(take())
        values, left = arrays["values"].copy(), arrays["excesses"].copy()
        return computed([values, left], operands, partial(self._undo, [*operands[:3], values], logs))

    def _undo(
        self, state: list[Array], logs: list, d_values: np.ndarray, d_left: np.ndarray
    ) -> list[np.ndarray]:
        """Return the gradients in the operands, for those in the results."""
        graph, arrays = self._graph, self._arrays
        for name, operand in zip(OPERANDS, state, strict=False):
            arrays[name][:] = plain(operand)
        d_nodes, d_excesses, d_offered = (
            arrays["d_nodes"].reshape(-1, 4),
            arrays["d_excesses"],
            arrays["d_offered"],
        )
        d_nodes[:], d_nodes[:, 3], d_excesses[:] = 0, d_values, d_left

        def undo(name: str) -> None:
            changed, log = logs.pop()
            arrays["changed"][: len(changed)], arrays["log"][: len(log)] = changed, log
            self._function(name).of_numbers()(len(changed))

        self._function("begin")()
        while logs:
            # Where the offers came to nothing, more would only add to the excess.
            d_offered[: graph.count] = d_excesses
            undo("undo_take")
            graph.halo.fill(d_offered)
            graph.halo_of_pairs.fill(arrays["room"])
            undo("undo_offer")
            graph.halo_of_pairs.empty(arrays["d_room"])
        self._function("undo_begin")()
        return [*d_nodes.T.copy(), d_excesses.copy()]

    def _bound(self, name: str, logged: bool = True) -> CFunction:
        graph = self._graph
        function = CFunction("transport/limiter/redistribution.c", name, graph.comm)
        known = self._arrays | {"nodes": graph.count, "starts": graph.starts, "neighbours": graph.neighbours}
        known |= {} if logged else {"log": None}
        return function.bind(**{name: known[name] for name in function.open_names if name in known})
