"""Choose a scheme, and get its flux and its cell terms."""

from math import inf
from numbers import Real

import ufl
from ufl.core.expr import Expr

from firedrake_safe._arguments.field import Space
from firedrake_safe.transport.equation import ConvectionDiffusion
from firedrake_safe.transport.schemes import eafe, fitted, streamline
from firedrake_safe.transport.schemes.peclet import default_cap

FITTED_SCHEMES = ("eafe", "trimmed", "full")
SCHEMES = (*FITTED_SCHEMES, "streamline")


def choose_scheme(scheme: str | None, space: Space) -> str:
    """Return the scheme, or the default one, if it suits the space."""
    lowest_scalar = (space.family, space.degree) == ("CG", 1)
    if scheme is None:
        return "eafe" if lowest_scalar else "trimmed"
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, not {scheme!r}.")
    if scheme == "eafe" and not lowest_scalar:
        raise ValueError("scheme 'eafe' is for CG1 and Q1 only; use 'trimmed' for this space.")
    if scheme == "streamline" and space.family != "CG":
        raise ValueError(f"scheme 'streamline' is for CG and Q only; use 'trimmed' for {space.family}.")
    if scheme == "full" and not space.on_simplices:
        raise ValueError("scheme 'full' is for simplices only; use 'trimmed' on these cells.")
    if scheme == "full" and space.degree == 1 and space.form_degree + 1 < space.dimension:
        raise ValueError("scheme 'full' needs degree 2 or more for this space; use 'trimmed'.")
    return scheme


def choose_cap(cap: float | None, scheme: str, space: Space) -> float:
    """Return the cap on the cell Péclet number, or the default one."""
    if cap is None:
        return inf if scheme == "full" and space.degree < 3 else default_cap(space)
    if not isinstance(cap, Real) or not cap > 0:
        raise ValueError(f"peclet_cap must be a positive number, or math.inf for no cap, not {cap!r}.")
    if scheme in ("eafe", "streamline") and cap < inf:
        raise ValueError(
            f"peclet_cap does not apply to the scheme {scheme!r}; leave it out, or use 'trimmed'."
        )
    return float(cap)


def flux(equation: ConvectionDiffusion, scheme: str, cap: float) -> Expr:
    """Return a scheme's flux."""
    if scheme == "eafe":
        return eafe.flux(equation)
    if scheme == "streamline":
        return sum(streamline.fluxes(equation))
    return fitted.flux(equation, trimmed=scheme == "trimmed", cap=cap)


def cell_form(equation: ConvectionDiffusion, v: Expr, dx: ufl.Measure, scheme: str, cap: float) -> ufl.Form:
    """Return a scheme's (J(u), dv) + (σu − f, v)."""
    if scheme == "eafe":
        return eafe.form(equation, v, dx)
    if scheme == "streamline":
        return streamline.form(equation, v, dx)
    return fitted.form(equation, v, dx, trimmed=scheme == "trimmed", cap=cap)
