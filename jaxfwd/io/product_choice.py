"""Each row's product, from whichever column says it. A row that is some other contract is refused."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from jaxfwd.contracts import vocabulary
from jaxfwd.contracts.arguments import OPTION_TYPES
from jaxfwd.contracts.products.calls_and_puts import VANILLA
from jaxfwd.contracts.products.column import field_names, with_fields
from jaxfwd.contracts.products.future import Future
from jaxfwd.contracts.products.product import PRODUCTS
from jaxfwd.contracts.terms import Terms
from jaxfwd.io.tables.cells import Cells, labels_of
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market.codes import code_of, first_leg_code, legs_of, root_in
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed import Listed, Option

Column = TypeVar("Column")

# By its header, a column states the row's own kind of option; or describes it; or is about something else.
_STATES = re.compile(r"^(option|opt|exercise)?(style|payoff(type)?)$|^(option|opt|exercise)(type|kind)$")
_IS_PRODUCT = re.compile(
    r"^(product|instrument|deal|trade|contract|sub|asset|sec|security)?(type|kind|class|category)$|^(product|instrument)$"
)
_DESCRIBES = re.compile(
    r"type|style|struct|payoff|product|instrument|descr|kind|categ|class|name|option|symbol|contract"
)
_ABOUT_OTHERS = re.compile(
    r"note|comment|remark|trader|book|desk|portfolio|strateg|counterpart|cpty|client|customer|account|broker|region"
    r"|market|session|hours|source|user|entity|fund|company|model|method|status|^setaside$|^reason$"
)
# A column with more distinct cells than this holds numbers, or the names of trades.
_MAX_DISTINCT = 50_000
_STRIKE = re.compile(r"strik|basispreis|exercise|^[kx]$|vol$")
_OTHER_ASSETS = re.compile(r"stk|stocks?|equity|equities|etf|cash|forex|fx|bonds?|bills?|funds?|cfds?|war|warrants?")
_CHOICES = "jaxfwd prices calls and puts, digitals, spreads, averages, swaps, swaptions, barriers and futures"


def _text_columns(table: Table) -> Iterator[tuple[int, str]]:
    """The place and the name of each column that could hold the name of a product."""
    read_otherwise = {place for field, place in table.places.items() if field not in ("product", "exercise", "symbol")}
    fields = set(map(normalised, field_names()))
    read_otherwise |= {place for place, header in enumerate(table.headers) if normalised(header) in fields}
    for place, header in enumerate(table.headers):
        name = "product" if place == table.places.get("product") else normalised(header)
        name = "style" if place == table.places.get("exercise") else name
        is_chosen = "product" in table.dialect.columns and name not in ("product", "style")
        if place not in read_otherwise and not is_chosen and not _ABOUT_OTHERS.search(name):
            column = table.column(place)
            if column.str.contains("[A-Za-z]{2}").any() and column.n_unique() <= _MAX_DISTINCT:
                yield place, name


def _has_two_commodities(table: Table, listed: Listed) -> pl.Series:
    """Whether each row names a second commodity, or two contracts with different roots."""

    def is_across(commodity2: str, contract: str, contract2: str) -> bool:
        legs = legs_of(contract, listed)
        first, second = (legs.first, legs.second) if legs else (contract, contract2)
        return bool(commodity2) or root_in(second, listed) not in ("", root_in(first, listed))

    blank = pl.repeat("", len(table.lines), eager=True)
    cells = [table.text(field) if field in table.places else blank for field in ("commodity2", "contract", "contract2")]
    return pl.Series([is_across(*row) for row in zip(*cells)])


def _product_in(table: Table, place: int, name: str, listed: Listed) -> Labels[str]:
    """The name of each row's product, or `""` where this column says none."""
    is_own = bool(_STATES.search(name) or _IS_PRODUCT.search(name))
    located = table.with_places({(header := table.headers[place]): place})

    def read(cell: str, row: int) -> str:
        words = vocabulary.words_of(cell)
        if is_own and (words in vocabulary.FUTURE_WORDS or words.replace(" ", "_") in PRODUCTS):
            return Future.name if words in vocabulary.FUTURE_WORDS else words.replace(" ", "_")
        if name.startswith(("asset", "sec")) and is_own and _OTHER_ASSETS.fullmatch(words):
            raise located.fault(row, header, f"{cell!r} is neither a future nor an option on one; take the row out")
        if not (is_own or _DESCRIBES.search(name) or vocabulary.only_describes_an_option(words)):
            return ""
        if other := vocabulary.exotic_in(words) or (is_own and vocabulary.strategy_in(words)):
            fix = "give each of its options a row" if vocabulary.strategy_in(words) else "take the row out"
            fix = "give its second leg a commodity2" if re.search(vocabulary.MARGINS, other) else fix
            if re.fullmatch(vocabulary.BARRIERS, other):
                fix = "state it in the columns product, barrier and barrier_type alone"
                raise located.fault(row, header, f"{cell!r} tells of a barrier; {fix}")
            raise located.fault(row, header, f"{cell!r} is not priced, as {_CHOICES}, and no {other}; {fix}")
        named = vocabulary.products_named_in(words, is_label=not is_own)
        if len(named) > 1:
            raise located.fault(row, header, f"{cell!r} is both {' and '.join(named)}, which is not priced")
        if is_own and not named and not vocabulary.only_describes_an_option(words):
            if _STATES.search(name):
                raise located.fault(row, header, f"{cell!r} is no style or payoff that is known; {_CHOICES}")
            is_listed = first_leg_code(cell, listed) or any(word.upper() in listed for word in words.split())
            if not (is_listed or vocabulary.names_a_commodity(words)):
                doubtful.append((table.lines[row], cell))
        return "".join(named)

    doubtful: list[tuple[int, str]] = []
    cells = table.column(place)
    if (is_margin := cells.str.contains(vocabulary.MARGINS)).any():
        cells = cells.str.replace_all(vocabulary.MARGINS, "spread").zip_with(
            is_margin & _has_two_commodities(table, listed), cells
        )
    found = Labels([*map(read, (labels := labels_of(cells)).values, cells.arg_unique())], labels.number)
    for line, cell in doubtful[:5]:
        message = "%s, row %d, column %s: %r is taken for a mere label, and the row for a plain call or put"
        notes.warning(message, table.path, line, header, cell)
    return found


