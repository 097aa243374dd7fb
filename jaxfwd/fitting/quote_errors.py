"""The quotes' terms of the loss: a call's or put's error in volatility points, and a spread's in its logarithm."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.book.accuracy import Accuracy, accuracy_of
from jaxfwd.book.spreads import price_spreads, spread_jacobian
from jaxfwd.book.vanillas import price_jacobian, price_vanillas
from jaxfwd.market import bachelier, black
from jaxfwd.market.options import Options
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.result import Result
from jaxfwd.market.volatility import intrinsic_value, underlying
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import immutable
from jaxfwd.runtime.chunks import on_arrays
from jaxfwd.runtime.programs import light

Column = Float[np.ndarray, " quotes"]

# This leaves volatilities good to 0.001 points. A trial whose prices are far worse than that is rejected.
_TOLERANCE, _WORST_ERROR = 1e-7, 3e-4
# Spreads are priced to this share of the smallest quote, within these limits. Their true error is far smaller.
_SPREAD_SHARE, _SPREAD_TOLERANCES = 0.2, (1e-6, 1e-4)
# Errors count linearly above about so many points.
_KNEE, _ROBUST_KNEE = 3.0, 0.5
# An error of 1 in the log of a spread's volatility counts as so many points. Ones above 0.5 count linearly.
_SPREAD_WEIGHT, _SPREAD_KNEE = 2.0, 0.5


def quote_weights(quotes: Quotes, rows: Bool[np.ndarray, " all"]) -> Column:
    """Weights that sum to 1: the user's, over the squared width of the bid and ask in the units of the error."""
    width = quotes.ask_vol - np.where(np.isfinite(quotes.ask_vol), np.nan_to_num(quotes.bid_vol), np.nan)
    width = width[rows] / np.where(quotes.is_spread, quotes.market_vol, 1)[rows]
    typical = np.median(width[width > 0]) if (width > 0).any() else 1.0
    # No quote is so sharp that it should outweigh dozens of others.
    weight = quotes.weight[rows] / np.maximum(np.where(width >= 0, width, typical), typical / 3) ** 2
    return weight / weight.sum()


def _vol_errors(value: Array, forward: Array, strike: Array, years: Array, market_vol: Array) -> Array:
    """In points. Below a floor the volatility goes on along its tangent, so a far start still has a slope."""
    quoted = black.time_value(forward, strike, market_vol * jnp.sqrt(years))
    floor = jnp.clip(quoted / 30, _TOLERANCE / 100 * forward, 1e-5 * forward)
    held = jnp.clip(value, floor, jnp.maximum(0.999 * jnp.minimum(forward, strike), quoted))
    deviation = black.implied_deviation(held, forward, strike)
    return 100 * ((deviation + (value - held) / black.vega(forward, strike, deviation)) / jnp.sqrt(years) - market_vol)


def _log_errors(value: Array, forward: Array, strike: Array, years: Array, market_vol: Array) -> Array:
    """Of the normal volatility, which likewise goes on along its tangent."""
    distance, quoted = jnp.abs(forward - strike), market_vol * jnp.sqrt(years)
    held = jnp.maximum(value, bachelier.time_value(distance, quoted) / 10)
    deviation = bachelier.implied_deviation(held, distance)
    return jnp.log(deviation / quoted) + (value - held) / (deviation * bachelier.vega(distance, deviation))


def _residuals(errors: Callable[..., Array], arrays: tuple) -> Float[Array, "quotes 3"]:
    """Each quote's residual, the residual's derivative to the price, and the plain error."""
    value, *market, scale, knee = arrays

    def residual(value: Array) -> tuple[Array, Array]:
        error = errors(value, *market)
        # Half its square is the pseudo-Huber loss.
        return scale * error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (error / knee) ** 2))), error

    return jnp.stack(jax.jvp(residual, (value,), (jnp.ones_like(value),), has_aux=True), axis=-1)


@light
def _vanilla_residuals(*arrays: Array) -> Float[Array, "quotes 3"]:
    return _residuals(_vol_errors, arrays)


@light
def _spread_residuals(*arrays: Array) -> Float[Array, "quotes 3"]:
    return _residuals(_log_errors, arrays)


class Kind(NamedTuple):
    """How one product's quotes are priced and judged."""

    price: Callable[[Model, Options, Accuracy], Result]
    jacobian: Callable[[Model, Options, Accuracy, bool], tuple[Result, np.ndarray]]
    residuals: Callable[..., Array]
    weight: float
    knee: float


VANILLAS = Kind(price_vanillas, price_jacobian, _vanilla_residuals, 1.0, _KNEE)
SPREADS = Kind(price_spreads, spread_jacobian, _spread_residuals, _SPREAD_WEIGHT, _SPREAD_KNEE)


class QuoteErrors:
    """Of the `rows` of `quotes` that are of one `kind`."""

    def __init__(self, quotes: Quotes, rows: Bool[np.ndarray, " all"], kind: Kind, robust: bool) -> None:
        options, self._kind = quotes.options[rows], kind
        # Under the martingale drift, an option's time value is the undiscounted out-of-the-money price.
        self.options: Options = eqx.tree_at(lambda o: o.discount, options, immutable(np.ones(len(options))))
        self._intrinsic, self._forward = intrinsic_value(options), np.asarray(options.forward)
        market = (underlying(options), np.asarray(options.strike), options.expiry, quotes.market_vol[rows])
        knee = np.full(len(options), kind.knee * (_ROBUST_KNEE / _KNEE if robust else 1))
        self._market = (*market, kind.weight * np.sqrt(quote_weights(quotes, rows)), knee)
        tolerance = _TOLERANCE
        if kind is SPREADS:
            distance, deviation = np.abs(market[0] - market[1]), market[3] * np.sqrt(options.expiry)
            least = np.min(on_arrays(bachelier.time_value, distance, deviation) / self._forward)
            tolerance = float(np.clip(_SPREAD_SHARE * least, *_SPREAD_TOLERANCES))
        self._accuracy = accuracy_of(tolerance)

    def at(self, model: Model, thorough: bool) -> tuple[Column, Column, Float[np.ndarray, "quotes leaves"]]:
        """The plain errors, the residuals, and their derivatives to the model. Without a price they are NaN."""
        prices, jacobian = self._kind.jacobian(model, self.options, self._accuracy, thorough)
        value = np.where(prices.error <= _WORST_ERROR * self._forward, prices.value, np.nan)
        residuals, slopes, errors = on_arrays(self._kind.residuals, value - self._intrinsic, *self._market).T
        return errors, residuals, slopes[:, None] * jacobian

    def bends(self, errors: Column) -> tuple[Column, Column, Column]:
        """The residual's slope and the loss's second derivative to each error, and the error's slope to its quote."""
        *_, market_vol, scale, knee = self._market
        root = np.sqrt(1 + (errors / knee) ** 2)
        to_quote = -1 / market_vol if self._kind is SPREADS else np.full(len(errors), -100.0)
        return scale * np.sqrt((1 + root) / 2) / root, scale**2 / root**3, to_quote

    def traced(self, model: Model) -> Float[Array, " quotes"]:
        prices = self._kind.price(model, self.options, self._accuracy)
        return self._kind.residuals(prices.value - self._intrinsic, *self._market)[:, 0]


def quote_errors(quotes: Quotes, robust: bool) -> list[QuoteErrors]:
    """Those of the calls and puts, and then those of any spreads."""
    kinds = ((quotes.used_vanillas, VANILLAS), (quotes.used_spreads, SPREADS))
    return [QuoteErrors(quotes, rows, kind, robust) for rows, kind in kinds if rows.any()]
