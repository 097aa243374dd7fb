"""The terms of the loss beside the quotes. Each gives residuals that count like errors in volatility points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fitting.probes import CurveStatistics, Probes
from jaxfwd.fitting.timing import VarianceTiming
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model

Residuals = Float[Array, " residuals"]

# For the logarithms of a delivery's marks: their common scale, the mix of the factors, and each jump.
_MARK_SIZE, _MARK_STEP = (0.15, 0.1, 0.05), (0.5, 0.3, 0.12)
_CORRELATION, _LIMIT, _REVERSION, _SEASON = 10.0, 5.0, 1.0, 0.03
_SPREAD_RATIO, _RATIO_STEP = 0.6, 2.0
_START, _START_WITHOUT_MARKS = 0.03, 0.003
_MIN_ADJACENT, _MAX_JUMP = 0.7, 0.5
_EARLY_RANGE, _MAX_LATE, _MAX_STEP = (0.5, 1.05), 2.0, 1.2


class Prior(NamedTuple):
    """What the terms hold a fit near, and how firmly. A weight of zero turns a term off.

    The marks are held near those of `centre`, with a weight for each date and for each step between two.
    """

    centre: Model
    strength: Float[Array | np.ndarray, ""]
    mark_weights: Float[Array | np.ndarray, " dates"]
    step_weights: Float[Array | np.ndarray, " steps"]
    timing_weight: Float[Array | np.ndarray, ""]
    probes: Probes
    ratios: Float[Array | np.ndarray, "2 pairs"]
    ratio_weights: Float[Array | np.ndarray, "2 pairs"]
    ratio_step_weights: Float[Array | np.ndarray, "2 steps"]


class Trial(NamedTuple):
    """A model, and the `move` of its dynamics from the start, in the search's coordinates."""

    model: Model
    move: Float[Array, " parameters"]


def _mark_moves(marks: Marks, centre: Marks, weights: tuple[float, float, float]) -> Float[Array, "rows dates"]:
    def logarithms(rows: Array | None, centres: Array | None) -> Array:
        if rows is None or centres is None:
            return jnp.zeros((0, len(marks.days)))
        return jnp.log(jnp.maximum(rows, 1e-9) / jnp.maximum(centres, 1e-9))

    factors, jumps = logarithms(marks.factors, centre.factors), logarithms(marks.jumps, centre.jumps)
    count = max(len(factors), 1)
    scale = jnp.sum(factors, axis=0, keepdims=True) / count
    parts = (scale, (factors - scale) / np.sqrt(count), jumps - scale)
    return jnp.concatenate([weight * part for weight, part in zip(weights, parts)])


def mark_size(trial: Trial, prior: Prior) -> Residuals:
    """The dynamics should explain what they can, since only they reach past the marked dates."""
    if trial.model.marks is None or prior.centre.marks is None:
        return jnp.zeros(0)
    return prior.mark_weights * _mark_moves(trial.model.marks, prior.centre.marks, _MARK_SIZE)


def mark_steps(trial: Trial, prior: Prior) -> Residuals:
    """Any difference between neighbouring marks is volatility in their spread."""
    if trial.model.marks is None or prior.centre.marks is None:
        return jnp.zeros(0)
    return prior.step_weights * jnp.diff(_mark_moves(trial.model.marks, prior.centre.marks, _MARK_STEP))


def _monthly(prior: Prior) -> Array:
    return prior.strength / jnp.sqrt(jnp.sum(prior.probes.active))


def correlation_floor(statistics: CurveStatistics, prior: Prior) -> Residuals:
    """Months of one commodity move together, and the nearer they are the more."""
    apart = jnp.abs(prior.probes.delivers - prior.probes.delivers[:, None])
    shortfall = jnp.maximum(0.45 + 0.5 * jnp.exp(-1.2 * apart) - statistics.correlation, 0)
    # One residual a month keeps the Jacobian small. The offset keeps the root smooth.
    by_month = jnp.sqrt(jnp.sum(shortfall**2, axis=1) + 1e-12) - 1e-6
    return _CORRELATION * _monthly(prior) / jnp.sqrt(jnp.sum(prior.probes.active)) * by_month