def _futures(table: Table, is_called: np.ndarray, listed: Listed) -> np.ndarray:
    """The word may only say what an option is on, so a row with an option's terms stays one.

    In a book with sizes, a row with nothing but a future's code is one too.
    """
    count, present = len(table.lines), table.places
    words = Cells(table).words("type").mapped(str.lower) if "type" in present else Labels.same("", count)
    is_called = is_called | words.facts(lambda word: word in (*vocabulary.FUTURE_WORDS, "f"))
    is_bare = words.facts(lambda word: not word) & bool({"quantity", "lots", "long", "short"} & present.keys())
    if not (is_called.any() or is_bare.any()):
        return is_called
    has_strike = abs(Cells(table).numbers("strike")) > 0 if "strike" in present else np.zeros(count, bool)
    if (is_option := is_called & has_strike & (words.facts(OPTION_TYPES.__contains__) | ("type" not in present))).any():
        message = "%s, row %d: is called a future, but has a strike, and so is priced as an option on one"
        notes.warning(message, table.path, table.lines[is_option.argmax()])

    def names_a_future(cell: str) -> bool:
        code = code_of(cell, listed)
        return bool(code and not code.side and not isinstance(listed.get(code.root), Option))

    is_bare &= ~has_strike & ("contract" in present and Cells(table).words("contract").facts(names_a_future))
    for place in range(len(table.headers)) if is_bare.any() else ():
        # Its strike and its type may be under headers that are not known.
        is_bare &= ~labels_of(table.column(place)).facts(lambda cell: _tells_of_an_option(cell, listed))
        is_bare &= place == present.get("strike") or not _STRIKE.search(normalised(table.headers[place]))
    return is_called & ~is_option | is_bare


