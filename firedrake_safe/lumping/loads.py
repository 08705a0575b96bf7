"""Sums of forms and Cofunctions: their value, and integrals that stand for them on the adjoint's tape."""

from collections.abc import Callable

import ufl
from firedrake import Cofunction, Function, TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import Block, get_working_tape, stop_annotating
from ufl.core.expr import Expr

from firedrake_safe._arguments.spaces import check_space
from firedrake_safe._backend.symbolic.expressions import constants_for_reals, weighted_terms
from firedrake_safe.lumping.measure import dx_lumped

Solve = Callable[[Function, Cofunction], None]


def assembled(load: ufl.BaseForm, V: WithGeometry) -> Cofunction:
    """Return the value of a load on V."""
    if isinstance(load, ufl.FormSum):
        load = ufl.FormSum(*((part, _number(weight)) for weight, part in weighted_terms(load)))
    if isinstance(load, ufl.ZeroBaseForm) or (isinstance(load, ufl.Form) and load.empty()):
        return Cofunction(V.dual())
    if isinstance(load, ufl.BaseForm) and not isinstance(load, Cofunction):
        load = assemble(load)
    check_space(load, V.dual(), "load")
    return load


def reference_mass(V: WithGeometry) -> ufl.Form:
    """Return the lumped mass of the reference cells, whose matrix stays the same when the mesh moves."""
    mesh = V.mesh().unique()
    volume = ufl.JacobianDeterminant(mesh)
    pull_back = {
        "covariant Piola": ufl.Jacobian(mesh).T,
        "contravariant Piola": volume * ufl.JacobianInverse(mesh),
    }.get(V.ufl_element().mapping())
    u, v = (f if pull_back is None else ufl.dot(f, pull_back.T) for f in (TrialFunction(V), TestFunction(V)))
    return ufl.inner(u, v) / abs(volume) * dx_lumped(V)


def as_integrals(load: ufl.BaseForm, V: WithGeometry, solve: Solve) -> ufl.Form:
    """Write a load as a Form, given a solver for the `reference_mass`.

    The block of Firedrake's `solve` misses all that a sum with a Cofunction depends on, and fails on the
    derivatives of a lone Cofunction. So each becomes the reference mass times a Function.
    """
    integrals = []
    for weight, part in weighted_terms(load):
        if not isinstance(part, ufl.Form) or part.empty():
            get_working_tape().add_block(block := _FixedSolve(values := assembled(part, V), solve))
            block.add_output((field := block.apply(values)).create_block_variable())
            part = ufl.action(reference_mass(V), field)
        integrals += [integral.reconstruct(weight * integral.integrand()) for integral in part.integrals()]
    return ufl.Form(integrals)


def copy_on_tape(source: Function, target: Function) -> None:
    """Do what `assign` does, whose adjoint fails in a restricted space."""
    get_working_tape().add_block(block := _Copy(source))
    source.dat.copy(target.dat)
    block.add_output(target.create_block_variable())


def _number(weight: Expr | float) -> float:
    """Evaluate a weight. Firedrake takes a Function in the Real space, but no function of one."""
    weight = ufl.as_ufl(weight)
    weight = ufl.replace(weight, constants_for_reals(weight))
    if ufl.domain.extract_domains(weight):
        raise ValueError("load has a factor of a Cofunction that varies in space; put it inside an integral.")
    return float(weight)


class _Copy(Block):
    """The identity. Like any symmetric matrix that depends on nothing, it is its own tangent and adjoint."""

    def __init__(self, source: Function | Cofunction) -> None:
        super().__init__()
        self.add_dependency(source)

    def apply(self, values: Function | Cofunction) -> Function | Cofunction:
        return values.copy(deepcopy=True)

    def recompute_component(self, inputs: list, *_: object) -> Function | Cofunction:
        return self.apply(inputs[0])

    def evaluate_tlm_component(self, inputs: list, values: list, *_: object) -> Function | Cofunction:
        return self.apply(values[0])

    evaluate_adj_component = evaluate_hessian_component = evaluate_tlm_component


class _FixedSolve(_Copy):
    """The solve with the reference mass."""

    def __init__(self, load: Cofunction, solve: Solve) -> None:
        super().__init__(load)
        self._solve = solve

    def apply(self, values: Cofunction) -> Function:
        with stop_annotating():
            self._solve(field := Function(values.function_space().dual()), values)
        return field
