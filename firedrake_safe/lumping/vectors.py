"""Vectors that the operators on a space need: a mask of its conditions, and noise."""

from collections.abc import Iterable

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, SpatialCoordinate, TestFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe._arguments.boundaries import bounding_box


def free_unknowns(V: WithGeometry, bcs: Iterable[DirichletBC]) -> PETSc.Vec:
    """Return the vector that is 0 where a condition fixes the unknown, and 1 elsewhere."""
    mask = Function(V)
    for field in mask.dat:
        field.data_wo[...] = 1
    for bc in bcs:
        bc.zero(mask)
    with mask.dat.vec_ro as vector:
        return vector.copy()


def noise(V: WithGeometry, seed: int) -> PETSc.Vec:
    """Return the load of a field that looks random, but is the same however the mesh is distributed."""
    corner, opposite = bounding_box(V.mesh())
    widths = opposite - corner
    random = np.random.default_rng(seed)
    x = SpatialCoordinate(V.mesh()) - Constant(corner)
    v = TestFunction(V)
    load = 0
    for index in np.ndindex(V.value_shape):
        waves = random.uniform(1, 9, (2, len(widths))) / np.where(widths > 0, widths, 1)
        first, second = (ufl.dot(Constant(wave), x) for wave in waves)
        load += ufl.sin(1000 * (ufl.sin(first + 1) + ufl.cos(second + 2))) * ufl.conj(v[index])
    with assemble(load * ufl.dx(degree=2 * int(np.max(V.ufl_element().degree())) + 2)).dat.vec_ro as vector:
        return vector.copy()
