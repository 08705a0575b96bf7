"""Turn what users pass as diffusion and velocity into checked UFL expressions."""

from collections.abc import Callable, Mapping
from itertools import combinations
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function, SpatialCoordinate, VectorFunctionSpace
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.submesh import inherited, refuse_other_mesh
from firedrake_safe._backend.internals import complex_mode
from firedrake_safe._backend.layout import count_cells
from firedrake_safe._backend.symbolic.expressions import lives_on, with_finite_slopes
from firedrake_safe._backend.symbolic.external_operators import evaluated

Coefficient: TypeAlias = Expr | float | tuple | list | np.ndarray
# A determinant below this, relative to the trace, cannot be told from zero.
SINGULAR_BELOW = 1e-14


def as_expression(
    value: Any, name: str, mesh: MeshGeometry, *, with_trial: bool = False, inherit: bool = False
) -> Expr:
    """Convert a number, a nested sequence or a UFL expression.

    Numbers become Constants, so that a new value reuses the compiled kernels. With `inherit`, a Submesh takes
    coefficients from its parents.
    """
    if complex_mode:
        raise ValueError("Complex mode is not supported; use a real build of Firedrake.")
    if isinstance(value, Mapping):
        raise TypeError(
            f"{name} is a dict, which is for the species of a VectorFunctionSpace; give one value."
        )
    if not isinstance(value, Expr):
        entries = np.empty((), dtype=object) if isinstance(value, str) else _entries(value)
        if entries.size == 0 or not all(_is_scalar(entry) for entry in entries.flat):
            raise TypeError(
                f"{name} must be a real number, a tuple, a Constant, a Function or a UFL expression, "
                f"not {value!r}."
            )
        if all(isinstance(entry, Real) for entry in entries.flat):
            return Constant(entries.astype(float))
        value = ufl.as_tensor(entries.tolist())
    numbers = {argument.number() for argument in extract_arguments(value)}
    if with_trial and 0 in numbers:
        raise ValueError(f"{name} holds a test function; give the bare expression, without v and dx.")
    if value.ufl_free_indices or (numbers and not with_trial):
        raise ValueError(
            f"{name} holds a trial function, a test function or a free index. For a nonlinear problem, "
            "write it with the Function that you solve for."
        )
    if inherit:
        return inherited(value, name, mesh)
    if not lives_on(value, mesh):
        refuse_other_mesh(name)
    return value


def _entries(value: Any) -> np.ndarray:
    """Make an array of objects without letting NumPy index into UFL expressions."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, tuple | list):
        rows = [_entries(row) for row in value]
        return np.stack(rows) if len({row.shape for row in rows}) == 1 else np.empty(0)
    entry = np.empty((), dtype=object)
    entry[()] = value
    return entry


def _is_scalar(entry: Any) -> bool:
    return isinstance(entry, Real) or (isinstance(entry, Expr) and entry.ufl_shape == ())


def as_shaped(
    value: Coefficient,
    name: str,
    mesh: MeshGeometry,
    shape: tuple[int, ...] = (),
    **options: bool,
) -> Expr:
    """Convert a value of a given shape. The number 0 is UFL's zero, which leaves no term in a form."""
    entries = value if isinstance(value, tuple | list) and (len(value),) == shape else [value]
    if all(isinstance(entry, Real) and entry == 0 for entry in entries):
        return ufl.zero(*shape)
    expression = as_expression(value, name, mesh, **options)
    if expression.ufl_shape != shape:
        wanted = f"a vector of length {shape[0]}" if shape else "a scalar"
        raise ValueError(f"{name} has shape {expression.ufl_shape}; give {wanted}.")
    return expression


def as_diffusion(value: Coefficient, mesh: MeshGeometry, dimension: int, **options: bool) -> Expr:
    """Convert a diffusion, which must be a scalar or a square tensor."""
    diffusion = with_finite_slopes(as_expression(value, "diffusion", mesh, **options))
    if diffusion.ufl_shape not in ((), (dimension, dimension)):
        raise ValueError(
            f"diffusion has shape {diffusion.ufl_shape}; give a scalar or a {dimension}×{dimension} tensor. "
            "Several species take a dict, {0: first, 1: second}."
        )
    return diffusion


def as_velocity(value: Coefficient, mesh: MeshGeometry, dimension: int, **options: bool) -> Expr:
    """Convert a velocity, which must be a vector, or a scalar in one dimension."""
    velocity = with_finite_slopes(as_expression(value, "velocity", mesh, **options))
    if dimension == 1 and velocity.ufl_shape == ():
        return ufl.as_vector([velocity])
    if velocity.ufl_shape != (dimension,):
        raise ValueError(
            f"velocity has shape {velocity.ufl_shape}; give a vector of length {dimension}, "
            "with one component for each dimension of space."
        )
    return velocity


