"""The form of convection-diffusion and its flux: what users call."""

from collections.abc import Iterator, Mapping
from typing import Any

import ufl
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import BoundaryIds, subdomain_indicator
from firedrake_safe._arguments.coefficients import Coefficient
from firedrake_safe._arguments.field import space_of, species_of
from firedrake_safe._arguments.species import scalar_for, value_for
from firedrake_safe._arguments.submesh import with_parents
from firedrake_safe.transport.boundaries.conditions import boundary_form, boundary_parts
from firedrake_safe.transport.equation import ConvectionDiffusion
from firedrake_safe.transport.schemes import choice


def safe_form(
    u: Expr,
    v: Expr,
    *,
    diffusion: Coefficient | Mapping[int, Coefficient],
    velocity: Coefficient | Mapping[int, Coefficient],
    reaction: Coefficient | Mapping[int, Coefficient] = 0,
    source: Coefficient | Mapping[int, Coefficient] = 0,
    scheme: str | None = None,
    outflow: BoundaryIds | None = None,
    inflow: Mapping[Any, Coefficient] | None = None,
    boundary_values: Mapping[Any, Coefficient] | None = None,
    dx: ufl.Measure = ufl.dx,
    peclet_cap: float | None = None,
) -> ufl.Form:
    """Return the stabilised form of convection-diffusion, d*(α du − b ∧ u) + σu = f.

        F(u; v) = (J(u), dv) + (σu − f, v) + the terms of the boundaries,

    with the flux J of `safe_flux`. The operator is −div(α grad u − b u) for CG and Q,
    curl(α curl u − b × u) for N1curl and N2curl, and −grad(α div u − b·u) for RT and BDM.
    A boundary that has no DirichletBC and is not named here is a wall, with no total flux.

    Parameters
    ----------
    u
        A trial function, a Function, or one field of a mixed one. In a VectorFunctionSpace of CG, each
        component is a species. A coefficient may then be a dict, ``{0: first, 1: second}``, and σ, f and the
        boundary values may be vectors too.
    v
        The test function, in the same space.
    diffusion
        α ≥ 0: a number, a Constant, a Function or a UFL expression. For CG and Q it may be a positive
        semi-definite tensor.
    velocity
        b, along which things move: a tuple, a Constant, a Function or a UFL expression. Its part that is
        normal to a surface is ignored.
    reaction
        σ, a scalar.
    source
        f. It may hold the unknown, an old value or Irksome's ``Dt(u)``: an implicit Euler step is
        ``f - (u - old) / dt``. Under "eafe", σ and f are taken at the vertices.
    scheme
        "streamline": conservative streamline diffusion, for CG and Q; the sharpest. "eafe": fitted edge by
        edge and monotone; for CG1 and Q1 only, and their default. "trimmed": the flux is fitted in P_r⁻Λᵏ⁺¹;
        the default otherwise. "full": it is fitted in P_{r−1}Λᵏ⁺¹.
    outflow
        The ids of the boundaries where the flow leaves freely, with no diffusive flux. Their parts where
        b·n < 0 are walls.
    inflow
        ``{ids: g}``: the total flux is (b·n) g where the flow enters, and (b·n) u where it leaves. A key is
        an id, a tuple of ids, or a name such as "on_boundary".
    boundary_values
        ``{ids: g}``: u = g, imposed weakly, so that a layer that the mesh does not resolve spoils nothing.
    dx
        The cells to integrate over. The terms of the boundaries are taken on these cells' facets only.
    peclet_cap
        The cell Péclet number |α⁻¹b| h above which a fitted flux departs from the published one, to stay
        stable. The default is 64 at degree r = 2, then 8r, and 4r from degree 6 on. At degree 1 there is
        none, but for 16 in N2curl and BDM. `math.inf` gives the published flux.

    Returns
    -------
    ufl.Form
        An ordinary form. For a trial function and data that are not zero, split it with `lhs` and `rhs`.
        It follows changes of its coefficients and of the mesh, and `derivative` is exact. On a Submesh, the
        coefficients may live on its parent.

    Raises
    ------
    TypeError, ValueError
        On all ranks, naming the argument at fault. The values of Functions and Constants are checked when
        the form is assembled or solved.
    """
    coefficients = {"diffusion": diffusion, "velocity": velocity, "reaction": reaction, "source": source}
    species, tests = species_of(u, "u"), species_of(v, "v") or [v]
    space = space_of(species[0] if species else u, "u")
    if space_of(tests[0], "v") != space or v.ufl_shape != u.ufl_shape:
        raise ValueError("v must have the same mesh, family, degree and shape as u.")
    scheme = choice.choose_scheme(scheme, space)
    cap = choice.choose_cap(peclet_cap, scheme, space)
    cells = subdomain_indicator(dx, "dx", space.mesh)
    parts = boundary_parts(space.mesh, outflow, inflow=inflow, boundary_values=boundary_values)

    form = ufl.Form([])
    for index, (equation, test) in enumerate(zip(_equations(u, cells, coefficients), tests, strict=True)):
        form += choice.cell_form(
            equation, test, with_parents(dx, space.mesh, equation.coefficients), scheme, cap
        )
        for name, ds, value in parts:
            value = scalar_for(value, name, index, len(species)) if species else value
            form += boundary_form(equation, test, name, value, ds, lumped=scheme == "eafe")
    return form


def safe_flux(
    u: Expr,
    *,
    diffusion: Coefficient | Mapping[int, Coefficient],
    velocity: Coefficient | Mapping[int, Coefficient],
    reaction: Coefficient | Mapping[int, Coefficient] = 0,
    source: Coefficient | Mapping[int, Coefficient] = 0,
    scheme: str | None = None,
    peclet_cap: float | None = None,
) -> Expr:
    """Return the stabilised flux J(u) ≈ α du − b ∧ u.

    The space of `u` decides what that is: α grad u − b u for CG and Q, α curl u − b × u for N1curl
    and N2curl, α div u − b·u for RT and BDM. What is transported flows along −J, so `boundary_flux`, which is
    positive outwards, corresponds to −∫ J·n.

    Parameters
    ----------
    u, diffusion, velocity, scheme, peclet_cap
        As for `safe_form`.
    reaction, source
        As for `safe_form`. The flux of "streamline" holds the residual of the equation, and so needs them.

    Returns
    -------
    ufl.core.expr.Expr
        For use under `dx`, `ds` and `dS`, and in `project`. The fluxes of "eafe" and "streamline" can also be
        interpolated. For several species it has one row each.
    """
    coefficients = {"diffusion": diffusion, "velocity": velocity, "reaction": reaction, "source": source}
    fluxes = []
    for equation in _equations(u, None, coefficients):
        chosen = choice.choose_scheme(scheme, equation.space)
        fluxes.append(choice.flux(equation, chosen, choice.choose_cap(peclet_cap, chosen, equation.space)))
    return ufl.as_tensor(fluxes) if species_of(u, "u") else fluxes[0]


def _equations(u: Expr, cells: Expr | None, coefficients: dict[str, Any]) -> Iterator[ConvectionDiffusion]:
    """Yield the equation of the unknown, or that of each of its species."""
    species = species_of(u, "u")
    for index, unknown in enumerate(species or [u]):
        given = dict(coefficients)
        for name, value in coefficients.items() if species else ():
            choose = value_for if name in ("diffusion", "velocity") else scalar_for
            given[name] = choose(value, name, index, len(u))
        yield ConvectionDiffusion.convert(unknown, space_of(unknown, "u"), cells, **given)
