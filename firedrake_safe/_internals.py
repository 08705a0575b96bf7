"""All use of the internals of Firedrake and UFL in `firedrake_safe`, so that a release breaks one file."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import BrokenElement, FiniteElement, FiniteElementBase
from firedrake import Constant, DirichletBC, Function, FunctionSpace, checkpointing
from firedrake.assemble import BaseFormAssembler, ExplicitMatrixAssembler, ParloopBuilder
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.mg.ufl_utils import ReconstructIntegrand
from pyop2 import op2
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_derivatives import (
    DerivativeRuleDispatcher,
    GateauxDerivativeRuleset,
    GradRuleset,
    ReferenceGradRuleset,
)
from ufl.algorithms.apply_function_pullbacks import FunctionPullbackApplier
from ufl.classes import Grad, Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_unique_domain


def data_sources(expression: Expr | ufl.Form, *meshes: MeshGeometry) -> list[Function | Constant]:
    """Return the Functions and Constants in an expression or a form, and the coordinates of meshes."""
    coordinates = [mesh.coordinates for mesh in meshes]
    return [*coordinates, *extract_coefficients(expression), *extract_firedrake_constants(expression)]


def data_versions(sources: list[Function | Constant]) -> list:
    """Return a record that changes when one of the sources is written to."""
    constants = [source.values().tobytes() for source in sources if isinstance(source, Constant)]
    return constants + [part.dat_version for f in sources if not isinstance(f, Constant) for part in f.dat]


def prescribed_value(bc: DirichletBC) -> Expr:
    """Return the value of a condition as the user gave it. `function_arg` would interpolate it."""
    value = bc._original_arg
    return ufl.as_ufl(value) if np.isscalar(value) or isinstance(value, Expr) else ufl.as_tensor(value)


def nodal_points(space: WithGeometry) -> np.ndarray:
    """Return the reference points of the nodes of a Lagrange space."""
    return np.array(space.finat_element.dual_basis[1].points)


def point_space(mesh: MeshGeometry, points: np.ndarray) -> WithGeometry:
    """Return a space whose nodes are the given points of the reference cell, in each cell."""
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), as_fiat_cell(mesh.ufl_cell()))
    return FunctionSpace(mesh, FiniteElement("Quadrature", mesh.ufl_cell(), 1, quad_scheme=rule))


def unbroken(element: BrokenElement) -> FiniteElementBase:
    """Return the element whose continuity was removed."""
    return element._element


def register_cellwise_operator(operator: type, refusal: str) -> None:
    """Have UFL call `differentiate`, and multigrid `on_mesh`, of an external operator with one operand.

    UFL's own rule would make a Jacobian the product of two global matrices. `refusal` is the message
    for a user who hands the operator straight to the form compiler.
    """

    @GateauxDerivativeRuleset.process.register(operator)
    def differentiate(rules: Any, node: Any) -> Expr:
        return node.differentiate(rules(node.ufl_operands[0]))

    @ReconstructIntegrand.process.register(operator)
    def move_to_level(rules: Any, node: Any) -> Expr:
        mesh = rules.dispatch(node.function_space().mesh(), rules.dispatch)
        return node.on_mesh(mesh, rules(node.ufl_operands[0]))

    # Assembly replaces the operator by its value. What does not would end in "No handler defined".
    @FunctionPullbackApplier.process.register(operator)
    def refuse_to_compile(rules: Any, node: Any) -> Expr:
        raise NotImplementedError(refusal)

    # With any external operator in a form, Firedrake stores zeros between all neighbouring cells, which
    # doubles the matrix and the time to solve. It has no hook for this, so narrow it for our forms alone.
    conservative = BaseFormAssembler.allocation_integral_types

    def allocation_integral_types(assembler: BaseFormAssembler) -> tuple[str, ...]:
        form = assembler._form
        within_cells = (
            assembler._allocation_integral_types is None
            and isinstance(form, ufl.Form)
            and all(isinstance(node, operator) for node in form.base_form_operators())
            and not any(i.integral_type().startswith("interior") for i in form.integrals())
            and all(isinstance(bc, DirichletBC) for bc in assembler._bcs)
            and len(form.ufl_domains()) == 1
        )
        return ("cell",) if within_cells else conservative.func(assembler)

    BaseFormAssembler.allocation_integral_types = property(allocation_integral_types)


class _EarlyReferenceGrad(Grad):
    """A gradient in reference coordinates that waits until the form compiler has pulled its operand back.

    The chain rule through `grad` would give the same, but is far slower to compile. This is no new UFL
    type: with the type code of Grad, all algorithms without a rule below take it for a linear operator.
    """

    __slots__ = ()

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        return Zero(self.ufl_shape) if isinstance(operand, Zero) else _EarlyReferenceGrad(operand)


@DerivativeRuleDispatcher.process.register(_EarlyReferenceGrad)
@GateauxDerivativeRuleset.process.register(_EarlyReferenceGrad)
def _pass_through(rules: Any, node: Expr) -> Expr:
    return rules.reuse_if_untouched(node)


@GradRuleset.process.register(_EarlyReferenceGrad)
def _chain_rule(rules: Any, node: Expr) -> Expr:
    inverse = ufl.JacobianInverse(extract_unique_domain(node))
    *kept, reference, physical = ufl.indices(len(node.ufl_shape) + 2)
    gradient = _EarlyReferenceGrad(node)[*kept, reference] * inverse[reference, physical]
    return ufl.as_tensor(gradient, (*kept, physical))


@FunctionPullbackApplier.process.register(_EarlyReferenceGrad)
def _release(rules: Any, node: Expr) -> Expr:
    return ReferenceGradRuleset(node.ufl_shape[-1])(rules(node.ufl_operands[0]))


def reference_derivative(expression: Expr, powers: tuple[int, ...]) -> Expr:
    """Return a partial derivative of a scalar in the reference coordinates."""
    axes = [axis for axis, power in enumerate(powers) for _ in range(power)]
    for _ in axes:
        expression = _EarlyReferenceGrad(expression)
    return expression[*axes]


def set_checkpoint_embedding(element: Callable, method: Callable) -> None:
    """Tell CheckpointFile how to choose the DG element that stores a function, and the way there and back."""
    checkpointing.get_embedding_element_for_checkpointing = element
    checkpointing.get_embedding_method_for_checkpointing = method


def outermost_reference_derivatives(form: ufl.Form) -> set[Expr]:
    """Return the tensors that `reference_derivative` has indexed in a form."""
    nodes = {
        node
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, _EarlyReferenceGrad)
    }
    return nodes - {node.ufl_operands[0] for node in nodes}


def add_element_matrices(form: ufl.Form, parameters: dict, result: op2.Dat, cells: op2.Map) -> None:
    """Run the kernels of a bilinear form of cell integrals, and keep each cell's matrix apart."""
    assembler = ExplicitMatrixAssembler(form, form_compiler_parameters=parameters)
    for kernel, subdomain in assembler.local_kernels:
        named = assembler.all_integer_subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        builder = ParloopBuilder(form, (), kernel, subdomain, named, diagonal=False)
        inputs = map(builder._as_parloop_arg, kernel.kinfo.arguments[1:])
        reads = (a.data(op2.READ, getattr(a, "map_", None)) for a in inputs)
        op2.par_loop(kernel.kinfo.kernel, builder._iterset, result(op2.INC, cells), *reads)
