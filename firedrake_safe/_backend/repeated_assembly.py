"""Assemble a linear form or a functional again and again, without UFL's work, and on some cells only."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import ufl
from firedrake import Cofunction
from firedrake.assemble import BaseFormAssembler, get_assembler
from firedrake.mesh import MeshGeometry
from pyop2 import op2
from ufl.algorithms import expand_derivatives

from firedrake_safe._backend.symbolic.external_operators import CellwiseOperator

Kept = TypeVar("Kept")
# On fewer cells, to assemble on all of them costs less than to prepare for some.
MANY_CELLS = 50_000


def kept_with(form: ufl.BaseForm, key: Hashable, make: Callable[[], Kept]) -> Kept:
    """Return what `make` gave for this key, for as long as the form lives."""
    kept = form._cache.setdefault("firedrake_safe", {}) if isinstance(form, ufl.Form) else {}
    if key not in kept:
        kept[key] = make()
    return kept[key]


class RepeatedAssembly:
    """A linear form or a functional whose external operators change their values only in `update`.

    If there is a function that finds the `needed` cells of the mesh, the entries that other cells add to may
    be wrong.
    """

    def __init__(
        self, form: ufl.Form, mesh: MeshGeometry, needed: Callable[[MeshGeometry], np.ndarray] | None = None
    ) -> None:
        self._operators = []
        if form.base_form_operators():
            form = expand_derivatives(form)
            self._operators = [
                node
                for node in BaseFormAssembler.base_form_operands(form)
                if isinstance(node, CellwiseOperator)
            ]
            form = ufl.replace(form, {node: node.storage()[1] for node in self._operators})
        if needed and _takes_a_subset(form, mesh):
            # Firedrake applies the data of one integral to all on the cells, and refuses a second.
            first, *others = sorted(form.integrals(), key=lambda integral: integral.integral_type() != "cell")
            subset = op2.Subset(mesh.cell_set, needed(mesh))
            form = ufl.Form([first.reconstruct(subdomain_data=subset), *others])
        self.form, self._assembler = form, get_assembler(form) if form.integrals() else None
        self._result: Cofunction | None = None

    def update(self) -> None:
        """Bring the values of the operators up to date."""
        for node in self._operators:
            node.evaluate()

    def __call__(self) -> Any:
        """Return the number, or the Cofunction, which the next call overwrites."""
        assert self._assembler is not None
        self._result = self._assembler.assemble(tensor=self._result if self.form.arguments() else None)
        return self._result


def _takes_a_subset(form: ufl.Form, mesh: MeshGeometry) -> bool:
    kinds = {
        (integral.ufl_domain(), integral.subdomain_id(), integral.subdomain_data())
        for integral in form.integrals_by_type("cell")
    }
    return (
        kinds == {(mesh, "everywhere", None)}
        and not mesh.extruded
        and mesh.comm.allreduce(mesh.cell_set.size) > MANY_CELLS
    )
