"""Black's formula and its inverse, on undiscounted prices and total deviations `σ √T`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import erfc
from jaxtyping import Array

_MAX_NEWTON_STEPS = 100


def normal_cdf(x: Array) -> Array:
    return erfc(-x / math.sqrt(2)) / 2


def _time_value(low: Array, high: Array, distance: Array, deviation: Array) -> Array:
    return low * normal_cdf(distance + deviation / 2) - high * normal_cdf(distance - deviation / 2)


def _vega(scale: Array, distance: Array, deviation: Array) -> Array:
    return scale / math.sqrt(2 * math.pi) * jnp.exp(-(distance**2) / 2 - deviation**2 / 8)


def time_value(forward: Any, strike: Any, deviation: Any) -> Array:
    """The price of the out-of-the-money option, which is what the call and the put have above intrinsic."""
    low, high = jnp.minimum(forward, strike), jnp.maximum(forward, strike)
    return _time_value(low, high, jnp.log(low / high) / deviation, deviation)


def capped_mean(forward: Any, strike: Any, deviation: Any) -> Array:
    """`E min(F, strike)`. A call is the forward less this, and a put is the strike less this."""
    distance = jnp.log(forward / strike) / deviation
    return forward * normal_cdf(-distance - deviation / 2) + strike * normal_cdf(distance - deviation / 2)


def vega(forward: Any, strike: Any, deviation: Any) -> Array:
    """The derivative of the price to the total deviation."""
    return _vega(jnp.sqrt(forward * strike), jnp.log(forward / strike) / deviation, deviation)


def deviation_at(
    value: Array, price_and_vega: Callable[[Array], tuple[Array, Array]], start: Array, exists: Array
) -> Array:
    """From a `start` below it, and NaN unless it `exists`.

    The logarithm of the price is concave, so Newton's method rises to the root without overshooting, even where vega
    underflows in the price itself.
    """
    close = jnp.finfo(start.dtype).eps ** 0.6

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        deviation, active, steps = state
        price, slope = price_and_vega(deviation)
        rise = jnp.where(price > 0, jnp.log(value / price) * price / slope, deviation / 100)
        return jnp.where(active, deviation + rise, deviation), active & (rise > close * deviation), steps + 1

    deviation, active, _ = jax.lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_NEWTON_STEPS), improve, (start, exists, 0)
    )
    return jnp.where(exists & ~active, deviation, jnp.nan)


@jax.custom_jvp
def implied_deviation(value: Array, forward: Array, strike: Array) -> Array:
    """The total deviation at which `time_value` is `value`; NaN if there is none."""
    exists = (value > 0) & (value < jnp.minimum(forward, strike))
    forward, strike = jnp.where(exists, forward, 1), jnp.where(exists, strike, 1)
    value = jnp.where(exists, value, 0.1)
    low, high, scale = jnp.minimum(forward, strike), jnp.maximum(forward, strike), jnp.sqrt(forward * strike)
    moneyness, scaled = jnp.log(low / high), value / scale

    def price_and_vega(deviation: Array) -> tuple[Array, Array]:
        distance = moneyness / deviation
        return _time_value(low, high, distance, deviation), _vega(scale, distance, deviation)

    # Both terms are lower bounds.
    start = jnp.maximum(-moneyness / jnp.sqrt(-2 * jnp.log(scaled)), scaled * math.sqrt(2 * math.pi))
    return deviation_at(value, price_and_vega, start, exists)


@implied_deviation.defjvp
def _implied_deviation_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    deviation = implied_deviation(*primals)
    exists = jnp.isfinite(deviation)
    forward, strike, safe = (jnp.where(exists, part, 1) for part in (*primals[1:], deviation))
    _, drift = jax.jvp(lambda f, k: time_value(f, k, safe), (forward, strike), tangents[1:])
    return deviation, (tangents[0] - drift) * jnp.where(exists, 1 / vega(forward, strike, safe), 0)


def log_strike_at(calls_delta: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Over the forward. The delta is to that forward, and undiscounted."""
    return deviation * (deviation / 2 - scipy.special.ndtri(calls_delta))
