"""Checks on the columns that describe a book. Each failure names its row."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfwd.errors import InputError, RowError
from jaxfwd.market.labels import Labels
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


def coded(words: Labels[str], field: str, codes: Mapping[str, int], expected: str) -> np.ndarray:
    """The code of each word, whatever its letter case."""
    found = words.facts(lambda word: codes.get(word.lower(), -1))
    if (found < 0).any():
        raise RowError(row := int(found.argmin()), field, f"must be {expected}, but is {words.at(row)!r}")
    return found


@contextlib.contextmanager
def among(rows: Sequence[int] | np.ndarray) -> Iterator[None]:
    """Gives an error about some `rows` the number of its row among all."""
    try:
        yield
    except RowError as error:
        raise RowError(int(rows[error.row]), error.field, error.problem) from None
