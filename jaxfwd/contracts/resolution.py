"""From the columns that a book states to its `Terms`. What cannot be resolved is refused here."""

import functools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts import vocabulary
from jaxfwd.contracts.arguments import LEGS, MAX_YEARS, OPTION_TYPES, Stated
from jaxfwd.contracts.naming import Named, NamedLeg, Row, StatedLeg, named
from jaxfwd.contracts.positions import positions_of
from jaxfwd.contracts.products.calls_and_puts import CALL_OR_PUT
from jaxfwd.contracts.products.path import AbstractPathProduct
from jaxfwd.contracts.products.product import underlying_of
from jaxfwd.contracts.terms import Leg, PayoffTerms, Rows, Terms, UnderlyingTerms, Years, distinct
from jaxfwd.contracts.underlyings import AVERAGE, FUTURE, ONE_FORWARD, SPREAD, Underlying
from jaxfwd.market import columns
from jaxfwd.market.commodities import NO_COMMODITY, CommodityId
from jaxfwd.market.dates import NO_DATE, SAME_DAY, date_after, first_day, years_to
from jaxfwd.market.labels import Labels, constant
from jaxfwd.market.listed import Listed
from jaxfwd.runtime.arrays import namespace

_LONGEST_DELAY, _MOST_NOTES = 15, 10
_NAMES = ("symbol", "load", "contract", "contract2", "commodity", "commodity2")
_DATES = ("expiry", "delivery", "delivery_end", "delivery2", "delivery_end2")


class Resolved(NamedTuple):
    """A book that has yet to meet a market."""

    terms: Terms
    strike: Float[Array | np.ndarray, " options"]
    is_call: Rows
    quantity: Float[Array | np.ndarray, " options"]


class _Names(NamedTuple):
    """What the distinct rows name, and the `number` of each row's."""

    found: list[Named]
    number: np.ndarray

    def facts(self, fact: Callable[[Named], object]) -> np.ndarray:
        facts = np.array([*map(fact, self.found)])
        return constant(facts[0], len(self.number)) if len(facts) == 1 else facts[self.number]

    def labels(self, fact: Callable[[Named], object]) -> Labels:
        return Labels([*map(fact, self.found)], self.number)  # type: ignore[type-var]


def _evident(stated: Stated) -> Labels[Underlying | None]:
    """What each row is on, if its product or its terms tell."""
    own = stated.products.mapped(lambda product: None if product is None else underlying_of(product))
    for underlying, field in ((AVERAGE, "average_start"), (SPREAD, "delivery2")):
        if field in stated:
            own = own.where(own.facts(bool) | np.isnan(stated.numbers(field)), Labels.same(underlying, len(own)))
    return own


def _names(stated: Stated, listed: Callable[[], Listed], usual: CommodityId) -> _Names:
    on, words = _evident(stated), {name: stated.words(name) for name in _NAMES}
    if not (len(on) and any(any(each.values) for each in words.values())):
        unnamed = (NamedLeg(usual),) * 2
        return _Names(
            [Named(each, unnamed, NO_DATE, NO_DATE, "", np.nan, None, None, "") for each in on.values], on.number
        )
    years = [stated.numbers(name).clip(-MAX_YEARS, MAX_YEARS) if name in stated else stated.blank for name in _DATES]
    members, number = distinct((*words.values(), on, stated.today, *years))
    today, is_blank = stated.today[members], np.isnan([each[members] for each in years])
    dates = np.array([date_after(today, each[members]) for each in years])
    reader = functools.partial(named, listed=listed(), usual=usual, needs_codes=stated.needs_codes)

    found: list[Named] = [None] * len(members)  # type: ignore[list-item]
    firsts = np.full(len(members), len(number))
    np.minimum.at(firsts, number, np.arange(len(number)))
    # In the order of the rows, so that the first fault is the one told of and a commodity's first name is kept.
    for at in (order := np.argsort(firsts)).tolist():
        (symbol, load, *of_legs), days = (each.at(members[at]) for each in words.values()), dates[:, at]
        legs = [
            StatedLeg(of_legs[n], of_legs[2 + n], not is_blank[1 + 2 * n, at], *days[1 + 2 * n : 3 + 2 * n])
            for n in (0, 1)
        ]
        with columns.among(firsts[at : at + 1]):
            found[at] = reader(
                Row(symbol, load, on.at(members[at]), today[at], not is_blank[0, at], days[0], (legs[0], legs[1]))
            )
    for note in [*dict.fromkeys(each.note for each in found if each.note)][:_MOST_NOTES]:
        logging.getLogger("jaxfwd").warning("%s", note)
    return _Names([found[at] for at in order], np.argsort(order)[number])


