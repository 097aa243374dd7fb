"""The built-in terms of the loss beside the quotes. Their residuals count like volatility points."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fitting.loss_term import AbstractLossTerm, Prior, Residuals, Trial
from jaxfwd.models.marks import Marks

# For the logarithms of a delivery's marks: their common scale, the mix of the factors, and each jump.
_MARK_SIZE_WEIGHTS, _MARK_STEP_WEIGHTS = (0.15, 0.1, 0.05), (0.5, 0.3, 0.12)
_CORRELATION_WEIGHT, _LIMIT_WEIGHT, _REVERSION_WEIGHT, _SEASON_WEIGHT = 10.0, 5.0, 1.0, 0.03
_RATIO_WEIGHT, _RATIO_STEP_WEIGHT = 0.6, 2.0
_START_WEIGHT, _START_WEIGHT_WITHOUT_MARKS = 0.03, 0.003
_CLOSED_WEIGHT = 0.1
_THETA_RANGE, _THETA_WEIGHT = (0.27, 1.36), 3.0
_MIN_ADJACENT, MAX_JUMP = 0.8, 1 / 3
_EARLY_RANGE, _MAX_LATE, _MAX_STEP = (0.5, 1.05), 2.0, 1.2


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


@final
class MarkSize(AbstractLossTerm):
    """The dynamics should explain what they can, since only they reach past the marked dates."""

    def residuals(self, trial: Trial) -> Residuals:
        if trial.model.marks is None or trial.prior.centre.marks is None:
            return jnp.zeros(0)
        return trial.prior.mark_weights * _mark_moves(trial.model.marks, trial.prior.centre.marks, _MARK_SIZE_WEIGHTS)


@final
class MarkSteps(AbstractLossTerm):
    """Any difference between neighbouring marks is volatility in their spread."""

    def residuals(self, trial: Trial) -> Residuals:
        if trial.model.marks is None or trial.prior.centre.marks is None:
            return jnp.zeros(0)
        return trial.prior.step_weights * jnp.diff(
            _mark_moves(trial.model.marks, trial.prior.centre.marks, _MARK_STEP_WEIGHTS)
        )


@final
class ClockRates(AbstractLossTerm):
    """One stretch of the calendar is about as volatile as the next, and a closed day is a short one."""

    def residuals(self, trial: Trial) -> Residuals:
        if (clock := trial.model.clock) is None or (centre := trial.prior.centre.clock) is None:
            return jnp.zeros(0)
        closed = _CLOSED_WEIGHT * trial.prior.strength * jnp.log(clock.closed / centre.closed)
        return jnp.append(trial.prior.rate_weights @ jnp.log(clock.rates / centre.rates), closed)


def _weight_a_month(prior: Prior) -> Array:
    return prior.strength / jnp.sqrt(jnp.sum(prior.probes.active))


@final
class CorrelationFloor(AbstractLossTerm):
    """Months of one commodity move together, and the nearer they are the more."""

    reads = "statistics"

    def residuals(self, trial: Trial) -> Residuals:
        apart = jnp.abs(trial.prior.probes.delivers - trial.prior.probes.delivers[:, None])
        shortfall = jnp.maximum(0.45 + 0.5 * jnp.exp(-1.2 * apart) - trial.statistics.correlation, 0)
        # One residual a month keeps the Jacobian small. The offset keeps the root smooth.
        by_month = jnp.sqrt(jnp.sum(shortfall**2, axis=1) + 1e-12) - 1e-6
        return (
            _CORRELATION_WEIGHT * _weight_a_month(trial.prior) / jnp.sqrt(jnp.sum(trial.prior.probes.active)) * by_month
        )


@final
class AdjacentFloor(AbstractLossTerm):
    """The same up to delivery, when a fast factor or a jump can part a month from the next."""

    reads = "statistics"

    def residuals(self, trial: Trial) -> Residuals:
        return (
            _CORRELATION_WEIGHT
            * _weight_a_month(trial.prior)
            * jnp.maximum(_MIN_ADJACENT - trial.statistics.adjacent, 0)
        )


def _log_distance_outside(value: Array, least: float, most: float) -> Array:
    """Inside the range its slope is exactly zero, so that the slopes of `value` need not be worked out."""
    return jnp.where((least <= value) & (value <= most), 0, jnp.log(value / jnp.clip(value, least, most)))


@final
class EarlyVariance(AbstractLossTerm):
    """A contract's variance neither waits for its last weeks nor comes mostly at the start."""

    reads = "timing"

    def residuals(self, trial: Trial) -> Residuals:
        return (
            _LIMIT_WEIGHT
            * trial.prior.timing_weight
            * _weight_a_month(trial.prior)
            * _log_distance_outside(trial.timing.early, *_EARLY_RANGE)
        )


