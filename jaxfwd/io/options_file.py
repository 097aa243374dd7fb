"""Options from a file. One reader serves pricing and calibration."""

import datetime
from collections.abc import Collection
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io import forwards
from jaxfwd.io.book_curve import Book, Curve, curve_for, own_futures
from jaxfwd.io.commodities import Named, named_legs
from jaxfwd.io.contracts import (
    valuation_dates,
    with_months_as_codes,
    years_of,
)
from jaxfwd.io.fit_folder import FitFolder, as_written, read_fit_folder
from jaxfwd.io.futures_rows import with_futures
from jaxfwd.io.legs import Leg, other_roots, read_legs
from jaxfwd.io.lots import LOT_FIELDS, NO_SIZE, Lots, lots_of
from jaxfwd.io.product_choice import products_of, refuse_further_terms
from jaxfwd.io.symbols import Picked, Symbols, picked_rows, read_with_symbols, wanted_of
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.date_spellings import moment_of
from jaxfwd.io.tables.headers import ALIASES
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout, Table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.units import warn_of_units
from jaxfwd.io.vendors.eex_rows import is_eex, read_eex
from jaxfwd.io.vendors.formats import settlements_in
from jaxfwd.io.vendors.settlements import Settlements, options_table
from jaxfwd.market import columns
from jaxfwd.market.commodities import CommodityCurves
from jaxfwd.market.curves import AbstractCurve, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, NO_DATE, in_last_hours, years_within_a_day
from jaxfwd.market.listed import Listed, Option
from jaxfwd.market.option_columns import NUMBER_FIELDS, TIME_FIELDS, WORD_FIELDS
from jaxfwd.market.options import Options
from jaxfwd.market.products.future import Future
from jaxfwd.market.vocabulary import FUTURE_WORDS
from jaxfwd.market.volatility import underlying
from jaxfwd.runtime.annotations import Date, FilePath, Frame

# If several commodities are expected, the names that they already have.
Joint: TypeAlias = Collection[str] | None
_REQUIRED = ("expiry|days_to_expiry|contract|delivery", "strike|product")
_BOOK = Layout(tuple(field for field in ALIASES if field != "date"), _REQUIRED, (*FUTURE_WORDS, "f"))
_QUOTES = _BOOK._replace(fields=tuple(field for field in _BOOK.fields if field not in LOT_FIELDS))


class OptionsFile(NamedTuple):
    """Where `has_forward` is false, the options hold a stand-in. `fields` are the columns as they were understood.

    Those that were `looked_up` have values that the file does not give. `futures` are any whose prices came with it.
    `names` holds that of each commodity, by its key.
    """

    table: Table
    options: Options
    has_forward: np.ndarray
    fields: dict[str, Any]
    commodities: frozenset[str]
    looked_up: tuple[str, ...]
    is_listed: np.ndarray
    futures: AbstractCurve | None
    lots: Lots
    names: dict[str, str]


def _picked(
    source: Source,
    found: Settlements | None,
    wanted: tuple[str, ...],
    needs_rate: bool,
    is_strict: bool,
    is_joint: bool,
) -> Picked:
    listed, layout = source.listed, _QUOTES if is_strict else _BOOK
    if found:
        table = options_table(found, wanted, needs_rate, is_joint)
        return picked_rows(table, table.text("symbol"), (), listed, is_strict and not is_joint)
    if is_eex(source):
        return picked_rows(*read_eex(source, layout), wanted, listed, is_strict and not is_joint)
    return picked_rows(*read_with_symbols(source, layout), wanted, listed, is_strict and not is_joint)


def _stated_fields(table: Table, cells: Cells, listed: Listed, today: np.ndarray, named: Named) -> dict[str, Any]:
    present, blank = table.places, np.full(len(table.lines), np.nan)
    products = with_futures(table, cells, products_of(table, listed, named.is_across))
    needed = {"expiry": {"expiry", "days_to_expiry", "contract"}, "strike": {"strike"}}
    for field, sources in needed.items():
        if not sources & present.keys() and np.any(products != Future.name):
            raise InputError(f"has no {field} column; add one, or name it with --column {field}=HEADER")
    fields: dict[str, Any] = {"valuation_date": today, "expiry": blank, "delivery": blank, **named.fields}
    fields |= {"expiry": cells.numbers("days_to_expiry") / DAYS_A_YEAR} if "days_to_expiry" in present else {}
    fields |= {field: years_of(cells, field, today) for field in TIME_FIELDS if field in present}
    fields |= {field: cells.numbers(field) for field in NUMBER_FIELDS if field in present}
    fields |= {field: cells.words(field) for field in WORD_FIELDS if field in present and field != "product"}
    return fields | ({} if products is None else {"product": products})


