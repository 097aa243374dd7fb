"""The mean of the front future's daily prices: the days on which it fixes, and the futures that it rolls through."""

import numpy as np

from jaxfwd.contracts.fixings import Contracts, Dated, Fixings
from jaxfwd.contracts.forwards import curves_by_row
from jaxfwd.contracts.strips import LONGEST_GAP, futures_on_axis, is_monthly
from jaxfwd.contracts.terms import Leg, Rows, Terms, Years, distinct, take
from jaxfwd.contracts.underlyings import AVERAGE
from jaxfwd.market import columns, holidays
from jaxfwd.market.curves import AbstractCurve, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, NO_MONTH, SAME_DAY, date_after, years_to

_LONGEST = 10
# An unlisted future stops trading at most this long after the one before it, if the curve has every month.
_LONGEST_ROLL = LONGEST_GAP + 9 / DAYS_A_YEAR


def _fixing_times(start: float, expiry: float, today: np.datetime64, calendar: str) -> np.ndarray:
    """Years from today to each fixing. Those before today are negative."""
    first, last = date_after(today, np.array([start, expiry]))
    return years_to(holidays.business_days(first, last, calendar), today)


def rolls_early(leg: Leg) -> Rows:
    return leg.commodity.facts(lambda each: bool(each.future and each.future.rolls_on_last_day))


def last_fixing(leg: Leg) -> Years:
    """The last day on which each contract is the front future."""
    return columns.or_default(leg.last_trade, leg.first) - rolls_early(leg) / DAYS_A_YEAR


def outlasts_second(terms: Terms) -> Rows:
    return terms.is_on(AVERAGE) & (last_fixing(terms.legs[1]) < terms.payoff.expiry - SAME_DAY)


def _with_front(leg: Leg, rows: np.ndarray, curve: FuturesCurve, days: Years) -> Leg:
    """Those `rows` get the future that is the front on their `days`."""
    order = np.argsort(curve.delivery)
    lead = rolls_early(leg)[rows] / DAYS_A_YEAR
    place = np.searchsorted(curve.last_trades[order], days[rows] + lead - SAME_DAY)
    found = {"first": curve.delivery, "last": curve.delivery, "last_trade": curve.last_trades, "month": curve.months}
    changed = {name: np.array(getattr(leg, name)) for name in found}
    for name, column in found.items():
        changed[name][rows] = np.append(np.array(column)[order], NO_MONTH if name == "month" else np.nan)[place]
    return leg._replace(**changed)  # type: ignore[arg-type]


def _skips(curve: FuturesCurve, first: float, last: float) -> bool:
    """Whether the curve lacks a future that is the front on some day from `first` to `last`."""
    if (future := curve.commodity.future) and future.last_trade and curve.month:
        days = curve.dates(np.arange(first, last + SAME_DAY, 1 / DAYS_A_YEAR) + future.rolls_on_last_day / DAYS_A_YEAR)
        months = future.ranked(days, np.ones(len(days), int))[0]
        return not np.isin(months[~np.isnat(months)], curve.months).all()
    ends = np.sort(curve.last_trades)
    ends = ends[np.searchsorted(ends, first - SAME_DAY) : np.searchsorted(ends, last - SAME_DAY) + 1]
    return is_monthly(curve) and bool((np.diff(ends, prepend=first) > _LONGEST_ROLL).any())


def completed(terms: Terms, curve: AbstractCurve | None) -> tuple[Terms, Rows]:
    """With each product's own calendar, and the first two contracts from a curve; and the rows that have one."""
    (first, second), expiry, start = terms.legs, terms.payoff.expiry, terms.underlying.start
    is_average, has_curve, own = terms.is_on(AVERAGE), np.zeros(len(terms), bool), terms.underlying.calendar
    futures = first.commodity.mapped(lambda each: each.future)
    usual = futures.mapped(lambda future: (future.fixing_calendar or future.calendar).lower() if future else "")
    for strip, rows in curves_by_row(curve, first):
        if not (isinstance(strip, FuturesCurve) and strip.lists_futures):
            continue
        has_curve[rows], rows = True, rows[(is_average & (expiry >= 0) & (start <= expiry))[rows]]
        # The curve must have whatever the row's own contracts leave.
        uncovered = np.fmax(np.maximum(start, 0), np.fmax(last_fixing(first), last_fixing(second)) + 1 / DAYS_A_YEAR)
        first = _with_front(first, rows[np.isnan(first.first[rows])], strip, np.maximum(start, 0))
        rolls = (last_fixing(first) < expiry - SAME_DAY) & np.isnan(second.first)
        second = _with_front(second, rows[rolls[rows]], strip, np.maximum(last_fixing(first) + 1 / DAYS_A_YEAR, 0))
        rows = rows[(uncovered < expiry + SAME_DAY)[rows]]
        members, group = distinct((uncovered[rows], expiry[rows]))
        with columns.among(rows):
            is_reached = expiry[rows] + rolls_early(first)[rows] / DAYS_A_YEAR < strip.last_trades.max() + SAME_DAY
            columns.require(
                is_reached, "expiry", "is after the curve's last contract; add the futures that the average fixes on"
            )
            skips = np.array([_skips(strip, uncovered[row], expiry[row]) for row in rows[members]], bool)[group]
            columns.require(
                ~skips,
                "average_start",
                "begins an average over a month that the curve skips; add its future to the curve",
            )
    return terms.replace(legs=(first, second), calendar=own.where(own.facts(bool) | ~is_average, usual)), has_curve


