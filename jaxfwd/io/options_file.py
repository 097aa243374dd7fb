"""Options and quotes from a file. One reader serves pricing and calibration."""

import dataclasses
import datetime
import os
import re
from typing import Any, NamedTuple

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.io.cells import Cells, by_distinct
from jaxfwd.io.headers import ALIASES, normalised
from jaxfwd.io.table import Dialect, Layout, Table, read_table
from jaxfwd.io.text import notes
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.dates import NO_DATE, as_dates, as_years, date_after
from jaxfwd.market.options import NUMBER_FIELDS, TIME_FIELDS, Options
from jaxfwd.market.quotes import Quotes, joined, parity_forwards
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.market.volatility import underlying

MOST_QUOTES = 100_000
_LAYOUT = Layout(tuple(field for field in ALIASES if field != "date"), ("expiry", "strike"))
_QUOTES = ("price", "implied_vol", "bid", "ask", "weight")
_MONTH_CODES = "FGHJKMNQUVXZ"
_FUTURES_CODE = re.compile(rf"[A-Z0-9]{{0,4}}?[A-Z] ?([{_MONTH_CODES}]) ?(\d\d?|20\d\d)( COMDTY)?")


class OptionsFile(NamedTuple):
    """`has_forward` is false where put-call parity gave none; those rows hold a stand-in."""

    table: Table
    options: Options
    has_forward: np.ndarray


def valuation_dates(table: Table, cells: Cells, stated: Any) -> np.ndarray:
    today = as_dates(stated, "the valuation date")
    if "valuation_date" not in table.places:
        return np.full(len(table.lines), today)
    dates = cells.dates("valuation_date")
    columns.require(
        np.isnat(today) | (dates == today), "valuation_date", f"differs from --date {today}; drop one of them"
    )
    return dates


def years_of(cells: Cells, field: str, today: np.ndarray) -> np.ndarray:
    times = cells.times(field)
    return columns.or_default(times.years, as_years(times.dates, today, field))


def _deliveries_from_codes(table: Table, today: np.ndarray, expiry: np.ndarray) -> np.ndarray | None:
    """The first day of the month in a futures code such as NGM20, or the expiry if that falls in the month."""
    text = table.text("contract").str.to_uppercase()
    if not any(_FUTURES_CODE.fullmatch(code) for code in text.unique()):
        return None
    if np.isnat(today).any():
        raise InputError("the delivery month in the contract code needs a valuation_date (--date on the command line)")
    expires = date_after(today, np.nan_to_num(expiry).clip(-200, 200))

    def first_day(code: str, row: int) -> datetime.date:
        parts = _FUTURES_CODE.fullmatch(code)
        if not parts:
            raise table.fault(row, "contract", f"{code!r} is not a futures code such as NGM20; add a delivery column")
        cycle, expiry_year = 10 ** len(parts[2]), expires[row].item().year
        year = expiry_year + (int(parts[2]) - expiry_year + 1) % cycle - 1
        return datetime.date(year, _MONTH_CODES.index(parts[1]) + 1, 1)

    first = by_distinct(text, first_day, "datetime64[D]")
    notes.info("%s: delivery is the first day of the month in the contract code", table.path)
    years = as_years(first, today, "delivery")
    return np.where(first.astype("datetime64[M]") == expires.astype("datetime64[M]"), np.maximum(years, expiry), years)


def _volatilities(table: Table, cells: Cells, is_spread: np.ndarray) -> np.ndarray:
    """A spread's is in units of price, and so never in percent."""
    given, unit = cells.numbers("implied_vol"), table.dialect.vol_unit
    values = np.where(is_spread, np.nan, given)
    marked = table.text("implied_vol").str.ends_with("%").to_numpy() | (
        "%" in table.headers[table.places["implied_vol"]]
    )
    unmarked = values[~marked & (values > 0)]
    if unit is None and len(unmarked):
        if np.median(unmarked) > 5 and unmarked.min() > 1.5:
            unit = "percent"
            notes.info("%s: implied_vol is read as percent", table.path)
        elif np.median(unmarked) > 2.5 or unmarked.max() > 10:
            row = int(np.nanargmin(values) if np.median(unmarked) > 5 else np.nanargmax(values))
            problem = (
                f"{values[row]:g} could be a fraction or percent; correct it, or give --vol-unit fraction or percent"
            )
            raise table.fault(row, "implied_vol", problem)
    return np.where(~marked & ~is_spread & (unit == "percent"), given / 100, given)


def _quote_columns(table: Table, cells: Cells, is_spread: np.ndarray) -> dict[str, np.ndarray]:
    found = {field: cells.numbers(field) for field in _QUOTES if field in table.places}
    if "implied_vol" in found:
        raw, found["implied_vol"] = found["implied_vol"], _volatilities(table, cells, is_spread)
        if "bid" in found and "ask" in found and np.mean((found["bid"] <= raw) & (raw <= found["ask"])) > 0.5:
            unit = np.where(raw == found["implied_vol"], 1, 0.01)
            found["bid"], found["ask"] = found["bid"] * unit, found["ask"] * unit
    return found


