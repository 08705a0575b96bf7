"""The inverse of a lumped mass form, and the coderivative that it makes local."""

import ufl
from firedrake import Cofunction, Function, TestFunction, TrialFunction, assemble, solve
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from firedrake_safe._boundaries import Conditions, as_conditions
from firedrake_safe._watch import Watch
from firedrake_safe.lumping._forms import check_space, space_of_matrix
from firedrake_safe.lumping.blocks import BlockInverse
from firedrake_safe.lumping.measure import dx_lumped


class LumpedInverse:
    """The inverse of a lumped mass form, M⁻¹ with M_ij = (K φ_j, φ_i)_h, exact block by block.

    It stores one block for each point of the element, and is computed again at its first use after a
    Function, a Constant or the mesh in the form has changed. All its methods are collective.

    Parameters
    ----------
    mass
        A bilinear form such as ``inner(K * u, v) * dx_lumped(V)``. K may be a full tensor.
    bcs
        Essential conditions. As in ``assemble(mass, bcs=bcs)``, their rows and columns are those of
        the identity.

    Raises
    ------
    ValueError
        If the form is not lumped, or has a singular block.
    """

    def __init__(self, mass: ufl.Form, *, bcs: Conditions = None) -> None:
        self._space = space_of_matrix(mass, "mass")
        self._mass, self._bcs = mass, as_conditions(bcs, self._space)
        self._blocks = BlockInverse(self._space, "mass")
        with stop_annotating():
            self._operator = assemble(mass, bcs=self._bcs, mat_type="matfree")
        self._watch = Watch(mass)
        self.update()

    @property
    def petscmat(self) -> PETSc.Mat:
        """The inverse as an AIJ matrix, up to date. It is the same object at every call."""
        if self._watch.changed():
            self.update()
        return self._blocks.matrix

    def update(self) -> None:
        """Compute the inverse again, after a change that Firedrake cannot see, as through a kept array."""
        with stop_annotating():
            self._blocks.update(self._operator.petscmat)
        self._watch.reset()

    def solve(self, u: Function, load: ufl.Form | Cofunction) -> None:
        """Set u to the solution of ``mass == load`` that has the boundary values of `bcs`."""
        check_space(u, self._space, "u")
        if annotate_tape():
            # The tape knows Firedrake's solve only, and would otherwise miss that u depends on the load.
            solve(self._mass == load, u, bcs=self._bcs)
            return
        if isinstance(load, ufl.BaseForm) and not isinstance(load, Cofunction):
            load = assemble(load)
        check_space(load, self._space.dual(), "load")
        if self._bcs:
            lifted = Function(self._space)
            for bc in self._bcs:
                bc.apply(lifted)
            load = assemble(load - ufl.action(self._mass, lifted))
        with load.dat.vec_ro as right, u.dat.vec_wo as solution:
            self.petscmat.mult(right, solution)
        for bc in self._bcs:
            bc.apply(u)


def coderivative(u: Expr, V: WithGeometry, *, bcs: Conditions = None) -> Function:
    """Return the lumped coderivative of u: the σ in V with (σ, τ)_h = (u, dτ) for all τ in V.

    The value of σ in a cell depends on u in the cells that share a vertex with it, and on no other.

    Parameters
    ----------
    u
        A Function or a UFL expression.
    V
        A space that `dx_lumped` accepts, which decides d. For "QtildeF" it is div, and σ ≈ −grad u.
        For "QtildeE" it is curl, and σ ≈ curl u. For "Q" it is grad, and σ ≈ −div u; but if u is a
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
