"""Split what users hand in for several species into the value of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ufl.core.expr import Expr


def value_for(value: Any, name: str, index: int, count: int) -> Any:
    """Return the entry of a dict by species. Anything else holds for all species alike."""
    if not isinstance(value, Mapping):
        return value
    if set(value) != set(range(count)):
        raise ValueError(
            f"{name} has the keys {list(value)}; give one value for each of the species {list(range(count))}."
        )
    return value[index]


def scalar_for(value: Any, name: str, index: int, count: int) -> Any:
    """Return one species' value of a scalar quantity, which may be given as a vector too."""
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim):
        shape: tuple[int, ...] = (len(value),)
    else:
        shape = value.ufl_shape if isinstance(value, Expr) else ()
    if shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {shape}; give a scalar, or a vector of the {count} species.")
    return value[index] if shape else value_for(value, name, index, count)
