"""The terms of the loss beside the quotes. Each gives residuals that count like errors in volatility points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fitting.probes import Measures, Probes
from jaxfwd.fitting.timing import Timing
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model

Residuals = Float[Array, " residuals"]

# For the logarithms of a delivery's marks: their common scale, the mix of the factors, and each jump.
MARK_SIZE, MARK_STEP = (0.15, 0.1, 0.05), (0.5, 0.3, 0.12)
CORRELATION, ADJACENT, TIMING, STEP, JUMP = 10.0, 5.0, 5.0, 5.0, 5.0
SPREAD_RATIO = 0.6
START, SEASON = 0.03, 0.03
LEAST_ADJACENT, EARLY_RANGE, GREATEST_STEP, GREATEST_JUMP = 0.7, (0.5, 1.05), 1.2, 0.5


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
    ratios: Float[Array | np.ndarray, " pairs"]
    ratio_weights: Float[Array | np.ndarray, " pairs"]


class Trial(NamedTuple):
    """A model, its `measures`, and the `move` of its dynamics from the start, in the search's coordinates."""

    model: Model
    measures: Measures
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
    return prior.mark_weights * _mark_moves(trial.model.marks, prior.centre.marks, MARK_SIZE)


def mark_steps(trial: Trial, prior: Prior) -> Residuals:
    """Any difference between neighbouring marks is volatility in their spread."""
    if trial.model.marks is None or prior.centre.marks is None:
        return jnp.zeros(0)
    return prior.step_weights * jnp.diff(_mark_moves(trial.model.marks, prior.centre.marks, MARK_STEP))


def _monthly(prior: Prior) -> Array:
    return prior.strength / jnp.sqrt(jnp.sum(prior.probes.live))


def correlation_floor(trial: Trial, prior: Prior) -> Residuals:
    """Months of one commodity move together, and the nearer they are the more."""
    apart = jnp.abs(prior.probes.delivers - prior.probes.delivers[:, None])
    shortfall = jnp.maximum(0.35 + 0.6 * jnp.exp(-1.2 * apart) - trial.measures.correlation, 0)
    # One residual a month keeps the Jacobian small. The offset keeps the root smooth.
    by_month = jnp.sqrt(jnp.sum(shortfall**2, axis=1) + 1e-12) - 1e-6
    return CORRELATION * _monthly(prior) / jnp.sqrt(jnp.sum(prior.probes.live)) * by_month


def adjacent_floor(trial: Trial, prior: Prior) -> Residuals:
    """The same up to delivery, when a fast factor or a jump can part a month from the next."""
    return ADJACENT * _monthly(prior) * jnp.maximum(LEAST_ADJACENT - trial.measures.adjacent, 0)


def _outside(value: Array, least: float, most: float) -> Array:
    return jnp.log(value / jnp.clip(value, least, most))


def early_variance(timing: Timing, prior: Prior) -> Residuals:
    """A contract's variance neither waits for its last weeks nor comes mostly at the start."""
    return TIMING * prior.timing_weight * _monthly(prior) * _outside(timing.early, *EARLY_RANGE)


def unquoted_steps(timing: Timing, prior: Prior) -> Residuals:
    """A quarter's or a year's quotes are no reason for its months to differ."""
    return STEP * _monthly(prior) * _outside(timing.step, 1 / GREATEST_STEP, GREATEST_STEP)


def jump_ceiling(trial: Trial, prior: Prior) -> Residuals:
    """Past a half, an exponential jump leaves the forward no variance, and at 1 no mean."""
    marks, sizes = trial.model.marks, trial.model.covariance.price_jumps()[0]
    if marks is None or marks.jumps is None:
        return jnp.zeros(0)
    is_exponential = np.array([stream.law == "exponential" for stream in trial.model.covariance.streams])
    return JUMP * prior.mark_weights * jnp.maximum((sizes * is_exponential)[:, None] * marks.jumps - GREATEST_JUMP, 0)


def spread_ratios(trial: Trial, prior: Prior) -> Residuals:
    """Spreads are as volatile, relative to their first leg, as in the history or in yesterday's model."""
    return SPREAD_RATIO * prior.ratio_weights * jnp.log(trial.measures.spread_ratio / prior.ratios)


def season_steps(trial: Trial, prior: Prior) -> Residuals:
    """A given seasonality changes smoothly, if at all."""
    if trial.model.seasonality is None or prior.centre.seasonality is None:
        return jnp.zeros(0)
    change = trial.model.seasonality - prior.centre.seasonality
    return SEASON * prior.strength * (jnp.roll(change, 1, axis=1) - change)


def pull_to_start(trial: Trial, prior: Prior) -> Residuals:
    """What nothing else fixes stays where it began."""
    return START * prior.strength * trial.move


TERMS: tuple[Callable[[Trial, Prior], Residuals], ...] = (
    mark_size,
    mark_steps,
    correlation_floor,
    adjacent_floor,
    jump_ceiling,
    spread_ratios,
    season_steps,
    pull_to_start,
)
TIMING_TERMS: tuple[Callable[[Timing, Prior], Residuals], ...] = (early_variance, unquoted_steps)
