"""Which product each row of a file is, and picking some of them with `--symbol`."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io.codes import first_leg_code
from jaxfwd.io.column_choice import with_chosen_columns
from jaxfwd.io.listed_file import HOW_TO_ADD
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.table import Layout, Table, read_table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import vocabulary
from jaxfwd.market.listed import Future, Listed, Option, future_of
from jaxfwd.market.products.product import PRODUCTS

Symbols = str | Iterable[str] | None
_LABELS = "symbol productsymbol productcode root ticker underlyingsymbol underlying commodity product contract"
_NO_NAME = re.compile(
    r"\b(VANILLA|SPREAD|AVERAGE|SWAP|OPTION|FUTURE|CALL|PUT|DAY|WEEK|MONTH|QUARTER|SEASON|YEAR|CAL|NAN?|NONE)(LY|S)?\b"
)
# A column with more distinct labels than this holds the names of trades.
_MAX_LABELS = 50_000


class Picked(NamedTuple):
    """The rows that were asked for, each one's symbol or `""`, and their commodities."""

    table: Table
    symbols: pl.Series
    commodities: frozenset[str]


def wanted_of(symbol: Symbols) -> tuple[str, ...]:
    given = [symbol] if isinstance(symbol, str) else symbol or ()
    return tuple(dict.fromkeys(name.strip().upper() for each in given for name in each.split(",") if name.strip()))


def commodity_of(symbol: str, listed: Listed) -> str:
    return future_of(listed[symbol]).commodity if symbol in listed else symbol


def known_names(commodities: Iterable[str], listed: Listed) -> tuple[str, ...]:
    """Those that are listed, as names that pick the same commodity from another file."""
    return tuple({future_of(each).commodity for each in listed.values()}.intersection(commodities))


def _names(product: Future | Option) -> set[str]:
    """A period also goes by its family's name, as DEBM does by DEB."""
    own = {product.symbol, *product.aliases}
    return own | {name[:-1] for name in own if future_of(product).period}


def is_wanted(symbol: str, name: str, listed: Listed) -> bool:
    """A future's name picks its options, and an option's name picks its future."""
    if (product := listed.get(symbol)) is None:
        return symbol == name
    future, asked = future_of(product), listed.get(name)
    names = _names(product) | _names(future) | {future.commodity.upper()}
    return name in names or (isinstance(asked, Option) and asked.underlying == product)


def listing(held: Mapping[str, int], listed: Listed) -> str:
    by_commodity: dict[str, list[str]] = {}
    for symbol, count in held.items():
        by_commodity.setdefault(commodity_of(symbol, listed) if symbol in listed else "", []).append(
            f"{symbol} ({count:,})"
        )
    unlisted = by_commodity.pop("", [])
    parts = [f"{commodity}: {', '.join(symbols)}" for commodity, symbols in by_commodity.items()]
    return "; ".join(parts + [f"not in the table of products: {', '.join(unlisted)[:600]}"] * bool(unlisted))


def pick(path: str, held: Mapping[str, int], wanted: Collection[str], listed: Listed) -> list[str]:
    """Those of the symbols `held`, with their counts, that are `wanted`."""
    picked = [symbol for symbol in held if any(is_wanted(symbol, name, listed) for name in wanted)]
    absent = ", ".join(name for name in wanted if not any(is_wanted(symbol, name, listed) for symbol in picked))
    if not picked:
        raise InputError(f"{path}: has no {absent}; choose with --symbol from {listing(held, listed)}")
    if absent:
        notes.warning("%s: has no %s", path, absent)
    return picked


def require_listed(path: str, symbols: Iterable[str], listed: Listed) -> None:
    if unknown := ", ".join(symbol for symbol in symbols if symbol not in listed):
        raise InputError(f"{path}: {unknown} is not in the table of listed products; {HOW_TO_ADD}")


def check_one_commodity(where: str, held: Mapping[str, int], wanted: Collection[str], listed: Listed) -> None:
    """Symbols that are not listed count as different, unless the user has asked for them together."""
    if len({commodity_of(symbol, listed) for symbol in held}) < 2:
        return
    if len({commodity_of(symbol, listed) for symbol in held if symbol in listed or symbol not in wanted}) > 1:
        raise InputError(
            f"{where}: holds several commodities, which only a --joint fit tells apart; otherwise "
            f"choose with --symbol from {listing(held, listed)}"
        )
    notes.warning("%s: %s are taken as one commodity, as --symbol names them together", where, ", ".join(held))


def _symbol(cell: str, listed: Listed, names_products: bool) -> str:
    text = " ".join(cell.upper().split())
    code, first = first_leg_code(text, listed), re.split(r"[ _:/-]", text)[0]
    name = code.root if code else text if text in listed else first if first in listed and len(first) > 1 else ""
    is_payoff = (
        vocabulary.only_describes_an_option(words := vocabulary.words_of(cell)) or words.replace(" ", "_") in PRODUCTS
    )
    if not name and not code and names_products and re.search("[A-Z]", text) and not is_payoff:
        name = "" if re.search(r"\d", text) and len(text) > 5 else _NO_NAME.sub("", text).strip(" -_/")
    return listed[name].symbol if name in listed else name


def symbols_of(table: Table, listed: Listed) -> pl.Series:
    """Of a row's labels, a listed option outranks a listed future, which outranks any other."""
    names = [normalised(header) for header in table.headers]
    places = [table.places[field] for field in ("symbol", "contract") if field in table.places]
    places += [names.index(name) for name in _LABELS.split() if name in names and "symbol" not in table.dialect.columns]
    columns = []
    for place in dict.fromkeys(places):
        if len(cells := (column := table.column(place)).unique()) <= _MAX_LABELS:
            found = [
                _symbol(cell, listed, names[place] != "contract" or place == table.places.get("symbol"))
                for cell in cells
            ]
            columns.append(column.replace_strict(cells, pl.Series(found, dtype=pl.String)))
    if not columns:
        return pl.repeat("", len(table.lines), eager=True)
    ranks = ([symbol for symbol, each in listed.items() if isinstance(each, Option)], list(listed))
    ranked = [pl.when(column.is_in(rank)).then(column) for rank in ranks for column in columns]
    return pl.select(
        pl.coalesce(*ranked, *(pl.when(column != "").then(column) for column in columns), pl.lit(""))
    ).to_series()


def read_with_symbols(source: Source, layout: Layout) -> tuple[Table, pl.Series]:
    table = with_chosen_columns(read_table(source, layout), layout, source.listed)
    return table, symbols_of(table, source.listed)


def counted(symbols: pl.Series) -> Counter[str]:
    return Counter({symbol: count for symbol, count in sorted(symbols.value_counts().rows()) if symbol})


def picked_rows(table: Table, symbols: pl.Series, wanted: Collection[str], listed: Listed, is_strict: bool) -> Picked:
    """Several commodities are refused if it `is_strict`."""
    held = counted(symbols)
    if wanted and held:
        rows = np.flatnonzero(symbols.is_in(pick(table.path, held, wanted, listed)).to_numpy())
        if len(rows) < len(symbols):
            notes.info("%s: %d of %d rows are of %s", table.path, len(rows), len(symbols), ", ".join(wanted))
        table, symbols = table.take(rows), symbols.gather(rows)
        held = counted(symbols)
    elif wanted:
        notes.info("%s: names no product, so every row is read", table.path)
    if is_strict:
        check_one_commodity(table.path, held, wanted, listed)
    return Picked(table, symbols, frozenset(commodity_of(symbol, listed) for symbol in held))
