"""Market quotes from a file of options."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from jaxfwd.contracts.options import quoted_in
from jaxfwd.contracts.placement import as_one_commodity
from jaxfwd.contracts.quotes import QUOTE_FIELDS, Quotes, joined
from jaxfwd.errors import InputError
from jaxfwd.io.book_curve import Curve
from jaxfwd.io.fit_folder import NO_FORWARD
from jaxfwd.io.options_file import Joint, OptionsFile, interest_of, read_options_file
from jaxfwd.io.parity_check import set_aside_other_futures
from jaxfwd.io.symbols import Symbols, names_several, wanted_of
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.source import Dialect
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.units import volatilities
from jaxfwd.market.listed_table import read_listed
from jaxfwd.runtime.annotations import Date, FilePath, Frame

Source = TypeVar("Source")

MAX_QUOTES = 100_000


def quote_columns(table: Table, cells: Cells, is_normal: np.ndarray) -> dict[str, np.ndarray]:
    found = {field: cells.quotes(field) for field in QUOTE_FIELDS if field in table.places}
    if "implied_vol" in found:
        raw, (found["implied_vol"], is_percent) = found["implied_vol"], volatilities(table, cells, is_normal)
        if is_percent:
            notes.info("%s: implied_vol is read as percent", table.path)
        if "bid" in found and "ask" in found and np.mean((found["bid"] <= raw) & (raw <= found["ask"])) > 0.5:
            unit = np.where(raw == found["implied_vol"], 1, 0.01)
            found["bid"], found["ask"] = found["bid"] * unit, found["ask"] * unit
    return found


def quotes_of(file: OptionsFile, screen: bool = True) -> Quotes:
    with file.table.located():
        quoted = quote_columns(file.table, Cells(file.table), quoted_in(file.options, "normal"))
        # A stand-in for a forward must give no volatility.
        known = {name: np.where(file.has_forward, column, np.nan) for name, column in quoted.items()}
        quotes = Quotes(file.options, **known, screen=screen)
    reason = NO_FORWARD + ("" if "forward" in file.table.places else ": no call and put share a strike")
    quotes.set_aside[~file.has_forward & (file.options.expiry > 0)] = reason
    set_aside_other_futures(file, quotes)
    return quotes


def each_file(paths: Iterable[Source], read: Callable[[Source, Joint], OptionsFile], joint: Joint) -> list[OptionsFile]:
    """A commodity keeps the name that it first had."""
    files = []
    for path in paths:
        files.append(read(path, joint))
        joint = None if joint is None else [*joint, *(each.name for each in files[-1].commodities)]
    return files


def joined_quotes(files: Sequence[OptionsFile], screen: bool, symbol: Symbols) -> Quotes:
    """For one calibration."""
    for file in files:
        if len(file.options) > MAX_QUOTES:
            limit = f"the limit for a calibration is {MAX_QUOTES:,}"
            raise InputError(f"{file.table.path}: has {len(file.options):,} quotes; {limit}")
    named = {each.key: file.table.path for file in files for each in file.commodities}
    if len(named) > 1 and not any(file.is_joint for file in files):
        if len(unasked := {key: path for key, path in named.items() if key not in wanted_of(symbol)}) > 1:
            found = " and ".join(f"{path} holds {key}" for key, path in unasked.items())
            fix = "fit them apart or --joint, or name them with --symbol if they are one"
            raise InputError(f"{found}, but a model has one curve; {fix}")
        files = [file._replace(options=as_one_commodity(file.options, [*named])) for file in files]
    return joined([quotes_of(file, screen) for file in files])


def read_quotes(
    path: FilePath | Frame,
    *more: FilePath | Frame,
    date: Date | None = None,
    rate: float | None = None,
    rates: FilePath | Frame | None = None,
    curve: Curve = None,
    dialect: Dialect | None = None,
    screen: bool = True,
    symbol: Symbols = None,
    joint: bool = False,
) -> Quotes:
    """Read quotes: the columns of `read_options`, with `price` or `implied_vol`, `bid`, `ask` and `weight`.

    Args:
        path: A CSV, Excel or Parquet file, an exchange's settlements, or a DataFrame.
        *more: Further ones, whose rows follow. All must be of one commodity, unless they are `joint`.
        date: The valuation date, where there is no column for it.
        rate: The continuously compounded interest rate as a fraction a year, where there is no discount or rate.
        rates: In place of that, a file or a frame with `date` or `years`, and `rate` or `discount`.
        curve: A curve, or a file or frame of one, which replaces the forwards.
        dialect: What the file cannot say for itself.
        screen: If false, only the quotes that cannot be fitted at all are set aside.
        symbol: Picks listed products, such as `"LO,WA"`.
        joint: Take several commodities, for a joint fit. A `symbol` that names several does so too.

    Returns:
        The quotes, in the order of the rows.

    Examples:
        >>> quotes = jaxfwd.read_quotes("calibration/oil/quotes.csv")
        >>> len(quotes), int(quotes.used.sum())
        (108, 108)
    """
    symbol, interest = wanted_of(symbol), interest_of(rate, rates, dialect)

    def read(each: FilePath | Frame, names: Joint) -> OptionsFile:
        return read_options_file(each, date, interest, curve, dialect, symbol, is_strict=True, joint=names)

    joint = joint or names_several(symbol, read_listed(dialect.products if dialect else None))
    return joined_quotes(each_file((path, *more), read, () if joint else None), screen, symbol)
