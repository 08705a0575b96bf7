"""The coderivative, which a lumped mass makes local."""

import ufl
from firedrake import Function, TestFunction, TrialFunction
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import Conditions
from firedrake_safe.lumping.inverse import LumpedInverse
from firedrake_safe.lumping.measure import dx_lumped


def coderivative(u: Expr, V: WithGeometry, *, bcs: Conditions = None) -> Function:
    """Return the lumped coderivative of u: the σ in V with (σ, τ)_h = (u, dτ) for all τ in V.

    The value of σ in a cell depends on u in the cells that share a vertex with it, and on no other.

    Parameters
    ----------
    u
        A Function or a UFL expression.
    V
        A space that `dx_lumped` accepts, which decides d. For "LumpedF" it is div, and σ ≈ −grad u.
        For "LumpedE" it is curl, and σ ≈ curl u. For "Q" it is grad, and σ ≈ −div u; but if u is a
        Function in an H(div) space in two dimensions it is curl, and σ ≈ curl u.
    bcs
        Essential conditions on σ. Without them, the boundary term that the identity leaves out is
        zero for u: u itself, u × n or u · n.
    """
    measure = dx_lumped(V)
    try:
        u = ufl.as_ufl(u)
    except ValueError:
        raise TypeError(f"u must be a Function or a UFL expression, not {type(u).__name__}.") from None
    if any(V.mesh().unique() not in domain.meshes for domain in ufl.domain.extract_domains(u)):
        raise ValueError("u lives on another mesh than V; interpolate it onto the mesh of V.")
    sigma, tau = TrialFunction(V), TestFunction(V)
    derivative = exterior_derivative(tau, into_hdiv=_is_in_hdiv(u))
    if u.ufl_shape != derivative.ufl_shape:
        raise ValueError(
            f"u has the shape {u.ufl_shape}, but d maps V to the shape {derivative.ufl_shape}. "
            "V must hold the forms of one degree less than u."
        )
    result = Function(V)
    load = ufl.inner(u, derivative) * ufl.dx(domain=V.mesh().unique())
    LumpedInverse(ufl.inner(sigma, tau) * measure, bcs=bcs).solve(result, load)
    return result


def exterior_derivative(argument: ufl.Argument, *, into_hdiv: bool = False) -> Expr:
    """Return d of a test or trial function. In two dimensions a 1-form has two proxies to choose from."""
    V = argument.ufl_function_space()
    mapping = V.ufl_element().mapping()
    if mapping == "contravariant Piola":
        return ufl.div(argument)
    if mapping == "covariant Piola" or (into_hdiv and V.mesh().topological_dimension == 2):
        return ufl.curl(argument)
    return ufl.grad(argument)


def _is_in_hdiv(u: Expr) -> bool:
    """Say whether u is a Function in an H(div) space, or such a field of a mixed one."""
    for function in extract_coefficients(u):
        W = function.function_space()
        for field, V in zip(ufl.split(function) if len(W) > 1 else [function], W, strict=True):
            if bool(u == field):
                return V.ufl_element().mapping() == "contravariant Piola"
    return False
