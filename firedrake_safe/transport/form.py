"""The fitted flux and its form: what users call."""

from math import inf
from numbers import Real

import ufl
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import BoundaryIds, boundary_measures, subdomain_indicator
from firedrake_safe._arguments.cell_means import cell_mean, unrolled_cell_mean
from firedrake_safe._arguments.coefficients import Coefficient, as_diffusion, as_velocity, check_values
from firedrake_safe._arguments.field import Space, space_of
from firedrake_safe.transport import eafe
from firedrake_safe.transport.fitted import fitted_flux

SCHEMES = ("eafe", "trimmed", "full")
VERTEX_QUADRATURE = {"scheme": "KMV", "degree": 1}


def safe_flux(
    u: Expr,
    *,
    diffusion: Coefficient,
    velocity: Coefficient,
    scheme: str | None = None,
    peclet_cap: float | None = None,
) -> Expr:
    """Return the exponentially fitted flux J(u) ≈ α du − b ∧ u.

    The space of `u` decides what that is: α grad u − b u for CG and Q, α curl u − b × u for N1curl
    and N2curl, α div u − b·u for RT and BDM. What is transported flows along −J.

    Parameters
    ----------
    u, diffusion, velocity, scheme, peclet_cap
        As for `safe_form`.

    Returns
    -------
    ufl.core.expr.Expr
        For use under `dx`, `ds` and `dS`, and in `project`. The "eafe" flux can also be interpolated.
    """
    space = space_of(u, "u")
    scheme = choose_scheme(scheme, space)
    cap = _choose_cap(peclet_cap, scheme, space)
    diffusion, velocity = _coefficients(diffusion, velocity, space)
    if scheme != "eafe":
        return fitted_flux(u, space, diffusion, velocity, trimmed=scheme == "trimmed", peclet_cap=cap)
    if space.on_simplices:
        return eafe.simplex_flux(u, space, diffusion, velocity, unrolled_cell_mean)
    return eafe.cube_flux(u, space, diffusion, velocity, averaged=False)


def safe_form(
    u: Expr,
    v: Expr,
    *,
    diffusion: Coefficient,
    velocity: Coefficient,
    scheme: str | None = None,
    outflow: BoundaryIds | None = None,
    dx: ufl.Measure = ufl.dx,
    peclet_cap: float | None = None,
) -> ufl.Form:
    """Return the exponentially fitted form of convection-diffusion, d*(α du − b ∧ u).

        a(u, v) = (J(u), dv) + ∫_outflow (b ∧ u)·(n ∧ v),

    with the flux J of `safe_flux`. The operator is −div(α grad u − b u) for CG and Q,
    curl(α curl u − b × u) for N1curl and N2curl, and −grad(α div u − b·u) for RT and BDM.

    Parameters
    ----------
    u
        A trial function, a Function, or one field of a mixed one.
    v
        The test function, in the same space.
    diffusion
        α > 0: a number, a Constant, a Function or a UFL expression. For CG and Q it may be a positive
        definite tensor.
    velocity
        b, along which things move: a tuple, a Constant, a Function or a UFL expression.
    scheme
        "eafe": edge by edge and monotone; for CG1 and Q1 only, and their default. "trimmed": the flux
        is fitted in P_r⁻Λᵏ⁺¹; the default otherwise. "full": it is fitted in P_{r−1}Λᵏ⁺¹.
    outflow
        The ids of the boundaries where the flow leaves freely, with no diffusive flux. Other boundaries
        without a DirichletBC are walls, with no total flux; so are the parts of these where b·n < 0.
    dx
        The cells to integrate over. The outflow term is taken on these cells' facets only.
    peclet_cap
        The cell Péclet number |α⁻¹b| h above which the flux departs from the published one, to stay
        stable. The default is `math.inf` for degrees r = 1 and 2, then 8r, and 4r from degree 6 on.

    Returns
    -------
    ufl.Form
        An ordinary form. It follows changes of its coefficients and of the mesh, and `derivative` is exact.

    Raises
    ------
    TypeError, ValueError
        On all ranks, naming the argument at fault.
    """
    space = space_of(u, "u")
    if space_of(v, "v") != space:
        raise ValueError("v must have the same mesh, family and degree as u.")
    scheme = choose_scheme(scheme, space)
    cap = _choose_cap(peclet_cap, scheme, space)
    cells = subdomain_indicator(dx, "dx", space.mesh)
    outlets = [] if outflow is None else boundary_measures(outflow, "outflow", space.mesh)
    diffusion, velocity = _coefficients(diffusion, velocity, space, cells)

    if scheme != "eafe":
        flux = fitted_flux(u, space, diffusion, velocity, trimmed=scheme == "trimmed", peclet_cap=cap)
    elif space.on_simplices:
        flux = eafe.simplex_flux(u, space, diffusion, velocity, cell_mean)
    else:
        flux = eafe.cube_flux(u, space, diffusion, velocity, averaged=True)
        dx = dx(**VERTEX_QUADRATURE)
    form = ufl.inner(flux, space.d(v)) * dx
    for ds in outlets:
        form += outflow_form(u, v, space, velocity, ds, lumped=scheme == "eafe")
    return form


