"""What the operators of this package need to know about forms and boundary conditions."""

from collections.abc import Iterable

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function, SpatialCoordinate, TestFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from firedrake_safe._boundaries import bounding_box


def space_of_matrix(form: ufl.Form, name: str) -> WithGeometry:
    """Return the one space of a bilinear form's test and trial functions."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise TypeError(f"{name} must be a bilinear form, of a TrialFunction and a TestFunction.")
    test, trial = (argument.function_space() for argument in form.arguments())
    if test != trial or len(test) > 1:
        raise ValueError(f"{name} must have its trial and test functions in one space that is not mixed.")
    return test


def check_space(function: Function | Cofunction, V: WithGeometry, name: str) -> None:
    """Refuse what is not a member of V, which may be a dual space."""
    space = function.function_space() if isinstance(function, Function | Cofunction) else None
    if space is None or (type(space), space.mesh(), space.ufl_element()) != (
        type(V),
        V.mesh(),
        V.ufl_element(),
    ):
        kind = "Function in" if isinstance(V, WithGeometry) else "linear form or a Cofunction on"
        raise ValueError(f"{name} must be a {kind} the space of the mass form.")


def free_unknowns(V: WithGeometry, bcs: Iterable[DirichletBC]) -> PETSc.Vec:
    """Return the vector that is 0 where a condition fixes the unknown, and 1 elsewhere."""
    mask = Function(V)
    mask.dat.data_wo_with_halos[...] = 1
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
