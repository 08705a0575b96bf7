"""Arrays that remember how they were computed, so that a gradient can flow back through NumPy code.

Code that uses only the operations below runs on plain arrays, and on traced ones for an adjoint.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from numpy.lib.mixins import NDArrayOperatorsMixin

#: An array, or a `Traced` one.
Array: TypeAlias = Any

# The partial derivatives by each operand. Where two operands tie, the first counts.
_SLOPES: dict[Callable, Callable] = {
    np.add: lambda a, b: (1, 1),
    np.subtract: lambda a, b: (1, -1),
    np.negative: lambda a: (-1,),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b / b),
    np.absolute: lambda a: (np.sign(a),),
    np.minimum: lambda a, b: (a <= b, a > b),
    np.maximum: lambda a, b: (a >= b, a < b),
    np.where: lambda condition, a, b: (0, condition, ~condition),
}


class Trace(list[Callable[[], None]]):
    """The steps of a calculation. Each hands the gradient in its results on to its operands."""

    def pull_back(self) -> None:
        """Take the steps backwards, once. All ranks must do so together."""
        while self:
            self.pop()()


class Traced(NDArrayOperatorsMixin):
    """An array, and the gradient in it of what a trace has computed. A comparison gives a plain array."""

    def __init__(self, value: np.ndarray, trace: Trace) -> None:
        self.value, self.trace = value, trace
        self.gradient: np.ndarray | None = None

    def add_gradient(self, gradient: np.ndarray) -> None:
        """Add to the gradient."""
        self.gradient = gradient if self.gradient is None else self.gradient + gradient

    def __array_ufunc__(self, function: Callable, method: str, *operands: Array, **options: Any) -> Array:
        if method != "__call__" or options:
            return NotImplemented
        values = [plain(operand) for operand in operands]
        result = function(*values)
        if result.dtype == bool:
            return result

        def backwards(gradient: np.ndarray) -> list[np.ndarray | None]:
            pairs = zip(operands, _SLOPES[function](*values), strict=True)
            return [gradient * slope if isinstance(operand, Traced) else None for operand, slope in pairs]

        return computed([result], operands, backwards)[0]

    def __array_function__(self, function: Callable, types: Any, operands: tuple, options: dict) -> Array:
        if function is np.clip:
            return np.minimum(np.maximum(operands[0], operands[1]), operands[2])
        return (
            self.__array_ufunc__(function, "__call__", *operands) if function in _SLOPES else NotImplemented
        )


def plain(array: Array) -> np.ndarray:
    """Return the values alone."""
    return array.value if isinstance(array, Traced) else array


def is_traced(*arrays: Array) -> bool:
    """Say whether a gradient will be asked for in any of these."""
    return any(isinstance(array, Traced) for array in arrays)


def computed(results: Sequence[np.ndarray], operands: Sequence[Array], backwards: Callable) -> list[Array]:
    """Return the results of any operation, traced if an operand is.

    `backwards` takes the gradient in each result, must not change it, and returns that in each operand.
    """
    trace = next((operand.trace for operand in operands if isinstance(operand, Traced)), None)
    if trace is None:
        return list(results)
    outputs = [Traced(result, trace) for result in results]

    def step() -> None:
        if any(output.gradient is not None for output in outputs):
            given = (np.zeros_like(o.value) if o.gradient is None else o.gradient for o in outputs)
            for operand, gradient in zip(operands, backwards(*given), strict=True):
                if isinstance(operand, Traced):
                    operand.add_gradient(gradient)

    trace.append(step)
    return outputs


def linear(function: Callable, transpose: Callable, array: Array) -> Array:
    """Return a linear function of an array."""
    return computed([function(plain(array))], [array], lambda gradient: [transpose(gradient)])[0]


def times(matrix: PETSc.Mat, array: Array) -> Array:
    """Return the product of a matrix with the entries of a vector that this rank owns."""

    def product(multiply: Callable, vectors: tuple[PETSc.Vec, PETSc.Vec], values: np.ndarray) -> np.ndarray:
        given, result = vectors
        given.array[:] = values
        multiply(given, result)
        return result.array

    return linear(
        lambda values: product(matrix.mult, matrix.createVecs(), values),
        lambda values: product(matrix.multTranspose, matrix.createVecs()[::-1], values),
        array,
    )