def evaluate_on_cells(expression: Expr, mesh: MeshGeometry) -> Function:
    """Return the entries of an expression at the cell centres, as a DG0 vector."""
    entries = [expression[index] for index in np.ndindex(expression.ufl_shape)]
    with stop_annotating():
        values = Function(VectorFunctionSpace(mesh, "DG", 0, dim=len(entries)))
        return values.interpolate(evaluated(ufl.as_vector(entries), mesh))


def values_at_centres(expression: Expr, mesh: MeshGeometry) -> np.ndarray:
    """Evaluate an expression at the centre of each cell that this rank owns."""
    if isinstance(expression, Constant):
        values = expression.values().reshape(expression.ufl_shape)
        return np.broadcast_to(values, (count_cells(mesh), *values.shape))
    return evaluate_on_cells(expression, mesh).dat.data_ro.reshape(-1, *expression.ufl_shape)


def refuse_points(
    bad: np.ndarray, places: Callable[[], np.ndarray], mesh: MeshGeometry, problem: str, remedy: str
) -> None:
    """Raise the same ValueError on all ranks if any has a bad point, with the place of one of them."""
    rank = mesh.comm.allreduce(mesh.comm.rank if bad.any() else mesh.comm.size, MPI.MIN)
    if rank < mesh.comm.size:
        points = places().reshape(-1, mesh.geometric_dimension)
        point = mesh.comm.bcast(points[bad][0] if mesh.comm.rank == rank else None, root=rank)
        raise ValueError(f"{problem} near the point ({', '.join(f'{x:.6g}' for x in point)}); {remedy}.")


def refuse_cells(bad: np.ndarray, mesh: MeshGeometry, problem: str, remedy: str) -> None:
    """Raise the same ValueError on all ranks if any has a bad cell, with the centre of one of them."""
    refuse_points(bad, lambda: values_at_centres(SpatialCoordinate(mesh), mesh), mesh, problem, remedy)


def check_values(mesh: MeshGeometry, *, definite: bool = False, **coefficients: Expr) -> None:
    """Refuse the cell means of expressions, as `check_cell_values` does."""
    means = {name: values_at_centres(cell_mean(value, mesh), mesh) for name, value in coefficients.items()}
    check_cell_values(mesh, means, definite=definite)


def check_cell_values(
    mesh: MeshGeometry, coefficients: dict[str, np.ndarray], *, definite: bool = False
) -> None:
    """Refuse values that are not finite, and a "diffusion" that is negative, or singular if `definite`."""
    for name, values in coefficients.items():
        finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        refuse_cells(~finite, mesh, f"{name} is not finite", "give it a finite value in every cell")
        if name == "diffusion" and definite:
            refuse_cells(
                ~_is_positive(values),
                mesh,
                "diffusion is not positive" + (" definite" if values.ndim > 1 else ""),
                "give it a positive value in every cell, however small",
            )
        elif name == "diffusion":
            refuse_cells(
                np.any([measure < 0 for measure in sign_measures(values.T)], axis=0),
                mesh,
                "diffusion is negative" + (" in some direction" if values.ndim > 1 else ""),
                "give it a value that is zero or positive"
                + (" semi-definite" if values.ndim > 1 else "")
                + " in every cell",
            )


def sign_measures(diffusion: Expr | np.ndarray) -> list[Any]:
    """Return numbers of which none is negative if a diffusion is semi-definite, up to round-off.

    They are the sums of the principal minors of each size. The last axis of an array is that of the cells.
    """
    shape = diffusion.ufl_shape if isinstance(diffusion, Expr) else diffusion.shape[:-1]
    if not shape:
        return [diffusion]
    axes = range(shape[0])
    a = [[(diffusion[i, j] + diffusion[j, i]) / 2 for j in axes] for i in axes]
    trace = sum(a[i][i] for i in axes)
    sums = [trace]
    if len(a) > 1:
        sums.append(sum(a[i][i] * a[j][j] - a[i][j] ** 2 for i, j in combinations(axes, 2)))
    if len(a) > 2:
        sums.append(sum(a[0][i] * (a[1][i - 2] * a[2][i - 1] - a[1][i - 1] * a[2][i - 2]) for i in axes))
    return [minors + SINGULAR_BELOW * trace ** (size + 1) for size, minors in enumerate(sums)]


def _is_positive(values: np.ndarray) -> np.ndarray:
    """Apply Sylvester's criterion to the symmetric part of each scalar or tensor."""
    if values.ndim == 1:
        return values > 0
    symmetric = values + values.transpose(0, 2, 1)
    minors = [np.linalg.slogdet(symmetric[:, :size, :size])[0] for size in range(1, values.shape[1] + 1)]
    return np.all(np.array(minors) > 0, axis=0)
