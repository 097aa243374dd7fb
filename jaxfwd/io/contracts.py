"""Each row's dates: its valuation date, and the expiry and delivery that its contract's code implies."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io.codes import Code, code_of, first_leg_code
from jaxfwd.io.listed_file import HOW_TO_ADD
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.market.dates import NO_DATE, ONE_DAY, ONE_MONTH, as_dates, as_years
from jaxfwd.market.listed import Day, Future, Listed, Option, future_of, last_day
from jaxfwd.market.schedule import distinct_rows

# An option may outlive its contract's month by this many days, as one on an average does.
_LATEST_EXPIRY = 45 * ONE_DAY
# A year of one digit that lies further than this many months past the expiry is more likely a rank.
_FURTHEST_MONTH = 48 * ONE_MONTH


class Contracts(NamedTuple):
    """The `first` and `last` day of the month or period, and the `last_trade` and usual `expiry` of a listed one.

    Each is NaT where the code does not say. Only a period has a `last` day.
    """

    first: Any
    last: Any = NO_DATE
    last_trade: Any = NO_DATE
    expiry: Any = NO_DATE


def valuation_dates(table: Table, cells: Cells, stated: Any, default: Day = NO_DATE) -> np.ndarray:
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


def _contract(code: Code, product: Future | Option | None, listed: Listed, today: Day, expiry: Day) -> Contracts:
    future, near = future_of(product) if product else None, today if np.isnat(expiry) else expiry
    if not code.rank:
        month = code.first_month(near)
    elif future is None or np.isnat(month := future.ranked(np.array([today]), np.array([code.rank]))[0][0]):
        return Contracts(NO_DATE)
    if future is None:
        is_rank = len(code.year) == 1 and month > near.astype("datetime64[M]") + _FURTHEST_MONTH
        first = NO_DATE if is_rank else month.astype("datetime64[D]")
        return Contracts(first, last_day(month, code.length) if code.length else NO_DATE)
    option, length = product if isinstance(product, Option) else listed.get(future.option), code.length or future.period
    usual: Day = NO_DATE
    if isinstance(option, Option) and length == future.period:
        series = option.series(month)
        # An option's own code names its series, and that of a future names the future.
        if isinstance(listed.get(code.root, product), Option):
            month = series.legs[0]
        usual = series.expiry if series.legs[0] == month else NO_DATE
    if length:
        return Contracts(month.astype("datetime64[D]"), last_day(month, length), NO_DATE, usual)
    return Contracts(month.astype("datetime64[D]"), NO_DATE, future.delivery(month), usual)


def contracts_of(
    table: Table,
    text: pl.Series,
    symbols: pl.Series,
    listed: Listed,
    today: np.ndarray,
    expiry: np.ndarray,
    needed: np.ndarray,
    field: str = "contract",
) -> Contracts:
    """From the codes in `text`, which is of that `field`. A row that is not `needed` may hold any label."""
    if np.isnat(today[needed]).any():
        raise InputError("the delivery month in the contract code needs a valuation_date (--date on the command line)")
    found, rolling = [], {}
    keys = (text.rank("dense"), symbols.rank("dense"), today.astype(np.int64), expiry.astype(np.int64), needed)
    members, group = distinct_rows(*map(np.asarray, keys))
    codes = {cell: code_of(cell, listed) for cell in text.unique()}
    for row in members.tolist():
        code, contract = codes[text[row]], Contracts(NO_DATE)
        if code and not np.isnat(today[row]):
            contract = _contract(code, listed.get(symbols[row]), listed, today[row], expiry[row])
        end = last_day(contract.first.astype("datetime64[M]")) if np.isnat(contract.last) else contract.last
        if needed[row] and not code:
            raise table.fault(row, field, f"{text[row]!r} is not a futures code such as NGM20; add a delivery column")
        if needed[row] and code and (code.rank or np.isnat(contract.first)):
            rolling[text[row]] = (
                "as delivering at expiry" if np.isnat(end) else f"as that of {contract.first.item():%B %Y}"
            )
        elif needed[row] and expiry[row] > end + _LATEST_EXPIRY:
            problem = f"{text[row]!r} is the contract of {contract.first.item():%B %Y}, before the expiry; correct one"
            raise table.fault(row, field, problem)
        found.append(contract)
    for ticker, reading in list(rolling.items())[:10]:
        notes.warning(
            "%s: %s is a rolling ticker and not one contract; it is read %s. To be sure, add a delivery column",
            table.path,
            ticker,
            reading,
        )
    return Contracts(*(np.array(dates, dtype="datetime64[D]")[group] for dates in zip(*found)))


def require_expiry(table: Table, is_missing: np.ndarray, symbols: pl.Series) -> None:
    if is_missing.any():
        row = int(is_missing.argmax())
        problem = f"is missing, and no rule gives that of {table.text('contract')[row]!r}; add it"
        raise table.fault(
            row, "expiry", problem + f", or if {symbols[row]} has listed options, {HOW_TO_ADD}" * bool(symbols[row])
        )


def has_codes(text: pl.Series, listed: Listed, rows: np.ndarray) -> np.ndarray:
    """Which of the `rows`, a mask, have a code in `text`."""
    if not rows.any():
        return rows
    return rows & text.is_in([cell for cell in text.filter(rows).unique() if code_of(cell, listed)]).to_numpy()


def futures_of(table: Table, symbols: pl.Series, listed: Listed, today: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each future's last trading day where that is known, or else its first day; and the last day of a period."""
    no_expiry, every = np.full(len(today), NO_DATE), np.ones(len(today), dtype=bool)
    found = contracts_of(table, table.text("contract"), symbols, listed, today, no_expiry, every)
    return np.where(np.isnat(found.last_trade), found.first, found.last_trade), found.last
