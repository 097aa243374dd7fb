"""Which product each row of a file is, and picking some of them with `--symbol`."""

import functools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxfwd.contracts import vocabulary
from jaxfwd.contracts.naming import commodity_in, is_ticker
from jaxfwd.contracts.products.product import PRODUCTS
from jaxfwd.contracts.terms import distinct
from jaxfwd.errors import InputError
from jaxfwd.io.column_choice import with_chosen_columns
from jaxfwd.io.tables.cells import Cells, labels_of
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.table import Layout, Table, read_table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.market.codes import first_leg_code, root_in
from jaxfwd.market.commodities import CommodityId, commodity_named
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed import Future, Listed, Option, future_of
from jaxfwd.market.listed_table import HOW_TO_ADD

Symbols = str | Iterable[str] | None
_TICKERS, _LABELS = (
    "symbol productsymbol productcode root ticker",
    "underlyingsymbol underlying commodity product contract",
)
_NO_NAME = re.compile(
    r"\b(VANILLA|SPREAD|AVERAGE|SWAP|OPTION|FUTURE|CALL|PUT|DAY|WEEK|MONTH|QUARTER|SEASON|YEAR|CAL|NAN?|NONE)(LY|S)?\b"
)
# A column with more distinct labels than this holds the names of trades.
_MAX_LABELS = 50_000


class Symbol(NamedTuple):
    """A row is picked by its `name`. Its `label` is the cell that says most of its product."""

    name: str = ""
    label: str = ""


class SymbolRows(NamedTuple):
    """Some rows of a file, with their symbols."""

    table: Table
    symbols: Labels[Symbol]

    @property
    def labels(self) -> Labels[str]:
        return self.symbols.mapped(lambda symbol: symbol.label)

    def take(self, rows: np.ndarray) -> "SymbolRows":
        return SymbolRows(self.table.take(rows), self.symbols[rows])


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
    return own | {name[:-1] for name in own if future_of(product).period} | {future_of(product).root}


def is_wanted(symbol: str, name: str, listed: Listed) -> bool:
    """A future's name picks its options, but for those on averages. An option's name picks its future."""
    if (product := listed.get(symbol)) is None:
        return symbol == name
    future, asked = future_of(product), listed.get(name)
    if getattr(product, "average", False):
        return asked is product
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


def names_several(symbols: Iterable[str], listed: Listed) -> bool:
    """Symbols that are not listed may well be of one commodity."""
    return len({each for symbol in symbols if (each := commodity_named(symbol, listed)).futures}) > 1


def _name(cell: str, listed: Listed, names_products: bool) -> str:
    text, words = " ".join(cell.upper().split()), vocabulary.words_of(cell)
    name = code.root if (code := first_leg_code(text, listed)) and not names_products else root_in(cell, listed)
    is_payoff = vocabulary.only_describes_an_option(words) or words.replace(" ", "_") in PRODUCTS
    if not name and not code and names_products and re.search("[A-Z]", text) and not is_payoff:
        name = "" if re.search(r"\d", text) and len(text) > 5 else _NO_NAME.sub("", text).strip(" -_/")
    return listed[name].symbol if name in listed else name


def symbols_of(table: Table, listed: Listed) -> Labels[Symbol]:
    """Of a row's labels, a listed option outranks a listed future, which outranks any other.

    A ticker that is not listed is kept as the label, lest the row be taken for the usual option on its future.
    """
    names, own = [normalised(header) for header in table.headers], table.places.get("symbol")
    places = [table.places[field] for field in ("symbol", "contract") if field in table.places]
    places += [
        names.index(name)
        for name in f"{_TICKERS} {_LABELS}".split()
        if name in names and "symbol" not in table.dialect.columns
    ]
    found = {place: labels_of(table.column(place)) for place in places}
    if not (found := {place: cells for place, cells in found.items() if len(cells.values) <= _MAX_LABELS}):
        return Labels.same(Symbol(), len(table.lines))

    @functools.cache
    def ranked(cell: str, place: int) -> tuple[int, bool, str, str]:
        name = _name(cell, listed, place == own or names[place] != "contract")
        rank = 0 if isinstance(listed.get(name), Option) else 1 if name in listed else 2 if name else 3
        is_unlisted = (place == own or names[place] in _TICKERS.split()) and is_ticker(name, listed)
        return rank, is_unlisted, name, cell if first_leg_code(cell, listed) else name

    def best(row: int) -> Symbol:
        options = sorted((ranked(cells.at(row), place) for place, cells in found.items()), key=lambda each: each[0])
        return Symbol(options[0][2], next((each for each in options if each[1] or not each[0]), options[0])[3])

    members, number = distinct(tuple(found.values()))
    return Labels([*map(best, members.tolist())], number)


def read_with_symbols(source: Source, layout: Layout) -> SymbolRows:
    table = with_chosen_columns(read_table(source, layout), layout, source.listed)
    return SymbolRows(table, symbols_of(table, source.listed))


def counted(names: Labels[str]) -> Counter[str]:
    return Counter(
        {name: count for name, count in sorted(zip(names.values, np.bincount(names.number).tolist())) if name}
    )


def rows_of_symbols(rows: SymbolRows, wanted: Collection[str], listed: Listed, is_strict: bool) -> SymbolRows:
    """Several commodities are refused if it `is_strict`."""
    path, held = rows.table.path, counted(rows.symbols.mapped(lambda symbol: symbol.name))
    if wanted and held:
        held = Counter({name: held[name] for name in pick(path, held, wanted, listed)})
        if held.total() < len(rows.symbols):
            notes.info("%s: %d of %d rows are of %s", path, held.total(), len(rows.symbols), ", ".join(wanted))
            rows = rows.take(np.flatnonzero(rows.symbols.facts(lambda symbol: symbol.name in held)))
    elif wanted:
        notes.info("%s: names no product, so every row is read", path)
    if is_strict:
        check_one_commodity(path, held, wanted, listed)
    return rows


def by_commodity(rows: SymbolRows, listed: Listed) -> Iterator[tuple[CommodityId, SymbolRows]]:
    """From a `commodity` column, and where that is blank from each row's symbol."""
    stated = (
        Cells(rows.table).words("commodity") if "commodity" in rows.table.places else rows.labels.mapped(lambda _: "")
    )
    (members, number), found = distinct((stated, rows.symbols)), []
    for row in members.tolist():
        with rows.table.located(), columns.among([row]):
            found.append(commodity_in(stated.at(row), [rows.symbols.at(row).name], "commodity", listed))
    groups = sorted(Labels(found, number).groups(), key=lambda group: group[1].argmax())
    return ((commodity, rows.take(np.flatnonzero(own))) for commodity, own in groups)
