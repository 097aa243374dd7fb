"""The options of a book that are on a sum of fixings, in groups that share those."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.market.commodities import curve_of
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.fixings import Contracts, Fixings, all_at_expiry
from jaxfwd.market.options import Options, of_underlying
from jaxfwd.market.underlyings.underlying import Dated, Underlying
from jaxfwd.runtime.arrays import namespace

Column = Float[Array | np.ndarray, " options"]


class Basket(NamedTuple):
    fixings: Fixings
    rows: Int[np.ndarray, " options"]


@functools.lru_cache(4096)
def _fixings(underlying: Underlying, *dates: object, futures: tuple[float, ...]) -> Fixings:
    dated = Dated._make([*dates, np.array(futures)])
    if dated.expiry < 0:
        contract = np.array([[dated.first], [dated.first], [dated.last]])
        return all_at_expiry(Contracts._make([*contract, np.eye(1, 2 + len(futures))]), 0.0)
    return underlying.fixings(dated)


def _futures(options: Options, row: int) -> FuturesCurve | None:
    named = options.commodities
    curve = curve_of(options.curve, named.names[named.number[0, row]] if named else "")
    return curve if isinstance(curve, FuturesCurve) else None


def baskets_in(options: Options) -> list[Basket]:
    """One that has expired is a single fixing today."""
    if (terms := options.terms) is None or not (has_fixings := of_underlying(options, lambda on: on.has_fixings)).any():
        return []
    (members, group), (first, last) = options.underlyings(), options.contracts[0]
    second, start = np.nan_to_num(terms.first2, nan=np.inf), np.nan_to_num(terms.start)
    days = options.valuation_date.astype(np.int64)
    dates = [column[members].tolist() for column in (options.expiry, first, last, second, start, terms.calendar, days)]
    rows = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return [
        Basket(
            _fixings(terms.underlying_in(row), *own, futures=getattr(_futures(options, row), "delivery", ())), sharing
        )
        for row, sharing, *own in zip(members.tolist(), rows, *dates)
        if has_fixings[row]
    ]


def contract_prices(options: Options, basket: Basket) -> Float[Array | np.ndarray, "rows contracts"]:
    xp, curve, pricing = namespace(options), _futures(options, basket.rows[0]), basket.fixings.contracts.pricing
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
        (later, todays), prices = basket.fixings.split(), contract_prices(options, basket)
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
