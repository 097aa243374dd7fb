"""A spread option when both log prices are Gaussian: where to linearise it, and what that costs.

The payoff is `(long · exp(x₁) − short · exp(x₂) − strike)⁺` with `strike ≥ 0`, and `covariance` is that of x.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxfwd.market import black
from jaxfwd.runtime.arrays import constant

Market = tuple[Array, Array, Array]

_GRID = np.linspace(-7.5, 7.5, 601)
_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_TINY = 1e-24


def _line(covariance: Float[Array, "2 2"], slope: Array) -> tuple[Array, Array, Array]:
    """The mean and the variance of `x₁ − slope · x₂`, and its covariance with x."""
    direction = jnp.stack([jnp.ones_like(slope), -slope])
    return (
        -direction @ jnp.diagonal(covariance) / 2,
        direction @ covariance @ direction + _TINY,
        covariance @ direction,
    )


def exercise_line(covariance: Float[Array, "2 2"], market: Market) -> tuple[Array, Array]:
    """The slope and threshold of `x₁ − slope · x₂ > threshold`, close to the true boundary where that is crossed."""
    long, short, strike = market
    variance = covariance[1, 1] + _TINY

    def tangent(at: Array) -> tuple[Array, Array]:
        slope = short * jnp.exp(at) / (short * jnp.exp(at) + strike)
        return slope, jnp.log((short * jnp.exp(at) + strike) / long) - slope * at

    def improve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        slope, threshold = tangent(carry[0])
        mean, spread, shared = _line(covariance, slope)
        reach = 5 * jnp.sqrt(variance)
        crossing = -variance / 2 + reach * jnp.tanh(shared[1] * (threshold - mean) / spread / reach)
        return (0.3 * carry[0] + 0.7 * crossing, variance - shared[1] ** 2 / spread), None

    (at, unexplained), _ = jax.lax.scan(improve, (-variance / 2, variance), length=4)
    slope, threshold = tangent(at)
    return slope, threshold + slope * (1 - slope) * unexplained / 2


def shortfall(covariance: Float[Array, "2 2"], market: Market, slope: Array, threshold: Array) -> Array:
    """The true value less the value of exercising on the line."""
    long, short, strike = market
    mean, spread, shared = _line(covariance, slope)
    odds = ndtr((mean + jnp.append(shared, 0) - threshold) / jnp.sqrt(spread))
    on_line = long * odds[0] - short * odds[1] - strike * odds[2]

    deviation = jnp.sqrt(covariance[1, 1] + _TINY)
    linked = covariance[0, 1] / deviation
    rest = jnp.sqrt(jnp.maximum(covariance[0, 0] - linked**2, _TINY))
    forward = long * jnp.exp(linked * constant(_GRID) - linked**2 / 2)
    cost = short * jnp.exp(deviation * constant(_GRID) - deviation**2 / 2) + strike
    return constant(_WEIGHTS) @ (forward - black.capped_mean(forward, cost, rest)) - on_line
