"""Maps from unconstrained numbers onto admissible parameters, and back."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# A start on the boundary has no gradient that leads away from it, so it is moved this far inside.
_BOUNDARY_MARGIN = 1e-3
# A unit of any coordinate should be a large but plausible move. This is the root of a typical covariance.
_ROOT_UNIT = 0.3


class Transform(NamedTuple):
    """`elementwise` transforms let single entries be frozen."""

    name: str
    encode: Callable[[np.ndarray], np.ndarray]
    decode: Callable[[Array, tuple[int, ...]], Array]
    elementwise: bool


def _elementwise(name: str, encode: Callable[[np.ndarray], np.ndarray], decode: Callable[[Array], Array]) -> Transform:
    return Transform(name, lambda value: np.ravel(encode(value)), lambda free, shape: decode(free).reshape(shape), True)


def _inverse_softplus(value: np.ndarray) -> np.ndarray:
    value = np.where(value > 0, value, _BOUNDARY_MARGIN)
    return value + np.log(-np.expm1(-value))


def above(least: float) -> Transform:
    return _elementwise(
        f"above {least}",
        lambda value: np.log(np.where(value > least, value - least, _BOUNDARY_MARGIN)),
        lambda x: least + jnp.exp(x),
    )


def of_rank(rank: int) -> Transform:
    """A semidefinite matrix as `X Xᵀ`, with `rank` columns."""

    def encode(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.sqrt(np.maximum(values, 0)))[:, len(matrix) - rank :].ravel() / _ROOT_UNIT

    def decode(free: Array, shape: tuple[int, ...]) -> Array:
        return _gram(free.reshape(shape[0], rank))

    return Transform(f"rank {rank}", encode, decode, False)


def _gram(root: Array) -> Array:
    product = _ROOT_UNIT**2 * root @ root.T
    return (product + product.T) / 2


def _to_cholesky(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    floor = 1e-9 * values[-1] if values[-1] > 0 else (10 * _BOUNDARY_MARGIN) ** 2
    root = np.linalg.cholesky((vectors * np.maximum(values, floor)) @ vectors.T)
    return root[np.tril_indices(len(matrix))] / _ROOT_UNIT


def _to_ball(vector: np.ndarray) -> np.ndarray:
    return vector.ravel() / np.sqrt(max(1 - np.sum(vector**2), 1e-6))


FIXED = Transform("fixed", lambda value: np.zeros(0), lambda free, shape: free, False)
REAL = _elementwise("real", lambda value: value, lambda free: free)
SMALL = _elementwise("small", lambda value: value / _ROOT_UNIT, lambda free: free * _ROOT_UNIT)
POSITIVE = above(0)
NEGATIVE = _elementwise("negative", lambda value: np.log(-value), lambda free: -jnp.exp(free))
BELOW_ONE = _elementwise(
    "below one", lambda value: _inverse_softplus(1 - value), lambda free: 1 - jax.nn.softplus(free)
)
SEMIDEFINITE = Transform(
    "semidefinite",
    _to_cholesky,
    lambda free, shape: _gram(jnp.zeros(shape).at[np.tril_indices(shape[0])].set(free)),
    False,
)
UNIT_BALL = Transform(
    "unit ball", _to_ball, lambda free, shape: (free * jax.lax.rsqrt(1 + free @ free)).reshape(shape), False
)
