"""Futures prices from a file: their history."""

import os

from jaxfwd.fitting.history import History
from jaxfwd.io.cells import Cells
from jaxfwd.io.table import Dialect, Layout, read_table
from jaxfwd.io.text import notes

_LAYOUT = Layout(("date", "delivery", "price", "delivery_end"), ("date", "price", "delivery"))


def read_history(path: str | os.PathLike, *, dialect: Dialect | None = None) -> History:
    """A history from the columns `date`, `delivery` (a last trading day, or a period's first day) and `price`.

    Contracts that deliver over a period have `delivery_end` too.
    """
    table = read_table(path, _LAYOUT, dialect or Dialect())
    cells = Cells(table)
    with table.located():
        ends = cells.dates("delivery_end", blanks=True) if "delivery_end" in table.places else None
        history = History(cells.dates("date"), cells.dates("delivery"), cells.numbers("price"), ends)
    for note in history.notes:
        notes.warning("%s: %s", path, note)
    return history
