"""A spread's quote in the loss: the error in the logarithm of its normal volatility."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.options import Options, leg_weights
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.contracts.volatility import underlying
from jaxfwd.fitting.convention import Column, QuoteConvention, pseudo_huber, volatility_columns
from jaxfwd.market import bachelier
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.runtime.chunks import on_arrays
from jaxfwd.runtime.programs import unoptimised_on_cpu

# Spreads are priced to this share of the smallest quote, within these limits. Their true error is far smaller.
_TOLERANCE_SHARE, _TOLERANCES = 0.2, (1e-6, 1e-4)
_WORST_FACTOR = 2


def _log_errors(
    price: Array, intrinsic: Array, forward: Array, strike: Array, years: Array, market_vol: Array
) -> Array:
    """Below a floor the volatility goes on along its tangent, so a far start still has a slope."""
    value, distance, quoted = price - intrinsic, jnp.abs(forward - strike), market_vol * jnp.sqrt(years)
    held = jnp.maximum(value, bachelier.time_value(distance, quoted) / 10)
    deviation = bachelier.implied_deviation(held, distance)
    return jnp.log(deviation / quoted) + (value - held) / (deviation * bachelier.vega(distance, deviation))


@unoptimised_on_cpu
def _spread_residuals(*arrays: Array) -> Float[Array, "quotes 3"]:
    return pseudo_huber(_log_errors, arrays)


def _tolerance(options: Options, vols: Column) -> float:
    distance = np.abs(underlying(options) - np.asarray(options.strike))
    values = on_arrays(bachelier.time_value, distance, vols * np.sqrt(options.expiry))
    return float(np.clip(_TOLERANCE_SHARE * np.min(values / (leg_weights(options)[0] * options.forward)), *_TOLERANCES))


SPREAD_CONVENTION = QuoteConvention(
    volatility_columns, _spread_residuals, _tolerance, 2, 0.5, is_relative=True, fixes_correlation=True
)


def spread_rms(quotes: Quotes, model_vol: Column) -> float | None:
    errors = np.log(model_vol[rows := quotes.used_spreads] / quotes.market_vol[rows])
    return float(np.sqrt(np.mean(errors**2))) if rows.any() else None


def missed_spreads(quotes: Quotes, model_vol: Column) -> list[str]:
    """A few such quotes hardly show in the mean error."""
    rows = np.flatnonzero(quotes.used_spreads)
    ratio = model_vol[rows] / quotes.market_vol[rows]
    if not (missed := abs(np.log(ratio)) > np.log(_WORST_FACTOR)).any():
        return []
    worst = int(np.nanargmax(abs(np.log(ratio))))
    days = round(quotes.options.expiry[rows[worst]] * DAYS_A_YEAR)
    return [
        f"The model misses {missed.sum()} spread quotes by a factor above {_WORST_FACTOR}: one that expires in {days} "
        f"days has {ratio[worst]:.1f} times its quoted volatility. Do not price spreads on those contracts with this "
        "fit."
    ]
