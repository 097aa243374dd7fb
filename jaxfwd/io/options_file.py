"""Options from a file. One reader serves pricing and calibration."""

import datetime
from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxfwd.contracts.arguments import NUMBER_FIELDS, TIME_FIELDS, WORD_FIELDS, Stated
from jaxfwd.contracts.forwards import age_of
from jaxfwd.contracts.in_market import in_market
from jaxfwd.contracts.options import Options, changed, options_of
from jaxfwd.contracts.placement import renamed, require_commodity
from jaxfwd.contracts.resolution import Resolved, resolved
from jaxfwd.contracts.terms import Terms
from jaxfwd.contracts.underlyings import FUTURE
from jaxfwd.contracts.vocabulary import FUTURE_WORDS
from jaxfwd.contracts.volatility import underlying
from jaxfwd.errors import InputError
from jaxfwd.fitting.fit import Fit
from jaxfwd.io.book_curve import Curve, curve_for, own_futures
from jaxfwd.io.dated_rows import valuation_dates, with_months_as_codes, years_of
from jaxfwd.io.delta_quotes import at_their_deltas, with_deltas
from jaxfwd.io.fit_folder import FitMarket, as_written, market_of, read_fit_folder
from jaxfwd.io.missing_forwards import lacks_prices, without_curve
from jaxfwd.io.product_choice import loads_of, products_of, refuse_further_terms
from jaxfwd.io.rates_file import read_rates
from jaxfwd.io.statements import SIZE_FIELDS, positions_only, sizes_in
from jaxfwd.io.symbols import SymbolRows, Symbols, read_with_symbols, rows_of_symbols, symbols_of, wanted_of
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.date_spellings import moment_of
from jaxfwd.io.tables.headers import ALIASES
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout, Table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.units import check_expiries, check_strikes
from jaxfwd.io.vendors.eex_rows import is_eex, read_eex
from jaxfwd.io.vendors.formats import settlements_in
from jaxfwd.io.vendors.settlements import Settlements, options_table
from jaxfwd.market import columns
from jaxfwd.market.codes import first_leg_code
from jaxfwd.market.commodities import CommodityId, commodity_named
from jaxfwd.market.curves import AbstractCurve, CommodityCurves, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, NO_DATE, ONE_DAY, years_within_a_day
from jaxfwd.market.labels import Labels
from jaxfwd.market.rates import Rates, rates_of
from jaxfwd.market.result import Status
from jaxfwd.models.calendar import MAX_AGE
from jaxfwd.runtime.annotations import Date, FilePath, Frame

# If several commodities are expected, the names that they already have.
Joint: TypeAlias = Collection[str] | None
# One rate, or a discount curve.
Interest: TypeAlias = "float | Source | None"


class OptionsFile(NamedTuple):
    """Where `has_forward` is false, the options hold a stand-in. `stated` are the columns as they were understood.

    Those that were `looked_up` have values that the file does not give. `futures` are any whose prices came with it.
    """

    table: Table
    options: Options
    has_forward: np.ndarray
    stated: Stated
    looked_up: tuple[str, ...]
    futures: AbstractCurve | None
    is_joint: bool

    @property
    def commodities(self) -> list[CommodityId]:
        return self.options.terms.commodities


def _rows(
    source: Source, found: Settlements | None, wanted: tuple[str, ...], needs_rate: bool, is_book: bool, is_joint: bool
) -> SymbolRows:
    listed, is_strict = source.listed, not (is_book or is_joint)
    if found:
        table = options_table(found, wanted, needs_rate, is_joint)
        return rows_of_symbols(SymbolRows(table, symbols_of(table, listed)), (), listed, is_strict)
    fields = tuple(field for field in ALIASES if field != "date" and (is_book or field not in SIZE_FIELDS))
    layout = Layout(
        fields,
        ("expiry|days_to_expiry|contract|delivery",),
        ("strike", "product"),
        lambda cell: cell.lower() in (*FUTURE_WORDS, "f") or (not cell[0].isdigit() and first_leg_code(cell, listed)),
    )
    rows = read_eex(source, layout) if is_eex(source) else read_with_symbols(source, layout)
    if not is_book and (table := with_deltas(rows.table)) is not rows.table:
        rows = SymbolRows(table, symbols_of(table, listed))
    return rows_of_symbols(positions_only(rows) if is_book else rows, wanted, listed, is_strict)


