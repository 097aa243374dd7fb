"""Which column holds which field. A name that could mean something else counts only if the values agree."""

import re
from collections.abc import Callable, Collection

import numpy as np

from jaxfwd.contracts.arguments import OPTION_TYPES
from jaxfwd.contracts.vocabulary import FUTURE_WORDS, PREMIUM_STYLES, SIDES, STYLES, load_in, words_of
from jaxfwd.errors import InputError
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.table import Layout, Table, places_of
from jaxfwd.io.tables.text import notes
from jaxfwd.market.codes import first_leg_code
from jaxfwd.market.listed import Listed

_SAMPLE = 2000
_PRICES = {"price", "bid", "ask"}
# These say what they are, so a bad value under one is an error and not another kind of column.
_PLAIN_NAMES = re.compile(r"implied|price$|^(iv|ivol|impvol|settle|putcall|callput|discountfactor|exercisestyle|qty)$")
_NO_SIDE = re.compile(r"tenor|term|maturity|horizon|bucket|dated|counterpart|cpty|client|customer|signal|rating|view")


def _most(table: Table, field: str, is_good: Callable[[str], object]) -> bool:
    counts = [(cell, count) for cell, count in table.text(field).str.to_lowercase().value_counts().rows() if cell]
    return sum(count if is_good(cell) else -count for cell, count in counts) >= 0


def _values(table: Table, field: str) -> np.ndarray:
    values = Cells(table).numbers(field)
    return values[~np.isnan(values)]


def _is_volume(table: Table) -> bool:
    """Whole numbers under the name Vol, unless they are the only quotes and could be percent."""
    header, text = table.headers[table.places["implied_vol"]], table.text("implied_vol")
    if normalised(header) != "vol" or "%" in header or text.str.ends_with("%").any() or table.dialect.vol_unit:
        return False
    if text.str.contains(r"^\d{1,3}([,.]\d{3}){2,}$|(?i)^[\d.,]+ ?[km]$").any():
        return True
    if not text.str.contains(r"^([^\d]*|\d+([.,]0*)?|[1-9]\d{0,2}[, '’]\d{3})$").all():
        return False
    return bool(_PRICES & table.places.keys()) or bool(_values(table, "implied_vol").max(initial=0) > 500)


def _is_payment(table: Table) -> bool:
    """A settlement date is as often the day of the prices, or that of the premium."""
    if "expiry" not in table.places or not _most(
        table, "payment_date", re.compile(r"\d.*[-/. ].*[-/. ]|^\d{5}").search
    ):
        return False
    paid, expiry = (Cells(table).times(field).dates for field in ("payment_date", "expiry"))
    return bool((paid >= expiry).any() and not (paid < expiry).any())


def _values_fit(table: Table, field: str, listed: Listed) -> bool:
    name = normalised(table.headers[table.places[field]])
    is_exact = name == normalised(field)

    def has_any(words: Collection[str]) -> bool:
        return bool(table.text(field).str.to_lowercase().is_in([word for word in words if word]).any())

    if field == "contract" or (field == "contract2" and not is_exact):
        return any(first_leg_code(cell, listed) for cell in table.text(field).unique())
    if field == "side":
        is_named = name.startswith(("buy", "sell", "long"))
        return is_named or has_any(SIDES)
    if field == "days_to_expiry" and "expiry" in table.places:
        return False
    if field == "type":
        return has_any(OPTION_TYPES) or not (
            has_any([*STYLES, *SIDES, "option", "opt", "fop", *FUTURE_WORDS]) or name != "type"
        )
    if field == "exercise":
        is_worded = _most(table, field, lambda cell: not re.search(r"\d", cell))
        return is_worded if name.startswith("exercise") else has_any(STYLES)
    if field == "load":
        return any(load_in(words_of(cell)) for cell in table.text(field).unique())
    if field in ("currency", "unit"):
        return _most(table, field, lambda cell: not re.match(r"[-+]?[1-9]", cell))
    if field == "premium_style":
        return is_exact or has_any(PREMIUM_STYLES)
    if field in ("long", "short", "multiplier"):
        return Cells(table).look_like_numbers(field)
    if is_exact or _PLAIN_NAMES.search(name):
        return True
    if field == "payment_date":
        return name.startswith("pay") if name != "payment" and "settle" not in name else _is_payment(table)
    if field in ("expiry", "average_start", "valuation_date", "date") or field.startswith("delivery"):
        return name not in ("date", "maturity") or _most(table, field, re.compile(r"\d").search)
    if not Cells(table).look_like_numbers(field) or (field == "implied_vol" and _is_volume(table)):
        return False
    return field != "discount" or bool(np.median([*_values(table, field), 1]) <= 1.5)


def _unnamed_side(table: Table, places: dict[str, int]) -> dict[str, int]:
    """A column that says only buy or sell, or long or short, under any other name."""
    words, found = [word for word in SIDES if len(word) > 2], []
    for place, header in enumerate(table.headers):
        if place not in places.values() and not _NO_SIDE.search(normalised(header)):
            is_side = (first := table.take(np.arange(min(len(table.lines), _SAMPLE))).column(place)).str.to_lowercase()
            if is_side.is_in(words).any() and is_side.filter(first != "").is_in(list(SIDES)).mean() > 0.5:  # type: ignore[operator]
                found.append(place)
    if len(found) > 1:
        twins = " and ".join(repr(table.headers[at]) for at in found)
        raise InputError(f"{table.path}: the columns {twins} could each be side; name one with --column side=HEADER")
    return {"side": found[0]} if found else {}


def with_chosen_columns(table: Table, layout: Layout, listed: Listed) -> Table:
    """Says which column it took for what, and which it passed over."""
    step = -(-len(table.lines) // _SAMPLE)
    sample, headers = table.take(np.arange(0, len(table.lines), step)), table.headers
    refused: set[tuple[str, int]] = set()
    while True:
        found = places_of(table.path, headers, layout, table.dialect, refused)
        places = {field: candidates[0] for field, candidates in found.items()}
        # A rare value, such as one sale or one spread in a long book, may miss the sample.
        doubted = {
            (field, at)
            for field in found.keys() - table.dialect.columns.keys()
            for at in found[field]
            if not _values_fit(
                (table if field in ("side", "contract2", "exercise", "load") else sample).with_places(
                    places | {field: at}
                ),
                field,
                listed,
            )
        }
        if not doubted:
            break
        refused |= doubted
    for field, candidates in found.items():
        if len(candidates) > 1 and field != "contract":
            twins = " and ".join(repr(headers[at]) for at in candidates)
            raise InputError(f"{table.path}: the columns {twins} could each be {field}; rename all but one")
    if "side" in layout.fields and "side" not in places:
        places |= _unnamed_side(table, places)
    if renamed := [
        f"{headers[at]} as {field}" for field, at in places.items() if normalised(headers[at]) != normalised(field)
    ]:
        notes.info("%s: reading %s", table.path, ", ".join(renamed))
    for field, at in sorted(refused):
        is_moot = (
            field in places
            or at in places.values()
            or field == "days_to_expiry"
            or (field == "contract" and "delivery" in places)
        )
        if not is_moot:
            notes.info(
                "%s: the column %s is not read as %s, since values such as %r do not fit; --column %s=HEADER insists",
                *(table.path, headers[at], field, next((cell for cell in sample.column(at) if cell), "")[:30], field),
            )
    return table.with_places(places)
