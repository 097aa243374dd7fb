"""Checks on the columns that describe a book. Each failure names its row."""

import math
from typing import Any

import numpy as np

from jaxfwd.errors import InputError, RowError
from jaxfwd.runtime.arrays import is_traced, namespace


def common_length(columns: dict[str, Any]) -> int:
    shapes = {
        name: column.shape for name, column in columns.items() if column is not None and math.prod(column.shape) != 1
    }
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"each field must be one value or a flat array of the same length, but got {listing}")
    return next(iter(shapes.values()), (1,))[0]


def repeated(column: Any, count: int) -> Any:
    return column if column.shape == (count,) else namespace(column).full(count, column.reshape(()))


def or_default(column: Any, default: Any) -> Any:
    """`column`, with `default` where it is absent or blank."""
    if column is None:
        return default
    xp = namespace(column, default)
    return xp.where(xp.isnan(column), default, column)


def require(good: Any, field: str, rule: str, values: Any = None) -> None:
    if is_traced(good) or np.all(good):
        return
    row = int(np.argmin(good))
    if values is None:
        raise RowError(row, field, rule)
    value = values[row]
    shown = repr(str(value)) if isinstance(value, str) else "missing" if value != value else f"{value:g}"
    raise RowError(row, field, f"{rule}, but is {shown}")


def require_finite(values: Any, field: str) -> None:
    require(abs(values) < np.inf, field, "must be a finite number", values)


def coded(values: np.ndarray, field: str, codes: dict[str, int], expected: str) -> np.ndarray:
    """The code of each word, whatever its letter case."""
    values = values.astype(str)
    result = np.full(len(values), -1, dtype=np.int16)
    for word, code in codes.items():
        result[values == word] = code
    odd = np.flatnonzero(result < 0)
    words, positions = np.unique(values[odd], return_inverse=True)
    result[odd] = np.array([codes.get(word.strip().lower(), -1) for word in words], dtype=np.int16)[positions]
    require(result >= 0, field, f"must be {expected}", values)
    return result