def _last_hours(table: Table, cells: Cells, expiry: np.ndarray, today: np.ndarray, date: Date | None) -> np.ndarray:
    rows, left = np.flatnonzero(abs(expiry) < 2.5 / DAYS_A_YEAR), np.full(len(expiry), np.nan)
    if len(rows) and not np.isnat(day := today[rows[0]]):
        stated = moment_of(date.isoformat() if isinstance(date, datetime.datetime) else str(date), day.item())
        now = cells.moments("valuation_date", rows) if "valuation_date" in table.places else [None] * len(rows)
        left[rows] = [
            years_within_a_day(each or stated, then) for each, then in zip(now, cells.moments("expiry", rows))
        ]
    return left


def _stated(
    rows: SymbolRows, cells: Cells, source: Source, today: np.ndarray, date: Date | None, is_book: bool
) -> Stated:
    table, present = rows.table, rows.table.places
    fields: dict = {"expiry": cells.numbers("days_to_expiry") / DAYS_A_YEAR} if "days_to_expiry" in present else {}
    fields |= {field: years_of(cells, field, today) for field in TIME_FIELDS if field in present}
    if "expiry" in present:
        check_expiries(table, cells, fields["expiry"])
        fields["last_hours"] = _last_hours(table, cells, fields["expiry"], today, date)
    fields |= {field: cells.numbers(field) for field in NUMBER_FIELDS if field in present}
    fields |= {"strike": fields["strike"] / 100} if "strike" in fields and table.dialect.strike_unit == "cents" else {}
    fields |= {field: cells.words(field) for field in WORD_FIELDS if field in present and field != "product"}
    fields |= {"symbol": rows.labels, "load": loads_of(table), "product": products_of(table, source.listed)}
    codes = [
        first_leg_code(cell, source.listed)
        for name in ("symbol", "contract")
        for cell in getattr(fields.get(name), "values", ())
    ]
    if fields["product"].values != (FUTURE.name,):
        has_symbols, has_vols = (
            any(code and code.side for code in codes),
            {"implied_vol", "normal_vol"} & present.keys(),
        )
        needs = {
            "expiry": "expiry" in fields or "contract" in present,
            "strike": has_symbols or "delta" in present,
            "type": has_symbols or has_vols,
        }
        for field in (field for field, is_told in needs.items() if not (is_told or field in present)):
            about = " (call or put)" * (field == "type")
            raise InputError(f"has no {field} column{about}; add one, or name it with --column {field}=HEADER")
        # Until the forwards are known.
        fields |= {"strike": np.ones(len(today))} if "delta" in present and not has_symbols else {}
        fields |= {"type": Labels.same("", len(today))} if has_symbols and "type" not in present else {}
    stated = Stated(today, fields)
    return sizes_in(table, cells, stated) if is_book else stated


def interest_of(rate: float | None, rates: FilePath | Frame | None, dialect: Dialect | None) -> Interest:
    if rate is not None and rates is not None:
        raise InputError("give either one rate or a curve of rates (--rate or --rates on the command line)")
    return rate if rates is None else Source(rates, (dialect or Dialect()).for_another_file())


def _with_rates(table: Table, stated: Stated, terms: Terms, rate: Interest, curves: dict[str, Rates]) -> Stated:
    """The `curves` serve if no `rate` is given."""
    if rate is not None and {"discount", "rate"} & table.places.keys():
        flag = "--rates" if isinstance(rate, Source) else "--rate"
        notes.warning("%s: has its own discount or rate, so %s serves only blank cells", table.path, flag)
    if rate is None and not curves:
        return stated
    is_flat = not isinstance(rate, Source | None)
    rates, paid = np.full(len(terms), rate if is_flat else np.nan, float), terms.payoff.expiry + terms.payoff.delay
    for commodity, rows in () if is_flat else terms.legs[0].commodity.groups():
        rates[rows] = rates_of(curves, commodity).at(paid[rows])
    return stated | {"rate": columns.or_default(stated.given("rate"), rates)}


def _looked_up(stated: Stated, book: Resolved, options: Options, has_curve: bool) -> tuple[str, ...]:
    """The fields in which some row has a value that its file does not give."""
    found = {"expiry": options.expiry}
    for suffix, named, leg in zip(("", "2"), book.terms.legs, options.terms.legs):
        # A curve also supplies an average's contracts.
        found[f"delivery{suffix}"] = leg.first if has_curve and not options.terms.are_plain else named.first
        found |= {f"delivery_end{suffix}": np.where(leg.last > leg.first, 0, np.nan), f"forward{suffix}": leg.first}
    is_blank = {name: np.isnan(stated.numbers(name)) for name in found}
    return tuple(
        name for name, years in found.items() if is_blank[name].any() and (is_blank[name] & ~np.isnan(years)).any()
    )


