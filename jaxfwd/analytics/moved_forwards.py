"""The ways in which a book's forwards are moved: to given ones, to curves, or by growth along the curve."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxfwd.contracts.forwards import read_off
from jaxfwd.contracts.options import Options, needs_curve, own_forwards
from jaxfwd.contracts.terms import Leg, distinct, end_to_end
from jaxfwd.contracts.terms import take as take_rows
from jaxfwd.contracts.underlyings import SWAPTION
from jaxfwd.market import columns
from jaxfwd.market.commodities import name_among
from jaxfwd.market.curves import AbstractCurve, CommodityCurves, FuturesCurve, as_curve
from jaxfwd.models.joint import Commodities
from jaxfwd.pricing.scenarios import Prices, Scenarios
from jaxfwd.runtime.annotations import Matrix, Number
from jaxfwd.runtime.arrays import floats, is_traced, namespace, with_static
from jaxfwd.runtime.chunks import take

Years = Float[np.ndarray, " contracts"]
# From the years to the first and last days of contracts, and their commodities, what each price is multiplied by.
Growth = Callable[[Years, Years, Shaped[np.ndarray, " contracts"]], Prices]


class _Contracts(NamedTuple):
    """The distinct ones among a book's legs, and the `column` of each leg."""

    leg: Leg
    today: np.ndarray
    is_swaption: np.ndarray
    column: Int[np.ndarray, "legs options"]

    def on(self, curve: AbstractCurve) -> Prices:
        """The prices of a curve of futures may have a further axis, for the scenarios."""
        return read_off(curve, self.leg, self.today, self.is_swaption)[0].reshape(len(self.today), -1).T


def _contracts(options: Options) -> _Contracts:
    terms, count = options.terms, len(options.contracts)
    whole = end_to_end([(leg, terms.today, terms.is_on(SWAPTION)) for leg in terms.legs[:count]])
    members, column = distinct(whole)
    return _Contracts(*take_rows(whole, members), column.reshape(count, -1))


def _is_of_futures(curve: AbstractCurve | None) -> bool:
    return (
        all(map(_is_of_futures, curve.curves))
        if isinstance(curve, CommodityCurves)
        else isinstance(curve, FuturesCurve)
    )


def as_it_stands(options: Options) -> Scenarios:
    own = own_forwards(options)
    return Scenarios(np.ones((1, 1), own.dtype), np.zeros(own.shape, int), own, [options.curve])


def _on_curves(options: Options, curves: Sequence[AbstractCurve]) -> Scenarios:
    contracts, parts = _contracts(options), []
    for _, group in itertools.groupby(curves, jax.tree.structure):
        if _is_of_futures((alike := list(group))[0]):
            alike = [jax.tree.map(lambda *prices: namespace(prices).stack(prices, axis=1), *alike)]
        parts += [contracts.on(each) for each in alike]
    prices, needed = (xp := namespace(parts)).concatenate(parts), contracts.leg.first >= 0
    if not is_traced(prices):
        # Only rows that have expired may lack a price, and this names any other.
        for number in np.flatnonzero(np.isnan(prices[:, needed]).any(axis=1))[:1].tolist():
            options.with_forward(curves[number])
    return Scenarios(
        xp.where(prices == prices, prices, 1), contracts.column, np.ones(contracts.column.shape, prices.dtype), curves
    )


def stated(
    options: Options, forwards: Matrix | Sequence[Number | AbstractCurve | Mapping[str, AbstractCurve]]
) -> Scenarios:
    """For each scenario a curve, or one forward for all, or one for each option."""
    is_curve = [] if hasattr(forwards, "shape") else [isinstance(each, AbstractCurve | Mapping) for each in forwards]
    if is_curve and all(is_curve):
        return _on_curves(options, [*map(as_curve, forwards)])  # type: ignore[arg-type]
    own, count = as_it_stands(options), len(options)
    if getattr(forwards, "shape", ())[1:] == (count,) and not needs_curve(options).any():
        prices = floats(forwards, "forwards")
        columns.require((abs(prices) < np.inf).all(axis=0), "forward", "must be a finite number in every scenario")
        xp, legs = namespace(prices, own.scale), np.arange(len(own.column))[:, None]
        prices = xp.pad(prices, ((0, 0), (0, 1)), constant_values=1) if len(legs) > 1 else prices
        return Scenarios(
            prices, np.where(legs, count, np.arange(count)), xp.where(legs, own.scale, 1), [None] * len(prices)
        )
    books = [options.with_forward(each) for each in forwards]
    prices = namespace(books).stack([own_forwards(book).ravel() for book in books])
    column = np.arange(own.column.size).reshape(own.column.shape)
    return Scenarios(prices, column, np.ones(column.shape, prices.dtype), [book.curve for book in books])


def grown(commodities: Commodities, options: Options, growth: Growth) -> Scenarios:
    """Each price plus its shift grows. A contract that a curve of futures covers moves with its pillars."""
    contracts, curve, models = _contracts(options), options.curve, commodities.models
    leg, names = contracts.leg, contracts.leg.commodity.facts(lambda each: each.name)
    first, last = (np.nan_to_num(columns.or_default(leg.last_trade, each)) for each in (leg.first, leg.last))

    def shift_of(name: str) -> float:
        return models[name_among(name, models) or next(iter(models))].shift

    def scenarios(factors: Prices, curves: Sequence[AbstractCurve | None]) -> Scenarios:
        floor = shifts[contracts.column]
        return Scenarios(
            factors, contracts.column, own_forwards(options) + floor, curves, floor if floor.any() else None
        )

    factors, shifts = growth(first, last, names), np.array([*map(shift_of, names.tolist())])
    if curve is None or not _is_of_futures(curve):
        return scenarios(factors, [curve] * len(factors))

    def moved(name: str, own: FuturesCurve) -> FuturesCurve:
        ends = (own.last_trades,) * 2 if own.lists_futures else (np.array(own.delivery), np.array(own.delivery_end))
        by_pillar, shift = growth(*ends, np.full(len(own.delivery), name)), shift_of(name)
        return with_static(own, price=((np.asarray(own.price) + shift) * by_pillar - shift).T)

    whole: AbstractCurve
    if isinstance(curve, CommodityCurves):
        whole = CommodityCurves(curve.names, tuple(map(moved, curve.names, curve.curves)))  # type: ignore[arg-type]
    else:
        whole = moved(names[0], curve)  # type: ignore[arg-type]
    with np.errstate(divide="ignore", invalid="ignore"):
        with_curve = np.asarray((contracts.on(whole) + shifts) / (contracts.on(curve) + shifts))
    curves = [take(whole, np.s_[:, number]) for number in range(len(factors))]
    return scenarios(np.where(np.isfinite(with_curve), with_curve, factors), curves)
