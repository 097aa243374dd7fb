"""`jaxfwd quotes`, and the reading of quotes for the other commands."""

import argparse
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxfwd.cli.inputs import agree_on_files, dialect_of, options_of
from jaxfwd.cli.outputs import check_writable, write_table
from jaxfwd.fitting.history import History
from jaxfwd.io.fit_folder import FitFolder
from jaxfwd.io.history_file import read_history
from jaxfwd.io.listed_file import read_listed
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.quotes_file import joined_quotes, quotes_of
from jaxfwd.io.symbols import Symbols, known_names
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.io.understood import understood
from jaxfwd.market.quotes import WILD, Quotes


class QuotesSource(NamedTuple):
    """One file's `table`, and the `rows` that its quotes have among all."""

    table: Table
    rows: np.ndarray


def announce(verb: str, quotes: Quotes, sources: list[QuotesSource]) -> None:
    notes.info("%s %d of %d quotes.", verb, quotes.used.sum(), len(quotes))
    for reason, count in Counter(quotes.set_aside[~quotes.used]).most_common():
        notes.info("Set aside %d: %s.", count, reason)
    for table, rows in sources:
        for line, row in zip(table.lines, rows):
            if quotes.set_aside[row] == WILD:
                notes.warning(
                    "%s, row %d: the quote at strike %g, a volatility of %.1f%%, is wild: far off the rest of its "
                    "smile. It is not fitted; correct it, or give --keep-all.",
                    *(table.path, line, np.asarray(quotes.options.strike)[row], 100 * quotes.market_vol[row]),
                )


def quotes_files(arguments: argparse.Namespace, fit: FitFolder | None = None) -> list[OptionsFile]:
    return [options_of(path, arguments, is_strict=True, fit=fit) for path in arguments.quotes]


def same_commodity(files: list[OptionsFile], arguments: argparse.Namespace) -> Symbols:
    """What picks the commodity of these quotes from another file."""
    commodities = {name for file in files for name in file.commodities}
    return known_names(commodities, read_listed(arguments.products)) or arguments.symbol


def history_beside(files: list[OptionsFile], arguments: argparse.Namespace) -> History | None:
    if not arguments.history:
        return None
    dialect = dialect_of(arguments).for_another_file()
    return read_history(arguments.history, dialect=dialect, symbol=same_commodity(files, arguments))


def quotes_in(files: list[OptionsFile], screen: bool, symbol: Symbols) -> tuple[Quotes, list[QuotesSource]]:
    quotes = joined_quotes(files, screen, symbol)
    rows = np.split(np.arange(len(quotes)), np.cumsum([len(file.options) for file in files]))
    return quotes, [QuotesSource(file.table, each) for file, each in zip(files, rows)]


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, arguments.quotes, arguments.curve)
    file = options_of(arguments.quotes, arguments, is_strict=True)
    agree_on_files(arguments)
    quotes = quotes_of(file, screen=not arguments.keep_all)
    announce("A fit would use", quotes, [QuotesSource(file.table, np.arange(len(quotes)))])
    write_table(understood(file, quotes), arguments.output)
    return True
