"""The mean of the front future's daily prices."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfwd.market import columns, holidays
from jaxfwd.market.curves import SAME_DAY, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, date_after
from jaxfwd.market.fixings import Contracts, Fixings
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.market.underlyings.underlying import Column, Dated, Given, Rows, Underlying

if TYPE_CHECKING:
    from jaxfwd.market.terms import Terms

_LONGEST = 10


def _fixing_times(start: float, expiry: float, today: np.datetime64, calendar: str) -> np.ndarray:
    """Years from today to each fixing. Those before today are negative."""
    first, last = date_after(np.asarray(today), np.array([start, expiry]))
    return (holidays.business_days(first, last, calendar) - today) / np.timedelta64(DAYS_A_YEAR, "D")


def _contracts(dated: Dated) -> Contracts:
    """The two that are named, and then the curve's. Those keep their distances from the second."""
    futures, units = dated.futures, np.eye(2 + len(dated.futures))
    days, pricing = np.array([dated.first, dated.second]), units[:2]
    if dated.second < dated.expiry - SAME_DAY:
        order = np.argsort(futures)
        reached = order[: np.searchsorted(futures[order], dated.expiry - SAME_DAY) + 1]
        later = reached[futures[reached] > dated.second + SAME_DAY]
        at_second = [np.interp(dated.second, futures[order], unit) for unit in units[:, 2 + order]]
        days, pricing = np.append(days, futures[later]), np.append(pricing, units[1] + units[2 + later] - at_second, 0)
    days, pricing = days[np.isfinite(days)], pricing[np.isfinite(days)]
    return Contracts(days, days, days, pricing)


class Average(Underlying):
    name, noun = "average", "an average"
    has_fixings = has_second_contract = rolls = has_calendar = exercise_changes_payoff = True

    def is_evident(self, terms: "Terms") -> Rows:
        return ~np.isnan(terms.start)

    def complete(self, terms: "Terms", rows: Rows, given: Given, curve: FuturesCurve) -> Given:
        """The first two contracts come from the `curve` unless they are named."""
        running, front = rows & (given["expiry"] >= 0), curve.next_delivery(np.maximum(terms.start, 0))
        first = columns.or_default(given.get("delivery"), np.where(running, front, np.nan))
        following = curve.next_delivery(np.maximum(first + 2 * SAME_DAY, 0))
        second = columns.or_default(terms.first2, np.where(running & (first < given["expiry"]), following, np.nan))
        is_short = running & np.isnan(curve.next_delivery(given["expiry"]))
        columns.require(
            ~is_short, "expiry", "is after the curve's last contract; add the futures that the average fixes on"
        )
        return {"delivery": first, "delivery2": second}

    def check(self, terms: "Terms", rows: Rows, given: Given, contract: tuple[Column, Column], has_strip: Rows) -> None:
        """Only if it `has_strip` of futures can an average roll through more than two."""
        (first, last), expiry, today = contract, given["expiry"], given["valuation_date"]
        second, length = ~np.isnan(terms.first2), expiry - terms.start
        has_start = ~np.isnan(terms.start)
        columns.require(has_start | ~rows, "average_start", "is missing, but this is an average; give its first fixing")
        columns.require(~has_start | rows, "average_start", "applies only to an average; clear it")
        columns.require(~rows | ~np.isnat(today), "valuation_date", "is needed to count an average's fixings")
        columns.require(~rows | (first == last), "delivery_end", "does not apply to an average of futures; clear it")
        within = f"must be on or before expiry, the last fixing, by at most {_LONGEST} years"
        columns.require(~rows | ((length >= 0) & (length <= _LONGEST + 0.01)), "average_start", within)
        rolls = (
            "is missing; the front future stops trading before the last fixing, so name the next one or give --curve"
        )
        columns.require(~rows | second | (first >= expiry), "delivery2", rolls)
        columns.require(~(rows & second) | (terms.first2 > first), "delivery2", "must be after delivery")
        more = "stops trading before the last fixing; give --curve for the futures after it"
        columns.require(~terms.outlasts_second(expiry) | has_strip, "delivery2", more)
        known = np.isin(terms.calendar, [*filter(holidays.is_known, np.unique(terms.calendar))])
        columns.require(known, "calendar", f"must be blank or one of {holidays.EXAMPLES}", terms.calendar)
        fixed = given.get("fixed_average", np.full(len(expiry), np.nan))
        running, is_empty, has_begun = np.flatnonzero(rows & (expiry >= 0)), np.zeros_like(rows), np.zeros_like(rows)
        dates = [column[running] for column in (terms.start, expiry, today, terms.calendar)]
        members, group = distinct_rows(*dates)
        times = [_fixing_times(*own) for own in zip(*(column[members] for column in dates))]
        is_empty[running] = np.array([not len(each) for each in times], bool)[group]
        has_begun[running] = np.array([(each < 0).any() for each in times], bool)[group]
        columns.require(~is_empty, "average_start", "leaves no business day to fix on")
        past = "is missing; give the mean of the fixings before the valuation date"
        columns.require(~has_begun | (abs(fixed) < np.inf), "fixed_average", past)

    def fixings(self, dated: Dated) -> Fixings:
        every = _fixing_times(dated.start, dated.expiry, np.datetime64(dated.today, "D"), dated.calendar)
        # With nothing left to fix, one fixing today of negligible weight keeps the formulas whole.
        times, weight = (every[every >= 0], 1 / len(every)) if every[-1] >= 0 else (np.zeros(1), 1e-30)
        contracts = _contracts(dated)
        front = np.searchsorted(contracts.deliveries[:-1] + SAME_DAY, times)
        return Fixings(contracts, times, front, weight, float(np.mean(every < 0)))
