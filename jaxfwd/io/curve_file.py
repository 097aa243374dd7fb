"""Futures prices from a file: today's curve."""

from collections.abc import Iterable

import numpy as np

from jaxfwd.io.dated_rows import futures_of, valuation_dates, with_months_as_codes, years_of
from jaxfwd.io.symbols import (
    SymbolRows,
    Symbols,
    by_commodity,
    known_names,
    read_with_symbols,
    rows_of_symbols,
    wanted_of,
)
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.formats import settlements_in
from jaxfwd.io.vendors.settlements import futures_curve
from jaxfwd.market import columns
from jaxfwd.market.codes import code_of
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import Day, as_dates
from jaxfwd.market.listed import Listed
from jaxfwd.runtime.annotations import Date, FilePath, Frame

_LAYOUT = Layout(
    ("delivery", "delivery_end", "valuation_date", "price", "forward", "contract", "symbol", "commodity"),
    ("delivery|contract",),
)


def _curve_in(rows: SymbolRows, listed: Listed, date: Day) -> FuturesCurve:
    table = with_months_as_codes(rows.table, listed)
    cells, present, last, month = Cells(table), table.places, None, None
    with table.located():
        today = valuation_dates(table, cells, None if "valuation_date" in present else date)
        columns.require(np.isnat(today) | (today == today[0]), "valuation_date", "must be the same day in every row")
        columns.require(bool({"price", "forward"} & present.keys()), "price", "is missing; add the column")
        has_codes = "contract" in present and all(code_of(cell, listed) for cell in cells.words("contract").values)
        if "delivery" not in present or (has_codes and not np.isnat(today[0])):
            first, last, month = futures_of(table, rows.labels, listed, today)
        if "delivery" in present:
            first, last = years_of(cells, "delivery", today), None
        if "delivery_end" in present:
            last = years_of(cells, "delivery_end", today)
        curve = FuturesCurve(
            first, cells.numbers("forward" if "forward" in present else "price"), last, today[0], month
        )
    known = [each for each, _ in by_commodity(rows, listed) if each.futures]
    return curve.of(known[0]) if len(known) == 1 else curve


def warn_of_other_day(curve: FuturesCurve, today: Day, name: str) -> None:
    if not np.isnat(today) and curve.valuation_date not in ("", str(today)):
        message = "%s: is of %s, but the options are of %s; its prices are used as they are"
        notes.warning(message, name, curve.valuation_date, today)


def read_curves(source: Source, today: Day, keys: Iterable[str]) -> dict[str, FuturesCurve]:
    """By key, that of each commodity in a table, or of these `keys` in an exchange's file."""
    if found := settlements_in(source):
        return {key: futures_curve(found, wanted_of(key), today) for key in known_names(keys, source.listed)}
    parts = by_commodity(read_with_symbols(source, _LAYOUT), source.listed)
    return {commodity.key: _curve_in(rows, source.listed, today) for commodity, rows in parts}


def curve_of_its_day(source: Source, today: Day, wanted: tuple[str, ...]) -> FuturesCurve:
    if found := settlements_in(source):
        return futures_curve(found, wanted, today)
    rows = rows_of_symbols(read_with_symbols(source, _LAYOUT), wanted, source.listed, is_strict=True)
    return _curve_in(rows, source.listed, today)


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
    warn_of_other_day(curve := curve_of_its_day(source, today, wanted_of(symbol)), today, source.path)
    return curve.seen_from(today) if curve.valuation_date and not np.isnat(today) else curve
