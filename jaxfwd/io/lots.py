"""Positions that are counted in contracts."""

from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float

from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.market import columns
from jaxfwd.market.dates import date_after
from jaxfwd.market.listed import Listed, future_of
from jaxfwd.market.schedule import distinct_rows

Column = Float[np.ndarray, " options"]

LOT_FIELDS = ("lots", "contract_size")
NO_SIZE = "is in contracts, but their size is not known; add a contract_size column, or a listed contract's code"


class Lots(NamedTuple):
    """Each row's `quantity`, and the `size` of its contract or NaN. A row that `lacks_size` counts as one unit."""

    quantity: Column | None
    size: Column
    lacks_size: Bool[np.ndarray, " options"]


def _listed_sizes(symbols: pl.Series, listed: Listed, today: np.ndarray, first: Column, last: Column) -> Column:
    days = [date_after(today, np.nan_to_num(years)) for years in (first, columns.or_default(last, first))]
    members, group = distinct_rows(symbols.rank("dense").to_numpy(), *(each.astype(np.int64) for each in days))
    products = [(listed.get(symbols[row]), row) for row in members.tolist()]
    return np.array(
        [future_of(each).size_of(days[0][row], days[1][row]) if each else np.nan for each, row in products]
    )[group]


def lots_of(table: Table, cells: Cells, symbols: pl.Series, listed: Listed, fields: dict[str, np.ndarray]) -> Lots:
    """A `quantity` outranks the `lots` beside it. A listed lot of a spread holds one contract of its first leg."""
    blank, quantity = np.full(len(table.lines), np.nan), fields.get("quantity")
    size = cells.numbers("contract_size") if "contract_size" in table.places else blank
    is_counted = np.isnan(blank if quantity is None else quantity) & ("lots" in table.places)
    if not is_counted.any():
        return Lots(quantity, np.where(size > 0, size, np.nan), is_counted)
    columns.require(~(size <= 0), "contract_size", "must be positive", size)
    ratio = columns.or_default(fields.get("ratio"), 1.0)
    ends = (fields.get(name, blank) for name in ("delivery", "delivery_end"))
    size, lots = (
        columns.or_default(size, _listed_sizes(symbols, listed, fields["valuation_date"], *ends) / ratio),
        cells.numbers("lots"),
    )
    columns.require(
        ~(is_counted & np.isnan(lots)) | np.isnan(size), "lots", "is missing; give the number of contracts, or 0"
    )
    if "side" in fields:
        columns.require(
            ~(is_counted & (lots < 0)), "lots", "must not be negative beside a side, which gives its sign", lots
        )
    return Lots(columns.or_default(quantity, columns.or_default(lots * size, 1.0)), size, is_counted & np.isnan(size))
