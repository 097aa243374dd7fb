"""From one row's symbol and codes to the contract that they name. This is the only place that reads them."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxfwd.contracts.underlyings import AVERAGE, FUTURE, ONE_FORWARD, SPREAD, SWAPTION, Underlying
from jaxfwd.errors import RowError
from jaxfwd.market.codes import Code, code_of, first_leg_code, legs_of, root_in
from jaxfwd.market.commodities import NO_COMMODITY, CommodityId, commodity_named, commodity_words
from jaxfwd.market.dates import NO_DATE, NO_MONTH, ONE_DAY, ONE_MONTH, Day, Month, first_day, last_day, month_of
from jaxfwd.market.listed import NEAR, Future, Listed, Option, future_of
from jaxfwd.market.listed_table import HOW_TO_ADD

# An option may outlive its contract's month by so many days, as one on an average does. A future stops trading at
# most so many before it.
_LATEST_EXPIRY, _EARLIEST_TRADE = 45 * ONE_DAY, 75 * ONE_DAY
# A year of one digit that lies further than this many months past the expiry is more likely a rank.
_FURTHEST_MONTH = 48 * ONE_MONTH


class StatedLeg(NamedTuple):
    """In a book without a valuation date, a leg that `has_delivery` has no `first` day."""

    code: str
    commodity: str
    has_delivery: bool
    first: Day
    last: Day


class Row(NamedTuple):
    """What a row says. It is `on` no underlying if neither its product nor its terms tell."""

    symbol: str
    load: str
    on: Underlying | None
    today: Day
    has_expiry: bool
    expiry: Day
    legs: tuple[StatedLeg, StatedLeg]


class NamedLeg(NamedTuple):
    """Only a period has a `last` day."""

    commodity: CommodityId = NO_COMMODITY
    month: Month = NO_MONTH
    last: Day = NO_DATE
    last_trade: Day = NO_DATE


class Named(NamedTuple):
    """What its words add. It is in the listed `option` if there is one, and counts the lots of the `future`."""

    on: Underlying | None
    legs: tuple[NamedLeg, NamedLeg]
    expiry: Day
    start: Day
    side: str
    strike: float
    option: Option | None
    future: Future | None
    note: str


class _Symbol(NamedTuple):
    """A row's product. It is `unlisted` if the row has a ticker that the table lacks."""

    root: str
    product: Future | Option | None
    unlisted: str


class _Series(NamedTuple):
    """The `months` of the two legs' futures, and what a listed `option` on them gives."""

    months: list[Month]
    expiry: Day = NO_DATE
    start: Day = NO_DATE
    option: Option | None = None


def _refused(field: str, problem: str) -> RowError:
    return RowError(0, field, problem)


def is_name(label: str, listed: Listed) -> bool:
    """Whether it is a code or has a listed symbol."""
    return bool(first_leg_code(label, listed) or root_in(label, listed) in listed)


def is_ticker(label: str, listed: Listed) -> bool:
    """Whether it looks like the symbol of a product that the table lacks, and not like the name of a commodity."""
    return bool(re.fullmatch(r"[A-Z\d]{1,5}", label)) and not (
        commodity_words(label) or commodity_named(label, listed).futures
    )


def _symbol(row: Row, code: Code | None, listed: Listed) -> _Symbol:
    """A listed option outranks a listed future, and the symbol the code."""
    own, label = code_of(row.symbol, listed), row.symbol.upper() if row.symbol != row.legs[0].code else ""
    # Beside a contract, JN1 is a weekly's symbol and not July of a year that ends in 1.
    is_short = len(label) <= 3 and row.legs[0].code and not (own and own.rank and own.root in listed)
    roots = [label if is_short else root_in(label, listed) or label, code.root if code else ""]
    roots += [root_in(row.legs[0].code, listed), commodity_named(row.legs[0].commodity, listed).name.upper()]
    known = sorted(filter(listed.__contains__, roots), key=lambda root: not isinstance(listed[root], Option))
    unlisted = next((root for root in roots[:2] if is_ticker(root, listed)), "")
    product = listed[known[0]] if known else None
    return _Symbol(next(filter(None, known + roots), ""), product, "" if isinstance(product, Option) else unlisted)