def outflow_form(
    u: Expr, v: Expr, space: Space, velocity: Expr, ds: ufl.Measure, *, lumped: bool
) -> ufl.Form:
    """Return ∫ (b ∧ u)·(n ∧ v) over the part of a boundary where the flow does not enter."""
    normal = ufl.FacetNormal(space.mesh)
    normal_speed = ufl.dot(velocity, normal)
    if space.family != "CG":
        # The term does not vanish for a tangential flow, so round-off must not decide about it.
        entering = normal_speed < -1e-12 * ufl.sqrt(ufl.dot(velocity, velocity))
        return (
            ufl.conditional(entering, 0, 1) * ufl.inner(space.wedge(velocity, u), space.wedge(normal, v)) * ds
        )
    leaving = (normal_speed + abs(normal_speed)) / 2
    if lumped:
        return eafe.lumped_on_facets(leaving, space) * ufl.inner(u, v) * ds(**VERTEX_QUADRATURE)
    return leaving * ufl.inner(u, v) * ds


def choose_scheme(scheme: str | None, space: Space) -> str:
    """Return the scheme, or the default one, if it suits the space."""
    lowest_scalar = (space.family, space.degree) == ("CG", 1)
    if scheme is None:
        return "eafe" if lowest_scalar else "trimmed"
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, not {scheme!r}.")
    if scheme == "eafe" and not lowest_scalar:
        raise ValueError("scheme 'eafe' is for CG1 and Q1 only; use 'trimmed' for this space.")
    if scheme == "full" and not space.on_simplices:
        raise ValueError("scheme 'full' is for simplices only; use 'trimmed' for Q.")
    if scheme == "full" and space.degree == 1 and space.form_degree + 1 < space.dimension:
        raise ValueError("scheme 'full' needs degree 2 or more for this space; use 'trimmed'.")
    return scheme


def _choose_cap(cap: float | None, scheme: str, space: Space) -> float:
    if cap is None:
        return inf if space.degree < 3 else space.degree * (8 if space.degree < 6 else 4)
    if not isinstance(cap, Real) or not cap > 0:
        raise ValueError(f"peclet_cap must be a positive number, or math.inf for no cap, not {cap!r}.")
    if scheme == "eafe" and cap < inf:
        raise ValueError("peclet_cap does not apply to the scheme 'eafe'; leave it out, or use 'trimmed'.")
    return float(cap)


def _coefficients(
    diffusion: Coefficient, velocity: Coefficient, space: Space, cells: Expr | None = None
) -> tuple[Expr, Expr]:
    """Convert and check the coefficients. Outside `cells` they become harmless, whatever they were."""
    diffusion = as_diffusion(diffusion, space.mesh, space.dimension)
    velocity = as_velocity(velocity, space.mesh, space.dimension)
    if diffusion.ufl_shape and space.family != "CG":
        raise ValueError(
            f"diffusion is a tensor, which needs a scalar unknown; give a scalar for {space.family}."
        )
    if cells is not None:
        unit = ufl.Identity(space.dimension) if diffusion.ufl_shape else 1
        diffusion = ufl.conditional(cells > 0, diffusion, unit)
        velocity = ufl.conditional(cells > 0, velocity, ufl.zero(space.dimension))
    check_values(space.mesh, diffusion=diffusion, velocity=velocity)
    return diffusion, velocity
