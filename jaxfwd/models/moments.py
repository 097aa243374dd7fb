"""The mean path of the covariance, by a cheap scheme that is stable at any mean reversion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.stream import Matrix
from jaxfwd.runtime.sums import small_product

_DOUBLINGS = 7
_LARGEST_UNROLLED = 6


def crowded_nodes(count: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """With their weights. They lie on (0, 1) and crowd towards 0, where a fast factor has all its variance."""
    roots, shares = np.polynomial.legendre.leggauss(count)
    return ((roots + 1) / 2) ** 2, shares * (roots + 1) / 2


def _product(left: Matrix, right: Matrix) -> Matrix:
    return left @ right if len(left) > _LARGEST_UNROLLED else small_product(left, right)


def carried(flow: Matrix, matrix: Matrix) -> Matrix:
    return _product(flow.T, _product(matrix, flow))


def _doubled(drift: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
    flow, gathered = drift
    return _product(flow, flow), gathered + carried(flow, gathered)


def drift_over(linear_drift: Matrix, inflow: Matrix, time: Array) -> tuple[Matrix, Matrix]:
    """The flow `exp(A t)`, and what a steady `inflow` has gathered meanwhile."""
    tiny = time / 2**_DOUBLINGS
    first = jnp.eye(len(inflow)) + tiny * linear_drift, tiny * inflow
    return jax.lax.fori_loop(0, _DOUBLINGS, lambda _, drift: _doubled(drift), first)


def mean_path(
    covariance: AbstractCovariance, inflow: Callable[[Matrix], Matrix], step: Array, steps: int
) -> Float[Array, "steps factors factors"]:
    """`Y' = YA + AᵀY + inflow(Y)` at the middle of each step.

    The inflow at `Y(0)` is integrated almost exactly, and any change in it to first order.
    """
    first = inflow(covariance.initial)
    half = drift_over(covariance.linear_drift, first, step / 2)
    flow, gathered = _doubled(half)

    def advance(mean: Matrix, _: None) -> tuple[Matrix, Matrix]:
        return carried(flow, mean + step * (inflow(mean) - first)) + gathered, mean

    return jax.lax.scan(advance, carried(half[0], covariance.initial) + half[1], length=steps)[1]
