"""The fitted flux and its form: what users call."""

import ufl
from ufl.core.expr import Expr

from firedrake_safe._boundaries import BoundaryIds, boundary_measures, subdomain_indicator
from firedrake_safe._cell_means import cell_mean, unrolled_cell_mean
from firedrake_safe._coefficients import Coefficient, as_diffusion, as_velocity, check_values
from firedrake_safe.fitting import eafe
from firedrake_safe.fitting.field import Space, space_of

SCHEMES = ("eafe",)
VERTEX_QUADRATURE = {"scheme": "KMV", "degree": 1}


def safe_flux(u: Expr, *, diffusion: Coefficient, velocity: Coefficient, scheme: str | None = None) -> Expr:
    """Return the exponentially fitted flux J(u) ≈ α du − b ∧ u."""
    space = space_of(u, "u")
    scheme = _choose_scheme(scheme, space)
    diffusion, velocity = _coefficients(diffusion, velocity, space)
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
) -> ufl.Form:
    """Return the form of convection-diffusion with the fitted flux, (J(u), dv)."""
    space = space_of(u, "u")
    if space_of(v, "v") != space:
        raise ValueError("v must have the same mesh, family and degree as u.")
    scheme = _choose_scheme(scheme, space)
    cells = subdomain_indicator(dx, "dx", space.mesh)
    outlets = [] if outflow is None else boundary_measures(outflow, "outflow", space.mesh)
    diffusion, velocity = _coefficients(diffusion, velocity, space, cells)

    if space.on_simplices:
        flux = eafe.simplex_flux(u, space, diffusion, velocity, cell_mean)
    else:
        flux = eafe.cube_flux(u, space, diffusion, velocity, averaged=True)
        dx = dx(**VERTEX_QUADRATURE)
    form = ufl.inner(flux, space.d(v)) * dx

    normal_speed = ufl.dot(velocity, ufl.FacetNormal(space.mesh))
    leaving = eafe.lumped_on_facets((normal_speed + abs(normal_speed)) / 2, space)
    for ds in outlets:
        form += (1 if cells is None else cells) * leaving * ufl.inner(u, v) * ds(**VERTEX_QUADRATURE)
    return form


def _choose_scheme(scheme: str | None, space: Space) -> str:
    if scheme is not None and scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, not {scheme!r}.")
    if (space.family, space.degree) != ("CG", 1):
        raise ValueError("u must be in CG1 or Q1.")
    return "eafe"


def _coefficients(
    diffusion: Coefficient, velocity: Coefficient, space: Space, cells: Expr | None = None
) -> tuple[Expr, Expr]:
    diffusion = as_diffusion(diffusion, space.mesh, space.dimension)
    velocity = as_velocity(velocity, space.mesh, space.dimension)
    check_values(space.mesh, diffusion=diffusion, velocity=velocity, cells=cells)
    return diffusion, velocity
