"""Bachelier's formula and its inverse, on undiscounted prices and total deviations `σ √T` in units of price."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfwd.market.black import deviation_at, normal_cdf


def vega(distance: Array, deviation: Array) -> Array:
    """The derivative of the price to the total deviation. `distance` is that between the forward and the strike."""
    return jnp.exp(-((distance / deviation) ** 2) / 2) / math.sqrt(2 * math.pi)


def time_value(distance: Array, deviation: Array) -> Array:
    return deviation * vega(distance, deviation) - distance * normal_cdf(-distance / deviation)


@jax.custom_jvp
def implied_deviation(value: Array, distance: Array) -> Array:
    """The total deviation at which `time_value` is `value`; NaN if there is none."""
    exists = value > 0
    value = jnp.where(exists, value, 1)
    # Both terms are lower bounds.
    start = jnp.maximum(
        distance / jnp.sqrt(jnp.maximum(2 * jnp.log(distance / value), 1)), value * math.sqrt(2 * math.pi)
    )
    return deviation_at(value, lambda at: (time_value(distance, at), vega(distance, at)), start, exists)


@implied_deviation.defjvp
def _implied_deviation_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    deviation, distance = implied_deviation(*primals), primals[1]
    safe = jnp.where(exists := jnp.isfinite(deviation), deviation, 1 + distance)
    change = tangents[0] + normal_cdf(-distance / safe) * tangents[1]
    return deviation, change * jnp.where(exists, 1 / vega(distance, safe), 0)
