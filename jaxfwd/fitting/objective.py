"""The calibration loss: half the weighted mean square of the volatility errors, in points, plus penalties."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fitting.parameters import Parameters
from jaxfwd.fitting.sparsity import disjoint_groups, reach_of
from jaxfwd.market import black
from jaxfwd.market.options import Options
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.volatility import on_arrays
from jaxfwd.models.curve_statistics import correlation_of, mean_state, return_covariance
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.refinement import Solved, first_effort, solve_once, solve_refined
from jaxfwd.pricing.sensitivities import pull_back
from jaxfwd.pricing.vanilla import CENTRAL, book_of, invert_book, price_vanillas, slice_targets
from jaxfwd.runtime.chunks import call, side_by_side

Vector = Float[np.ndarray, " parameters"]

# Error estimates run a hundred times above the truth, so this leaves volatilities good to 0.001 points.
_TOLERANCE = 1e-5
# A trial that is far harder to price than this is not one that a user would want.
_ROUNDS, _MOST_STEPS = 3, 512
_ROBUST_SCALE = 0.5
_SMOOTHING = 10.0
_CORRELATION_WEIGHT = 40.0
_CORRELATION_YEARS = 2.0
_BUMP = 1e-4
# A coarse grid's error is smooth in the parameters and cancels. The solver's jumps with its steps, so it is kept small.
_ROUGHNESS, _CAUTION = 30, 100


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


class Point(NamedTuple):
    """One evaluation. `slopes` are the derivatives of the quotes' residuals to their prices."""

    vector: Vector
    model: Model
    loss: float
    residuals: np.ndarray
    slopes: np.ndarray
    solved: Solved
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
        gaps = jax.vmap(lambda state: correlation_of(return_covariance(model, state, lags, months)))(states) - wanted
        penalties.append(_CORRELATION_WEIGHT / len(lags) * gaps.ravel())
    return model, jnp.concatenate(penalties)


def _to_vector(prior: Prior, inputs: tuple[Array, Model, Array], parameters: Parameters) -> Array:
    return jax.vjp(lambda vector: _decode(prior, vector, parameters), inputs[0])[1](inputs[1:])[0]


class Objective:
    """Runs on the pricer's own fixed-size programs, so new quotes compile nothing."""

    def __init__(self, quotes: Quotes, parameters: Parameters, prior: Prior, robust: bool) -> None:
        options = quotes.options[quotes.used]
        forward, strike = np.asarray(options.forward), np.asarray(options.strike)
        # Under the martingale drift, an option's time value is the undiscounted out-of-the-money price.
        self.options: Options = eqx.tree_at(lambda o: o.discount, options, np.ones(len(options)))
        self._intrinsic = np.maximum(np.where(options.is_call, forward - strike, strike - forward), 0)
        self._weights = quote_weights(quotes)
        market = (forward, strike, options.expiry, quotes.market_vol[quotes.used], np.sqrt(self._weights))
        self._market = (*market, np.full(len(options), float(robust)))
        self._book = book_of(self.options)
        effort = first_effort(options.schedule, CENTRAL, slice_targets(options, self._book, _TOLERANCE))
        self._effort = effort._replace(caution=_CAUTION * effort.caution)
        self._reach = reach_of(parameters.labels, options.schedule)
        self._groups = disjoint_groups(self._reach)
        self.parameters, self.prior = parameters, prior

    def _point(self, vector: Vector, solve: Callable[[Model], Solved]) -> Point:
        model, penalties = call(_decode, self.prior, vector, (self.parameters,))
        solved = solve(model)
        prices = invert_book(self.options, self._book, solved, 30 * _TOLERANCE)
        residuals, slopes, errors = on_arrays(_quote_residuals, prices.value - self._intrinsic, *self._market).T
        residuals = np.concatenate([residuals, penalties])
        loss = residuals @ residuals / 2 if prices.ok.all() and np.isfinite(residuals).all() else np.inf
        return Point(vector, model, float(loss), residuals, slopes, solved, float(np.sqrt(np.mean(errors**2))))

    def at(self, vector: Vector, thorough: bool = False) -> Point:
        """The loss is infinite where the model cannot be priced."""
        limits = () if thorough else (_ROUNDS, _MOST_STEPS)
        with np.errstate(all="ignore"):
            return self._point(vector, lambda model: solve_refined(model, self._effort, *limits))

    def gradient(self, point: Point) -> Vector:
        count = len(point.slopes)
        to_model = pull_back(
            point.model, self.options, self._book, point.solved, point.residuals[:count] * point.slopes
        )
        return call(_to_vector, self.prior, (point.vector, to_model, point.residuals[count:]), (self.parameters,))

    def jacobian(self, point: Point) -> Float[np.ndarray, "residuals parameters"]:
        """By forward differences of one cheap pass, whose error cancels in the difference.

        That runs faster here than forward mode does, and compiles nothing more.
        """
        coarse = self._effort._replace(target=_ROUGHNESS * self._effort.target)
        with np.errstate(all="ignore"):
            effort = solve_refined(point.model, coarse).effort()

        def residuals(vector: Vector) -> np.ndarray:
            with np.errstate(all="ignore"):
                return self._point(vector, lambda model: solve_once(model, effort)).residuals

        quotes, bumps = len(point.slopes), _BUMP * np.eye(len(point.vector))
        moves = [0, *(bumps[group].sum(axis=0) for group in self._groups)]
        base, *bumped = side_by_side(residuals, [point.vector + move for move in moves])
        columns = np.zeros((len(bumps), len(base)))
        for group, moved in zip(self._groups, bumped):
            columns[group] = moved - base
            for member in group if len(group) > 1 else ():
                columns[member, :quotes] *= self._reach[member, self.options.schedule.slice_of]
                penalties = call(_decode, self.prior, point.vector + bumps[member], (self.parameters,))[1]
                columns[member, quotes:] = penalties - base[quotes:]
        return np.nan_to_num(columns.T / _BUMP, posinf=0, neginf=0)

    def traced_loss(self, vector: Array) -> Array:
        """The same loss as a pure JAX function, for optimisers that evaluate it themselves."""
        model, penalties = _decode(self.prior, vector, self.parameters)
        prices = price_vanillas(model, self.options, accuracy_of(_TOLERANCE))
        residuals = _quote_residuals(None, (prices.value - self._intrinsic, *self._market))[:, 0]
        return (residuals @ residuals + penalties @ penalties) / 2
