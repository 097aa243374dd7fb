"""Options from a file. One reader serves pricing and calibration."""

import datetime
import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io import forwards
from jaxfwd.io.column_choice import with_chosen_columns
from jaxfwd.io.contracts import (
    Contracts,
    contracts_of,
    has_codes,
    require_expiry,
    valuation_dates,
    with_months_as_codes,
    years_of,
)
from jaxfwd.io.curve_file import as_of, read_curve
from jaxfwd.io.symbols import Picked, Symbols, known_names, picked_rows, symbols_of, wanted_of
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.date_spellings import moment_of
from jaxfwd.io.tables.headers import ALIASES, normalised
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout, Table, read_table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.eex_rows import is_eex, read_eex
from jaxfwd.io.vendors.formats import settlements_in
from jaxfwd.io.vendors.settlements import options_table
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, NO_DATE, as_years, date_after, in_last_hours, years_within_a_day
from jaxfwd.market.listed import Listed, Option
from jaxfwd.market.options import MAX_YEARS, NUMBER_FIELDS, TIME_FIELDS, WORD_FIELDS, Options, of_underlying
from jaxfwd.market.products.column import with_fields
from jaxfwd.market.volatility import underlying
from jaxfwd.runtime.annotations import Date, FilePath, Frame

Curve: TypeAlias = AbstractCurve | FilePath | Frame | None
_LAYOUT = Layout(tuple(field for field in ALIASES if field != "date"), ("expiry|contract|delivery", "strike"))


class OptionsFile(NamedTuple):
    """Where `has_forward` is false, the options hold a stand-in. `fields` are the columns as they were understood."""

    table: Table
    options: Options
    has_forward: np.ndarray
    fields: dict[str, Any]
    commodities: frozenset[str]


def _picked(source: Source, wanted: tuple[str, ...], needs_rate: bool, is_strict: bool) -> Picked:
    listed = source.listed
    if found := settlements_in(source):
        table = options_table(found, wanted, needs_rate)
        return picked_rows(table, table.text("symbol"), (), listed, is_strict)
    if is_eex(source):
        return picked_rows(*read_eex(source, _LAYOUT), wanted, listed, is_strict)
    table = with_chosen_columns(read_table(source, _LAYOUT), _LAYOUT, listed)
    return picked_rows(table, symbols_of(table, listed), wanted, listed, is_strict)


def _with_codes(
    table: Table, symbols: pl.Series, listed: Listed, fields: dict[str, Any], needed: np.ndarray
) -> Contracts:
    """Fills in the dates that `fields` lack."""
    today, expiry = fields["valuation_date"], fields["expiry"]
    expires = np.where(np.isnan(expiry), NO_DATE, date_after(today, np.nan_to_num(expiry).clip(-MAX_YEARS, MAX_YEARS)))
    contracts = contracts_of(table, symbols, listed, today, expires, needed)
    first, last, _, usual = (as_years(dates, today, "delivery") for dates in contracts)
    if np.isnan(expiry).any():
        fields["expiry"] = columns.or_default(expiry, usual)
        require_expiry(table, fields["expiry"], symbols)
        notes.info("%s: a missing expiry is that of the contract's listed option", table.path)
    if needed.any() and np.isnan(fields["delivery"][needed]).any():
        notes.info("%s: delivery is the first day of the contract's month, or the expiry if later", table.path)
        start = np.where(needed, np.maximum(first, fields["expiry"]), np.nan)
        if (is_period := np.isnan(fields["delivery"]) & (last > start)).any():
            fields["delivery_end"] = columns.or_default(fields.get("delivery_end"), np.where(is_period, last, np.nan))
        fields["delivery"] = columns.or_default(fields["delivery"], start)
    return contracts


def _listed_terms(table: Table, symbols: pl.Series, listed: Listed, fields: dict[str, Any]) -> dict[str, Any]:
    options = {name: each for name in symbols.unique() if isinstance(each := listed.get(name), Option)}
    if spreads := [name for name, option in options.items() if option.spread]:
        lacks_leg = symbols.is_in(spreads).to_numpy() & np.isnan(fields.get("delivery2", np.nan))
        columns.require(
            ~lacks_leg, "delivery2", f"is missing, but {' and '.join(spreads)} is a spread; add it and forward2"
        )
    american = [name for name, option in options.items() if option.exercise == "american"]
    if not american or "exercise" in fields:
        return {}
    notes.info("%s: %s is American, as listed", table.path, ", ".join(american))
    return {"exercise": np.where(symbols.is_in(american), "american", "european")}


def _numbers_under(table: Table, header: str) -> np.ndarray | None:
    places = [place for place, each in enumerate(table.headers) if normalised(each) == normalised(header)]
    return Cells(table.with_places(table.places | {header: places[0]})).numbers(header) if places else None


def _last_hours(table: Table, cells: Cells, fields: dict[str, Any], date: Any) -> dict[str, np.ndarray]:
    rows = np.flatnonzero(abs(fields["expiry"]) < 2.5 / DAYS_A_YEAR)
    if not len(rows) or "expiry" not in table.places or np.isnat(today := fields["valuation_date"][rows[0]]):
        return {}
    stated = moment_of(date.isoformat() if isinstance(date, datetime.datetime) else str(date), today.item())
    now = cells.moments("valuation_date", rows) if "valuation_date" in table.places else [None] * len(rows)
    left = np.full(len(table.lines), np.nan)
    left[rows] = [years_within_a_day(each or stated, then) for each, then in zip(now, cells.moments("expiry", rows))]
    return in_last_hours(fields, left)


