"""A resolved book meets a market: its forwards and its discount factors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.contracts import averages
from jaxfwd.contracts.arguments import LEGS, MAX_YEARS, Stated
from jaxfwd.contracts.forwards import curves_by_row, read_off, seen_from
from jaxfwd.contracts.products.product import underlying_of
from jaxfwd.contracts.resolution import Resolved
from jaxfwd.contracts.strips import check_strip
from jaxfwd.contracts.terms import Leg, Rows, Terms, Years, distinct
from jaxfwd.contracts.underlyings import AVERAGE, FUTURE, SPREAD, SWAPTION
from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.curves import AbstractCurve, CommodityCurves, FuturesCurve, as_curve, curve_of
from jaxfwd.market.dates import DAYS_A_YEAR, last_day, years_to
from jaxfwd.market.labels import Labels
from jaxfwd.market.result import Status
from jaxfwd.runtime.arrays import is_traced, namespace

Column = Float[Array | np.ndarray, " options"]

MAX_RATE = 0.5
_MAX_DISCOUNT, _MAX_DELIVERY_YEARS = 2, 10
# With no rule, a future stops trading within this long of its month, and of its option's expiry.
_SAME_MONTH = 45 / DAYS_A_YEAR


class Book(NamedTuple):
    """The fields of `Options`."""

    forward: Column
    strike: Column
    discount: Column
    quantity: Column
    is_call: Bool[Array | np.ndarray, " options"]
    forward2: Column | None
    fixed_average: Column | None
    curve: AbstractCurve | None
    terms: Terms


def _check_contract(expiry: Years, leg: Leg, suffix: str) -> None:
    name, end = f"delivery{suffix}", f"delivery_end{suffix}"
    columns.require(~(leg.first < expiry), name, "is before expiry; an option cannot outlive its contract")
    columns.require(~(leg.first > MAX_YEARS), name, f"must be at most {MAX_YEARS} years away", leg.first)
    columns.require(~(leg.last < leg.first), end, f"is before {name}; swap them")
    longest = f"must be within {_MAX_DELIVERY_YEARS} years of {name}"
    columns.require(~(leg.last - leg.first > _MAX_DELIVERY_YEARS + 0.01), end, longest)


def _of_commodity(leg: Leg, today: np.ndarray, commodity: CommodityId) -> Leg:
    is_open = leg.commodity.facts(lambda each: not each)
    leg = leg._replace(commodity=leg.commodity.where(~is_open, Labels.same(commodity, len(today))))
    if not ((future := commodity.future) and (is_open := is_open & leg.names_a_future).any()):
        return leg
    if future.period:
        return leg._replace(last=np.where(is_open, np.fmax(years_to(last_day(leg.month), today), leg.last), leg.last))
    members, month = distinct((leg.month,))
    days = np.array([each if np.isnat(each) else future.delivery(each) for each in leg.month[members]], "datetime64[D]")
    return leg._replace(
        last_trade=np.where(is_open & np.isnan(leg.last_trade), years_to(days[month], today), leg.last_trade)
    )


def of_commodity(terms: Terms, commodity: CommodityId) -> Terms:
    """With this `commodity` for every row that names none."""
    if not commodity or all(terms.legs[0].commodity.values):
        return terms
    return terms.replace(legs=tuple(_of_commodity(leg, terms.today, commodity) for leg in terms.legs))


def _check_swaptions(terms: Terms, curve: AbstractCurve | None) -> None:
    leg, rows = terms.legs[0], terms.is_on(SWAPTION)
    dates = "is missing; name the strip under contract, or give the days between which its futures last trade"
    columns.require(~rows | ~np.isnan(leg.first), "delivery", dates)
    columns.require(~rows | (leg.last != leg.first) | ~np.isnat(leg.month), "delivery_end", dates)
    is_open = rows & (terms.payoff.expiry >= 0) & (leg.first <= leg.last)
    for strip, own in curves_by_row(curve, leg):
        if isinstance(strip, FuturesCurve):
            own, is_open[own] = own[is_open[own]], False
            for row in own[distinct((leg.month[own], leg.first[own], leg.last[own]))[0]]:
                with columns.among([row]):
                    check_strip(strip, leg.month[row], leg.first[row], leg.last[row])
    columns.require(
        ~is_open, "product", "is swaption, which is on the futures of a curve; give --curve, of one valuation date"
    )


def _with_guessed_trades(leg: Leg, expiry: Years, curve: AbstractCurve | None) -> tuple[Leg, Rows]:
    """On a curve of dates alone, a future that is not listed is likely the first after its option's expiry."""
    guess = np.full(len(expiry), np.nan)
    for own, rows in (
        curves_by_row(curve, leg) if (is_open := leg.names_a_future & np.isnan(leg.last_trade)).any() else ()
    ):
        if isinstance(own, FuturesCurve) and own.lists_futures and not own.month:
            pillars = np.append(np.sort(own.delivery), np.nan)
            guess[rows] = pillars[np.searchsorted(pillars[:-1], expiry[rows] - 1e-9)]
    is_guessed = (
        is_open & (abs(guess - leg.first) < _SAME_MONTH) & (guess - expiry < _SAME_MONTH) & (guess != leg.first)
    )
    return leg._replace(last_trade=np.where(is_guessed, guess, leg.last_trade)) if is_guessed.any() else leg, is_guessed