def commodity_in(stated: str, roots: list[str], field: str, listed: Listed) -> CommodityId:
    """A name that the row states is kept, for the sake of a model that has it."""
    own = commodity_named(stated, listed)
    implied = sorted(filter(None, (commodity_named(root, listed) for root in roots)), key=lambda each: not each.futures)
    for other in implied:
        if other.futures and (first := own if own.futures else implied[0]) != other:
            raise _refused(field, f"is of {first.key}, but the contract is of {other.key}; correct one")
    found = next(iter(implied), NO_COMMODITY)
    return (found if found.futures and not found.differs_from(own) else own).called(stated) if own else found


def _with_load(commodity: CommodityId, load: str) -> CommodityId:
    """Peak power is another commodity than base load."""
    if load and (future := commodity.future) and future.flow and future.load != load:
        problem = f"is {load}, but {future.root} is {future.load} load; give the symbol of the {load} product"
        raise _refused("load", f"{problem}, and if that is not listed, {HOW_TO_ADD}")
    is_told = load in ("", "base") or commodity.future or "peak" in commodity.key.lower()
    return commodity if is_told else CommodityId(key := f"{commodity.key} {load.upper()}".strip(), key)


def _codes(row: Row, listed: Listed) -> tuple[str, str]:
    """Of the first and the second leg. One cell may hold both, and an option's own symbol outranks its future's."""
    (first, second), own = (leg.code for leg in row.legs), code_of(row.symbol, listed)
    if (own and isinstance(listed.get(own.root), Option)) or (not first and (own or legs_of(row.symbol, listed))):
        first = first if legs_of(first, listed) else row.symbol
    if second or not (pair := legs_of(first, listed)):
        return first, second
    products = (listed.get(root_in(cell, listed)) for cell in (row.symbol, first))
    if pair.have_roots or row.on is SPREAD or any(getattr(each, "spread", 0) for each in products):
        return pair.first, pair.second
    if row.legs[0].has_delivery and not np.isnat(row.legs[0].last):
        return "", ""
    raise _refused("contract", "could be a spread or a strip; set product to spread, or give delivery and delivery_end")


def _month(code: Code | None, commodity: CommodityId, row: Row) -> Month:
    if code is None or np.isnat(row.today):
        return NO_MONTH
    if code.rank:
        future = commodity.future
        return future.ranked(np.array([row.today]), np.array([code.rank]))[0][0] if future else NO_MONTH
    month = code.first_month(near := row.today if np.isnat(row.expiry) else row.expiry)
    is_rank = len(code.year) == 1 and not commodity.future and month > month_of(near) + _FURTHEST_MONTH
    return NO_MONTH if is_rank else month


def _leg(stated: StatedLeg, commodity: CommodityId, future: Future | None, month: Month, months: int) -> NamedLeg:
    """A delivery that the row states outranks a code which it does not fit."""
    months, start = months or (future.period if future else 0), first_day(month)
    if np.isnat(month) or (stated.has_delivery and not start - _EARLIEST_TRADE <= stated.first <= last_day(month)):
        return NamedLeg(commodity)
    if months or stated.last > stated.first:
        is_own = not stated.has_delivery or stated.first == start
        return (
            NamedLeg(commodity, month, last_day(month, months) if months else NO_DATE)
            if is_own
            else NamedLeg(commodity)
        )
    is_last_trade = stated.has_delivery and stated.first != start
    return NamedLeg(
        commodity, month, NO_DATE, stated.first if is_last_trade else future.delivery(month) if future else NO_DATE
    )


