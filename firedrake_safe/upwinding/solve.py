"""The Petrov-Galerkin solve with upwinded test functions."""

import numpy as np
import ufl
from firedrake import DirichletBC, Function, PETSc, assemble, inject
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import DEFAULT_KSP_PARAMETERS
from petsctools import OptionsManager, flatten_parameters
from ufl.equation import Equation

from firedrake_safe._arguments.boundaries import Conditions, as_conditions
from firedrake_safe._arguments.coefficients import Coefficient
from firedrake_safe._backend.internals import set_defaults
from firedrake_safe._backend.linear_system import solve_system
from firedrake_safe._backend.tape import without_derivative
from firedrake_safe.upwinding.levels import Levels


@PETSc.Log.EventDecorator("SAFEUpwindedSolve")
@without_derivative("solve with safe_form")
def upwinded_solve(
    equation: Equation,
    coarse: WithGeometry | Function,
    *,
    diffusion: Coefficient,
    velocity: Coefficient,
    bcs: Conditions = None,
    solver_parameters: dict | None = None,
    options_prefix: str | None = None,
) -> Function:
    """Solve a linear problem with coarse trial functions and upwinded test functions.

    With A and f assembled on the fine space, Q the `upwinded_prolongation` with
    `upwind_closed_forms=False`, and P that of zero velocity,

        Qᵀ A P x = Qᵀ f.

    Parameters
    ----------
    equation
        `a == L`, ordinary forms on the fine space. L may be 0.
    coarse, diffusion, velocity
        As for `upwinded_prolongation`. The coefficients should be those of `a`.
    bcs
        Dirichlet conditions on the fine space. The solution takes their coarse degrees of freedom.
    solver_parameters, options_prefix
        PETSc's options for the coarse system, as for Firedrake's `solve`. The default is LU.

    Returns
    -------
    Function
        x in the space `coarse`. Agglomerates have no space of their own: there it is Px, in the fine one.
        `firedrake.adjoint` refuses a derivative through it.
    """
    fine = _space_of(equation)
    conditions = as_conditions(bcs, fine)
    levels = Levels([coarse], fine, "coarse", flat=True)
    weights = levels.weights(diffusion, velocity)
    # On closed forms a vector equation has no convection, and upwinding them makes it unstable.
    (test,), (trial,) = (
        levels.prolongations(w, upwind_closed_forms=False) for w in (weights, weights.without_drift())
    )

    matrix = test.transposeMatMult(assemble(equation.lhs, mat_type="aij").petscmat.matMult(trial))
    x, load = matrix.createVecs()
    if not _is_zero(equation.rhs):
        with assemble(equation.rhs).dat.vec_ro as fine_load:
            test.multTranspose(fine_load, load)
    if conditions:
        fixed = _boundary_values(x, conditions, coarse, levels, trial)
        matrix.zeroRowsColumns(fixed + matrix.getOwnershipRange()[0], x=x, b=load)
    _solve(matrix, load, x, solver_parameters, options_prefix)

    solution = Function(fine if isinstance(coarse, Function) else coarse)
    with solution.dat.vec_wo as values:
        if isinstance(coarse, Function):
            trial.mult(x, values)
        else:
            x.copy(values)
    return solution


def _is_zero(rhs: ufl.BaseForm | int) -> bool:
    return rhs.empty() if isinstance(rhs, ufl.Form) else not isinstance(rhs, ufl.BaseForm) and rhs == 0


def _space_of(equation: Equation) -> WithGeometry:
    if not isinstance(equation, Equation):
        raise TypeError(f"equation must be of the form a == L, not a {type(equation).__name__}.")
    left, right = (
        [argument.function_space() for argument in side.arguments()] if isinstance(side, ufl.BaseForm) else []
        for side in (equation.lhs, equation.rhs)
    )
    if len(left) != 2 or left[0] != left[1] or not (right == left[:1] or _is_zero(equation.rhs)):
        raise ValueError(
            "equation must be a == L, with a bilinear and L linear, both on the fine space. "
            "Linearise a nonlinear problem with derivative()."
        )
    return left[0]


def _boundary_values(
    x: PETSc.Vec, bcs: list[DirichletBC], coarse: WithGeometry | Function, levels: Levels, trial: PETSc.Mat
) -> np.ndarray:
    """Put the coarse boundary values into x, and return the local numbers of the unknowns that they fix."""
    data, on_boundary = Function(levels.fine), Function(levels.fine)
    for bc in bcs:
        bc.apply(data)
        bc.set(on_boundary, 1)
    touching, free = x.duplicate(), x.duplicate()
    with on_boundary.dat.vec_ro as mask, data.dat.vec_ro as values:
        _magnitudes(trial).multTranspose(mask, touching)
        fixed = np.flatnonzero(touching.array_r).astype(PETSc.IntType)
        if levels.polynomials is not None:
            x.array[:] = inject(data, Function(coarse)).dat.data_ro
            return fixed
        de_rham_map = levels.de_rham_map()
        de_rham_map.mult(values, x)
        _magnitudes(de_rham_map).mult(1 - mask, free)
    if levels.fine.comm.allreduce(int(free.array_r[fixed].any())):
        raise ValueError(
            "bcs must cover whole faces of coarse cells; let no agglomerate straddle their facets."
        )
    return fixed


def _magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    rows, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(rows, columns, abs(values)), comm=matrix.comm)


def _solve(
    matrix: PETSc.Mat, load: PETSc.Vec, x: PETSc.Vec, parameters: dict | None, prefix: str | None
) -> None:
    parameters = set_defaults(flatten_parameters(parameters or {}), (), ksp_defaults=DEFAULT_KSP_PARAMETERS)
    if parameters.pop("mat_type") != "aij":
        raise ValueError("solver_parameters: the coarse matrix is always assembled, so leave out mat_type.")
    options = OptionsManager(parameters, prefix, default_prefix="upwinded")
    solve_system(matrix, load, x, options, "coarse")