def completed(terms: Terms, curve: AbstractCurve | None, fixed_average: np.ndarray) -> Terms:
    """With the contracts that a curve of one day supplies, and checked."""
    if isinstance(curve, FuturesCurve):
        is_other = terms.legs[0].commodity.facts(curve.commodity.differs_from)
        columns.require(~is_other, "commodity", f"is not {curve.commodity.key}, which the curve is of; give its own")
        terms = of_commodity(terms, curve.commodity)
    if terms.is_on(SWAPTION).any():
        _check_swaptions(terms, curve)
    rolls, expiry = terms.is_on(AVERAGE), terms.payoff.expiry
    has_curve = np.zeros(len(terms), bool)
    terms, has_curve = averages.completed(terms, curve) if rolls.any() else (terms, has_curve)
    first, second = terms.legs
    if np.isnan(first.first).any():
        # The last day of an average's only contract is the one on which it stops being the front.
        day = columns.or_default(first.first, expiry + (rolls & averages.rolls_early(first)) / DAYS_A_YEAR)
        first = first._replace(first=day, last=columns.or_default(first.last, day))
    if curve is not None:
        (first, is_guessed), (second, is_guessed2) = (
            _with_guessed_trades(leg, expiry, curve) for leg in (first, second)
        )
        terms = terms.doubted(is_guessed | is_guessed2, Status.FORWARD_ESTIMATED)
    terms = terms.replace(legs=(first, second))
    if rolls.any() or not np.isnan(terms.underlying.start).all():
        averages.check(terms, fixed_average, has_curve)
    _check_contract(np.where(rolls, -np.inf, expiry) if rolls.any() else expiry, first, "")
    if not (terms.are_plain and np.isnan(second.first).all()):
        has_second = terms.payoff.product.facts(lambda product: underlying_of(product).has_second_contract)
        columns.require(
            np.isnan(second.first) | has_second, "delivery2", "applies only to a spread or an average; clear it"
        )
        columns.require(
            ~(np.isnan(second.first) & terms.is_on(SPREAD)),
            "delivery2",
            "is missing; a spread needs its second contract",
        )
        _check_contract(np.where(rolls, -np.inf, expiry), second, "2")
    return terms


def _forwards(terms: Terms, at: int, given: Column | None, curve: AbstractCurve | None) -> tuple[Column, Rows]:
    """The `curve` fills in what is not `given`. A forward that is not needed gets a stand-in."""
    leg, is_guess, name = terms.legs[at], np.zeros(len(terms), bool), f"forward{LEGS[at]}"
    needed = (leg.first >= 0) & (terms.payoff.expiry >= 0)
    if terms.is_on(AVERAGE).any():
        needed &= ~(terms.is_on(AVERAGE) & (averages.last_fixing(leg) < 0))
    if curve is not None:
        found, is_guess = read_off(curve, leg, terms.today, terms.is_on(SWAPTION))
        is_guess &= needed if given is None or is_traced(given) else needed & np.isnan(given)
        given = columns.or_default(given, found)
        uncovered = "is not covered by the curve, which never extrapolates; add a futures price for it"
        columns.require((given == given) | ~needed, f"delivery{LEGS[at]}", uncovered)
    elif given is None:
        if needed.any():
            raise InputError(f"{name} is missing; give it for each option, or give a curve")
        given = np.ones(len(needed))
    forward = given if needed.all() else namespace(given).where(needed | (given == given), given, 1.0)
    columns.require_finite(forward, name)
    return forward, is_guess