@final
class ThetaRange(AbstractLossTerm):
    """A day costs about what it does under Black's model, though the quotes fix only the sum of all days."""

    reads = "timing"

    def residuals(self, trial: Trial) -> Residuals:
        # Not in logarithms, as a theta can pass through zero.
        short = jnp.maximum(_THETA_RANGE[0] - trial.timing.theta, 0) / _THETA_RANGE[0]
        over = _log_distance_outside(jnp.maximum(trial.timing.theta, 1), 0, _THETA_RANGE[1])
        return _THETA_WEIGHT * trial.prior.timing_weight * _weight_a_month(trial.prior) * (over - short)


@final
class UnquotedSteps(AbstractLossTerm):
    """A quarter's or a year's quotes are no reason for its months to differ."""

    reads = "timing"

    def residuals(self, trial: Trial) -> Residuals:
        return (
            _LIMIT_WEIGHT
            * _weight_a_month(trial.prior)
            * _log_distance_outside(trial.timing.step, 1 / _MAX_STEP, _MAX_STEP)
        )


@final
class MeanReversion(AbstractLossTerm):
    """A covariance that grows without bound would misprice every expiry past the quoted ones."""

    def residuals(self, trial: Trial) -> Residuals:
        drift = trial.model.covariance.linear_drift
        return (
            _REVERSION_WEIGHT
            * trial.prior.timing_weight
            * trial.prior.strength
            * jnp.maximum(jnp.linalg.eigvalsh(drift + drift.T) / 2, 0)
        )


@final
class LateVariance(AbstractLossTerm):
    """A contract's variance does not wait for its last days."""

    reads = "statistics"

    def residuals(self, trial: Trial) -> Residuals:
        return (
            _LIMIT_WEIGHT
            * trial.prior.timing_weight
            * _weight_a_month(trial.prior)
            * _log_distance_outside(trial.statistics.late, 0, _MAX_LATE)
        )


@final
class JumpCeiling(AbstractLossTerm):
    """Past a third, an exponential jump leaves the forward no third moment, and at 1 no mean."""

    def residuals(self, trial: Trial) -> Residuals:
        marks, sizes = trial.model.marks, trial.model.covariance.price_jumps()[0]
        if marks is None or marks.jumps is None:
            return jnp.zeros(0)
        is_exponential = np.array([stream.law == "exponential" for stream in trial.model.covariance.streams])
        return (
            _LIMIT_WEIGHT
            * trial.prior.mark_weights
            * jnp.maximum((sizes * is_exponential)[:, None] * marks.jumps - MAX_JUMP, 0)
        )


@final
class SpreadRatioTargets(AbstractLossTerm):
    """Spreads are as volatile, relative to their first leg, as in the history or in yesterday's model."""

    reads = "statistics"

    def residuals(self, trial: Trial) -> Residuals:
        return _RATIO_WEIGHT * trial.prior.ratio_weights * jnp.log(trial.statistics.spread_ratio / trial.prior.ratios)


@final
class SpreadRatioSteps(AbstractLossTerm):
    """What quotes say of one month's spread holds for the next month's too, as far as history makes them alike."""

    reads = "statistics"

    def residuals(self, trial: Trial) -> Residuals:
        return (
            _RATIO_STEP_WEIGHT
            * trial.prior.ratio_step_weights
            * jnp.diff(jnp.log(trial.statistics.spread_ratio / trial.prior.ratios))
        )


@final
class SpreadCeilings(AbstractLossTerm):
    """A little gain on a smile, least of all in its last days, is no reason for a month to part from the next."""

    reads = "statistics"

    def residuals(self, trial: Trial) -> Residuals:
        multiple, weights, is_quoted = trial.prior.ceilings
        excess = _log_distance_outside(trial.statistics.spread_ratio / (multiple * trial.prior.ratios), 0, 1)
        return trial.prior.strength * weights * ~is_quoted * excess


@final
class SeasonSteps(AbstractLossTerm):
    """A given seasonality changes smoothly, if at all."""

    def residuals(self, trial: Trial) -> Residuals:
        if trial.model.seasonality is None or trial.prior.centre.seasonality is None:
            return jnp.zeros(0)
        change = trial.model.seasonality - trial.prior.centre.seasonality
        return _SEASON_WEIGHT * trial.prior.strength * (jnp.roll(change, 1, axis=1) - change)


def start_weight(prior: Prior) -> Float[Array | np.ndarray, ""]:
    """Lighter where the dynamics alone must match the quotes."""
    return prior.strength * (_START_WEIGHT_WITHOUT_MARKS if prior.centre.marks is None else _START_WEIGHT)


@final
class DistanceFromStart(AbstractLossTerm):
    """What nothing else fixes stays where it began."""

    def residuals(self, trial: Trial) -> Residuals:
        return start_weight(trial.prior) * trial.move


BUILT_IN_TERMS: tuple[AbstractLossTerm, ...] = (
    MarkSize(),
    MarkSteps(),
    ClockRates(),
    CorrelationFloor(),
    AdjacentFloor(),
    EarlyVariance(),
    ThetaRange(),
    UnquotedSteps(),
    MeanReversion(),
    LateVariance(),
    JumpCeiling(),
    SpreadRatioTargets(),
    SpreadRatioSteps(),
    SpreadCeilings(),
    SeasonSteps(),
    DistanceFromStart(),
)
