"""An exchange's settlements by symbol and month, turned into a table of options or into a curve."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io.symbols import check_one_commodity, listing, pick, require_listed
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market.commodities import commodity_named
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import ONE_DAY, Day, Month, as_years, first_day, last_day
from jaxfwd.market.holidays import business_day_back
from jaxfwd.market.listed import Future, Option, future_of

# Pairs must lie at least this share of the forward from the money, in all, to show a discount factor.
_MIN_REACH = 0.1


class Settlement(NamedTuple):
    """`side` is `"call"`, `"put"`, or `""` for a future. `prior` is the day before's price. NaN is no price."""

    line: int
    month: Month
    side: str
    strike: float
    price: float
    prior: float = np.nan


class Settlements(NamedTuple):
    """One `day`'s: the number of rows of each symbol, and a function that reads a symbol's."""

    source: Source
    day: Day
    options: Mapping[str, int]
    futures: Mapping[str, int]
    rows: Callable[[str], list[Settlement]]


def _futures_rows(found: Settlements, future: Future) -> list[Settlement]:
    return [row for symbol in found.futures if found.source.listed.get(symbol) == future for row in found.rows(symbol)]


def _prices(found: Settlements, future: Future) -> dict[Month, float]:
    return {row.month: row.price for row in _futures_rows(found, future) if abs(row.price) > 0}


def _interest(found: Settlements) -> dict[float, float]:
    """Minus the logarithm of the discount factor by years to expiry, from the parity of European calls and puts."""
    interest = {}
    for symbol in found.options:
        option = found.source.listed.get(symbol)
        if not isinstance(option, Option) or option.exercise != "european" or option.spread or option.average:
            continue
        rows, prices, series = found.rows(symbol), _prices(found, option.underlying), functools.cache(option.series)
        puts, pairs = {(row.month, row.strike): row.price for row in rows if row.side == "put"}, {}  # type: ignore[var-annotated]
        for row in rows:
            gain = row.price - puts.get((row.month, row.strike), np.nan)
            if row.side == "call" and gain == gain and (forward := prices.get(series(row.month).legs[0])):
                pairs.setdefault(row.month, []).append((gain / forward, 1 - row.strike / forward))
        for month, (gains, distances) in ((month, np.transpose(each)) for month, each in pairs.items()):
            years = float(as_years(series(month).expiry, np.asarray(found.day), "expiry"))
            if years > 0.1 and distances @ distances > _MIN_REACH**2 and gains @ distances > 0:
                interest[years] = -np.log(gains @ distances / (distances @ distances))
    return {years: each for years, each in sorted(interest.items()) if -0.02 < each / years < 0.25}


def _rates(found: Settlements, expiry: np.ndarray) -> np.ndarray | None:
    path, interest = found.source.path, _interest(found)
    if not interest:
        notes.warning("%s: gives no interest rate, so premiums are taken as undiscounted; give --rate", path)
        return None
    years = np.array(list(interest))
    rates = np.interp(as_years(expiry, np.asarray(found.day), "expiry"), years, np.array([*interest.values()]) / years)
    span = (100 * rates.min(), 100 * rates.max())
    notes.info("%s: rates of %.2f%% to %.2f%% come from put-call parity; --rate replaces them", path, *span)
    return rates.round(5)


