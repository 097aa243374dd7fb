"""The gate through which parameters enter. Shapes are always checked; values whenever they are concrete."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import floats, immutable, is_traced

MAX_FACTORS = 32


def rounding(matrix: Any) -> float:
    """How far rounding can move an eigenvalue of `matrix` in the precision that it was computed in."""
    matrix = np.asarray(matrix, dtype=np.float64)
    from_float32 = np.array_equal(matrix, matrix.clip(-1e38, 1e38).astype(np.float32))
    return (1e-6 if from_float32 else 1e-12) * float(np.abs(matrix).max())


def parameter(value: Any, name: str, shape: tuple[int | None, ...]) -> Array:
    """`value` as a finite array of `shape`, in which `None` is any size up to `MAX_FACTORS`."""
    array = floats(value, name)
    if array.ndim != len(shape) or any(want not in (None, have) for want, have in zip(shape, array.shape)):
        wanted = " × ".join("N" if size is None else str(size) for size in shape)
        raise InputError(
            f"{name} must be {f'an array of shape {wanted}' if shape else 'one number'}, but has shape {array.shape}"
        )
    if any(want is None and not 1 <= have <= MAX_FACTORS for want, have in zip(shape, array.shape)):
        raise InputError(f"{name} has shape {array.shape}; each size must be from 1 to {MAX_FACTORS}")
    require(array, np.isfinite, f"{name} must be finite")
    return immutable(array)


def require(array: Any, holds: Callable[[np.ndarray], Any], rule: str) -> None:
    if not is_traced(array):
        values = np.asarray(array)
        good = np.asarray(holds(values))
        if not good.all():
            raise InputError(f"{rule}, but has the value {values[~good].flat[0]:g}")


def if_known(check: Callable[..., None], *arrays: Array) -> None:
    """Run `check` on the values of the arrays, unless one is traced."""
    if not is_traced(arrays):
        check(*map(np.asarray, arrays))


def non_negative(value: Any, name: str, shape: tuple[int | None, ...] = ()) -> Array:
    array = parameter(value, name, shape)
    require(array, lambda values: values >= 0, f"{name} must not be negative")
    return array


def positive(value: Any, name: str, shape: tuple[int | None, ...] = ()) -> Array:
    array = parameter(value, name, shape)
    require(array, lambda values: values > 0, f"{name} must be positive")
    return array


def semidefinite(value: Any, name: str, factors: int | None) -> Array:
    """`value` as a symmetric positive semidefinite matrix; `None` is the zero matrix."""
    matrix = parameter(np.zeros((factors, factors)) if value is None and factors else value, name, (factors,) * 2)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, but has shape {matrix.shape}")
    if not is_traced(matrix):
        values = np.asarray(matrix)
        row, column = np.unravel_index(np.abs(values - values.T).argmax(), values.shape)
        if abs(values[row, column] - values[column, row]) > rounding(values):
            raise InputError(
                f"{name} must be symmetric, but [{row}][{column}] is {values[row, column]:g} "
                f"and [{column}][{row}] is {values[column, row]:g}"
            )
        lowest = np.linalg.eigvalsh(values)[0]
        if lowest < -rounding(values):
            raise InputError(
                f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.3g}; "
                "shrink its off-diagonal entries or raise its diagonal"
            )
    return matrix


def rank(matrix: Any) -> int:
    return int((np.linalg.eigvalsh(np.asarray(matrix)) > rounding(matrix)).sum())