def read_options_file(
    path: FilePath | Frame,
    date: Date | None,
    rate: Interest,
    curve: Curve,
    dialect: Dialect | None,
    symbol: Symbols,
    is_strict: bool = False,
    fit: FitMarket | None = None,
    joint: Joint = None,
) -> OptionsFile:
    """Quotes are read `is_strict`: of one commodity, unless they are `joint`. A `fit` supplies what is left out."""
    source, wanted, is_joint = Source(path, dialect), wanted_of(symbol), joint is not None
    listed, settlements = source.listed, settlements_in(source)
    rows = _rows(source, settlements, wanted, rate is None, not is_strict, is_joint)
    cells = Cells(table := with_months_as_codes(rows.table, listed))
    with table.located():
        today = valuation_dates(table, cells, date, fit.date if fit else NO_DATE)
        stated = _stated(rows._replace(table=table), cells, source, today, date, not is_strict)
        book = resolved(stated, lambda: listed, commodity_named(fit.commodity if fit else "", listed))
        refuse_further_terms(table, terms := book.terms, listed)
        fix = "is not that of the first leg; fit the commodities together with --joint, or take the row out"
        columns.require(is_joint or not is_strict or ~terms.is_across, "commodity2", fix)
        if fit and fit.commodity:
            require_commodity(terms, fit.commodity)
    curves = read_rates(rate, today) if isinstance(rate, Source) else fit.rates if fit else {}
    stated = _with_rates(table, stated, terms, rate, curves)
    # Quotes take a fit's curve only on its own day, and if they have no forwards.
    is_served = fit and fit.curve and not (is_strict and ("forward" in stated or today[0] != fit.date))
    futures, found = own_futures(settlements, terms), None
    if curve is not None:
        found = curve_for(curve, source, source.dialect.for_another_file(), terms, wanted, is_joint)
        stated = Stated(today, {name: each for name, each in stated.fields.items() if not name.startswith("forward")})
        is_old = (
            abs(age_of(found.curves[0] if isinstance(found, CommodityCurves) else found, today))
            > MAX_AGE / ONE_DAY / DAYS_A_YEAR
        )
        book = book._replace(terms=terms.doubted(is_old, Status.FORWARD_ESTIMATED))
    elif (futures or is_served) and lacks_prices(stated, terms):
        found = futures or curve_for(fit.curve, source, as_written(source.dialect), terms, (), is_joint)  # type: ignore[union-attr]
    with table.located():
        priced, has_forward = (
            (stated, np.ones(len(today), bool)) if found else without_curve(table, cells, stated, book)
        )
        options = options_of(in_market(book, priced, found))
        if "delta" in table.places and "strike" in stated:
            options = at_their_deltas(table, options)
        if "type" not in stated and not options.terms.is_on(FUTURE).all():
            notes.info("%s: has no type column, so each row is the out-of-the-money option", table.path)
            options = changed(
                options, is_call=~(np.asarray(options.strike) < underlying(options)) | options.terms.is_on(FUTURE)
            )
        check_strikes(table, options, has_forward)
    futures = found if isinstance(found, FuturesCurve | CommodityCurves) else futures
    looked_up = _looked_up(stated, book, options, found is not None)
    return OptionsFile(table, renamed(options, joint or ()), has_forward, stated, looked_up, futures, is_joint)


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
    rates: FilePath | Frame | None = None,
    curve: Curve = None,
    dialect: Dialect | None = None,
    symbol: Symbols = None,
    fit: Fit | FilePath | None = None,
) -> Options:
    """Read a book. Columns are recognised by the names that exchanges, vendors and people give them.

    Args:
        path: A CSV, Excel or Parquet file, an exchange's settlements, or a DataFrame.
        date: The valuation date, where there is no column for it.
        rate: The continuously compounded interest rate as a fraction a year, where there is no discount or rate.
        rates: In place of that, a file or a frame with `date` or `years`, and `rate` or `discount`.
        curve: A curve, or a file or frame of one, which replaces the forwards. A dictionary has a curve for each
            commodity.
        dialect: What the file cannot say for itself.
        symbol: Picks listed products, such as `"LO,WA"`.
        fit: A `Fit`, or a folder that `jaxfwd calibrate` wrote. Its date, commodity, curve and rates serve the rows
            that give none.

    Returns:
        The options, in the order of the rows. A `quantity` that the file leaves in doubt is NaN, and `risk` says why.

    Examples:
        >>> len(jaxfwd.read_options("calibration/oil/book.csv"))
        5
    """
    market = market_of(fit, [fit.quotes.options.curve]) if isinstance(fit, Fit) else fit and read_fit_folder(fit)
    joint = market.commodities if market else None
    interest = interest_of(rate, rates, dialect)
    return priceable(read_options_file(path, date, interest, curve, dialect, symbol, fit=market or None, joint=joint))
