"""Where a fit puts its marks, and how firmly it holds each."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfwd.contracts.options import Options
from jaxfwd.contracts.terms import end_to_end, take
from jaxfwd.fitting.probes import MONTH, is_one_month, thinned
from jaxfwd.fitting.seasons import is_filled
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_MONTH, date_after, day_numbers, first_day, last_day, month_of
from jaxfwd.market.schedule import Schedule
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model

Days = Float[np.ndarray, " dates"]

_MAX_NEW_DATES = 192
# Steps between months that are not quoted apart are held this many times more firmly.
_UNQUOTED_WEIGHT = 9.0


def _middles(first: np.ndarray, last: np.ndarray) -> Days:
    return np.floor((day_numbers(first) + day_numbers(last)) / 2)


def _quoted_days(schedule: Schedule) -> tuple[Days, Days]:
    """The middle of each contract of up to a month, and of each month in a longer one. Or else their futures' dates."""
    first, last = (date_after(schedule.today, years) for years in (schedule.first, schedule.last))
    single, alone, months = is_one_month(schedule.first, schedule.last), [np.zeros(0)], [np.zeros(0)]
    for axis, rows in schedule.axes.groups():
        periods = zip(month_of(first[rows & ~single]), month_of(last[rows & ~single]))
        own = np.concatenate([np.zeros(0, "datetime64[M]"), *(np.arange(a, b + ONE_MONTH) for a, b in periods)])
        for found, days in (
            (alone, _middles(first, last)[rows & single]),
            (months, _middles(first_day(own), last_day(own))),
        ):
            found.append(day_numbers(axis.dates_for(days.astype("datetime64[D]"))) if axis and len(days) else days)
    return np.unique(np.concatenate(alone)), np.unique(np.concatenate(months))


def _every_leg(options: Options) -> Schedule:
    legs, today = end_to_end([(leg, options.valuation_date) for leg in options.terms.legs])
    legs, today = take((legs, today), np.flatnonzero(~np.isnan(legs.first)))
    return Schedule(legs.first, legs.first, legs.last, today, legs.period_axis)


def with_marks_at_quotes(model: Model, options: Options) -> Model:
    """The same prices, from marks at every quoted delivery and at the model's own dates that still matter.

    Those that a fit only filled in are left out.
    """
    schedule = _every_leg(options)
    days = np.union1d(*_quoted_days(schedule))
    days = thinned(days, _MAX_NEW_DATES)
    old = model.marks or Marks(days[:1].astype("datetime64[D]"))
    old_days, today = np.asarray(old.days), day_numbers(schedule.today[:1])
    if model.marks is not None:
        own = old_days[~is_filled(model)]
        days = np.union1d(days, own[max(np.searchsorted(own, today[0]) - 1, 0) :])

    def rows(given: ArrayLike | None, count: int) -> list[Days]:
        table = np.ones((count, len(old_days))) if given is None else np.asarray(given)
        return [np.interp(days, old_days, row) for row in table]

    covariance = model.covariance
    marks = Marks(
        days.astype("datetime64[D]"), rows(old.factors, covariance.factors), rows(old.jumps, len(covariance.streams))
    )
    return eqx.tree_at(lambda model: model.marks, model, marks, is_leaf=lambda node: node is None)


def mark_weights(marks: Marks, padded_size: int, schedule: Schedule) -> tuple[Days, Days]:
    """For each date and each step between two, such that the terms are mean squares over the months."""
    days, count = np.asarray(marks.days), len(marks.days)
    alone = (np.abs(days[:, None] - _quoted_days(schedule)[0]) < 8).any(axis=1)
    is_period = (schedule.last - schedule.first).max() > 1.5 * MONTH
    strength_factor = np.where(is_period & ~(alone[1:] & alone[:-1]), _UNQUOTED_WEIGHT, 1)
    steps = strength_factor / np.sqrt(np.diff(days) / (MONTH * DAYS_A_YEAR))
    return tuple(np.pad(each / np.sqrt(count), (0, padded_size - count)) for each in (np.ones(count), steps))  # type: ignore[return-value]