def _ratio(stated: Stated, name: str, is_spread: Rows) -> Float[np.ndarray, " options"]:
    if name not in stated:
        return constant(1.0, len(is_spread))
    ratio = columns.or_default(stated.numbers(name), 1.0)
    columns.require((ratio == 1) | is_spread, name, "applies only to a spread; clear it")
    columns.require((ratio > 0) & (ratio < np.inf), name, "must be a positive number", ratio)
    return ratio


def _leg(stated: Stated, names: _Names, at: int, expiry: Years, rolls: Rows, is_spread: Rows) -> Leg:
    """A month stands on its first day, until a model or a curve puts it elsewhere. A blank delivery stays so."""
    first, last = (stated.numbers(name + LEGS[at]) for name in ("delivery", "delivery_end"))
    month, last_trade, is_stated = names.facts(lambda each: each.legs[at].month), stated.blank, ~np.isnan(first)
    if any(not np.isnat(each.legs[at].month) for each in names.found):
        end, last_trade = (years_to(names.facts(lambda each, n=n: each.legs[at][n]), stated.today) for n in (2, 3))  # type: ignore[misc]
        earliest = columns.or_default(expiry, np.where(last_trade >= 0, 0, -np.inf))
        start = np.maximum(years_to(first_day(month), stated.today), earliest)
        first = columns.or_default(first, np.where(rolls & ~np.isnan(last_trade), last_trade, start))
        last = columns.or_default(last, np.where(end > first, end, np.nan))
    commodity, ratio = names.labels(lambda each: each.legs[at].commodity), _ratio(stated, "ratio" + LEGS[at], is_spread)
    last = first if last is stated.blank else columns.or_default(last, first)
    return Leg(commodity, month, first, last, last_trade, is_stated, ratio, Labels.same(None, len(first)))


def _in_last_hours(left: Years, expiry: Years, later: Years) -> Years:
    return np.where(~np.isnan(left) & (later >= expiry), np.maximum(later, left), later)


def _payoff(stated: Stated, names: _Names, expiry: Years, payment: Years, start: Years) -> PayoffTerms:
    """A future is settled every day, so it has none of an option's terms."""
    products: Labels = stated.products.where(
        stated.products.facts(lambda product: product is not None),
        names.labels(lambda each: CALL_OR_PUT.get((each.on or ONE_FORWARD).name)),
    )
    is_option, delay = names.facts(lambda each: each.on is not FUTURE), constant(0.0, len(expiry))
    if "payment_date" in stated:
        delay = np.where(is_option & ~np.isnan(payment), payment - expiry, 0)
        rule = f"must be on or after expiry, by at most {_LONGEST_DELAY} years"
        columns.require((delay > -SAME_DAY) & (delay <= _LONGEST_DELAY), "payment_date", rule)
        delay = np.maximum(delay, 0)

    def chosen(field: str, codes: dict[str, int], expected: str, as_listed: str) -> Rows:
        usual = names.facts(lambda each: getattr(each.option, field, "") == as_listed and each.on is not FUTURE)
        if field not in stated:
            return usual
        words = stated.words(field).where(is_option, Labels.same("", len(expiry)))
        return np.where(words.facts(bool), columns.coded(words, field, codes | {"": 0}, expected) == 1, usual)

    is_asian = stated.words("exercise").facts(lambda word: word.lower() == "asian")
    columns.require(
        ~(is_asian & np.isnan(start)), "average_start", "is missing, but the option is Asian; give its first fixing"
    )
    is_american = chosen("exercise", vocabulary.STYLES, "european or american", "american")
    is_margined = chosen("premium_style", vocabulary.PREMIUM_STYLES, "upfront or margined", "margined")
    # With no premium to earn interest on, a call or a put is never exercised early.
    is_american = is_american & ~(is_margined & products.facts(lambda product: product.is_call_or_put))
    return PayoffTerms(products, expiry, delay, is_american, is_margined, stated.blank)


