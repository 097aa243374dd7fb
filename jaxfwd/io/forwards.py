"""Forwards for a file that has none: from a curve, or from put-call parity."""

import functools
from typing import Any

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.io.legs import Leg
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.market.commodities import curves_by_row
from jaxfwd.market.curves import SAME_DAY, AbstractCurve, FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, as_years
from jaxfwd.market.forwards import ForBlanks
from jaxfwd.market.options import Options, is_plain, names_of
from jaxfwd.market.parity import parity_forwards
from jaxfwd.market.products.product import PRODUCTS, underlying_of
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
    names = np.concatenate([names_of(options, leg) for leg in range(len(options.contracts))])
    contract, *others = distinct_rows(first, last, today, names)[1].reshape(-1, len(options))
    value = np.where(is_plain(options), price / np.asarray(options.discount), np.nan)
    notes.info("%s: has no forward column, so forwards come from put-call parity", table.path)
    forward = parity_forwards(
        contract,
        distinct_rows(options.schedule.slice_of, names_of(options))[1],
        np.asarray(options.strike),
        np.asarray(options.is_call),
        value,
    )
    by_contract = np.full(len(first), np.nan)
    # Noise can take a forward below zero, but only negative strikes show that it is there.
    forward = np.where((forward > 0) | (np.asarray(options.strike)[is_plain(options)] < 0).any(), forward, np.nan)
    by_contract[contract[~np.isnan(forward)]] = forward[~np.isnan(forward)]
    return {"forward": forward} | ({"forward2": by_contract[others[0]]} if others and "forward2" not in fields else {})


def _own_pillars(path: str, curve: FuturesCurve, leg: Leg, fields: dict[str, Any], rows: np.ndarray) -> np.ndarray:
    """The delivery on the curve of the very contract that each row's code names, or NaN."""
    (suffix, contracts, from_code), today = leg, fields["valuation_date"]
    first, last_trade = (as_years(days, today, "delivery") for days in (contracts.first, contracts.last_trade))
    delivery = fields.get(f"delivery{suffix}", np.full(len(today), np.nan))

    def within(years: np.ndarray, reach: float) -> np.ndarray:
        pillar = curve.next_delivery(np.nan_to_num(years - reach, nan=np.inf))
        return np.where(pillar <= years + reach, pillar, np.nan)

    is_future = rows & np.isnat(contracts.last) & ~(fields.get(f"delivery_end{suffix}", np.nan) > delivery)
    stated = np.where(from_code, np.nan, within(delivery, SAME_DAY))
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
    if (unsure & ~is_likely & ~(fields["expiry"] < 0)).any():
        notes.warning("%s: the curve lacks some of these contracts, so their prices are interpolated", path)
    return np.where(is_future, np.where(is_likely, following, known), np.nan)


def _reads_curve(fields: dict[str, Any]) -> bool:
    products = (PRODUCTS.get(each) if isinstance(each, str) else each for each in {*fields.get("product", ())})
    return any(each is not None and underlying_of(each).reads_curve for each in products)  # type: ignore[arg-type]


def lack_prices(fields: dict[str, Any]) -> bool:
    """Whether any row is on a contract whose price it does not give."""
    first, second = fields["delivery"], fields.get("delivery2", np.nan)
    rolls_on = ~np.isnan(fields.get("average_start", np.nan)) & ~(np.fmax(first, second) >= fields["expiry"])
    is_blank = np.isnan(fields.get("forward", np.nan)) | np.isnan(fields.get("forward2", np.nan)) & (second >= 0)
    return _reads_curve(fields) or bool(np.any(is_blank | rolls_on))


def on_curve(
    path: str, curve: AbstractCurve, legs: list[Leg], fields: dict[str, Any], is_for_blanks: bool
) -> dict[str, Any]:
    """Arguments for `Options`. A contract with a code gets its own price, and not a blend with its neighbour's."""
    given = {"curve": ForBlanks(curve) if is_for_blanks else curve}
    count, names = (
        len(fields["expiry"]),
        {"": fields.get("commodity"), "2": fields.get("commodity2", fields.get("commodity"))},
    )
    strips = {
        leg: [
            (own, rows)
            for own, rows in curves_by_row(curve, names[leg], count)
            if isinstance(own, FuturesCurve) and own.lists_futures
        ]
        for leg in names
    }
    if not any(strips.values()):
        return given
    lengths = [fields.get(f"delivery_end{leg}", np.nan) - fields.get(f"delivery{leg}", np.nan) for leg in ("", "2")]
    if not (all(own.month for own, _ in strips[""]) or _reads_curve(fields)) and any(
        np.any(length > _SAME_MONTH / 2) for length in lengths
    ):
        notes.warning(
            "%s: the curve does not say which month each future is of, so a strip's forward is interpolated between "
            "their dates; add a contract column to the curve",
            path,
        )
    moved: dict[str, Any] = {}
    for leg in legs:
        pillars = (_own_pillars(path, own, leg, fields, rows) for own, rows in strips[leg.suffix])
        pillar = functools.reduce(np.fmin, pillars, np.full(count, np.nan))
        name, end = f"delivery{leg.suffix}", f"delivery_end{leg.suffix}"
        if name in fields and not np.array_equal(
            delivery := columns.or_default(pillar, fields[name]), fields[name], True
        ):
            moved |= {name: delivery} | (
                {end: np.where(np.isnan(pillar), fields[end], np.nan)} if end in fields else {}
            )
    # An average rolls along the curve and a swaption reads it, so there the contracts take the curve's dates.
    if not moved or not np.isnan(fields.get("average_start", np.nan)).all() or _reads_curve(fields):
        return moved | given
    earliest = functools.reduce(np.fmin, [moved[name] for name in ("delivery", "delivery2") if name in moved])
    moved |= given | {"expiry": np.fmin(fields["expiry"], earliest)}
    priced = Options(**fields | moved)
    second = (
        {}
        if priced.forward2 is None
        else {"forward2": np.where(np.isnan(priced.contracts[1][0]), np.nan, priced.forward2)}
    )
    return {"forward": priced.forward} | second


def with_stand_ins(fields: dict[str, Any]) -> np.ndarray:
    """Fills in the forwards that are blank, or that parity failed to give, and returns which rows had theirs."""
    lacks = np.isnan(fields["forward"])
    fields["forward"] = np.where(lacks, 1, fields["forward"])
    if "forward2" in fields and "delivery2" in fields:
        lacks_second = np.isnan(fields["forward2"]) & (fields["delivery2"] >= 0)
        fields["forward2"], lacks = np.where(lacks_second, 1, fields["forward2"]), lacks | lacks_second
    return ~lacks