def _warn_of_units(table: Table, options: Options, has_forward: np.ndarray) -> None:
    strike = abs(np.asarray(options.strike))
    least, most = (
        of_underlying(options, lambda each: each.min_strike),
        of_underlying(options, lambda each: each.max_strike),
    )
    ratio, counts = strike / np.asarray(options.forward), (strike > 0) & has_forward & (options.expiry >= 0)
    is_far = counts & ((ratio < least) | (ratio > most))
    if is_far.any():
        smile = options.underlyings()[1]
        if (lost := is_far & (np.bincount(smile, counts & ~is_far)[smile] == 0)).any():
            row = int(lost.argmax())
            notes.warning(
                "%s, row %d: the strike %g is far from the forward %g, as is every other of its expiry; "
                "check that both are in the same unit, and not one in cents",
                *(table.path, table.lines[row], np.asarray(options.strike)[row], np.asarray(options.forward)[row]),
            )


def _curve_of(curve: Curve, source: Source, today: np.ndarray, symbol: Symbols) -> AbstractCurve | None:
    if curve is not None and not (is_one_day := np.isnat(today).all() or (today == today[0]).all()):
        notes.warning("%s: has several valuation dates, and one curve serves them all", source.path)
    day = today[0] if curve is not None and is_one_day else NO_DATE
    if not isinstance(curve, AbstractCurve | None):
        return read_curve(curve, date=day, dialect=source.dialect.for_another_file(), symbol=symbol)
    return as_of(curve, day, "the curve") if isinstance(curve, FuturesCurve) else curve


def read_options_file(
    path: FilePath | Frame,
    date: Any,
    rate: float | None,
    curve: Curve,
    dialect: Dialect | None,
    symbol: Symbols,
    is_strict: bool = False,
) -> OptionsFile:
    """Only if it `is_strict` are several commodities refused."""
    source, wanted = Source(path, dialect), wanted_of(symbol)
    table, symbols, commodities = _picked(source, wanted, rate is None, is_strict)
    table = with_months_as_codes(table, source.listed)
    cells, present, blank = Cells(table), table.places, np.full(len(table.lines), np.nan)
    with table.located():
        today = valuation_dates(table, cells, date)
    curve = _curve_of(curve, source, today, known_names(commodities, source.listed) or wanted)
    with table.located():
        if not {"expiry", "contract"} & present.keys():
            raise InputError("has no expiry column; add one, or name it with --column expiry=HEADER")
        fields: dict[str, Any] = {"valuation_date": today, "expiry": blank, "delivery": blank}
        fields |= {field: years_of(cells, field, today) for field in TIME_FIELDS if field in present}
        fields |= {field: cells.numbers(field) for field in NUMBER_FIELDS if field in present}
        fields |= {field: cells.words(field) for field in WORD_FIELDS if field in present}
        if "product" in fields:
            fields["product"] = with_fields(fields["product"], functools.partial(_numbers_under, table))
        contracts, from_code = None, np.isnan(fields["delivery"]) & ("contract" in present)
        if "delivery" in present:
            # A blank beside other deliveries is a code's month only where there is a code, and a date to count from.
            from_code &= ~np.isnat(today) & has_codes(table, source.listed, from_code)
        if "contract" in present and (from_code.any() or curve is not None or np.isnan(fields["expiry"]).any()):
            contracts = _with_codes(table, symbols, source.listed, fields, from_code)
        fields |= _listed_terms(table, symbols, source.listed, fields) | _last_hours(table, cells, fields, date)
        if rate is not None:
            if "discount" in present or "rate" in present:
                notes.warning("%s: has its own discount or rate, so --rate serves only blank cells", table.path)
            fields["rate"] = columns.or_default(fields.get("rate"), rate)
        has_forward = np.ones(len(today), dtype=bool)
        if curve is not None:
            fields |= forwards.on_curve(table.path, curve, contracts, fields, from_code)
        else:
            fields |= {} if "forward" in present else forwards.by_parity(table, cells, fields)
            has_forward = forwards.with_stand_ins(fields, "forward" in present)
        if "type" not in present:
            if "implied_vol" not in present:
                raise InputError("has no type column (call or put); add one, or name it with --column type=HEADER")
            notes.info("%s: has no type column, so each row is the out-of-the-money option", table.path)
            fields["type"] = np.where(fields["strike"] < underlying(Options(**fields)), "put", "call")
        options = Options(**fields)
    _warn_of_units(table, options, has_forward)
    return OptionsFile(table, options, has_forward, fields, commodities)


def priceable(file: OptionsFile) -> Options:
    problem = "is not in the file, and no call and put share a strike to imply it; add the column, or give --curve"
    if "forward" in file.table.places:
        problem = "must be positive, but is missing"
    is_priced = file.has_forward | (file.options.expiry < 0)
    with file.table.located():
        if "forward2" in file.table.places and "forward" in file.table.places:
            columns.require(is_priced | (file.table.text("forward") == "").to_numpy(), "forward2", problem)
        columns.require(is_priced, "forward", problem)
    return file.options


def read_options(
    path: FilePath | Frame,
    *,
    date: Date | None = None,
    rate: float | None = None,
    curve: Curve = None,
    dialect: Dialect | None = None,
    symbol: Symbols = None,
) -> Options:
    """Read a book. Columns are recognised by the names that exchanges, vendors and people give them.

    Args:
        path: A CSV, Excel or Parquet file, an exchange's settlements, or a DataFrame.
        date: The valuation date, where there is no column for it.
        rate: The continuously compounded interest rate as a fraction a year, where there is no discount or rate.
        curve: A curve, or a file or frame of one, which replaces the forwards.
        dialect: What the file cannot say for itself.
        symbol: Picks listed products, such as `"LO,WA"`.

    Returns:
        The options, in the order of the rows.

    Examples:
        >>> len(jaxfwd.read_options("calibration/oil/book.csv"))
        5
    """
    return priceable(read_options_file(path, date, rate, curve, dialect, symbol))