def _check_code(cell: str, code: Code | None, leg: NamedLeg, row: Row, field: str) -> str:
    """For a leg that needs its code. Returns what to warn of."""
    if code is None:
        raise _refused(field, f"{cell!r} is not a futures code such as NGM20; add a delivery column")
    if np.isnat(row.today):
        raise _refused(field, "names a month, which needs a valuation_date (--date on the command line)")
    if np.isnat(leg.month) and code.rank > 1:
        raise _refused(field, f"{cell!r} is a rolling ticker, and {code.root} is not listed; add a delivery column")
    if code.rank or np.isnat(leg.month):
        reading = "as delivering at expiry" if np.isnat(leg.month) else f"as that of {leg.month.item():%B %Y}"
        return (
            f"{cell} is a rolling ticker and not one contract; it is read {reading}. To be sure, add a delivery column"
        )
    if row.on is not AVERAGE and row.expiry > np.fmax(leg.last, last_day(leg.month)) + _LATEST_EXPIRY:
        raise _refused(field, f"{cell!r} is the contract of {leg.month.item():%B %Y}, before the expiry; correct one")
    return ""


def _usual_option(on: Underlying | None, future: Future, months: list[Month], stated: Day, listed: Listed) -> _Series:
    """The listed option that a bare code stands for: its own series, or a serial one that expires near `stated`."""
    options = [listed.get(future.option)] * (on not in (AVERAGE, FUTURE, SWAPTION))
    if on is SPREAD:
        options = [each for each in listed.values() if getattr(each, "spread", 0) and future_of(each) == future]
    for option, back in itertools.product(options, range(1 if np.isnat(stated) else 3)):
        if isinstance(option, Option):
            expiry, legs = option.series(months[0] - back * ONE_MONTH)
            if [*legs] == months[: 1 + (on is SPREAD)] and (np.isnat(stated) or abs(expiry - stated) <= NEAR):
                return _Series(months, expiry, option=option if on in (None, ONE_FORWARD) else None)
    return _Series(months)


def _own_series(option: Option, code: Code | None, months: list[Month], row: Row, listed: Listed) -> _Series:
    """An option's own code, or a month alone, names its series. The code of a future names the future."""
    if code is None or np.isnat(months[0]) or code.length not in (0, option.underlying.period):
        return _Series(months, option=option)
    expiry, legs = option.series(months[0])
    if option.average:
        return _Series([NO_MONTH, NO_MONTH], expiry, first_day(months[0]), option)
    if isinstance(listed.get(code.root), Future) and legs[0] != months[0]:
        return _Series(months, option=option)
    beside = code_of(cell := row.legs[0].code, listed)
    if beside and isinstance(listed.get(beside.root), Future) and beside.month not in (0, legs[0].item().month):
        raise _refused("contract", f"is {cell}, but {row.symbol} is on {option.underlying.code(legs[0])}; correct one")
    second = legs[1] if option.spread and np.isnat(months[1]) else months[1]
    return _Series([legs[0], second], expiry if legs[-1] in (legs[0], second) else NO_DATE, option=option)


def _strike(code: Code | None, option: Option | None) -> float:
    """An exchange's symbol drops the point, and then has four digits or more."""
    if not (code and code.strike):
        return np.nan
    is_scaled = option and re.fullmatch(r"-?\d+" if option.spread else r"\d{4,}", code.strike)
    return float(code.strike) / (option.symbol_scale or option.strike_scale if option and is_scaled else 1)


def _no_expiry(symbol: _Symbol, cell: str, named: Month) -> RowError:
    if symbol.unlisted:
        problem = f"is missing, and {symbol.unlisted} is not a listed product; add it, or {HOW_TO_ADD}"
    elif isinstance(option := symbol.product, Option) and not np.isnat(named):
        problem = (
            f"is missing, and {cell} names no series of {option.symbol} in {named.item():%B %Y}; add it, or name the "
            "series by the month in which it expires"
        )
    else:
        problem = f"is missing, and no rule gives that of {cell!r}; add it" if cell else "is missing"
        problem += f", or if {symbol.root} has listed options, {HOW_TO_ADD}" * bool(symbol.root and cell)
    return _refused("expiry", problem)


