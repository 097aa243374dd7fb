"""A call's or put's quote in the loss: the error in Black's volatility, in points."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.fitting.convention import QuoteConvention, pseudo_huber, volatility_columns
from jaxfwd.market import black
from jaxfwd.runtime.programs import unoptimised_on_cpu

# This leaves volatilities good to 0.001 points.
_TOLERANCE = 1e-7


def _vol_errors(
    price: Array, intrinsic: Array, forward: Array, strike: Array, years: Array, market_vol: Array
) -> Array:
    """Below a floor the volatility goes on along its tangent, so a far start still has a slope."""
    value, quoted = price - intrinsic, black.time_value(forward, strike, market_vol * jnp.sqrt(years))
    floor = jnp.clip(quoted / 30, _TOLERANCE / 100 * forward, 1e-5 * forward)
    held = jnp.clip(value, floor, jnp.maximum(0.999 * jnp.minimum(forward, strike), quoted))
    deviation = black.implied_deviation(held, forward, strike)
    return 100 * ((deviation + (value - held) / black.vega(forward, strike, deviation)) / jnp.sqrt(years) - market_vol)


@unoptimised_on_cpu
def _vanilla_residuals(*arrays: Array) -> Float[Array, "quotes 3"]:
    return pseudo_huber(_vol_errors, arrays)


VANILLA_CONVENTION = QuoteConvention(
    volatility_columns, _vanilla_residuals, lambda *_: _TOLERANCE, weight=1, huber_delta=3
)