def _listed_terms(table: Table, symbols: pl.Series, listed: Listed, fields: dict[str, Any]) -> dict[str, Any]:
    options = {name: each for name in symbols.unique() if isinstance(each := listed.get(name), Option)}
    if spreads := [name for name, option in options.items() if option.spread]:
        lacks_leg = symbols.is_in(spreads).to_numpy() & np.isnan(fields.get("delivery2", np.nan))
        problem = f"is missing, but {' and '.join(spreads)} is a spread; add it, or the code of the first contract"
        columns.require(~lacks_leg, "delivery2", problem)
    american = [name for name, option in options.items() if option.exercise == "american"]
    stated = fields.get("exercise", np.full(len(symbols), ""))
    if not (as_listed := symbols.is_in(american).to_numpy() & np.isin(stated, ("", "nan", "none"))).any():
        return {}
    notes.info("%s: %s is American, as listed", table.path, ", ".join(american))
    return {"exercise": np.where(as_listed, "american", stated)}


def _last_hours(table: Table, cells: Cells, fields: dict[str, Any], date: Any) -> dict[str, np.ndarray]:
    rows = np.flatnonzero(abs(fields["expiry"]) < 2.5 / DAYS_A_YEAR)
    if not len(rows) or "expiry" not in table.places or np.isnat(today := fields["valuation_date"][rows[0]]):
        return {}
    stated = moment_of(date.isoformat() if isinstance(date, datetime.datetime) else str(date), today.item())
    now = cells.moments("valuation_date", rows) if "valuation_date" in table.places else [None] * len(rows)
    left = np.full(len(table.lines), np.nan)
    left[rows] = [years_within_a_day(each or stated, then) for each, then in zip(now, cells.moments("expiry", rows))]
    return in_last_hours(fields, left)


def _with_rates(table: Table, fields: dict[str, Any], rate: float | None, fit: FitFolder | None) -> None:
    if rate is not None:
        if {"discount", "rate"} & table.places.keys():
            notes.warning("%s: has its own discount or rate, so --rate serves only blank cells", table.path)
        fields["rate"] = columns.or_default(fields.get("rate"), rate)
    elif fit and fit.rates:
        paid = columns.or_default(fields.get("payment_date"), fields["expiry"])
        fields["rate"] = columns.or_default(fields.get("rate"), fit.rates.at(paid))


def _book(
    source: Source, picked: Picked, wanted: tuple[str, ...], today: np.ndarray, is_strict: bool, joint: Joint
) -> Book:
    """The quotes of one commodity go by no name, as some may have several."""
    (table, symbols, _), listed = picked, source.listed
    named = named_legs(table, (symbols, other_roots(table, symbols, listed)), listed, joint or ())
    if is_strict and joint is None:
        fix = "is not that of the first leg; fit the commodities together with --joint, or take the row out"
        columns.require(~named.is_across, "commodity2", fix)
        named = named._replace(fields={})
    return Book(source, picked, wanted, today, named, joint is not None)


def _with_forwards(
    table: Table,
    cells: Cells,
    fields: dict[str, Any],
    legs: list[Leg],
    curve: AbstractCurve | None,
    is_for_blanks: bool,
) -> np.ndarray:
    """Returns which rows have theirs."""
    if curve is not None:
        fields |= forwards.on_curve(table.path, curve, legs, fields, is_for_blanks)
        return np.ones(len(table.lines), dtype=bool)
    fields |= {} if "forward" in table.places else forwards.by_parity(table, cells, fields)
    return forwards.with_stand_ins(fields)