def _strikes(stated: Stated, names: _Names) -> tuple[Float[Array | np.ndarray, " options"], Rows]:
    """As they are stated, or else as an option's whole symbol has them."""
    is_option, strike, sides = (
        names.facts(lambda each: each.on is not FUTURE),
        stated.numbers("strike"),
        names.labels(lambda each: each.side),
    )
    words = (
        stated.words("type") if "type" in stated else Labels.same("call", len(strike)).where(~sides.facts(bool), sides)
    )
    words = words.where(words.facts(bool), sides).where(is_option, Labels.same("call", len(strike)))
    is_call = columns.coded(words, "type", OPTION_TYPES, "call or put") == 1
    if any(sides.values):
        columns.require(
            sides.facts(lambda side: not side) | (is_call == sides.facts("C".__eq__)),
            "type",
            "differs from the symbol's; correct one",
        )
        strike = columns.or_default(strike, names.facts(lambda each: each.strike))
    strike = strike if is_option.all() else namespace(strike).where(is_option, strike, 0.0)
    columns.require_finite(strike, "strike")
    return strike, is_call


def resolved(stated: Stated, listed: Callable[[], Listed], usual: CommodityId = NO_COMMODITY) -> Resolved:
    """A row that names no commodity is of the `usual` one. The table of products is read only if a row has a name."""
    names = _names(stated, listed, usual)

    def as_listed(field: str, fact: Callable[[Named], object]) -> Years:
        own, has_any = stated.numbers(field), any(not np.isnat(fact(each)) for each in names.found)  # type: ignore[call-overload]
        return columns.or_default(own, years_to(names.facts(fact), stated.today)) if has_any else own

    is_future, rolls, is_spread = (names.facts(lambda each, on=on: each.on is on) for on in (FUTURE, AVERAGE, SPREAD))  # type: ignore[misc]
    expiry, start = (
        as_listed("expiry", lambda each: NO_DATE if each.on is FUTURE else each.expiry),
        as_listed("average_start", lambda each: each.start),
    )
    legs, payment = [_leg(stated, names, at, expiry, rolls, is_spread) for at in (0, 1)], stated.numbers("payment_date")
    if is_future.any():
        # Without an expiry it lasts until its delivery, or its last trade if that is sooner.
        expiry = np.where(is_future, columns.or_default(expiry, np.fmin(legs[0].first, legs[0].last_trade)), expiry)
        columns.require(
            ~(is_future & np.isnan(expiry)), "delivery", "is missing; a future needs it, or a contract's code"
        )
    columns.require(
        abs(expiry) <= MAX_YEARS, "expiry", f"must be a date or at most {MAX_YEARS} years (not days)", expiry
    )
    if not np.isnan(left := stated.numbers("last_hours")).all():
        later = functools.partial(_in_last_hours, left, expiry)
        legs = [leg._replace(first=later(leg.first), last=later(leg.last)) for leg in legs]
        expiry, payment = columns.or_default(left, expiry), later(payment)
    has_days = rolls | stated.products.facts(lambda product: isinstance(product, AbstractPathProduct))
    calendar = stated.words("calendar").mapped(str.lower).where(has_days, Labels.same("", len(expiry)))
    underlying = UnderlyingTerms((legs[0], legs[1]), start, calendar, constant(0, len(expiry)))
    position, quantity = positions_of(stated, legs[0], names.labels(lambda each: each.future))
    terms = Terms(stated.today, underlying, _payoff(stated, names, expiry, payment, start), position)
    columns.require(~terms.is_across | legs[0].commodity.facts(bool), "commodity", "is missing, beside a commodity2")
    columns.require(~terms.is_across | is_spread, "commodity2", "is for a spread's second leg; give its delivery2 too")
    return Resolved(terms, *_strikes(stated, names), quantity)