def _option_rows(found: Settlements, symbol: str, option: Option) -> list[dict[str, object]]:
    future, prices, path = option.underlying, _prices(found, option.underlying), found.source.path

    @functools.cache
    def terms(month: Month) -> dict[str, object]:
        expiry, legs = option.series(month)
        if np.isnat(expiry) and option.expiry.week:
            raise InputError(f"{path}: {option.symbol} has no expiry in {month}; correct its rule for --products")
        if np.isnat(expiry):
            raise InputError(
                f"{path}: the dates of {future.symbol} are known from {future.since} only, not for {month}"
            )
        dated = {"valuation_date": found.day.item(), "symbol": option.symbol}
        dated |= {"contract": str(month) if option.average else future.code(legs[0]), "expiry": expiry.item()}
        if option.average:
            # One that has begun needs its fixings so far, which no report has.
            return dated | {"average_start": first_day(month).item() if first_day(month) >= found.day else None}
        for leg, name in zip(legs, ("", "2")):
            dated |= {f"delivery{name}": future.delivery(leg).item()}
            dated |= {f"delivery_end{name}": last_day(leg, future.period).item()} if future.period else {}
            dated |= {f"forward{name}": prices.get(leg)} if prices else {}
        return dated

    # Reports print some blocks twice.
    rows = list({(row.month, row.side, row.strike, str(row.price)): row for row in found.rows(symbol)[::-1]}.values())[
        ::-1
    ]
    is_signed = option.spread or min(prices.values(), default=1) < 0
    kept = [row for row in rows if None not in terms(row.month).values() and (is_signed or row.strike >= 0)]
    if lost := len(rows) - len(kept):
        notes.warning(
            "%s: %d %s options are left out, as a future's price or a fixing is missing, or a strike is negative",
            path,
            lost,
            symbol,
        )
    return [
        terms(row.month)
        | {"strike": row.strike, "type": row.side, "price": row.price, "exercise": option.exercise, "line": row.line}
        for row in kept
    ]


def _chosen(source: Source, held: Mapping[str, int], wanted: Collection[str]) -> list[str]:
    path, listed = source.path, source.listed
    if not wanted and len(held) > 1:
        raise InputError(f"{path}: holds several products; choose with --symbol from {listing(held, listed)}")
    symbols = pick(path, held, wanted or list(held), listed)
    require_listed(path, symbols, listed)
    return symbols


def options_table(found: Settlements, wanted: Collection[str], needs_rate: bool, is_joint: bool) -> Table:
    path, listed = found.source.path, found.source.listed
    if not found.options:
        raise InputError(f"{path}: holds futures and no options; give it as --curve")
    symbols = _chosen(found.source, found.options, wanted)
    check_one_commodity(path, {symbol: found.options[symbol] for symbol in symbols if not is_joint}, (), listed)
    rows = [
        row
        for symbol in symbols
        if isinstance(option := listed[symbol], Option)
        for row in _option_rows(found, symbol, option)
    ]
    if not rows:
        raise InputError(f"{path}: has no option of {', '.join(symbols)} whose future has a price")
    cells = pl.DataFrame(rows, infer_schema_length=None).sort("line").fill_nan(None)
    last = ["strike", "type", "price", "exercise"]
    lines, cells = cells["line"].to_numpy(), cells.select(pl.exclude("line", *last), *last)
    if needs_rate and (rates := _rates(found, cells["expiry"].to_numpy())) is not None:
        cells = cells.with_columns(rate=rates)
    return Table(path, cells.columns, cells, lines, {name: at for at, name in enumerate(cells.columns)}, Dialect())


def futures_curve(found: Settlements, wanted: Collection[str], today: Day) -> FuturesCurve:
    """Of `today`, if the file is of the next day and has the prior prices."""
    path, listed = found.source.path, found.source.listed
    if not found.futures:
        raise InputError(f"{path}: holds no futures, so it is no curve")
    symbols = _chosen(found.source, found.futures, wanted)
    futures = {future_of(listed[symbol]) for symbol in symbols}
    # A smaller contract has the prices of the full one.
    if len(futures := {each for each in futures if each.period or not each.like} or futures) > 1:
        raise InputError(f"{path}: a curve is of one future; choose with --symbol from {', '.join(symbols)}")
    future, day = futures.pop(), found.day
    rows, before = _futures_rows(found, future), business_day_back(day - ONE_DAY, 0, future.calendar.lower())
    prices = {row.month: row.price for row in rows}
    if today == before and any(row.prior > 0 for row in rows):
        notes.warning("%s: is of %s, but the options are of %s, so its prior settlements are used", path, day, today)
        prices, day = {row.month: row.prior for row in rows}, today
    if not (
        months := [month for month, price in prices.items() if abs(price) > 0 and not np.isnat(future.delivery(month))]
    ):
        raise InputError(f"{path}: has no price of {future.symbol}")
    ends = [last_day(month, future.period) for month in months] if future.period else None
    curve = FuturesCurve(
        [*map(future.delivery, months)], [prices[each] for each in months], ends, day, np.array(months)
    )
    return curve.of(commodity_named(future.symbol, listed))
