"""Futures prices from a file: today's curve."""

import os
from typing import Any

import numpy as np

from jaxfwd.io.cells import Cells
from jaxfwd.io.contracts import futures_of, valuation_dates, with_months_as_codes, years_of
from jaxfwd.io.exchanges import settlements_in
from jaxfwd.io.sense import with_sense
from jaxfwd.io.settlements import futures_curve
from jaxfwd.io.source import Dialect, Source
from jaxfwd.io.symbols import Symbols, picked_rows, symbols_of, wanted_of
from jaxfwd.io.table import Layout, read_table
from jaxfwd.io.text import notes
from jaxfwd.market import columns
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import as_dates

_LAYOUT = Layout(
    ("delivery", "delivery_end", "valuation_date", "price", "forward", "contract", "symbol"), ("delivery|contract",)
)


def _read_rows(source: Source, wanted: tuple[str, ...], date: Any) -> FuturesCurve:
    listed = source.listed
    table = with_sense(read_table(source, _LAYOUT), _LAYOUT, listed)
    table, symbols, _ = picked_rows(table, symbols_of(table, listed), wanted, listed, is_strict=True)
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
        return FuturesCurve(first, cells.numbers("forward" if "forward" in present else "price"), last, today[0])


def as_of(curve: FuturesCurve, today: np.datetime64, name: str) -> FuturesCurve:
    if np.isnat(today) or curve.valuation_date in ("", str(today)):
        return curve
    notes.warning(
        "%s: is of %s, but the options are of %s; its prices are used as they are", name, curve.valuation_date, today
    )
    return curve.seen_from(today)


def read_curve(
    path: str | os.PathLike, *, date: Any = None, dialect: Dialect | None = None, symbol: Symbols = None
) -> FuturesCurve:
    """A curve from the columns `delivery` (or `contract`) and `price` (or `forward`), with `delivery_end` for periods.

    The file may also be an exchange's settlements, of which `symbol` picks one future. `date` is that of the options.
    """
    source, today = Source(path, dialect), as_dates(date, "the valuation date").flat[0]
    found, wanted = settlements_in(source), wanted_of(symbol)
    return as_of(futures_curve(found, wanted, today) if found else _read_rows(source, wanted, date), today, source.path)
