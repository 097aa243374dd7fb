"""The calibration loss: half the weighted mean square of the volatility errors, in points, plus penalties."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import accuracy_of
from jaxfwd.book.vanillas import price_jacobian, price_vanillas, quick_prices
from jaxfwd.fitting.parameters import Parameters
from jaxfwd.market import black
from jaxfwd.market.options import Options
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.volatility import on_arrays
from jaxfwd.models.curve_statistics import correlation_of, mean_state, return_covariance
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import immutable
from jaxfwd.runtime.chunks import call
from jaxfwd.runtime.tables import flattened

Vector = Float[np.ndarray, " parameters"]

# This leaves volatilities good to 0.001 points. A trial whose prices are far worse than that is rejected.
_TOLERANCE, _WORST_ERROR = 1e-7, 3e-4
_ROBUST_SCALE = 0.5
_SMOOTHING = 10.0
_CORRELATION_WEIGHT = 40.0
_CORRELATION_YEARS = 2.0


class CorrelationTarget(NamedTuple):
    """Correlations to hold among contracts at these `lags`, in these calendar `months`."""

    lags: Any
    months: Any
    correlation: Any


class Prior(NamedTuple):
    template: Model
    start: Vector
    strength: Any
    target: CorrelationTarget | None
    today: Any = 0.0


class Point(NamedTuple):
    """One evaluation. `slopes` are the derivatives of the quotes' residuals to their prices."""

    vector: Vector
    model: Model
    loss: float
    residuals: np.ndarray
    slopes: np.ndarray
    rms: float


def quote_weights(quotes: Quotes) -> np.ndarray:
    """Weights that sum to 1: the user's, over the squared width of the bid and ask in volatility."""
    width = (quotes.ask_vol - np.where(np.isfinite(quotes.ask_vol), np.nan_to_num(quotes.bid_vol), np.nan))[quotes.used]
    typical = np.median(width[width > 0]) if (width > 0).any() else 1.0
    # No quote is so sharp that it should outweigh dozens of others.
    weight = quotes.weight[quotes.used] / np.maximum(np.where(width >= 0, width, typical), typical / 3) ** 2
    return weight / weight.sum()


def _vol_errors(value: Array, forward: Array, strike: Array, years: Array, market_vol: Array) -> Array:
    """In points. Below a floor the volatility goes on along its tangent, so a far start still has a slope."""
    quoted = black.time_value(forward, strike, market_vol * jnp.sqrt(years))
    floor, cap = jnp.minimum(quoted / 30, 1e-5 * forward), 0.999 * jnp.minimum(forward, strike)
    held = jnp.clip(value, floor, jnp.maximum(cap, quoted))
    deviation = black.implied_deviation(held, forward, strike)
    return 100 * ((deviation + (value - held) / black.vega(forward, strike, deviation)) / jnp.sqrt(years) - market_vol)


def _quote_residuals(_: None, arrays: tuple[Any, ...]) -> Array:
    """Each quote's residual, the residual's derivative to the price, and the plain error."""
    value, *market, scale, robust = arrays

    def residual(value: Array) -> tuple[Array, Array]:
        error = _vol_errors(value, *market)
        # Half its square is the pseudo-Huber loss.
        return scale * error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + robust * (error / _ROBUST_SCALE) ** 2))), error

    return jnp.stack(jax.jvp(residual, (value,), (jnp.ones_like(value),), has_aux=True), axis=-1)


def _decode(prior: Prior, vector: Array, parameters: Parameters) -> tuple[Model, Array]:
    """The model, and the residuals that regularise it."""
    model = parameters.decode(prior.template, vector)
    penalties = [prior.strength * (vector - prior.start)]
    if model.seasonality is not None and prior.template.seasonality is not None:
        change = model.seasonality - prior.template.seasonality
        penalties.append(_SMOOTHING * prior.strength * (jnp.roll(change, 1, axis=1) - change).ravel())
    if prior.target is not None:
        lags, months, wanted = prior.target
        # Spreads depend on the covariance up to their expiry, which can move far from today's.
        states = jnp.stack([model.covariance.initial, mean_state(model, _CORRELATION_YEARS)])
        gaps = (
            jax.vmap(lambda state: correlation_of(return_covariance(model, state, lags, months, prior.today)))(states)
            - wanted
        )
        penalties.append(_CORRELATION_WEIGHT / len(lags) * gaps.ravel())
    return model, jnp.concatenate(penalties)


def _decoding_slopes(prior: Prior, vector: Array, parameters: Parameters) -> tuple[Array, Array]:
    """The Jacobians of the model's leaves, laid end to end, and of the penalties."""

    def decoded(vector: Array) -> tuple[Array, Array]:
        model, penalties = _decode(prior, vector, parameters)
        return flattened(model, 0)[0], penalties

    return jax.jacfwd(decoded)(vector)


class Objective:
    """Runs on the pricer's own fixed-size programs, so new quotes compile nothing."""

    def __init__(self, quotes: Quotes, parameters: Parameters, prior: Prior, robust: bool) -> None:
        options = quotes.options[quotes.used]
        forward, strike = np.asarray(options.forward), np.asarray(options.strike)
        # Under the martingale drift, an option's time value is the undiscounted out-of-the-money price.
        self.options: Options = eqx.tree_at(lambda o: o.discount, options, immutable(np.ones(len(options))))
        self._intrinsic = np.maximum(np.where(options.is_call, forward - strike, strike - forward), 0)
        self._weights = quote_weights(quotes)
        market = (forward, strike, options.expiry, quotes.market_vol[quotes.used], np.sqrt(self._weights))
        self._market = (*market, np.full(len(options), float(robust)))
        self._accuracy = accuracy_of(_TOLERANCE)
        self.parameters, self.prior = parameters, prior

    def at(self, vector: Vector, thorough: bool = False) -> Point:
        """The loss is infinite where the model cannot be priced."""
        model, penalties = call(_decode, self.prior, vector, (self.parameters,))
        prices = (price_vanillas if thorough else quick_prices)(model, self.options, self._accuracy)
        with np.errstate(all="ignore"):
            residuals, slopes, errors = on_arrays(_quote_residuals, prices.value - self._intrinsic, *self._market).T
            residuals = np.concatenate([residuals, penalties])
            priced = (prices.error <= _WORST_ERROR * self._market[0]).all() and np.isfinite(residuals).all()
            loss = residuals @ residuals / 2 if priced else np.inf
            return Point(vector, model, float(loss), residuals, slopes, float(np.sqrt(np.mean(errors**2))))

    def jacobian(self, point: Point) -> Float[np.ndarray, "residuals parameters"]:
        to_leaves, of_penalties = call(_decoding_slopes, self.prior, point.vector, (self.parameters,))
        of_prices = price_jacobian(point.model, self.options, self._accuracy) @ to_leaves
        return np.concatenate([point.slopes[:, None] * of_prices, of_penalties])

    def gradient(self, point: Point) -> Vector:
        return point.residuals @ self.jacobian(point)

    def traced_loss(self, vector: Array) -> Array:
        """The same loss as a pure JAX function, for optimisers that evaluate it themselves."""
        model, penalties = _decode(self.prior, vector, self.parameters)
        prices = price_vanillas(model, self.options, self._accuracy)
        residuals = _quote_residuals(None, (prices.value - self._intrinsic, *self._market))[:, 0]
        return (residuals @ residuals + penalties @ penalties) / 2
