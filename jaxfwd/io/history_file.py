"""Futures prices from a file: their history."""

from jaxfwd.fitting.history import History
from jaxfwd.io.column_choice import with_chosen_columns
from jaxfwd.io.contracts import futures_of, with_months_as_codes
from jaxfwd.io.symbols import Symbols, picked_rows, symbols_of, wanted_of
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout, read_table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.by_rank import is_by_rank, read_by_rank
from jaxfwd.runtime.annotations import FilePath, Frame

_LAYOUT = Layout(
    ("date", "delivery", "price", "delivery_end", "contract", "symbol"), ("date", "price", "delivery|contract")
)


def _read_rows(source: Source, wanted: tuple[str, ...]) -> History:
    listed = source.listed
    table = with_chosen_columns(read_table(source, _LAYOUT), _LAYOUT, listed)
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
    source = Source(path, dialect)
    history = (read_by_rank if is_by_rank(source) else _read_rows)(source, wanted_of(symbol))
    for note in history.notes:
        notes.warning("%s: %s", source.path, note)
    return history
