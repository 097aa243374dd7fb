"""Forwards for a file that has none: from a curve, or from put-call parity."""

from typing import Any

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.io.contracts import Contracts
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.market.curves import SAME_DAY, AbstractCurve, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, as_years
from jaxfwd.market.options import Options, quoted_in
from jaxfwd.market.quotes import parity_forwards
from jaxfwd.market.schedule import distinct_rows

# A curve's date may miss the rule's by a holiday and a weekend. With no rule, it is within so many days of the month.
_NEAR, _SAME_MONTH = 4.5 / DAYS_A_YEAR, 45 / DAYS_A_YEAR


def by_parity(table: Table, cells: Cells, fields: dict[str, Any]) -> dict[str, np.ndarray]:
    """`forward`, and any `forward2`. Each is NaN where no call and put share a strike."""
    has_prices = "price" in table.places or {"bid", "ask"} <= table.places.keys()
    if not has_prices or "type" not in fields:
        raise InputError("has no forward column; add one, give --curve, or quote prices of both calls and puts")
    price = cells.quotes("price") if "price" in table.places else (cells.quotes("bid") + cells.quotes("ask")) / 2
    second: dict[str, Any] = (
        {"forward2": np.where(np.isnan(fields["delivery2"]), np.nan, 1)} if "delivery2" in fields else {}
    )
    options = Options(**fields | second, forward=1.0)
    first, last = (np.nan_to_num(np.concatenate(days), nan=-1e9) for days in zip(*options.contracts))
    today = np.tile(options.valuation_date.astype(np.int64), len(options.contracts))
    contract, *others = distinct_rows(first, last, today)[1].reshape(-1, len(options))
    value = np.where(quoted_in(options, "black"), price / np.asarray(options.discount), np.nan)
    notes.info("%s: has no forward column, so forwards come from put-call parity", table.path)
    forward = parity_forwards(
        contract, options.schedule.slice_of, np.asarray(options.strike), np.asarray(options.is_call), value
    )
    by_contract = np.full(len(first), np.nan)
    by_contract[contract[forward > 0]] = forward[forward > 0]
    return {"forward": forward} | ({"forward2": by_contract[others[0]]} if others and "forward2" not in fields else {})


def _own_pillars(
    path: str, curve: FuturesCurve, contracts: Contracts, fields: dict[str, Any], from_code: np.ndarray
) -> np.ndarray:
    """The delivery on the curve of the very contract that each row's code names, or NaN."""
    first, last_trade = (
        as_years(days, fields["valuation_date"], "delivery") for days in (contracts.first, contracts.last_trade)
    )

    def within(years: np.ndarray, reach: float) -> np.ndarray:
        pillar = curve.next_delivery(np.nan_to_num(years - reach, nan=np.inf))
        return np.where(pillar <= years + reach, pillar, np.nan)

    is_future = np.isnat(contracts.last) & ~(fields.get("delivery_end", first) > fields["delivery"])
    stated = np.where(from_code, np.nan, within(fields["delivery"], SAME_DAY))
    # A last trade at the month's end is next to the first of the following month, so an exact date goes first.
    known = stated
    for years, reach in ((last_trade, SAME_DAY), (first, SAME_DAY), (last_trade, _NEAR)):
        known = columns.or_default(known, within(years, reach))
    following, unsure = (
        curve.next_delivery(fields["expiry"]),
        is_future & from_code & np.isnan(known) & (first == first),
    )
    is_likely = (
        unsure
        & np.isnan(last_trade)
        & (abs(following - first) < _SAME_MONTH)
        & (following - fields["expiry"] < _SAME_MONTH)
    )
    if is_likely.any():
        notes.warning("%s: a contract that is not listed is priced as the curve's first future after its expiry", path)
    if (unsure & ~is_likely & (fields["expiry"] >= 0)).any():
        notes.warning("%s: the curve lacks some of these contracts, so their prices are interpolated", path)
    return np.where(is_future, np.where(is_likely, following, known), np.nan)


def on_curve(
    path: str, curve: AbstractCurve, contracts: Contracts | None, fields: dict[str, Any], from_code: np.ndarray
) -> dict[str, Any]:
    """Arguments for `Options`. A contract with a code gets its own price, and not a blend with its neighbour's."""
    if contracts is None or not (isinstance(curve, FuturesCurve) and curve.lists_futures):
        return {"curve": curve}
    pillar = _own_pillars(path, curve, contracts, fields, from_code)
    delivery = columns.or_default(pillar, fields["delivery"])
    if np.array_equal(delivery, fields["delivery"], equal_nan=True):
        return {"curve": curve}
    moved = {"delivery": delivery, "curve": curve}
    if "delivery_end" in fields:
        moved["delivery_end"] = np.where(np.isnan(pillar), fields["delivery_end"], np.nan)
    # An average rolls along the curve, so there the contracts take the curve's dates.
    if not np.isnan(fields.get("average_start", np.nan)).all():
        return moved
    priced = Options(**fields | moved | {"expiry": np.fmin(fields["expiry"], delivery)})
    second = (
        {}
        if priced.forward2 is None
        else {"forward2": np.where(np.isnan(priced.contracts[1][0]), np.nan, priced.forward2)}
    )
    return {"forward": priced.forward} | second


def with_stand_ins(fields: dict[str, Any], is_stated: bool) -> np.ndarray:
    """Fills in the forwards that are blank, or that parity failed to give, and returns which rows had theirs."""
    lacks = np.isnan(fields["forward"]) if is_stated else ~(fields["forward"] > 0)
    fields["forward"] = np.where(lacks, 1, fields["forward"])
    if "forward2" in fields and "delivery2" in fields:
        lacks_second = np.isnan(fields["forward2"]) & (fields["delivery2"] >= 0)
        fields["forward2"], lacks = np.where(lacks_second, 1, fields["forward2"]), lacks | lacks_second
    return ~lacks
