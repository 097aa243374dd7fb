"""A discount curve from a file."""

import numpy as np

from jaxfwd.contracts.in_market import MAX_RATE
from jaxfwd.errors import InputError
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.table import Layout, Table, read_table
from jaxfwd.market import columns
from jaxfwd.market.dates import as_years
from jaxfwd.market.rates import Rates

_LAYOUT = Layout(("years", "date", "rate", "discount", "commodity"), ("years|date", "rate|discount"))


def _years(table: Table, today: np.ndarray) -> tuple[str, np.ndarray]:
    if "years" in table.places:
        return "years", Cells(table).numbers("years")
    if len(days := np.unique(today)) != 1 or np.isnat(days[0]):
        raise InputError("has dates, so the book needs one valuation date; give --date, or a column of years")
    return "date", as_years(Cells(table).dates("date"), days[0], "date")


def _rates_in(table: Table, today: np.ndarray) -> Rates:
    (when, years), field = _years(table, today), "discount" if "discount" in table.places else "rate"
    given, order = Cells(table).numbers(field), np.argsort(years, kind="stable")
    columns.require(years >= 0, when, "must be given, and not before the valuation date")
    columns.require(np.diff(years[order], prepend=-1)[np.argsort(order)] > 0, when, "repeats another row; keep one")
    if field == "rate":
        columns.require(abs(given) <= 1, field, "must be a fraction a year, such as 0.03 for 3%", given)
        return Rates(years[order], given[order])
    with np.errstate(all="ignore"):
        rate = -np.log(given) / years
    is_sound = np.where(years > 0, abs(rate) < MAX_RATE, given == 1) & (years > 0).any()
    columns.require(is_sound, field, "must be the worth today of 1 that is paid then, such as 0.98", given)
    return Rates(years[order := order[years[order] > 0]], rate[order])


def read_rates(source: Source, today: np.ndarray) -> dict[str, Rates]:
    """By commodity, or under a blank name for all. Dates count from `today`."""
    table, found = read_table(source, _LAYOUT), {}
    groups = Cells(table).words("commodity").groups() if "commodity" in table.places else [("", table.lines > 0)]
    for name, rows in groups:
        with (part := table.take(np.flatnonzero(rows))).located():
            found[name] = _rates_in(part, today)
    return found
