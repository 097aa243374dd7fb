"""Futures prices from a file: today's curve."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from jaxfwd.io.commodities import by_key
from jaxfwd.io.contracts import contracts_of, futures_of, valuation_dates, with_months_as_codes, years_of
from jaxfwd.io.symbols import Symbols, known_names, picked_rows, read_with_symbols, wanted_of
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout, Table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.formats import settlements_in
from jaxfwd.io.vendors.settlements import futures_curve
from jaxfwd.market import columns
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import NO_DATE, ONE_DAY, as_dates, date_after
from jaxfwd.market.listed import Future, Listed
from jaxfwd.runtime.annotations import Date, FilePath, Frame

# A curve's date may miss the rule's by a holiday and a weekend.
_NEAR_DAYS = 4 * ONE_DAY
_LAYOUT = Layout(
    ("delivery", "delivery_end", "valuation_date", "price", "forward", "contract", "symbol", "commodity"),
    ("delivery|contract",),
)


def _coded_months(table: Table, symbols: pl.Series, listed: Listed, today: np.ndarray) -> np.ndarray | None:
    if "contract" not in table.places or np.isnat(today[0]):
        return None
    no_expiry, none = np.full(len(today), NO_DATE), np.zeros(len(today), bool)
    months = contracts_of(table, table.text("contract"), symbols, listed, today, no_expiry, none).first
    return None if np.isnat(months).any() else months


def with_months_of(curve: FuturesCurve, future: Future) -> FuturesCurve:
    """If it has none, and each of its dates is within a few days of a last trade of that `future`."""
    if curve.month or not (curve.valuation_date and curve.lists_futures and future.last_trade):
        return curve
    days = date_after(np.datetime64(curve.valuation_date), np.array(curve.delivery))
    months, last_trades = future.ranked(days - _NEAR_DAYS, np.ones(len(days), int))
    is_own = (abs(last_trades - days) <= _NEAR_DAYS).all()
    return FuturesCurve(curve.delivery, curve.price, None, curve.valuation_date, months) if is_own else curve


def _curve_in(table: Table, symbols: pl.Series, listed: Listed, date: Date | None) -> FuturesCurve:
    table = with_months_as_codes(table, listed)
    cells, present = Cells(table), table.places
    with table.located():
        today = valuation_dates(table, cells, None if "valuation_date" in present else date)
        columns.require(np.isnat(today) | (today == today[0]), "valuation_date", "must be the same day in every row")
        columns.require(bool({"price", "forward"} & present.keys()), "price", "is missing; add the column")
        first, last = (
            (years_of(cells, "delivery", today), None)
            if "delivery" in present
            else futures_of(table, symbols, listed, today)
        )
        if "delivery_end" in present:
            last = years_of(cells, "delivery_end", today)
        prices = cells.numbers("forward" if "forward" in present else "price")
        return FuturesCurve(first, prices, last, today[0], _coded_months(table, symbols, listed, today))


def as_of(curve: FuturesCurve, today: np.datetime64, name: str) -> FuturesCurve:
    if np.isnat(today) or curve.valuation_date in ("", str(today)):
        return curve
    notes.warning(
        "%s: is of %s, but the options are of %s; its prices are used as they are", name, curve.valuation_date, today
    )
    return curve.seen_from(today)


def read_curves(
    path: FilePath | Frame, today: np.datetime64, dialect: Dialect, keys: Iterable[str]
) -> dict[str, FuturesCurve]:
    """By key, that of each commodity in a table, or of these `keys` in an exchange's file."""
    listed = (source := Source(path, dialect)).listed
    if found := settlements_in(source):
        return {key: futures_curve(found, wanted_of(key), today) for key in known_names(keys, listed)}
    return {key: _curve_in(*rows, listed, today) for key, *rows in by_key(*read_with_symbols(source, _LAYOUT), listed)}  # type: ignore[call-arg, arg-type]


def read_curve(
    path: FilePath | Frame, *, date: Date | None = None, dialect: Dialect | None = None, symbol: Symbols = None
) -> FuturesCurve:
    """Read a curve from the columns `delivery` (or `contract`), `price` (or `forward`) and any `delivery_end`.

    Args:
        path: A CSV, Excel or Parquet file, an exchange's settlements, or a DataFrame.
        date: The valuation date of the options, from which the curve then counts its years.
        dialect: What the file cannot say for itself.
        symbol: Picks one listed future, such as `"CL"`.

    Returns:
        The curve.

    Examples:
        >>> frame = {"Contract": ["CLM26", "CLN26"], "Settle": [70.0, 69.5]}
        >>> print(jaxfwd.read_curve(frame, date="2026-01-15").to_frame()["delivery"][0])
        2026-05-19
    """
    source, today = Source(path, dialect), as_dates(date, "the valuation date").flat[0]
    found, wanted = settlements_in(source), wanted_of(symbol)
    if found:
        return as_of(futures_curve(found, wanted, today), today, source.path)
    table, symbols, _ = picked_rows(*read_with_symbols(source, _LAYOUT), wanted, source.listed, is_strict=True)
    return as_of(_curve_in(table, symbols, source.listed, date), today, source.path)
