"""Where a fit gives its clock a rate, and how firmly it holds each."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfwd.contracts.options import Options
from jaxfwd.errors import InputError
from jaxfwd.fitting.probes import thinned
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, as_dates, date_after, day_numbers
from jaxfwd.market.holidays import business_days
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.clock import Clock
from jaxfwd.models.model import Model
from jaxfwd.runtime.annotations import Dates
from jaxfwd.runtime.arrays import with_static

Days = Float[np.ndarray, " days"]

USUAL_CLOSED = 0.2
_MAX_NEW_DATES = 96
_MONTH = DAYS_A_YEAR / 12
_SIZE_WEIGHT, _BETWEEN_EXPIRIES_WEIGHT, _STEP_WEIGHT, _EVENT_WEIGHT = 1.0, 0.25, 0.1, 0.003
# The rate of a stretch of fewer days is held less firmly: a few days can be far from the usual.
_SHORT_DAYS = 20
# Two stretches that no quoted expiry parts are held together this many times more firmly.
_UNQUOTED_WEIGHT = 30.0


def _expiry_days(options: Options) -> Days:
    """An option in its last hours expires within the first day."""
    schedule = options.schedule
    return np.unique(day_numbers(date_after(schedule.today, np.maximum(schedule.expiry, 1 / DAYS_A_YEAR))))


def event_days(events: Dates, options: Options) -> Days:
    """Only a day that some quote lives through can be fitted."""
    dates = np.unique(as_dates(events, "events"))
    if len(dates) and not options.schedule.is_dated:
        raise InputError("events need quotes with a valuation_date (--date on the command line)")
    for date in dates:
        today, last = options.schedule.today[0], _expiry_days(options)[-1].astype("datetime64[D]")
        if not today <= date < last:
            raise InputError(f"no quote lives through the event on {date}; give days from {today} to {last - ONE_DAY}")
    return day_numbers(dates)


def events_at_expiries(events: Days, options: Options) -> list[str]:
    """A settlement is struck after the day's news, but the model's options expire as their date begins."""
    return [
        f"Options that expire on {date} do not live through the event of that date, as a day runs from midnight to "
        f"midnight. If the news comes before they expire, give the event as {np.busday_offset(date, -1, 'forward')}."
        for date in np.intersect1d(events, _expiry_days(options)).astype("datetime64[D]")
    ]


def is_ordinary_day(clock: Clock | None, today: np.datetime64, events: Days) -> bool:
    """Whether the market is open, and there is no event."""
    if clock is None:
        return True
    return len(business_days(today, today, (clock.calendar or "").lower())) > 0 and day_numbers(today) not in events


def with_rates_at_quotes(model: Model, options: Options, events: Days, closed: float) -> Model:
    """The same clock, with a date at every quoted expiry and on each side of an event. A new one takes `closed`."""
    days, old = thinned(_expiry_days(options), _MAX_NEW_DATES), model.clock or Clock(closed=closed)
    days = np.unique(np.concatenate([days, events, events + 1, np.asarray(old.days)]))
    days = days[days > day_numbers(options.schedule.today[0])]
    rates = np.append(old.rates, 1)[np.searchsorted(np.asarray(old.days), days)]
    return with_static(model, clock=Clock(days.astype("datetime64[D]"), rates, old.closed, old.calendar))


def _is_between_expiries(ends: Days, options: Options) -> Bool[np.ndarray, " rates"]:
    """Whether a stretch lies between two expiries of one contract, so that no mark could stand in for its rate."""
    schedule = options.schedule
    expiries = day_numbers(date_after(schedule.today, schedule.expiry))
    contract = distinct_rows(schedule.first, schedule.last)[1]
    lives = [expiries[contract == each] for each in np.unique(contract)]
    return np.any([(life.min() < ends) & (ends <= life.max()) for life in lives], axis=0)


def rate_weights(clock: Clock, padded_size: int, options: Options, events: Days) -> Float[np.ndarray, "terms rates"]:
    """Its product with the logarithms of the rates' moves gives their residuals, and then those of their steps."""
    ends, quoted, today = np.asarray(clock.days), _expiry_days(options), day_numbers(options.schedule.today[0])
    lengths = np.maximum(np.diff(ends, prepend=today), 0)
    is_event, units = np.isin(ends - 1, events), np.eye(len(ends), padded_size)
    sizes = np.where(
        _is_between_expiries(ends, options),
        _BETWEEN_EXPIRIES_WEIGHT * np.sqrt(np.maximum(lengths, 1) / _MONTH),
        _SIZE_WEIGHT * np.minimum(lengths / _SHORT_DAYS, 1) ** 1.5,
    )
    sizes = np.where(is_event, _EVENT_WEIGHT, sizes / np.sqrt(len(quoted)))
    # An event is no reason for the days on its two sides to differ.
    before, after = (ordinary := np.flatnonzero(~is_event))[:-1], ordinary[1:]
    passed = np.searchsorted(quoted, ends - lengths, side="right")
    steps = _STEP_WEIGHT * np.where(passed[after] > passed[before], 1, _UNQUOTED_WEIGHT) / np.sqrt(len(quoted))
    weights = np.concatenate([sizes[:, None] * units, steps[:, None] * (units[after] - units[before])])
    return np.pad(weights, [(0, 2 * padded_size - len(weights)), (0, 0)])
