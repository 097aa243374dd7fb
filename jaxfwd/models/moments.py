"""The mean path of the covariance, by a cheap scheme that is stable at any mean reversion."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.covariance import AbstractCovariance, Matrix
from jaxfwd.models.symmetric import LARGEST_UNROLLED

_DOUBLINGS = 7


def _product(left: Matrix, right: Matrix) -> Matrix:
    """A batch of tiny products is far quicker as one fused loop than as matrix multiplications."""
    if len(left) > LARGEST_UNROLLED:
        return left @ right
    return functools.reduce(jnp.add, [left[:, k, None] * right[k] for k in range(len(left))])


def mean_path(
    covariance: AbstractCovariance, inflow: Callable[[Matrix], Matrix], step: Array, steps: int
) -> Float[Array, "steps factors factors"]:
    """`Y' = YA + AᵀY + inflow(Y)` at the middle of each step.

    The inflow at `Y(0)` is integrated almost exactly, and any change in it to first order.
    """
    identity = jnp.eye(covariance.factors)
    first = inflow(covariance.initial)

    def carried(flow: Matrix, matrix: Matrix) -> Matrix:
        return _product(flow.T, _product(matrix, flow))

    def double(_: Array, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        flow, gathered = state
        return _product(flow, flow), gathered + carried(flow, gathered)

    tiny = step / 2 ** (_DOUBLINGS + 1)
    half = jax.lax.fori_loop(0, _DOUBLINGS, double, (identity + tiny * covariance.linear_drift, tiny * first))
    flow, gathered = double(step, half)

    def advance(mean: Matrix, _: None) -> tuple[Matrix, Matrix]:
        return carried(flow, mean + step * (inflow(mean) - first)) + gathered, mean

    return jax.lax.scan(advance, carried(half[0], covariance.initial) + half[1], length=steps)[1]