def _commodities(row: Row, symbol: _Symbol, cells: tuple[str, str], listed: Listed) -> list[CommodityId]:
    """Of the two legs."""
    roots = [symbol.root, *(root_in(cell, listed) for cell in (row.symbol, row.legs[0].code, cells[0]))]
    first = _with_load(commodity_in(row.legs[0].commodity, roots, "commodity", listed), row.load)
    second = commodity_in(row.legs[1].commodity, [root_in(cells[1], listed)], "commodity2", listed)
    return [first, second if row.legs[1].commodity or (first and second) else first]


def _or_usual(commodity: CommodityId, usual: CommodityId, symbol: _Symbol) -> CommodityId:
    """A label such as Natural Gas is only another name for the usual commodity."""
    is_label = usual.futures and not (commodity.futures or symbol.unlisted or commodity.differs_from(usual))
    return usual if is_label or not commodity else commodity


def _future(product: Future | Option | None, commodity: CommodityId, code: Code | None) -> Future | None:
    """In a family of periods, the length of the code decides, unless an option does."""
    future = future_of(product) if product else commodity.future
    if future and future.period and code and not isinstance(product, Option):
        return commodity.future_for(code.length) or future
    return future


def named(row: Row, listed: Listed, usual: CommodityId, needs_codes: bool) -> Named:
    """A row that names no commodity is of the `usual` one. Unless it `needs_codes`, any label may stand for none."""
    cells = _codes(row, listed)
    codes = [code_of(cell, listed) for cell in cells]
    symbol = _symbol(row, code := codes[0], listed)
    own = _commodities(row, symbol, cells, listed)
    first, second = commodities = [_or_usual(each, usual, symbol) for each in own]
    future, option = (
        _future(symbol.product, first, code),
        symbol.product if isinstance(symbol.product, Option) else None,
    )
    on = row.on or (
        SPREAD if cells[1] or (option and option.spread) else AVERAGE if option and option.average else None
    )
    months = [_month(*each, row) for each in zip(codes, commodities)]
    series = _own_series(option, code, months, row, listed) if option else _Series(months)

    futures, legs, note = (future, future if second == first else second.future), [], ""
    for at, (stated, field) in enumerate(zip(row.legs, ("contract", "contract2"))):
        legs.append(_leg(stated, commodities[at], futures[at], series.months[at], getattr(codes[at], "length", 0)))
        is_needed = codes[at] or (cells[1] if at else needs_codes and on is not AVERAGE)
        if is_needed and not stated.has_delivery and np.isnat(series.start):
            note += _check_code(cells[at], codes[at], legs[at], row, field)

    is_bare = not option or (on is SPREAD and np.isnat(series.expiry))
    if (
        future
        and is_bare
        and first == second
        and not symbol.unlisted
        and (not code or code.length in (0, future.period))
    ):
        _, _, _, day, last = row.legs[0]
        is_dated = symbol.product and not np.isnat(day) and np.isnat(last) != bool(future.period)
        month = future.month_on(day) if is_dated and np.isnat(series.months[0]) else series.months[0]
        if not np.isnat(month):
            series = _usual_option(on, future, [month, series.months[1]], row.expiry, listed)
    if not row.has_expiry and np.isnat(series.expiry) and on is not FUTURE:
        raise _no_expiry(symbol, cells[0], months[0])
    if option and option.spread and np.isnat(legs[1].month) and not row.legs[1].has_delivery:
        raise _refused("delivery2", f"is missing, but {symbol.root} is a spread; add it, or the first contract's code")
    option, lots = option or series.option, future if own[0].futures and not symbol.unlisted else None
    side, strike = code.side if code else "", _strike(code, option)
    return Named(on, (legs[0], legs[1]), series.expiry, series.start, side, strike, option, lots, note)
