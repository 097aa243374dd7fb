"""The size and the currency of each position. A size that is not known is NaN, and is never taken for one unit."""

import functools

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts import vocabulary
from jaxfwd.contracts.arguments import Stated
from jaxfwd.contracts.terms import Leg, PositionTerms, Terms, distinct
from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns
from jaxfwd.market.dates import date_after
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed import Future
from jaxfwd.market.listed_table import HOW_TO_ADD
from jaxfwd.runtime.arrays import namespace

Sizes = Float[Array | np.ndarray, " options"]

_NO_LOT = "lots", f"is in contracts, but their size is not known; add a contract_size column, or {HOW_TO_ADD}"
_CURRENCIES = {
    "$": "USD",
    "US$": "USD",
    "€": "EUR",
    "EURO": "EUR",
    "£": "GBP",
    "GBp": "GBX",
    "USd": "USX",
    "USc": "USX",
}


def _lots(stated: Stated, leg: Leg, futures: Labels[Future | None]) -> Float[np.ndarray, " options"]:
    """A listed lot of a spread holds one contract of its first leg."""
    own = stated.numbers("contract_size")
    columns.require(~(own <= 0) | ("lots" not in stated), "contract_size", "must be positive", own)
    if not any(futures.values):
        return own if own is stated.blank else np.where(own > 0, own, np.nan)
    members, number = distinct((futures, stated.today, leg.first, leg.last))
    days = (date_after(stated.today[members], years[members]) for years in (leg.first, leg.last))
    sizes = [future.lot(*ends) if (future := futures.at(row)) else np.nan for row, *ends in zip(members, *days)]
    return np.where(own > 0, own, np.array(sizes)[number] / leg.ratio)


def _signed(stated: Stated, size: Sizes) -> Sizes:
    """A statement may show a short position as negative too, but then it does so throughout."""
    field, is_long = (
        "quantity" if "quantity" in stated else "lots",
        columns.coded(stated.words("side"), "side", vocabulary.SIDES, "buy or sell") == 1,
    )
    is_clear = ~(size < 0) | ~is_long & ~(~is_long & (size > 0)).any()
    columns.require(is_clear, field, "must not be negative beside a side, unless every sale is and no purchase", size)
    return abs(size) * np.where(is_long, 1, -1)


def _agrees(unit: str | None, listed: str) -> bool:
    return unit is not None and (not (unit and listed) or unit == listed.lower())


def _in_other_units(stated: Stated, listed: Labels[str], unsized: Labels) -> Labels:
    """A quantity must be in the unit that the price is for."""
    for word, rows in stated.words("unit").groups():
        unit = vocabulary.unit_in(word)
        is_other = rows & ~listed.facts(functools.partial(_agrees, unit))
        reason = "quantity", f"is in {word}, which is not the unit of the price; convert it, or give it as lots"
        unsized = unsized.where(~is_other, Labels.same(reason, len(rows)))
    return unsized


def positions_of(stated: Stated, leg: Leg, futures: Labels[Future | None]) -> tuple[PositionTerms, Sizes]:
    """With the quantity, which outranks the `lots` beside it. Each row counts the lots of one of the `futures`."""
    lot, count, quantity = _lots(stated, leg, futures), len(stated.today), stated.numbers("quantity")
    unit, currency = (
        futures.mapped(lambda each: each.unit if each else ""),
        futures.mapped(lambda each: each.currency if each else ""),
    )
    unsized = _in_other_units(stated, unit, stated.fields.get("unsized", Labels.same(None, count)))  # type: ignore[arg-type]
    if "lots" in stated:
        xp, lots = namespace(quantity, stated.numbers("lots")), stated.numbers("lots")
        is_counted = np.ones(count, bool) if quantity is stated.blank else ~np.isfinite(quantity)
        columns.require(~(is_counted & xp.isnan(lots)), "lots", "is missing; give the number of contracts, or 0")
        quantity = xp.where(is_counted, xp.where(lots == 0, 0, lots * lot), quantity)
        unsized = unsized.where(~(is_counted & np.isnan(lot)), Labels.same(_NO_LOT, count))
    elif "quantity" not in stated:
        quantity = np.ones(count)
    if (is_unsized := unsized.facts(bool)).any():
        quantity = namespace(quantity).where(is_unsized & (quantity != 0), np.nan, quantity)
    columns.require(is_unsized | (abs(quantity) < np.inf), "quantity", "must be a finite number", quantity)
    own = stated.words("currency").mapped(lambda word: _CURRENCIES.get(word, word.upper().split("/")[0]))
    position = PositionTerms(lot, unit, own.where(own.facts(bool), currency), unsized)
    return position, _signed(stated, quantity) if "side" in stated else quantity


def require_sizes(terms: Terms, quantity: Sizes) -> None:
    if any(terms.position.unsized.values) and (is_unknown := np.isnan(quantity)).any():
        row = int(is_unknown.argmax())
        raise RowError(row, *terms.position.unsized.at(row))  # type: ignore[misc]


def currencies_in(terms: Terms) -> list[str]:
    """A row that names none is taken to be in that of the others."""
    return sorted(filter(None, terms.position.currency.values))


def require_one_currency(terms: Terms) -> None:
    if len(found := currencies_in(terms)) > 1:
        raise InputError(
            f"the book is in {' and '.join(found)}, which cannot be added up; split it, or give --by currency for each"
        )