def check(terms: Terms, fixed_average: np.ndarray, has_curve: Rows) -> None:
    """Only if it `has_curve` of futures can an average roll through more than two."""
    (first, second), expiry, (_, start, calendar, _) = terms.legs, terms.payoff.expiry, terms.underlying
    rows, has_second, length = terms.is_on(AVERAGE), ~np.isnan(second.first), expiry - start
    columns.require(
        ~np.isnan(start) | ~rows, "average_start", "is missing, but this is an average; give its first fixing"
    )
    columns.require(np.isnan(start) | rows, "average_start", "applies only to an average; clear it")
    columns.require(~rows | ~np.isnat(terms.today), "valuation_date", "is needed to count an average's fixings")
    columns.require(
        ~rows | (first.first == first.last), "delivery_end", "does not apply to an average of futures; clear it"
    )
    within = f"must be on or before expiry, the last fixing, by at most {_LONGEST} years"
    columns.require(~rows | ((length >= 0) & (length <= _LONGEST + 0.01)), "average_start", within)
    rolls = "is missing; the front future stops trading before the last fixing, so name the next one or give --curve"
    columns.require(~rows | has_second | (expiry < 0) | (last_fixing(first) > expiry - SAME_DAY), "delivery2", rolls)
    columns.require(
        ~(rows & has_second) | (last_fixing(second) > last_fixing(first)), "delivery2", "must be after delivery"
    )
    more = "stops trading before the last fixing; give --curve for the futures after it"
    columns.require(~outlasts_second(terms) | has_curve, "delivery2", more)
    known = f"must be blank or one of {holidays.EXAMPLES}"
    columns.require(calendar.facts(holidays.is_known), "calendar", known, calendar.facts(str))
    running = np.flatnonzero(rows & (expiry >= 0))
    members, group = distinct(dates := take((start, expiry, terms.today, calendar), running))
    times = [_fixing_times(*(column[row] for column in dates[:3]), dates[3].at(row)) for row in members]  # type: ignore[call-arg]
    with columns.among(running):
        columns.require(np.array([*map(len, times)], bool)[group], "average_start", "leaves no business day to fix on")
        is_whole = np.array([each[0] >= 0 for each in times], bool)[group] | (abs(fixed_average[running]) < np.inf)
        columns.require(is_whole, "fixed_average", "is missing; give the mean of the fixings before the valuation date")


def average_fixings(dated: Dated, curve: FuturesCurve | None) -> Fixings:
    """On the two contracts that are named, and then on the curve's. Those keep their distances from the second."""
    units = np.eye(2 + len(curve.delivery if curve else ()))
    days, keys, rolls, pricing = (
        np.array([dated.first, dated.second]),
        np.array(dated.on_curve),
        np.array(dated.rolls),
        units[:2],
    )
    if curve and rolls[1] < dated.expiry - SAME_DAY:
        pillars, order = np.array(curve.delivery), np.argsort(curve.delivery)
        ends = curve.last_trades - dated.rolls_early / DAYS_A_YEAR
        reached = order[: np.searchsorted(ends[order], dated.expiry - SAME_DAY) + 1]
        later = reached[(ends[reached] > rolls[1] + SAME_DAY) & (pillars[reached] > keys[1] + SAME_DAY)]
        at_second = [np.interp(keys[1], pillars[order], unit) for unit in units[:, 2 + order]]
        days, keys, rolls = (
            np.append(*each)
            for each in zip((days, keys, rolls), (futures_on_axis(curve, dated)[later], pillars[later], ends[later]))
        )
        pricing = np.append(pricing, units[1] + units[2 + later] - at_second, 0)
    days, keys, rolls, pricing = (each[np.isfinite(days)] for each in (days, keys, rolls, pricing))
    every = _fixing_times(dated.start, dated.expiry, np.datetime64(dated.today, "D"), dated.calendar)
    # With nothing left to fix, one fixing today of negligible weight keeps the formulas whole.
    times, weight = (every[every >= 0], 1 / len(every)) if every[-1] >= 0 else (np.zeros(1), 1e-30)
    front, weights = np.searchsorted(rolls[:-1] + SAME_DAY, times), np.full(len(times), weight)
    return Fixings(Contracts(days, keys, keys, pricing), times, front, weights, float(np.mean(every < 0)))