def _tells_of_an_option(cell: str, listed: Listed) -> bool:
    is_listed = len(cell) < 30 and isinstance(listed.get(root_in(cell, listed)), Option)
    return is_listed or bool(re.search(r"(?i)^[cp]$|\b(calls?|puts?|options?|opt|fop|kauf|verkauf)\b", cell))


def loads_of(table: Table) -> Labels[str]:
    """From a column for that, or else from a row's description."""
    places = (
        [table.places["load"]]
        if "load" in table.places
        else [at for at, name in _text_columns(table) if _DESCRIBES.search(name)]
    )
    found = Labels.same("", len(table.lines))
    for place in places:
        own = labels_of(table.column(place)).mapped(lambda cell: vocabulary.load_in(vocabulary.words_of(cell)))
        found = own.where(own.facts(bool), found)
    return found


def products_of(table: Table, listed: Listed) -> Labels:
    """Names, blanks and instances, as `Options` takes them."""
    found, is_future = Labels.same("", len(table.lines)), np.zeros(len(table.lines), bool)
    for place, name in _text_columns(table):
        own = _product_in(table, place, name, listed)
        is_future |= own.facts(Future.name.__eq__)
        own = own.mapped(lambda name: "" if name == Future.name else name)
        # A label that says vanilla is often meant loosely.
        is_open, is_loose = (each.facts(lambda name: name in ("", VANILLA.name)) for each in (found, own))
        if (clash := ~is_open & ~is_loose).any() and (clash := clash & (own.facts(str) != found.facts(str))).any():
            row, header = int(clash.argmax()), table.headers[place]
            problem = f"says {own.at(row)}, but another column says {found.at(row)}; correct one"
            raise table.with_places({header: place}).fault(row, header, problem)
        found = own.where(is_open & own.facts(bool), found)
    is_open = found.facts(lambda name: name in ("", VANILLA.name))
    found = found.where(
        ~(is_open & _futures(table, is_future & is_open, listed)), Labels.same(Future.name, len(is_open))
    )

    def under(read: Callable[[Cells, str], Column], field: str) -> Column | None:
        places = [place for place, header in enumerate(table.headers) if normalised(header) == normalised(field)]
        return read(Cells(table.with_places(table.places | {field: places[0]})), field) if places else None

    return with_fields(found, partial(under, Cells.numbers), partial(under, Cells.words))  # type: ignore[arg-type]


def refuse_further_terms(table: Table, terms: Terms, listed: Listed) -> None:
    """Columns that were not read, but that would change a contract."""
    products, has_second_leg = terms.payoff.product, ~np.isnan(terms.legs[1].first)
    for place, header in enumerate(table.headers):
        if place in table.places.values():
            continue
        column, located = table.column(place), table.with_places({header: place})
        if vocabulary.is_further_term(header):
            filled = column.is_in([cell for cell in column.unique() if vocabulary.is_filled(header, cell)]).to_numpy()
            for row in np.flatnonzero(filled).tolist():
                if normalised(header) not in (normalised(each.name) for each in dataclasses.fields(products.at(row))):
                    problem = f"is {column[row]!r}, a term that is not priced ({_CHOICES}); take the row out"
                    if normalised(header) in map(normalised, field_names()):
                        problem = f"is {column[row]!r}, a term that is not priced for this row's product; correct that"
                    raise located.fault(row, header, f"{problem}, or rename the column if it is no term")
        elif not _ABOUT_OTHERS.search(normalised(header)):
            pairs = column.filter(pl.Series(~has_second_leg) & column.str.contains(r"\d *[-/:] *[A-Za-z]{2}")).unique()
            if cells := [cell for cell in pairs[:_MAX_DISTINCT] if (legs := legs_of(cell, listed)) and legs.have_roots]:
                row = int((column.is_in(cells).to_numpy() & ~has_second_leg).argmax())
                raise located.fault(row, header, f"{column[row]!r} is a spread; put it in the contract column")