def read_options_file(
    path: FilePath | Frame,
    date: Date | None,
    rate: float | None,
    curve: Curve,
    dialect: Dialect | None,
    symbol: Symbols,
    is_strict: bool = False,
    fit: FitFolder | None = None,
    joint: Joint = None,
) -> OptionsFile:
    """Only if it `is_strict` are several commodities refused. A `fit` supplies what nothing else does."""
    source, wanted = Source(path, dialect), wanted_of(symbol)
    listed, settlements = source.listed, settlements_in(source)
    table, symbols, commodities = picked = _picked(
        source, settlements, wanted, rate is None, is_strict, joint is not None
    )
    table = with_months_as_codes(table, listed)
    cells, present = Cells(table), table.places
    with table.located():
        today = valuation_dates(table, cells, date, fit.date if fit else NO_DATE)
        book = _book(source, picked._replace(table=table), wanted, today, is_strict, joint)
    curve = curve_for(curve, book, source.dialect.for_another_file())
    with table.located():
        fields = dict(stated := _stated_fields(table, cells, listed, today, book.named))
        legs = read_legs(
            table, (symbols, book.named.symbols2), listed, fields, curve is not None or bool(fit and fit.curve)
        )
        has_second_leg = np.broadcast_to(~np.isnan(fields.get("delivery2", np.nan)), len(today))
        refuse_further_terms(table, fields.get("product"), has_second_leg, listed)
        fields |= _listed_terms(table, symbols, listed, fields) | _last_hours(table, cells, fields, date)
        _with_rates(table, fields, rate, fit)
        lots = lots_of(table, cells, symbols, listed, fields)
        fields |= {} if lots.quantity is None else {"quantity": lots.quantity}
    # Quotes take a fit's curve only on its own day, and if they have no forwards.
    is_served = fit and not (is_strict and ("forward" in present or today[0] != fit.date))
    if (is_for_blanks := curve is None) and fit and is_served and forwards.lack_prices(fields):
        curve = curve_for(fit.curve, book._replace(wanted=()), as_written(source.dialect))
    with table.located():
        has_forward = _with_forwards(table, cells, fields, legs, curve, is_for_blanks)
        if "type" not in present and np.any(fields.get("product") != Future.name):
            if not {"implied_vol", "normal_vol"} & present.keys():
                raise InputError("has no type column (call or put); add one, or name it with --column type=HEADER")
            notes.info("%s: has no type column, so each row is the out-of-the-money option", table.path)
            fields["type"] = np.where(fields["strike"] < underlying(Options(**fields)), "put", "call")
        options = Options(**fields)
        warn_of_units(table, cells, options, has_forward, is_book=not is_strict)
    futures = curve if isinstance(curve, FuturesCurve | CommodityCurves) else own_futures(settlements, book)
    looked_up = _looked_up(stated, fields, options, curve is not None)
    is_listed = symbols.is_in(list(listed)).to_numpy()
    return OptionsFile(
        table, options, has_forward, fields, commodities, looked_up, is_listed, futures, lots, book.named.names
    )


def _looked_up(stated: dict[str, Any], fields: dict[str, Any], options: Options, has_curve: bool) -> tuple[str, ...]:
    """The fields in which some row has a value that its file does not give."""
    found = []
    for name in ("expiry", "delivery", "delivery_end", "forward", "delivery2", "delivery_end2", "forward2"):
        is_blank = np.isnan(stated.get(name, np.nan)) | (has_curve and name.startswith("forward"))
        # A curve also supplies an average's contracts.
        is_supplied = has_curve and "end" not in name and (name == "forward" or options.forward2 is not None)
        if np.any(is_blank & (~np.isnan(fields.get(name, np.nan)) | is_supplied)):
            found.append(name)
    return tuple(found)


def priceable(file: OptionsFile) -> Options:
    problem = "is not in the file, and no call and put share a strike to imply it; add the column, or give --curve"
    if "forward" in file.table.places:
        problem = "is missing; fill it in, or give --curve"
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
    fit: FilePath | None = None,
) -> Options:
    """Read a book. Columns are recognised by the names that exchanges, vendors and people give them.

    Args:
        path: A CSV, Excel or Parquet file, an exchange's settlements, or a DataFrame.
        date: The valuation date, where there is no column for it.
        rate: The continuously compounded interest rate as a fraction a year, where there is no discount or rate.
        curve: A curve, or a file or frame of one, which replaces the forwards. A dictionary has a curve for each
            commodity.
        dialect: What the file cannot say for itself.
        symbol: Picks listed products, such as `"LO,WA"`.
        fit: A folder that `jaxfwd calibrate` wrote. Its date, curve and rates serve the rows that give none.

    Returns:
        The options, in the order of the rows.

    Examples:
        >>> len(jaxfwd.read_options("calibration/oil/book.csv"))
        5
    """
    folder = None if fit is None else read_fit_folder(fit)
    file = read_options_file(
        path, date, rate, curve, dialect, symbol, fit=folder, joint=folder.commodities if folder else None
    )
    if file.lots.lacks_size.any():
        notes.warning(
            "%s. Until then it counts as one unit",
            file.table.fault(int(file.lots.lacks_size.argmax()), "lots", NO_SIZE),
        )
    return priceable(file)
