"""The quotes' term of the loss: each one's error in volatility points, weighted."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import accuracy_of
from jaxfwd.book.vanillas import price_jacobian, price_vanillas
from jaxfwd.market import black
from jaxfwd.market.options import Options
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.volatility import intrinsic_value, on_arrays
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import immutable

Column = Float[np.ndarray, " quotes"]

# This leaves volatilities good to 0.001 points. A trial whose prices are far worse than that is rejected.
_TOLERANCE, _WORST_ERROR = 1e-7, 3e-4
# Errors count linearly above about so many points.
_KNEE, _ROBUST_KNEE = 3.0, 0.5


def quote_weights(quotes: Quotes) -> Column:
    """Weights that sum to 1: the user's, over the squared width of the bid and ask in volatility."""
    width = (quotes.ask_vol - np.where(np.isfinite(quotes.ask_vol), np.nan_to_num(quotes.bid_vol), np.nan))[quotes.used]
    typical = np.median(width[width > 0]) if (width > 0).any() else 1.0
    # No quote is so sharp that it should outweigh dozens of others.
    weight = quotes.weight[quotes.used] / np.maximum(np.where(width >= 0, width, typical), typical / 3) ** 2
    return weight / weight.sum()


def _vol_errors(value: Array, forward: Array, strike: Array, years: Array, market_vol: Array) -> Array:
    """In points. Below a floor the volatility goes on along its tangent, so a far start still has a slope."""
    quoted = black.time_value(forward, strike, market_vol * jnp.sqrt(years))
    floor = jnp.clip(quoted / 30, _TOLERANCE / 100 * forward, 1e-5 * forward)
    held = jnp.clip(value, floor, jnp.maximum(0.999 * jnp.minimum(forward, strike), quoted))
    deviation = black.implied_deviation(held, forward, strike)
    return 100 * ((deviation + (value - held) / black.vega(forward, strike, deviation)) / jnp.sqrt(years) - market_vol)


def _residuals(_: None, arrays: tuple) -> Float[Array, "quotes 3"]:
    """Each quote's residual, the residual's derivative to the price, and the plain error."""
    value, *market, scale, knee = arrays

    def residual(value: Array) -> tuple[Array, Array]:
        error = _vol_errors(value, *market)
        # Half its square is the pseudo-Huber loss.
        return scale * error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (error / knee) ** 2))), error

    return jnp.stack(jax.jvp(residual, (value,), (jnp.ones_like(value),), has_aux=True), axis=-1)


class QuoteErrors:
    def __init__(self, quotes: Quotes, robust: bool) -> None:
        options = quotes.options[quotes.used]
        # Under the martingale drift, an option's time value is the undiscounted out-of-the-money price.
        self.options: Options = eqx.tree_at(lambda o: o.discount, options, immutable(np.ones(len(options))))
        self._intrinsic, self._forward = intrinsic_value(options), np.asarray(options.forward)
        market = (self._forward, np.asarray(options.strike), options.expiry, quotes.market_vol[quotes.used])
        self._market = (
            *market,
            np.sqrt(quote_weights(quotes)),
            np.full(len(options), _ROBUST_KNEE if robust else _KNEE),
        )
        self._accuracy = accuracy_of(_TOLERANCE)

    def at(self, model: Model, thorough: bool) -> tuple[Column, Column, Float[np.ndarray, "quotes leaves"]]:
        """The plain errors, the residuals, and their derivatives to the model. Without a price they are NaN."""
        prices, jacobian = price_jacobian(model, self.options, self._accuracy, thorough)
        value = np.where(prices.error <= _WORST_ERROR * self._forward, prices.value, np.nan)
        residuals, slopes, errors = on_arrays(_residuals, value - self._intrinsic, *self._market).T
        return errors, residuals, slopes[:, None] * jacobian

    def traced(self, model: Model) -> Float[Array, " quotes"]:
        prices = price_vanillas(model, self.options, self._accuracy)
        return _residuals(None, (prices.value - self._intrinsic, *self._market))[:, 0]