def _discounts(stated: Stated, years: Years, is_paid: Rows) -> Column:
    """Only a premium that `is_paid` up front is discounted."""
    discount, rate = stated.given("discount"), stated.given("rate")
    xp = namespace(rate, discount)
    if rate is not None:
        rule = f"must be a fraction a year below {MAX_RATE}, such as 0.03 for 3%; a higher one needs a discount column"
        columns.require(~(abs(rate) >= MAX_RATE), "rate", rule, rate)
        columns.require(~(xp.isnan(rate) & is_paid) | (discount is not None), "rate", "is missing")
        limit = f"gives a discount factor above the limit of {_MAX_DISCOUNT} over so many years"
        is_stated = np.zeros(len(years), bool) if discount is None else ~xp.isnan(discount)
        columns.require(is_stated | ~(-rate * years > np.log(_MAX_DISCOUNT)), "rate", limit)
        discount = columns.or_default(discount, xp.exp(-rate * years))
    discount = (
        np.ones(len(years)) if discount is None else discount if is_paid.all() else xp.where(is_paid, discount, 1.0)
    )
    rule = f"must be a factor such as 0.98, and at most {_MAX_DISCOUNT}"
    columns.require((discount > 0) & (discount <= _MAX_DISCOUNT), "discount", rule, discount)
    return discount


def _for_book(curve: AbstractCurve | Mapping[str, AbstractCurve], terms: Terms) -> AbstractCurve:
    """Under the names that the book has for its commodities."""
    curve, own = as_curve(curve), [*dict.fromkeys(each for leg in terms.legs for each in leg.commodity.values)]
    if len(own) == 1:
        return curve_of(curve, own[0]) or curve
    if not isinstance(curve, CommodityCurves):
        return curve
    found = {each.name: strip for each in own if (strip := curve_of(curve, each)) is not None}
    return CommodityCurves(tuple(found), tuple(found.values()))


def in_market(book: Resolved, stated: Stated, curve: AbstractCurve | Mapping[str, AbstractCurve] | None) -> Book:
    """The `curve` gives each forward that is not `stated`."""
    terms, (forward, forward2) = book.terms, (stated.given(f"forward{leg}") for leg in LEGS)
    curve = None if curve is None else _for_book(curve, terms)
    seen = seen_from(curve, terms.today)
    terms = completed(terms, seen, stated.numbers("fixed_average"))
    if forward2 is not None:
        columns.require(~(abs(forward2) > 0) | ~np.isnan(terms.legs[1].first), "delivery2", "must come with forward2")
    elif not isinstance(curve, CommodityCurves | None):
        columns.require(~terms.is_across, "commodity2", "needs a curve of its own; give one for each commodity")
    (first, is_guess), second, fixed = _forwards(terms, 0, forward, curve), None, None
    if not terms.are_plain:
        second, is_guess2 = _forwards(terms, 1, forward2, curve)
        fixed, is_guess = (
            columns.or_default(stated.given("fixed_average"), np.zeros(len(terms))),
            is_guess | is_guess2,
        )
    payoff = terms.payoff
    discount = _discounts(stated, payoff.expiry + payoff.delay, ~(payoff.is_margined | terms.is_on(FUTURE)))
    if payoff.is_margined.any() and not is_traced(rate := stated.numbers("rate")):
        terms = terms.replace(idle_rate=np.where(payoff.is_margined, rate, np.nan))
    terms = terms.doubted(is_guess, Status.FORWARD_ESTIMATED)
    return Book(first, book.strike, discount, book.quantity, book.is_call, second, fixed, seen, terms)