def adjacent_floor(statistics: CurveStatistics, prior: Prior) -> Residuals:
    """The same up to delivery, when a fast factor or a jump can part a month from the next."""
    return _LIMIT * _monthly(prior) * jnp.maximum(_MIN_ADJACENT - statistics.adjacent, 0)


def _outside(value: Array, least: float, most: float) -> Array:
    """Inside the range its slope is exactly zero, so that the slopes of `value` need not be worked out."""
    return jnp.where((least <= value) & (value <= most), 0, jnp.log(value / jnp.clip(value, least, most)))


def early_variance(timing: VarianceTiming, prior: Prior) -> Residuals:
    """A contract's variance neither waits for its last weeks nor comes mostly at the start."""
    return _LIMIT * prior.timing_weight * _monthly(prior) * _outside(timing.early, *_EARLY_RANGE)


def unquoted_steps(timing: VarianceTiming, prior: Prior) -> Residuals:
    """A quarter's or a year's quotes are no reason for its months to differ."""
    return _LIMIT * _monthly(prior) * _outside(timing.step, 1 / _MAX_STEP, _MAX_STEP)


def mean_reversion(trial: Trial, prior: Prior) -> Residuals:
    """A covariance that grows without bound would misprice every expiry past the quoted ones."""
    drift = trial.model.covariance.linear_drift
    return _REVERSION * prior.timing_weight * prior.strength * jnp.maximum(jnp.linalg.eigvalsh(drift + drift.T) / 2, 0)


def late_variance(statistics: CurveStatistics, prior: Prior) -> Residuals:
    """A contract's variance does not wait for its last days."""
    return _LIMIT * prior.timing_weight * _monthly(prior) * _outside(statistics.late, 0, _MAX_LATE)


def jump_ceiling(trial: Trial, prior: Prior) -> Residuals:
    """Past a half, an exponential jump leaves the forward no variance, and at 1 no mean."""
    marks, sizes = trial.model.marks, trial.model.covariance.price_jumps()[0]
    if marks is None or marks.jumps is None:
        return jnp.zeros(0)
    is_exponential = np.array([stream.law == "exponential" for stream in trial.model.covariance.streams])
    return _LIMIT * prior.mark_weights * jnp.maximum((sizes * is_exponential)[:, None] * marks.jumps - _MAX_JUMP, 0)


def spread_ratios(statistics: CurveStatistics, prior: Prior) -> Residuals:
    """Spreads are as volatile, relative to their first leg, as in the history or in yesterday's model."""
    return _SPREAD_RATIO * prior.ratio_weights * jnp.log(statistics.spread_ratio / prior.ratios)


def spread_ratio_steps(statistics: CurveStatistics, prior: Prior) -> Residuals:
    """What quotes say of one month's spread holds for the next month's too, as far as history makes them alike."""
    return _RATIO_STEP * prior.ratio_step_weights * jnp.diff(jnp.log(statistics.spread_ratio / prior.ratios[0]))


def season_steps(trial: Trial, prior: Prior) -> Residuals:
    """A given seasonality changes smoothly, if at all."""
    if trial.model.seasonality is None or prior.centre.seasonality is None:
        return jnp.zeros(0)
    change = trial.model.seasonality - prior.centre.seasonality
    return _SEASON * prior.strength * (jnp.roll(change, 1, axis=1) - change)


def start_weight(prior: Prior) -> Float[Array | np.ndarray, ""]:
    """Lighter where the dynamics alone must meet the quotes."""
    return prior.strength * (_START_WITHOUT_MARKS if prior.centre.marks is None else _START)


def pull_to_start(trial: Trial, prior: Prior) -> Residuals:
    """What nothing else fixes stays where it began."""
    return start_weight(prior) * trial.move


MODEL_TERMS: tuple[Callable[[Trial, Prior], Residuals], ...] = (
    mark_size,
    mark_steps,
    mean_reversion,
    jump_ceiling,
    season_steps,
    pull_to_start,
)
MEASURE_TERMS: tuple[Callable[[CurveStatistics, Prior], Residuals], ...] = (
    correlation_floor,
    adjacent_floor,
    late_variance,
    spread_ratios,
    spread_ratio_steps,
)
TIMING_TERMS: tuple[Callable[[VarianceTiming, Prior], Residuals], ...] = (early_variance, unquoted_steps)
