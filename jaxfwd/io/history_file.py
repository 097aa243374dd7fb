"""Futures prices from a file: their history."""

import os

from jaxfwd.fitting.history import History
from jaxfwd.io.by_rank import is_by_rank, read_by_rank
from jaxfwd.io.cells import Cells
from jaxfwd.io.contracts import futures_of, with_months_as_codes
from jaxfwd.io.sense import with_sense
from jaxfwd.io.source import Dialect, Source
from jaxfwd.io.symbols import Symbols, picked_rows, symbols_of, wanted_of
from jaxfwd.io.table import Layout, read_table
from jaxfwd.io.text import notes

_LAYOUT = Layout(
    ("date", "delivery", "price", "delivery_end", "contract", "symbol"), ("date", "price", "delivery|contract")
)


def _read_rows(source: Source, wanted: tuple[str, ...]) -> History:
    listed = source.listed
    table = with_sense(read_table(source, _LAYOUT), _LAYOUT, listed)
    table, symbols, _ = picked_rows(table, symbols_of(table, listed), wanted, listed, is_strict=True)
    table = with_months_as_codes(table, listed)
    cells = Cells(table)
    with table.located():
        days = cells.dates("date")
        first, last = (
            (cells.dates("delivery"), None) if "delivery" in table.places else futures_of(table, symbols, listed, days)
        )
        if "delivery_end" in table.places:
            last = cells.dates("delivery_end", blanks=True)
        return History(days, first, cells.numbers("price"), last)


def read_history(path: str | os.PathLike, *, dialect: Dialect | None = None, symbol: Symbols = None) -> History:
    """A history from the columns `date`, `delivery` (a last trading day, or a period's first day) and `price`.

    Contracts that deliver over a period have `delivery_end` too. A listed future may instead have a column for each
    rank, such as `CL01`. `symbol` picks one commodity of several.
    """
    source = Source(path, dialect)
    history = (read_by_rank if is_by_rank(source) else _read_rows)(source, wanted_of(symbol))
    for note in history.notes:
        notes.warning("%s: %s", path, note)
    return history
