"""The options of a book that are on a sum of fixings, in groups that share those."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.averages import average_fixings, last_fixing, rolls_early
from jaxfwd.contracts.fixings import Contracts, Dated, Fixings, all_at_expiry
from jaxfwd.contracts.forwards import curves_by_row, dates_on
from jaxfwd.contracts.options import Options, of_underlying
from jaxfwd.contracts.products.product import underlying_of
from jaxfwd.contracts.strips import swap_fixings, swaption_fixings
from jaxfwd.contracts.terms import distinct, take
from jaxfwd.contracts.underlyings import AVERAGE, SWAP, SWAPTION, Underlying
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.curves import FuturesCurve, curve_of
from jaxfwd.runtime.arrays import namespace, with_static

Column = Float[Array | np.ndarray, " options"]


class Basket(NamedTuple):
    fixings: Fixings
    rows: Int[np.ndarray, " options"]
    curve: FuturesCurve | None


_FIXINGS = {AVERAGE: average_fixings, SWAP: swap_fixings, SWAPTION: swaption_fixings}


@functools.lru_cache(4096)
def _fixings(underlying: Underlying, dated: Dated, curve: FuturesCurve | None) -> Fixings:
    if dated.expiry < 0:
        contract = np.array([[dated.first], [dated.first], [dated.last]])
        pricing = np.eye(1, 2 + len(curve.delivery if curve else ()))
        return all_at_expiry(Contracts(*contract, pricing), 0.0, np.ones(1))  # type: ignore[call-arg]
    return _FIXINGS[underlying](dated, curve)  # type: ignore[arg-type]


def _futures(options: Options, commodity: CommodityId) -> tuple[FuturesCurve | None, FuturesCurve | None]:
    """The commodity's curve; and that without its prices, so that it can be a key."""
    curve = curve_of(options.curve, commodity)
    return (curve, with_static(curve, price=None)) if isinstance(curve, FuturesCurve) else (None, None)


def curve_dates(options: Options) -> list[tuple[np.ndarray, np.ndarray]]:
    """As `Options.contracts`, but a future that the book's curve has is dated as it is there."""
    found = np.array(options.contracts)
    for own, leg in zip(found, options.terms.legs):
        for curve, rows in curves_by_row(options.curve, leg) if leg.names_a_future.any() else ():
            if isinstance(curve, FuturesCurve):
                members, number = distinct(some := take((leg, options.valuation_date), rows))
                own[:, rows] = np.array(dates_on(curve, *take(some, members))[:2])[:, number]
    return [*map(tuple, found)]  # type: ignore[arg-type]


def baskets_in(options: Options) -> list[Basket]:
    """One that has expired is a single fixing today."""
    if options.terms.are_plain or not (has_fixings := of_underlying(options, lambda on: on.has_fixings)).any():
        return []
    (members, group), terms = options.underlyings(), options.terms
    rows = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    (first, second), start, calendar, _ = take(terms.underlying, members)
    today, keys = terms.today[members], [own[members] for own, _ in curve_dates(options)]
    times = np.nan_to_num(
        [options.expiry[members], first.first, first.last, second.first, start], nan=np.inf
    ).T.tolist()
    pairs = np.nan_to_num([[last_fixing(first), last_fixing(second)], keys], nan=np.inf).transpose(2, 0, 1).tolist()
    found, is_early, futures_of = [], rolls_early(first).tolist(), functools.cache(functools.partial(_futures, options))
    for at in np.flatnonzero(has_fixings[members]).tolist():
        month = None if np.isnat(first.month[at]) else int(first.month[at].astype(int))
        dates = (*times[at][:4], month, times[at][4], calendar.at(at), *map(tuple, pairs[at]))
        dated = Dated._make([int(today[at].astype(np.int64)), *dates, is_early[at], first.axis.at(at)])
        (curve, key), product = futures_of(first.commodity.at(at)), terms.payoff.product.at(members[at])
        found.append(Basket(_fixings(underlying_of(product), dated, key), rows[at], curve))
    return found


def contract_prices(options: Options, basket: Basket) -> Float[Array | np.ndarray, "rows contracts"]:
    xp, curve, pricing = namespace(options), basket.curve, basket.fixings.contracts.pricing
    own = xp.stack([xp.asarray(options.forward)[basket.rows], xp.asarray(options.forward2)[basket.rows]], axis=1)
    prices = xp.sum(own[:, None] * pricing[:, :2], axis=-1)
    return prices + xp.sum(pricing[:, 2:] * xp.asarray(curve.price), axis=1) if curve else prices


def in_book_order(baskets: list[Basket], parts: Sequence[Column], others: Column) -> Column:
    """From a part for each basket. Every other row keeps its entry of `others`."""
    if not baskets:
        return others
    places, rows = np.arange(len(others)), np.concatenate([basket.rows for basket in baskets])
    places[rows] = len(others) + np.arange(len(rows))
    return namespace(parts, others).concatenate([others, *parts])[places]


def open_and_known(options: Options) -> tuple[Column, Column]:
    """Today's value of what is still to be fixed, and that of the rest. For any other option, its forward and 0."""
    xp, baskets, parts = namespace(options), baskets_in(options), []
    for basket in baskets:
        (later, todays), prices = basket.fixings.split, contract_prices(options, basket)
        past = later.fixed_share * xp.asarray(options.fixed_average)[basket.rows]
        parts.append((xp.sum(prices * later.shares().sum(axis=0), axis=1), past + xp.sum(prices * todays, axis=1)))
    others = xp.asarray(options.forward), np.zeros(len(options))
    still_open, known = (in_book_order(baskets, [part[at] for part in parts], others[at]) for at in (0, 1))
    return still_open, known


def lowest_prices(options: Options) -> Column:
    """Of the contracts that each sum of fixings reads. For any other option, its forward."""
    baskets = baskets_in(options)
    parts = [contract_prices(options, basket)[:, np.unique(basket.fixings.contract)].min(axis=1) for basket in baskets]
    return in_book_order(baskets, parts, namespace(options).asarray(options.forward))
