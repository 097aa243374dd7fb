"""Each row's dates: its valuation date, its times in years, and those of the future that its code names."""

import numpy as np

from jaxfwd.contracts.arguments import Stated
from jaxfwd.contracts.products.future import Future
from jaxfwd.contracts.resolution import resolved
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.market import columns
from jaxfwd.market.codes import code_of, first_leg_code
from jaxfwd.market.dates import NO_DATE, Day, as_dates, as_years, date_after, first_day
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed import Listed
from jaxfwd.runtime.annotations import Date


def valuation_dates(table: Table, cells: Cells, stated: Date | None, default: Day = NO_DATE) -> np.ndarray:
    today = as_dates(stated, "the valuation date")
    if "valuation_date" not in table.places:
        return np.full(len(table.lines), default if np.isnat(today) else today)
    dates = cells.dates("valuation_date", blanks=not np.isnat(default))
    dates = np.where(np.isnat(dates), default if np.isnat(today) else today, dates)
    columns.require(
        np.isnat(today) | (dates == today), "valuation_date", f"differs from --date {today}; drop one of them"
    )
    return dates


def years_of(cells: Cells, field: str, today: np.ndarray) -> np.ndarray:
    dates, years = cells.times(field)
    return columns.or_default(years, as_years(dates, today, field)) if np.isnan(years).any() else years


def with_months_as_codes(table: Table, listed: Listed) -> Table:
    """A delivery column of months, such as Jan-27, says what a contract column would."""
    if "delivery" not in table.places:
        return table
    # The first row settles most tables, and a long one is slow to search.
    for rows in (table.take(np.arange(len(table.lines[:1]))), table):
        if not all(first_leg_code(cell, listed) for cell in rows.text("delivery").unique()):
            return table
    places = dict(table.places)
    places["contract"] = places.pop("delivery")
    return table.with_places(places)


def futures_of(table: Table, symbols: Labels[str], listed: Listed, today: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each future's last trading day where that is known, or else its first day; the last of a period; its month."""
    codes = Cells(table).words("contract")
    # A history has many days, which matter only to a rank and to a year of one digit.
    today = np.where(
        codes.facts(lambda cell: bool((code := code_of(cell, listed)) and len(code.year) > 1)), today[0], today
    )
    stated = Stated(today, {"contract": codes, "symbol": symbols, "product": Labels.same(Future.name, len(today))})
    leg = resolved(stated, lambda: listed).terms.legs[0]
    first = np.where(np.isnan(leg.last_trade), first_day(leg.month), date_after(today, leg.last_trade))
    return first, np.where(leg.last > leg.first, date_after(today, leg.last), NO_DATE), leg.month
