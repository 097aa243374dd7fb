"""Futures prices from a file: their history."""

import os

from jaxfwd.fitting.history import History
from jaxfwd.io.cells import Cells
from jaxfwd.io.table import Dialect, Layout, read_table
from jaxfwd.io.text import notes

_LAYOUT = Layout(("date", "delivery", "price"), ("date", "price", "delivery"))


def read_history(path: str | os.PathLike, *, dialect: Dialect | None = None) -> History:
    """A history from the columns `date`, `delivery` (the contract's last trading day) and `price`."""
    table = read_table(path, _LAYOUT, dialect or Dialect())
    cells = Cells(table)
    with table.located():
        history = History(cells.dates("date"), cells.dates("delivery"), cells.numbers("price"))
    for note in history.notes:
        notes.warning("%s: %s", path, note)
    return history
