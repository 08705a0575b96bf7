"""The flux through a boundary, read from the discrete equations so that their balance closes."""

from collections.abc import Iterable

import numpy as np
import ufl
from firedrake import DirichletBC, Function, TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_safe._arguments.boundaries import BoundaryIds, Conditions, as_conditions, boundary_measures
from firedrake_safe._arguments.elements import family_and_degree

# A part of the boundary: the type of its integrals, and its id or "everywhere".
Part = tuple[str, int | str]


@PETSc.Log.EventDecorator("SAFEBoundaryFlux")
def boundary_flux(F: ufl.BaseForm, V: WithGeometry, boundary: BoundaryIds, *, bcs: Conditions) -> float:
    """Return what leaves through a boundary per unit of time, ∫ (b u − α grad u)·n, as the scheme sees it.

    It is F_Γ(1) − F(χ). Here F_Γ holds the `ds` terms of F on that boundary, and χ is 1 at its Dirichlet
    nodes and 0 at all others. The fluxes through all boundaries add up to the sources, as exactly as
    F = 0 was solved. A node between two Dirichlet boundaries is shared in proportion to their facets' sizes.

    Parameters
    ----------
    F
        The residual at the solution, with the sign of `safe_form`: the F of ``solve(F == 0, u)``, or
        ``action(a, u) - L`` for ``solve(a == L, u)``.
    V
        The space of the transported quantity, CG or Q of any degree. Of a mixed space, ``W.sub(i)``.
    boundary
        A boundary id or a tuple of them, as for DirichletBC.
    bcs
        The Dirichlet conditions of the solve, or None if it had none.

    Returns
    -------
    float
        The same on all ranks. `firedrake.adjoint` can differentiate it.
    """
    if not isinstance(F, ufl.BaseForm) or len(F.arguments()) != 1:
        raise TypeError("F must be a residual, a form with a test function only; try action(a, u) - L.")
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}; try u.function_space().")
    whole = F.arguments()[0].function_space()
    ones, shares = Function(whole), Function(whole)
    one, share = _field(ones, V), _field(shares, V)
    wanted = _parts(boundary, "boundary", V)
    held = {
        part
        for bc in as_conditions(bcs, whole)
        if _contains(bc.function_space(), V)
        for part in _parts(bc.sub_domain, "bcs", V)
    }
    held = {(kind, "everywhere" if (kind, "everywhere") in held else marker) for kind, marker in held}
    with stop_annotating():
        one.assign(1)
        mine, total = _facet_sizes(_common(wanted, held), V), _facet_sizes(held, V)
        share.dat.data_wo[:] = np.divide(mine, total, out=np.zeros_like(mine), where=total > 0)

    flux = -assemble(ufl.action(F, shares))
    for weight, form in _terms(F):
        integrals = [
            integral.reconstruct(subdomain_id=marker)
            for integral in form.integrals()
            for _, marker in _common(wanted, _parts_of(integral))
        ]
        if integrals:
            flux += weight * assemble(ufl.action(ufl.Form(integrals), ones))
    return flux


def _field(function: Function, V: WithGeometry) -> Function:
    """Return the scalar field or component of a function that lies in V."""
    fields = [*function.subfunctions]
    fields += [field.sub(i) for field in fields if len(field.ufl_shape) == 1 for i in range(len(field))]
    for field in fields:
        if _contains(field.function_space(), V) and not field.ufl_shape:
            if (family_and_degree(field.ufl_element()) or (None,))[0] == "CG":
                return field
    raise ValueError("V must be a scalar CG or Q space that F is tested in; of a mixed one, pass W.sub(i).")


def _contains(space: WithGeometry, V: WithGeometry) -> bool:
    """Tell whether V is the space or one of its components. Equality alone does not tell fields apart."""
    if V.component is not None and space.component is None:
        V = V.parent
    return space == V and (space.index, space.component) == (V.index, V.component)


def _terms(F: ufl.BaseForm) -> list[tuple[float, ufl.Form]]:
    """Return the forms in F with their weights, without the Cofunctions."""
    terms = zip(F.weights(), F.components(), strict=True) if isinstance(F, ufl.FormSum) else [(1, F)]
    return [(float(weight), form) for weight, form in terms if isinstance(form, ufl.Form)]


def _parts(ids: BoundaryIds, name: str, V: WithGeometry) -> set[Part]:
    return {part for ds in boundary_measures(ids, name, V.mesh()) for part in _parts_of(ds)}


def _parts_of(integral: ufl.Integral | ufl.Measure) -> set[Part]:
    ids = integral.subdomain_id()
    return {(integral.integral_type(), marker) for marker in (ids if isinstance(ids, tuple) else [ids])}


def _common(first: Iterable[Part], second: Iterable[Part]) -> list[Part]:
    """Return the intersection, in the same order on all ranks."""
    common = {
        (kind, other if marker == "everywhere" else marker)
        for kind, marker in first
        for other_kind, other in second
        if kind == other_kind and (marker == other or "everywhere" in (marker, other))
    }
    return sorted(common, key=str)


def _facet_sizes(parts: Iterable[Part], V: WithGeometry) -> np.ndarray:
    """Return ∫ φ² over the parts for each basis function φ whose node is on them; ∫ φ itself may vanish."""
    V = V.collapse()
    sizes = Function(V)
    for kind, marker in sorted(parts, key=str):
        ds = ufl.Measure(kind, domain=V.mesh(), subdomain_id=marker)
        squares = assemble(TrialFunction(V) * TestFunction(V) * ds, diagonal=True)
        side = {"exterior_facet_top": "top", "exterior_facet_bottom": "bottom"}.get(kind, "on_boundary")
        nodes = DirichletBC(V, 0, side if marker == "everywhere" else marker).nodes
        owned = nodes[nodes < V.dof_dset.size]
        sizes.dat.data[owned] += squares.dat.data_ro[owned]
    return sizes.dat.data_ro
