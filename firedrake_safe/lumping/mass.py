"""The lumped mass form that is consistent on distorted cells."""

from itertools import product
from math import factorial, prod

import numpy as np
import ufl
from firedrake import Argument, Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from ufl.core.expr import Expr

from firedrake_safe._arguments.coefficients import Coefficient, as_expression
from firedrake_safe.lumping.measure import dx_lumped


def lumped_mass(u: Expr, v: Expr, *, coefficient: Coefficient = 1) -> ufl.Form:
    """Return the lumped form of (coefficient·u, v) for cells that may be distorted.

    On simplices and parallelepipeds it equals ``inner(coefficient * u, v) * dx_lumped(V)``. On other
    quadrilaterals and hexahedra that rule is not consistent at degree 1. There the Jacobian J in the test
    function gives way to its mean J̄ on the cell; in H(div),

        (c u, v)_h = Σ_T Σ_q w_q c u(x_q) · J̄ J⁻¹ v(x_q),

    and in H(curl) the same holds with the cofactors of both. This is the rule of Wheeler, Xue and Yotov. It
    has the same blocks, but is not symmetric. Higher degrees and scalars keep the symmetric rule, as it is
    the more accurate one for them.

    Parameters
    ----------
    u
        A trial function, a Function, or an expression of them that has the shape of v.
    v
        The test function of a space that `dx_lumped` accepts, or such a field of ``TestFunctions(W)``.
    coefficient
        A scalar or a tensor; for Darcy flow, the inverse of the permeability. It is evaluated on the
        boundaries of the cells, so give one that jumps there as a Function in DG0.
    """
    V = _space_of(v)
    mesh, measure = V.mesh().unique(), dx_lumped(V)
    if not isinstance(u, Expr) or u.ufl_shape != v.ufl_shape:
        raise ValueError(f"u must be a trial function or an expression with the shape {v.ufl_shape} of v.")
    if any(mesh not in domain.meshes for domain in ufl.domain.extract_domains(u)):
        raise ValueError("u lives on another mesh than v; interpolate it onto the mesh of v.")
    coefficient = as_expression(coefficient, "coefficient", mesh)
    if coefficient.ufl_shape not in ((), 2 * v.ufl_shape[:1]):
        raise ValueError(
            f"coefficient has the shape {coefficient.ufl_shape}; give a scalar, or for a vector field a "
            "square tensor of its size."
        )
    element = V.ufl_element()
    if element.family() in ("QtildeE", "QtildeF") and element.degree() == 1:
        jacobian, mean = ufl.Jacobian(mesh), _mean_jacobian(mesh)
        if element.family() == "QtildeF":
            correction = mean * ufl.JacobianInverse(mesh)
        else:
            gram = mean.T * mean
            volumes = ufl.sqrt(ufl.det(gram)) / abs(ufl.JacobianDeterminant(mesh))
            correction = volumes * mean * ufl.inv(gram) * jacobian.T
        v = ufl.dot(v, correction.T)
    return ufl.inner(coefficient * u, v) * measure


def _mean_jacobian(mesh: MeshGeometry) -> Expr:
    """Return the mean of the edges along each axis of a cubical cell.

    Taylor's series carries the coordinates to the vertices, as UFL takes `CellVertices` for a constant in a
    shape derivative.
    """
    n, degree = mesh.topological_dimension, int(np.max(mesh.ufl_coordinate_element().degree()))
    place, derivatives = ufl.classes.CellCoordinate(mesh), [ufl.SpatialCoordinate(mesh)]
    for _ in range(n * degree):
        derivatives.append(ufl.classes.ReferenceGrad(derivatives[-1]))

    def weight(axis: int, power: int, is_along: bool) -> Expr | float:
        """Return the factor of a derivative in the difference of both ends of an axis, or in their mean."""
        if power == is_along:
            return 1
        upper, lower = ((end - place[axis]) ** power / factorial(power) for end in (1, 0))
        return upper - lower if is_along else (upper + lower) / 2

    edges = [ufl.zero(mesh.geometric_dimension)] * n
    for powers in product(range(degree + 1), repeat=n):
        axes = np.repeat(range(n), powers).tolist()
        for along in sorted(set(axes)):
            factor = prod(weight(axis, power, axis == along) for axis, power in enumerate(powers))
            edges[along] += factor * derivatives[len(axes)][:, *axes]
    return ufl.as_tensor(edges).T


def _space_of(v: Expr) -> WithGeometry:
    """Return the space of a test function or a Function, or that of one field of a mixed one."""
    if isinstance(v, Argument | Function):
        return v.function_space()
    if isinstance(v, Expr):
        for whole in (*ufl.algorithms.extract_arguments(v), *ufl.algorithms.extract_coefficients(v)):
            W = whole.function_space()
            for field, V in zip(ufl.split(whole) if len(W) > 1 else (), W, strict=False):
                if bool(field == v):
                    return V
    raise TypeError(
        "v must be a TestFunction, or one field of TestFunctions(W); put other factors into coefficient."
    )
