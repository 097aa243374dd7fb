"""Today's prices of a book's contracts, from a curve. A future meets its price there by its month, not by a date."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.strips import strip_weights
from jaxfwd.contracts.terms import Dates, Leg, Rows, Years, distinct, take
from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve, CommodityCurves, FuturesCurve, curve_of
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, SAME_DAY, first_day, years_to
from jaxfwd.market.listed import NEAR
from jaxfwd.runtime.arrays import namespace

Prices = Float[Array | np.ndarray, "options *scenarios"]

_NEAR = NEAR / ONE_DAY / DAYS_A_YEAR + SAME_DAY
_SHORTEST_STRIP = 22 / DAYS_A_YEAR


def age_of(curve: AbstractCurve | None, today: Dates) -> Years:
    """The years from the curve's day to each of these."""
    day = np.datetime64(curve.valuation_date if isinstance(curve, FuturesCurve) else "NaT", "D")
    return np.nan_to_num(years_to(today, day))


def seen_from(curve: AbstractCurve | None, today: Dates) -> AbstractCurve | None:
    """A dated contract keeps its price on another day. `None` if the days differ, so that no one curve serves all."""
    if isinstance(curve, CommodityCurves):
        seen = tuple(seen_from(each, today) for each in curve.curves)
        if any(each is None for each in seen):
            raise InputError("a book on the curves of several commodities must have one valuation date")
        return CommodityCurves(curve.names, seen)  # type: ignore[arg-type]
    if not (isinstance(curve, FuturesCurve) and (age := age_of(curve, today)).any()):
        return curve
    return curve.seen_from(today[0]) if (age == age[0]).all() else None


def curves_by_row(curve: AbstractCurve | None, leg: Leg) -> Iterator[tuple[AbstractCurve, np.ndarray]]:
    """Each curve with the numbers of the rows that it serves."""
    for commodity, rows in leg.commodity.groups():
        if (own := curve_of(curve, commodity)) is not None:
            yield own, np.flatnonzero(rows)


def pillar_near(curve: FuturesCurve, years: Years, reach: float = SAME_DAY) -> Years:
    """NaN where there is none."""
    pillars = np.append(np.sort(curve.delivery), np.nan)
    found = pillars[np.searchsorted(pillars[:-1], np.nan_to_num(years - reach, nan=np.inf))]
    return np.where(found <= years + reach, found, np.nan)


def dates_on(curve: FuturesCurve, leg: Leg, today: Dates) -> tuple[Years, Years, Rows]:
    """The first and the last day by which the curve knows each contract, and whether its price there is a guess."""
    age = age_of(curve, today)
    first, last, is_guess = leg.first + age, leg.last + age, np.zeros(len(age), bool)
    if not curve.lists_futures:
        return first, last, is_guess
    start, last_trade = years_to(first_day(leg.month), today) + age, leg.last_trade + age
    if curve.month:
        is_own = leg.month[:, None] == curve.months
        own = np.where(is_own.any(axis=1), np.array(curve.delivery)[is_own.argmax(axis=1)], np.nan)
    else:
        # A last trade at the month's end is next to the first of the following month, so an exact date goes first.
        own = pillar_near(curve, np.where(leg.is_stated, first, np.nan))
        for years, reach in ((last_trade, SAME_DAY), (start, SAME_DAY), (last_trade, _NEAR)):
            own = columns.or_default(own, pillar_near(curve, years, reach))
        is_guess |= last - first > _SHORTEST_STRIP
    is_named, between = leg.names_a_future, start if curve.on_month_starts else columns.or_default(last_trade, first)
    day = columns.or_default(own, between)
    return np.where(is_named, day, first), np.where(is_named, day, last), is_guess | is_named & np.isnan(own)


def read_off(curve: AbstractCurve, leg: Leg, today: Dates, is_swaption: Rows) -> tuple[Prices, Rows]:
    """NaN where there is no price; and whether each is a guess. A curve's prices may have a further axis."""
    members, contract = distinct((leg, today, is_swaption))
    members, contract = (
        members[is_there := ~np.isnan(leg.first[members])],
        np.where(is_there, np.cumsum(is_there), 0)[contract],
    )
    parts: list[Prices] = []
    places, is_guess = np.zeros(len(members) + 1, int), np.zeros(len(members) + 1, bool)
    for own, at in curves_by_row(curve, take(leg, members)):
        some, rows = take(leg, members[at]), members[at]
        places[at + 1] = sum(map(len, parts)) + 1 + np.arange(len(at))
        if not isinstance(own, FuturesCurve):
            parts.append(own.forward(some.first, some.last))
            continue
        first, last, is_guess[at + 1] = dates_on(own, some, today[rows])
        weights = own.weights(first, last)
        for row in np.flatnonzero(is_swaption[rows]):
            weights[row] = strip_weights(own, some.month[row], first[row], last[row])
            is_guess[at[row] + 1] = False
        parts.append(own.priced(weights))
    blank = np.full((1, *(parts[0].shape[1:] if parts else ())), np.nan)
    return namespace(parts).concatenate([blank, *parts])[places[contract]], is_guess[contract]
