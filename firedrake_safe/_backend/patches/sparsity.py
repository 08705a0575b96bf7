"""Give a form with our external operators the sparsity of a plain one.

Upstream: with any external operator in a form, Firedrake stores zeros between all neighbouring cells. That
doubles the matrix and the time to solve, and fails for a mixed space on several meshes. It has no hook for
this.
"""

import ufl
from firedrake.assemble import BaseFormAssembler, TwoFormAssembler

from firedrake_safe._backend.symbolic.external_operators import CellwiseOperator


def _is_ours(assembler: BaseFormAssembler) -> bool:
    form = assembler._form
    return (
        assembler._allocation_integral_types is None
        and isinstance(form, ufl.Form)
        and {isinstance(node, CellwiseOperator) for node in form.base_form_operators()} == {True}
    )


def _as_plain(assembler: BaseFormAssembler) -> TwoFormAssembler:
    values = {node: node.storage()[1] for node in BaseFormAssembler.base_form_operands(assembler._form)}
    return TwoFormAssembler(
        ufl.replace(assembler._form, values),
        bcs=assembler._bcs,
        form_compiler_parameters=assembler._form_compiler_params,
        mat_type=assembler._mat_type,
        sub_mat_type=assembler._sub_mat_type,
    )


# Without types, the assembler of the plain form reads the sparsity off its kernels.
_types, _maps = BaseFormAssembler.allocation_integral_types.func, BaseFormAssembler.maps_and_regions.func
BaseFormAssembler.allocation_integral_types = property(lambda self: None if _is_ours(self) else _types(self))
BaseFormAssembler.maps_and_regions = property(
    lambda self: _as_plain(self)._make_maps_and_regions() if _is_ours(self) else _maps(self)
)
