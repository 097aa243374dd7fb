"""Marks for the months that have no quote: those of their neighbours, scaled to the season of the quoted years."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfwd.fitting.probes import EARLY, MONTH, Months
from jaxfwd.fitting.terms import MAX_JUMP
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, ONE_MONTH, day_numbers
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

MONTHS_BEYOND = 36
_MAX_MONTHS_BEFORE = 240
# The steps in log volatility from month to month vary by less than the first of these on a curve without seasons, and
# by more than the second on gas's. Between the two, the season counts in part.
_SEASON_SIZES = (0.015, 0.025)
_MIN_STEPS = 5
# A season is weaker the further away it is.
_SEASON_SHARE = 0.8


class SeasonalMarks(NamedTuple):
    """New marks on these `days` are interpolated `between` the fitted ones, and multiplied by the `scales`.

    The logarithms of those are the logarithms of the months' volatilities, times `weights`.
    """

    days: Float[np.ndarray, " new"]
    between: Float[np.ndarray, "fitted new"]
    scales: Float[np.ndarray, " new"]
    weights: Float[np.ndarray, "months new"]


def _season(numbers: Int[np.ndarray, " months"], usable: Bool[np.ndarray, " steps"]) -> Float[np.ndarray, "months 12"]:
    """From the mean step into each month.

    A year's steps add up to nothing. Those that were not seen take up the rest, or else all do.
    """
    into = (numbers[1:, None] % 12 == np.arange(12)) & usable[:, None]
    steps = np.diff(np.eye(len(numbers))) @ into / np.maximum(into.sum(axis=0), 1)
    takes_rest = ~into.any(axis=0) | into.any(axis=0).all()
    return np.cumsum(steps - takes_rest * steps.sum(axis=1, keepdims=True) / takes_rest.sum(), axis=1)


def seasonal_marks_of(marks: Marks | None, months: Months, vols: Float[np.ndarray, " padded"]) -> SeasonalMarks | None:
    """`None` if the `vols` of the `months` show no seasons. The front's say more of the present than of a season."""
    usable, logarithms = months.quoted[1:] & months.quoted[:-1] & (months.first[:-1] > EARLY), np.log(vols)
    if marks is None or usable.sum() < _MIN_STEPS:
        return None
    logarithms, days = logarithms[: len(months.first)], np.asarray(marks.days)
    if not (share := np.interp(np.std(np.diff(logarithms)[usable]), _SEASON_SIZES, (0, _SEASON_SHARE))) > 0:
        return None

    def months_from_last(own: np.ndarray) -> np.ndarray:
        return np.rint((own - days[-1]) / (MONTH * DAYS_A_YEAR)).astype(int)

    marked, last = months_from_last(days), marks.dates[-1]
    new = np.setdiff1d(np.arange(max(marked[0], -_MAX_MONTHS_BEFORE), MONTHS_BEYOND + 1), marked)
    firsts = (last.astype("datetime64[M]") + new * ONE_MONTH).astype("datetime64[D]")
    new_days = day_numbers(firsts + (min(last.item().day, 28) - 1) * ONE_DAY)
    between = np.array([np.interp(new_days, days, unit) for unit in np.eye(len(days))])
    season = _season(
        months_from_last(day_numbers(months.today) + (months.first + months.last) / 2 * DAYS_A_YEAR), usable
    )
    weights = share * (season[:, new % 12] - season[:, marked % 12] @ between)
    return SeasonalMarks(new_days, between, np.exp(logarithms @ weights), weights)


def with_seasons(model: Model, seasonal: SeasonalMarks | None) -> Model:
    if (marks := model.marks) is None or seasonal is None:
        return model
    order = np.argsort(days := np.append(marks.days, seasonal.days))
    sizes = np.array([float(each.price_jump) * (each.law == "exponential") for each in model.covariance.streams])

    def filled(rows: np.ndarray | None, ceilings: np.ndarray | float) -> np.ndarray | None:
        if rows is None:
            return None
        new = rows @ seasonal.between
        return np.append(rows, np.minimum(new * seasonal.scales, np.maximum(new, ceilings)), axis=1)[:, order]

    factors, jumps = jax.device_get((marks.factors, marks.jumps))
    rows = filled(factors, np.inf), filled(jumps, MAX_JUMP / np.maximum(sizes, 1e-300)[:, None])
    return with_static(model, marks=Marks(days[order].astype("datetime64[D]"), *rows))


def is_filled(model: Model) -> Bool[np.ndarray, " dates"]:
    """Of each of its marks."""
    memory = model.fitted and model.fitted.refit
    return np.isin(model.marks.dates if model.marks else [], memory.filled if memory else [])


def through_seasonal_marks(
    gradient: Marks, filled: Marks, seasonal: SeasonalMarks
) -> tuple[Marks, Float[np.ndarray, " months"]]:
    """From a `gradient` to the `filled` marks, that to the fitted ones and that to the months' log volatilities."""
    is_new, (gradient, filled) = np.isin(filled.days, seasonal.days), jax.device_get((gradient, filled))
    pairs = ((gradient.factors, filled.factors), (gradient.jumps, filled.jumps))
    to_scales = np.concatenate(
        [slopes * rows for slopes, rows in pairs if slopes is not None and rows is not None]
    ).sum(axis=0)
    own = jax.tree.map(
        lambda rows: rows[..., ~is_new] + rows[..., is_new] * seasonal.scales @ seasonal.between.T, gradient
    )
    return own, seasonal.weights @ to_scales[is_new]
