"""Futures prices from a file: their history."""

from collections.abc import Collection

from jaxfwd.io.dated_rows import futures_of, with_months_as_codes
from jaxfwd.io.symbols import SymbolRows, Symbols, by_commodity, read_with_symbols, rows_of_symbols, wanted_of
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout, read_table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.by_rank import is_by_rank, ranked_roots, read_by_rank
from jaxfwd.market.commodities import commodity_named
from jaxfwd.market.history import History
from jaxfwd.market.listed import Listed
from jaxfwd.runtime.annotations import FilePath, Frame

_LAYOUT = Layout(
    ("date", "delivery", "price", "delivery_end", "contract", "symbol", "commodity"),
    ("date", "price", "delivery|contract"),
)


def _history_in(rows: SymbolRows, listed: Listed) -> History:
    table = with_months_as_codes(rows.table, listed)
    cells = Cells(table)
    with table.located():
        days = cells.dates("date")
        first, last = (
            (cells.dates("delivery"), None)
            if "delivery" in table.places
            else futures_of(table, rows.labels, listed, days)[:2]
        )
        if "delivery_end" in table.places:
            last = cells.dates("delivery_end", blanks=True)
        return History(days, first, cells.numbers("price"), last)


def _noted(history: History, where: str) -> History:
    for note in history.notes:
        notes.warning("%s: %s", where, note)
    return history


def lists_commodities(path: FilePath, dialect: Dialect) -> bool:
    """Whether it has a `commodity` column with several."""
    if is_by_rank(source := Source(path, dialect)) or "commodity" not in (table := read_table(source, _LAYOUT)).places:
        return False
    return len({commodity_named(cell, source.listed) for cell in table.text("commodity").unique()}) > 1


def read_histories(path: FilePath, dialect: Dialect, keys: Collection[str]) -> dict[str, tuple[str, History]]:
    """By key, with the file's name for it: of these `keys`, or else all. Rows that name none have a blank key."""
    listed = (source := Source(path, dialect)).listed
    if is_by_rank(source):
        held = dict.fromkeys(commodity_named(root, listed) for root in ranked_roots(source))
        found = {each: read_by_rank(source, wanted_of(each.key)) for each in held if not keys or each.key in keys}
    else:
        parts = by_commodity(read_with_symbols(source, _LAYOUT), listed)
        found = {each: _history_in(rows, listed) for each, rows in parts if not keys or each.key in ("", *keys)}
    return {each.key: (each.name, _noted(history, f"{source.path}, {each.name}")) for each, history in found.items()}


def read_history(path: FilePath | Frame, *, dialect: Dialect | None = None, symbol: Symbols = None) -> History:
    """Read a history from the columns `date`, `delivery` (or `contract`), `price` and any `delivery_end`.

    A listed future may instead have a column for each rank, such as `CL01`.

    Args:
        path: A CSV, Excel or Parquet file, or a DataFrame.
        dialect: What the file cannot say for itself.
        symbol: Picks one commodity of several.

    Returns:
        The history.

    Examples:
        >>> history = jaxfwd.read_history("calibration/oil/history.csv")
        >>> bool(history.correlation()[5, 6] > 0.9)
        True
    """
    source, wanted = Source(path, dialect), wanted_of(symbol)
    if is_by_rank(source):
        return _noted(read_by_rank(source, wanted), source.path)
    rows = rows_of_symbols(read_with_symbols(source, _LAYOUT), wanted, source.listed, is_strict=True)
    return _noted(_history_in(rows, source.listed), source.path)
