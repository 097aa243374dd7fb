"""Maps from unconstrained numbers onto admissible parameters, and back."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A start on the boundary has no gradient that leads away from it, so it is moved this far inside.
_BOUNDARY_MARGIN = 1e-3
# A unit of any coordinate should be a large but plausible move. This is the root of a typical covariance.
_ROOT_UNIT = 0.3
# So small a step along the imaginary axis gives a derivative that is exact to rounding.
_COMPLEX_STEP = 1e-30


class Transform(NamedTuple):
    """`decode` is analytic, and takes leading axes. `elementwise` transforms let single entries be frozen."""

    encode: Callable[[np.ndarray], np.ndarray]
    decode: Callable[[Float[np.ndarray, "*points free"]], np.ndarray]
    elementwise: bool = True

    def slopes(self, free: Float[np.ndarray, " free"]) -> Float[np.ndarray, "free entries"]:
        steps = np.ones(len(free)) if self.elementwise else np.eye(len(free))
        found = self.decode(free + 1j * _COMPLEX_STEP * steps).imag / _COMPLEX_STEP
        return np.diag(found) if self.elementwise else found.reshape(len(free), -1)


def _inverse_softplus(value: np.ndarray) -> np.ndarray:
    value = np.where(value > 0, value, _BOUNDARY_MARGIN)
    return value + np.log(-np.expm1(-value))


def above(least: float) -> Transform:
    return Transform(
        lambda value: np.log(np.where(value > least, value - least, _BOUNDARY_MARGIN)),
        lambda free: least + np.exp(free),
    )


def of_rank(rank: int) -> Transform:
    """A semidefinite matrix as `X Xᵀ`, with `rank` columns."""

    def encode(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.sqrt(np.maximum(values, 0)))[:, len(matrix) - rank :] / _ROOT_UNIT

    return Transform(encode, lambda free: _gram(free.reshape(*free.shape[:-1], -1, rank)), False)


def _gram(root: np.ndarray) -> np.ndarray:
    product = _ROOT_UNIT**2 * root @ root.mT
    return (product + product.mT) / 2


def _to_cholesky(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    floor = 1e-9 * values[-1] if values[-1] > 0 else (10 * _BOUNDARY_MARGIN) ** 2
    root = np.linalg.cholesky((vectors * np.maximum(values, floor)) @ vectors.T)
    return root[np.tril_indices(len(matrix))] / _ROOT_UNIT


def _from_cholesky(free: np.ndarray) -> np.ndarray:
    size = math.isqrt(2 * free.shape[-1])
    root = np.zeros((*free.shape[:-1], size, size), free.dtype)
    root[..., *np.tril_indices(size)] = free
    return _gram(root)


FIXED = Transform(lambda value: np.zeros(0), lambda free: free, False)
REAL = Transform(lambda value: value, lambda free: free)
SMALL = Transform(lambda value: value / _ROOT_UNIT, lambda free: free * _ROOT_UNIT)
POSITIVE = above(0)
NEGATIVE = Transform(lambda value: np.log(-value), lambda free: -np.exp(free))
BELOW_ONE = Transform(lambda value: _inverse_softplus(1 - value), lambda free: 1 - np.log1p(np.exp(free)))
SEMIDEFINITE = Transform(_to_cholesky, _from_cholesky, False)
UNIT_BALL = Transform(
    lambda vector: vector / np.sqrt(max(1 - np.sum(vector**2), 1e-6)),
    lambda free: free / np.sqrt(1 + np.sum(free * free, axis=-1, keepdims=True)),
    False,
)
