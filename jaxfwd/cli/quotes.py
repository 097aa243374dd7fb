"""`jaxfwd quotes`, and the reading of quotes for the other commands."""

import argparse
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxfwd.cli.inputs import options_of
from jaxfwd.cli.outputs import check_writable, write_table
from jaxfwd.io.quotes_file import joined_quotes, quotes_of
from jaxfwd.io.table import Table
from jaxfwd.io.text import notes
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


def read_all(arguments: argparse.Namespace) -> tuple[Quotes, list[QuotesSource], set[str]]:
    """With the commodity that the files name, if they do."""
    files = [options_of(path, arguments, is_strict=True) for path in arguments.quotes]
    quotes = joined_quotes(files, not arguments.keep_all, arguments.symbol)
    rows = np.split(np.arange(len(quotes)), np.cumsum([len(file.options) for file in files]))
    sources = [QuotesSource(file.table, each) for file, each in zip(files, rows)]
    return quotes, sources, {name for file in files for name in file.commodities}


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, arguments.quotes, arguments.curve)
    file = options_of(arguments.quotes, arguments, is_strict=True)
    quotes = quotes_of(file, screen=not arguments.keep_all)
    announce("A fit would use", quotes, [QuotesSource(file.table, np.arange(len(quotes)))])
    write_table(understood(file, quotes), arguments.output)
    return True
