"""Bounds from the values around each node, which give way at smooth extrema.

The idea is from J.-L. Guermond, M. Nazarov, B. Popov and I. Tomas, "Second-order invariant domain preserving
approximation of the Euler equations using convex limiting" (2018).
"""

from functools import reduce

import numpy as np
import ufl
from firedrake import FunctionSpace, TestFunction, TrialFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry

from firedrake_safe._arguments.boundaries import boundary_vertex_indicator
from firedrake_safe._backend.layout import count_cells
from firedrake_safe._backend.traced import Array, times
from firedrake_safe.transport.limiter.node_graph import NodeGraph
from firedrake_safe.transport.limiter.redistribution import NO_BOUND, Bounds, ratio

# Data count as smooth from the first of these ratios of the least to the greatest curvature nearby, and fully
# from the second. At the rim of a plateau the curvature falls to zero.
EVEN = 0.4, 0.6
# A smooth bound gives way by this part of the range of the values around a node.
GIVE = 0.25
# Nearby is within this many cells.
RINGS = 2


class Curvature:
    """How evenly a function is curved, by its weak Laplacian at the vertices."""

    def __init__(self, V: WithGeometry) -> None:
        mesh = V.mesh()
        vertices = FunctionSpace(mesh, "CG", 1)
        hat, self._graph = TestFunction(vertices), NodeGraph(vertices, np.ones(count_cells(mesh), bool))
        # The weak Laplacian means nothing on the boundary, where the vertices inside decide.
        self._is_inside = boundary_vertex_indicator(mesh).dat.data_ro == 0
        stiffness = ufl.inner(ufl.grad(TrialFunction(V)), ufl.grad(hat)) * ufl.dx
        self._laplacian = assemble(stiffness, mat_type="aij").petscmat
        self._volumes = assemble(hat * ufl.dx).dat.data_ro
        to_nodes = interpolate(TrialFunction(vertices), V)
        self._to_nodes = None if V == vertices else assemble(to_nodes, mat_type="aij").petscmat

    def smoothness(self, values: Array) -> Array:
        """Return at each node a number from −1 in a smooth trough to 1 on a smooth peak."""
        bend, inside = times(self._laplacian, values) / self._volumes, self._is_inside
        extremes = self._of_inner_vertices(bend, bend)
        for _ in range(RINGS):
            extremes = self._graph.extremes(*extremes)
        least, greatest = self._of_inner_vertices(*extremes)
        borrowed = self._graph.extremes(least, greatest, only=~inside)
        least, greatest = np.where(inside, least, borrowed[0]), np.where(inside, greatest, borrowed[1])
        evenness = ratio(np.maximum(least, 0) + np.minimum(greatest, 0), np.maximum(greatest, -least))
        first, full = EVEN
        smoothness = (np.clip(evenness, -full, full) - np.clip(evenness, -first, first)) / (full - first)
        return smoothness if self._to_nodes is None else times(self._to_nodes, smoothness)

    def _of_inner_vertices(self, least: Array, greatest: Array) -> list[Array]:
        return [np.where(self._is_inside, least, NO_BOUND), np.where(self._is_inside, greatest, -NO_BOUND)]


def local_bounds(
    graph: NodeGraph, curvature: Curvature, around: list[tuple[Array, Array]], bounds: Bounds
) -> Bounds:
    """Return the local bounds, within the global ones.

    Each function `around` comes as its nodal values and its coefficients in the basis that is limited.
    """
    lowers, uppers = [], []
    for values, coefficients in around:
        least, greatest = graph.extremes(coefficients, coefficients)
        give = GIVE * curvature.smoothness(values) * (greatest - least)
        lowers.append(least + np.minimum(give, 0))
        uppers.append(greatest + np.maximum(give, 0))
    return Bounds(bounds.clip(reduce(np.minimum, lowers)), bounds.clip(reduce(np.maximum, uppers)))
