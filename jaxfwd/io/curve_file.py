"""Futures prices from a file: today's curve."""

import os
from typing import Any

import numpy as np

from jaxfwd.io.cells import Cells
from jaxfwd.io.options_file import valuation_dates, years_of
from jaxfwd.io.table import Dialect, Layout, read_table
from jaxfwd.market import columns
from jaxfwd.market.curves import FuturesCurve

_LAYOUT = Layout(("delivery", "delivery_end", "valuation_date", "price", "forward"), ("delivery",))


def read_curve(path: str | os.PathLike, *, date: Any = None, dialect: Dialect | None = None) -> FuturesCurve:
    """A curve from the columns `delivery` and `price` (or `forward`), with `delivery_end` for periods."""
    table = read_table(path, _LAYOUT, dialect or Dialect())
    cells = Cells(table)
    with table.located():
        today = valuation_dates(table, cells, date)
        columns.require(np.isnat(today) | (today == today[0]), "valuation_date", "must be the same day in every row")
        columns.require(bool({"price", "forward"} & table.places.keys()), "price", "is missing; add the column")
        ends = years_of(cells, "delivery_end", today) if "delivery_end" in table.places else None
        prices = cells.numbers("forward" if "forward" in table.places else "price")
        return FuturesCurve(years_of(cells, "delivery", today), prices, ends)
