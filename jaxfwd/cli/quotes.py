"""`jaxfwd quotes`, and the reading of quotes for the other commands."""

import argparse
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxfwd.cli.inputs import agree_on_files, dialect_of, names_in, options_of
from jaxfwd.cli.outputs import check_writable, write_table
from jaxfwd.contracts.quotes import WILD, Quotes
from jaxfwd.errors import InputError
from jaxfwd.io.fit_folder import FitMarket
from jaxfwd.io.history_file import read_histories, read_history
from jaxfwd.io.normalised import normalised_quotes
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.quotes_file import each_file, joined_quotes, quotes_of
from jaxfwd.io.symbols import Symbols, names_several, wanted_of
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market.history import History
from jaxfwd.market.listed_table import read_listed
from jaxfwd.models.joint import AnyModel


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


def quotes_files(
    paths: list[str], arguments: argparse.Namespace, model: AnyModel | None = None, fit: FitMarket | None = None
) -> list[OptionsFile]:
    """Of several commodities if the flags or the `model` ask for that."""
    is_asked = vars(arguments).get("joint") or names_several(
        wanted_of(arguments.symbol), read_listed(arguments.products)
    )
    joint = names_in(model) or (() if is_asked else None)
    return each_file(paths, lambda path, names: options_of(path, arguments, True, fit, names), joint)


def same_commodity(files: list[OptionsFile], arguments: argparse.Namespace) -> Symbols:
    """What picks the commodity of these quotes from another file."""
    return [each.key for file in files for each in file.commodities if each.futures] or arguments.symbol


def histories_beside(files: list[OptionsFile], arguments: argparse.Namespace, is_joint: bool) -> dict[str, History]:
    """By the name of each commodity in the `files`. One under a blank name serves all."""
    if not arguments.history:
        return {}
    dialect, names = (
        dialect_of(arguments).for_another_file(),
        {each.key: each.name for file in files for each in file.commodities},
    )
    if not (is_joint and names):
        return {"": read_history(arguments.history, dialect=dialect, symbol=same_commodity(files, arguments))}
    found = {key: history for key, (_, history) in read_histories(arguments.history, dialect, names).items()}
    found = found | dict.fromkeys(names, found[""]) if len(names) == len(found) == 1 and "" in found else found
    if lacking := [name for key, name in names.items() if key not in found]:
        raise InputError(
            f"{arguments.history}: has no prices of {' or '.join(lacking)}; add them, with a commodity column"
        )
    return {name: found[key] for key, name in names.items()}


def quotes_in(files: list[OptionsFile], screen: bool, symbol: Symbols) -> tuple[Quotes, list[QuotesSource]]:
    quotes = joined_quotes(files, screen, symbol)
    rows = np.split(np.arange(len(quotes)), np.cumsum([len(file.options) for file in files]))
    return quotes, [QuotesSource(file.table, each) for file, each in zip(files, rows)]


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, arguments.quotes, arguments.curve, arguments.rates)
    (file,) = quotes_files([arguments.quotes], arguments)
    agree_on_files(arguments)
    quotes = quotes_of(file, screen=not arguments.keep_all)
    announce("A fit would use", quotes, [QuotesSource(file.table, np.arange(len(quotes)))])
    write_table(normalised_quotes(file, quotes), arguments.output)
    return True
