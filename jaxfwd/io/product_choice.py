"""Each row's product, from whichever column says it. A row that is some other contract is refused."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxfwd.io.codes import first_leg_code, legs_of
from jaxfwd.io.tables.cells import Cells, by_distinct
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import vocabulary
from jaxfwd.market.listed import Listed
from jaxfwd.market.products.column import with_fields
from jaxfwd.market.products.product import PRODUCTS

# By its header, a column states the row's own kind of option; or describes it; or is about something else.
_STATES = re.compile(r"^(option|opt|exercise)?(style|payoff(type)?)$|^(option|opt|exercise)(type|kind)$")
_IS_PRODUCT = re.compile(
    r"^(product|instrument|deal|trade|contract|sub)?(type|kind|class|category)$|^(product|instrument)$"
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
_CHOICES = "jaxfwd prices calls and puts, digitals, spreads, averages, swaps, swaptions and futures"


def _text_columns(table: Table) -> Iterator[tuple[int, str]]:
    """The place and the name of each column that could hold the name of a product."""
    read_otherwise = {place for field, place in table.places.items() if field not in ("product", "exercise", "symbol")}
    for place, header in enumerate(table.headers):
        name = "product" if place == table.places.get("product") else normalised(header)
        name = "style" if place == table.places.get("exercise") else name
        is_chosen = "product" in table.dialect.columns and name not in ("product", "style")
        if place not in read_otherwise and not is_chosen and not _ABOUT_OTHERS.search(name):
            column = table.column(place)
            if column.str.contains("[A-Za-z]{2}").any() and column.n_unique() <= _MAX_DISTINCT:
                yield place, name


def product_columns(table: Table) -> list[int]:
    return [place for place, name in _text_columns(table) if _IS_PRODUCT.search(name)]


def _product_in(table: Table, place: int, name: str, listed: Listed, is_across: np.ndarray) -> np.ndarray:
    """The name of each row's product, or `""` where this column says none."""
    is_own = bool(_STATES.search(name) or _IS_PRODUCT.search(name))
    located = table.with_places({(header := table.headers[place]): place})

    def read(cell: str, row: int) -> str:
        words = vocabulary.words_of(cell)
        if is_own and words not in vocabulary.FUTURE_WORDS and (exact := words.replace(" ", "_")) in PRODUCTS:
            return exact
        if not (is_own or _DESCRIBES.search(name) or vocabulary.only_describes_an_option(words)):
            return ""
        if other := vocabulary.exotic_in(words) or (is_own and vocabulary.strategy_in(words)):
            fix = "give each of its options a row" if vocabulary.strategy_in(words) else "take the row out"
            fix = "give its second leg a commodity2" if re.search(vocabulary.MARGINS, other) else fix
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
    if is_across.any():
        cells = cells.str.replace_all(vocabulary.MARGINS, "spread").zip_with(pl.Series(is_across), cells)
    found = by_distinct(cells, read, str)
    for line, cell in doubtful[:5]:
        message = "%s, row %d, column %s: %r is taken for a mere label, and the row for a plain call or put"
        notes.warning(message, table.path, line, header, cell)
    return found


def products_of(table: Table, listed: Listed, is_across: np.ndarray) -> np.ndarray | None:
    """Names, blanks and instances, as `Options` takes them. `None` if no row has one."""
    found = np.full(len(table.lines), "")
    for place, name in _text_columns(table):
        own = _product_in(table, place, name, listed, is_across)
        # A label that says vanilla is often meant loosely.
        is_open = np.isin(found, ("", "vanilla"))
        if (clash := ~is_open & ~np.isin(own, ("", "vanilla")) & (own != found)).any():
            row, header = int(clash.argmax()), table.headers[place]
            problem = f"says {own[row]}, but another column says {found[row]}; correct one"
            raise table.with_places({header: place}).fault(row, header, problem)
        found = np.where(is_open & (own != ""), own, found)

    def numbers_under(field: str) -> np.ndarray | None:
        places = [place for place, header in enumerate(table.headers) if normalised(header) == normalised(field)]
        return Cells(table.with_places(table.places | {field: places[0]})).numbers(field) if places else None

    return with_fields(found, numbers_under) if (found != "").any() else None


def refuse_further_terms(table: Table, products: np.ndarray | None, has_second_leg: np.ndarray, listed: Listed) -> None:
    """Columns that were not read, but that would change a contract."""
    for place, header in enumerate(table.headers):
        if place in table.places.values():
            continue
        column, located = table.column(place), table.with_places({header: place})
        if vocabulary.is_further_term(header):
            filled = column.is_in([cell for cell in column.unique() if vocabulary.is_filled(header, cell)]).to_numpy()
            for row in np.flatnonzero(filled).tolist():
                own = products[row] if products is not None and dataclasses.is_dataclass(products[row]) else None
                if own is None or normalised(header) not in (normalised(each.name) for each in dataclasses.fields(own)):
                    problem = f"is {column[row]!r}, a term that is not priced ({_CHOICES}); take the row out"
                    raise located.fault(row, header, f"{problem}, or rename the column if it is no term")
        elif not _ABOUT_OTHERS.search(normalised(header)):
            pairs = column.filter(pl.Series(~has_second_leg) & column.str.contains(r"\d *[-/:] *[A-Za-z]{2}")).unique()
            if cells := [cell for cell in pairs[:_MAX_DISTINCT] if (legs := legs_of(cell, listed)) and legs.have_roots]:
                row = int((column.is_in(cells).to_numpy() & ~has_second_leg).argmax())
                raise located.fault(row, header, f"{column[row]!r} is a spread; put it in the contract column")