def _forwards_by_parity(table: Table, cells: Cells, fields: dict[str, Any]) -> np.ndarray:
    has_prices = "price" in table.places or {"bid", "ask"} <= table.places.keys()
    if not has_prices or "type" not in fields:
        raise InputError("has no forward column; add one, give --curve, or quote prices of both calls and puts")
    price = cells.numbers("price") if "price" in table.places else (cells.numbers("bid") + cells.numbers("ask")) / 2
    options = Options(**fields, forward=1.0)
    schedule = options.schedule
    contract = distinct_rows(schedule.first, schedule.last, schedule.today.astype(np.int64))[1][schedule.slice_of]
    value = price / np.asarray(options.discount)
    notes.info("%s: has no forward column, so forwards come from put-call parity", table.path)
    return parity_forwards(contract, schedule.slice_of, np.asarray(options.strike), np.asarray(options.is_call), value)


def _without_labels(table: Table) -> Table:
    """Some headers name a field in one source and a mere label in another; the cells tell which."""
    places, cells, chosen = dict(table.places), Cells(table), table.dialect.columns
    for field in {"forward", "quantity"}.intersection(places).difference(chosen):
        if normalised(table.headers[places[field]]) != field and not cells.is_numeric(field):
            label = places.pop(field)
            if field == "forward":
                places.setdefault("contract", label)
    if "product" in places and not np.isin(cells.words("product"), ["vanilla", "spread", "average", "swap"]).any():
        del places["product"]
    renamed = [
        f"{table.headers[at]} as {field}"
        for field, at in places.items()
        if normalised(table.headers[at]) != normalised(field)
    ]
    if renamed:
        notes.info("%s: reading %s", table.path, ", ".join(renamed))
    return dataclasses.replace(table, places=places)


def read_options_file(
    path: str | os.PathLike, date: Any, rate: float | None, curve: AbstractCurve | None, dialect: Dialect | None
) -> OptionsFile:
    table = _without_labels(read_table(path, _LAYOUT, dialect or Dialect()))
    cells, present = Cells(table), table.places
    with table.located():
        today = valuation_dates(table, cells, date)
        fields: dict[str, Any] = {"valuation_date": today if not np.isnat(today).all() else NO_DATE}
        fields |= {field: years_of(cells, field, today) for field in TIME_FIELDS if field in present}
        fields |= {field: cells.numbers(field) for field in NUMBER_FIELDS if field in present}
        fields |= {field: cells.words(field) for field in ("type", "product", "calendar") if field in present}
        if "delivery" not in present and "contract" in present:
            fields["delivery"] = _deliveries_from_codes(table, today, fields["expiry"])
        if rate is not None:
            if "discount" in present or "rate" in present:
                notes.warning("%s: has its own discount or rate, so --rate serves only blank cells", table.path)
            fields["rate"] = columns.or_default(fields.get("rate"), rate)
        if curve is None and "forward" not in present:
            fields["forward"] = _forwards_by_parity(table, cells, fields)
            has_forward = fields["forward"] > 0
            fields["forward"] = np.where(has_forward, fields["forward"], 1)
        else:
            has_forward = np.ones(len(today), dtype=bool)
        if "type" not in present:
            if "implied_vol" not in present:
                raise InputError("has no type column (call or put); add one, or name it with --column type=HEADER")
            notes.info("%s: has no type column, so each row is the out-of-the-money option", table.path)
            fields["type"] = np.where(fields["strike"] < underlying(Options(**fields, curve=curve)), "put", "call")
        return OptionsFile(table, Options(**fields, curve=curve), has_forward)


def priceable(file: OptionsFile) -> Options:
    with file.table.located():
        problem = "is not in the file, and no call and put share a strike to imply it; add the column, or give --curve"
        columns.require(file.has_forward | (file.options.expiry < 0), "forward", problem)
    return file.options


def quotes_of(file: OptionsFile, screen: bool = True) -> Quotes:
    with file.table.located():
        if len(file.options) > MOST_QUOTES:
            raise InputError(f"has {len(file.options):,} quotes; the limit for a calibration is {MOST_QUOTES:,}")
        quoted = _quote_columns(file.table, Cells(file.table), file.options.product == "spread")
        quotes = Quotes(file.options, **quoted, screen=screen)
    quotes.set_aside[~file.has_forward & (file.options.expiry > 0)] = "no forward: no call and put share a strike"
    return quotes


def read_options(
    path: str | os.PathLike,
    *,
    date: Any = None,
    rate: float | None = None,
    curve: AbstractCurve | None = None,
    dialect: Dialect | None = None,
) -> Options:
    """Options from a CSV, Excel or Parquet file, in the order of its rows.

    `date` and `rate` stand in for missing columns, and `curve` replaces the forwards.
    """
    return priceable(read_options_file(path, date, rate, curve, dialect))


def read_quotes(
    path: str | os.PathLike,
    *more: str | os.PathLike,
    date: Any = None,
    rate: float | None = None,
    curve: AbstractCurve | None = None,
    dialect: Dialect | None = None,
    screen: bool = True,
) -> Quotes:
    """As `read_options`, with the file's `price` or `implied_vol`, `bid`, `ask` and `weight`.

    The rows of any `more` files follow.
    """
    return joined([quotes_of(read_options_file(each, date, rate, curve, dialect), screen) for each in (path, *more)])
