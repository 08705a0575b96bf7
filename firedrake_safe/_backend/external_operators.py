"""Let UFL and the assembler treat an external operator that works cell by cell as any other term."""

from typing import Any

import ufl
from firedrake import DirichletBC
from firedrake.assemble import BaseFormAssembler
from firedrake.mg.ufl_utils import ReconstructIntegrand
from ufl.algorithms.apply_derivatives import (
    GateauxDerivativeRuleset,
)
from ufl.algorithms.apply_function_pullbacks import FunctionPullbackApplier
from ufl.core.expr import Expr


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
