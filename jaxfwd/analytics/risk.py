"""A book's value and its sensitivities to the curve and to the model."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.analytics.greeks import Greeks
from jaxfwd.analytics.reach import with_doubts_and_widths
from jaxfwd.analytics.valuation import held_book
from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options
from jaxfwd.contracts.positions import require_one_currency
from jaxfwd.contracts.quoted_prices import QuotedPrices, at_market
from jaxfwd.contracts.underlyings import FUTURE
from jaxfwd.errors import InputError
from jaxfwd.market.curves import AbstractCurve, FuturesCurve, curve_of
from jaxfwd.market.frames import ShownAsTable, as_frame, named_values
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.bare import BareModel, as_members
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.models.legs import CommodityBook, commodity_books
from jaxfwd.models.padding import without_padding
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.packing import in_book_order
from jaxfwd.pricing.position_risk import LegDeltas, PositionRisk, all_legs, joined_position_risk, without_closed
from jaxfwd.pricing.pricers import by_product, may_simulate
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.engine import sampling_of

if TYPE_CHECKING:
    import polars as pl

TOTALS = (
    "value",
    "error",
    "option_value",
    "market_value",
    "profit",
    "vega",
    "theta",
    "value_at_risk",
    "expected_shortfall",
)
Errors = Float[np.ndarray, " contracts"]


class Ladder(NamedTuple):
    """The change in the book's value per unit of each contract's price.

    Attributes:
        delivery: Years to each contract's last trade, or to its first day of delivery.
        delivery_end: Years to its last day.
        delta: In units of the underlying.
        hedge_delta: If Greeks were asked for: the futures that leave the least variance.
        gamma: Likewise, the change in `delta` per unit of price. A row on several contracts has both on its first.
    """

    delivery: Float[np.ndarray, " contracts"]
    delivery_end: Float[np.ndarray, " contracts"]
    delta: Float[np.ndarray, " contracts"]
    hedge_delta: Float[np.ndarray, " contracts"] | None = None
    gamma: Float[np.ndarray, " contracts"] | None = None

    def to_frame(self) -> "pl.DataFrame":
        """The ladder as a table.

        Returns:
            A Polars frame with a column for each field, and a row for each contract.
        """
        return as_frame(self._asdict())


class VegaLadder(NamedTuple):
    """The change in the book's value for one point on each smile's quotes, once the marks are fitted again.

    Attributes:
        expiry: Years to each smile's expiry.
        delivery: Years to its contract's delivery.
        delivery_end: Years to that contract's last day.
        delivery2: The same for the second leg of a smile of spreads, and otherwise NaN.
        delivery_end2: Years to that leg's last day.
        vega: In currency. A spread's point is 0.01 of normal volatility.
    """

    expiry: Float[np.ndarray, " smiles"]
    delivery: Float[np.ndarray, " smiles"]
    delivery_end: Float[np.ndarray, " smiles"]
    delivery2: Float[np.ndarray, " smiles"]
    delivery_end2: Float[np.ndarray, " smiles"]
    vega: Float[np.ndarray, " smiles"]

    def to_frame(self) -> "pl.DataFrame":
        """The ladder as a table.

        Returns:
            A Polars frame with a column for each field, and a row for each smile.
        """
        return as_frame(self._asdict())


@final
class Risk(ShownAsTable, eqx.Module):
    """A book's value and sensitivities, weighted by `quantity`.

    Attributes:
        value: The value of the book, in currency.
        error: The sum of its options' errors.
        prices: Each option's own value and status.
        ladder: The delta to each contract. Under a `JointModel`, it and the other two are dictionaries by commodity.
        gradient: The derivative to every parameter, shaped like the model. For a symmetric matrix it is the symmetric
            `G` with `dV = tr(G dX)`, so moving both off-diagonal entries by `h` changes the value by `2 h G[i, j]`.
        ladder_error: The standard error of each delta, if the book holds averages, swaps or swaptions. Only rows that
            were simulated add to it.
        gradient_error: That of the gradient, likewise.
        vega_ladder: The vega to each quoted smile, if quotes were given.
        option_value: `value` without the futures' full worth.
        market_value: With quotes: `value`, with each row that is one of them at its quote.
        profit: With trade prices: the sum of each quantity times its price less that.
        vega: With Greeks: the book's, per volatility point.
        theta: Likewise, for the next calendar day.
        value_at_risk: With a history: the least loss of the next business day that is exceeded with a probability
            below `1 − level`.
        expected_shortfall: The mean loss over the worst `1 − level` of those days.
        warnings: Reasons to doubt the model for this book, or the `vega_ladder`.

    Examples:
        >>> options = jaxfwd.Options(expiry=[0.5, 1.0], forward=100.0, strike=100.0, quantity=[10, -10])
        >>> found = jaxfwd.risk(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options)
        >>> found.ladder.to_frame()["delivery"].to_list(), found.matrix_vega.shape
        ([0.5, 1.0], (1, 1))
    """

    value: float
    error: float
    prices: Result
    ladder: Ladder | dict[str, Ladder]
    gradient: AnyModel
    ladder_error: Errors | dict[str, Errors] | None = None
    gradient_error: AnyModel | None = None
    vega_ladder: VegaLadder | dict[str, VegaLadder] | None = None
    option_value: float = np.nan
    market_value: float | None = None
    profit: float | None = None
    vega: float | None = None
    theta: float | None = None
    value_at_risk: float | None = None
    expected_shortfall: float | None = None
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def matrix_vega(self) -> Float[Array, "factors factors"]:
        """The gradient to the initial covariance."""
        covariance = self.gradient.covariance
        if "initial" not in {field.name for field in dataclasses.fields(covariance)}:
            raise InputError(f"{type(covariance).__name__} has no field initial; read its own in gradient.covariance")
        return covariance.initial

    def to_frame(self) -> "pl.DataFrame":
        """The book's totals as a table.

        Returns:
            A Polars frame of one row, with each of them that was asked for.
        """
        return as_frame({name: getattr(self, name) for name in TOTALS})

    def _shown(self) -> "pl.DataFrame":
        rows = {name: f"{each.item():,.6g}" for name, each in self.to_frame().fill_null(np.nan).to_dict().items()}
        for name, ladder in (self.ladder if isinstance(self.ladder, dict) else {"": self.ladder}).items():
            held = (each for each in zip(ladder.delivery, ladder.delta) if each[1])
            rows |= {f"{name} delta at {years:.3f} years".strip(): f"{delta:,.6g}" for years, delta in held}
        return named_values(rows)


class Extras(NamedTuple):
    """What a book's further figures are made of: each row's `greeks`, its `trade_price`, and any `quoted` prices."""

    greeks: Greeks | None = None
    trade_price: Float[np.ndarray, " options"] | None = None
    quoted: QuotedPrices | None = None

    def of(self, rows: np.ndarray) -> "Extras":
        greeks, trade_price = take((jax.device_get(self.greeks), self.trade_price), rows)
        return Extras(greeks, trade_price, self.quoted)


_NO_EXTRAS = Extras()
BOOK_GREEKS = ("delta", "gamma", "vega", "theta", "hedge_delta")


def _ladder(
    legs: LegDeltas, curve: AbstractCurve | None, first_legs: Float[np.ndarray, "4 rows"] | None
) -> tuple[Ladder, Errors]:
    """With its errors. `first_legs` are the two dates of some, and what each adds to the hedge and to gamma."""
    legs = take(legs, ~np.isnan(legs.first))
    members, contract = distinct_rows(legs.first, legs.last)
    first, last = legs.first[members], legs.last[members]
    columns = [np.bincount(contract, each) for each in (legs.standard_error, legs.delta)]
    if first_legs is not None:
        some, number = distinct_rows(*first_legs[:2])
        nearest = (abs(first_legs[0, some, None] - first) + abs(first_legs[1, some, None] - last) / 1000).argmin(axis=1)
        correction, gamma = (np.bincount(nearest[number], each, len(first)) for each in first_legs[2:])
        columns += [columns[1] + correction, gamma]
    if isinstance(curve, FuturesCurve):
        is_off = np.isnan(weights := curve.weights(first, last)).any(axis=1)
        # A contract off the curve has a forward of its own, and keeps its rung.
        own = is_off & (first >= 0)
        weights = np.hstack([np.where(is_off[:, None], 0, weights), np.eye(len(own))[:, own]])
        first, last = np.append(curve.delivery, first[own]), np.append(curve.delivery_end, last[own])
        columns = [each @ weights for each in columns]
    return Ladder(first, last, *columns[1:]), columns[0]


def _held(quantity: np.ndarray, column: np.ndarray | Array | None) -> np.ndarray:
    """A position of no size adds nothing, even if it has no price."""
    return np.where(quantity == 0, 0, quantity * np.asarray(column, float))


def _figures(options: Options, prices: np.ndarray, extras: Extras) -> dict[str, Any]:
    columns: dict[str, Any] = {"option_value": np.where(options.terms.is_on(FUTURE), 0, prices)}
    columns |= {} if extras.quoted is None else {"market_value": at_market(options, extras.quoted, prices)}
    columns |= {} if extras.trade_price is None else {"profit": prices - extras.trade_price}
    columns |= {} if extras.greeks is None else {"vega": extras.greeks.vega, "theta": extras.greeks.theta}
    return {name: float(_held(np.asarray(options.quantity), each).sum()) for name, each in columns.items()}


def _positions(book: CommodityBook, accuracy: Accuracy) -> list[tuple[np.ndarray, PositionRisk]]:
    """The rows and the risk of each product."""
    with book.located():
        model, options = book.in_model_terms()
        return [(rows, pricer.position_risk(model, part, accuracy)) for rows, pricer, part in by_product(options)]


def _to_whole(model: AnyModel, book: CommodityBook, padded: BareModel) -> list[np.ndarray]:
    """From a gradient to the model of a `book`, that to the leaves of the whole."""

    def members(whole: AnyModel) -> list[Array]:
        return jax.tree.leaves(as_members(*map(commodities_of(whole).models.__getitem__, book.models)))

    own, pull_back = jax.vjp(members, model)
    slopes = [np.asarray(leaf, like.dtype) for leaf, like in zip(without_padding(padded, own), own)]
    return [*map(np.asarray, jax.tree.leaves(pull_back(slopes)))]


def book_risk(
    model: AnyModel, options: Options, extras: Extras = _NO_EXTRAS, *, tolerance: Number | None, paths: int, seed: int
) -> Risk:
    commodities, options = held_book(model, options, "risk", tolerance, paths, seed)
    require_one_currency(options.terms)
    quantity = np.asarray(options.quantity)
    accuracy, books = accuracy_of(tolerance, None, sampling_of(paths, seed)), commodity_books(commodities, options)
    positions = [_positions(book, accuracy) for book in books]
    totals = [*map(joined_position_risk, positions)]
    prices = with_doubts_and_widths(
        options, in_book_order([(book.rows, own.result) for book, own in zip(books, totals)])
    )
    held = without_closed(prices, quantity)
    value, error = float(quantity @ held.value), float(np.abs(quantity) @ held.error)

    def gradient(field: str) -> AnyModel:
        parts = (_to_whole(model, book, getattr(own, field)) for book, own in zip(books, totals))
        return jax.device_put(
            jax.tree.unflatten(jax.tree.structure(model), [sum(each) + 0 * value for each in zip(*parts)])
        )

    legs: dict[str, list[LegDeltas]] = {}
    for book, own in ((book, risk.legs) for book, products in zip(books, positions) for _, risk in products):
        # Across two commodities there are only spreads, whose first legs all come before their second.
        for name, rows in zip(book.models, np.split(np.arange(len(own.delta)), len(book.models))):
            legs.setdefault(name, []).append(take(own, rows))
    ids = {
        name: each.commodity.at(book.rows[0]) for book in books for name, each in zip(book.models, options.terms.legs)
    }

    def first_legs(name: str) -> np.ndarray | None:
        if (own := extras.greeks) is None:
            return None
        rows = np.concatenate([book.rows[: len(book.rows) * (next(iter(book.models)) == name)] for book in books])
        added = _held(quantity, np.subtract(own.hedge_delta, own.delta)), _held(quantity, own.gamma)  # type: ignore[arg-type]
        return np.array([*curve_dates(options)[0], *added])[:, rows]

    found = {
        name: _ladder(all_legs(legs[name]), curve_of(options.curve, ids[name]), first_legs(name))
        for name in sorted(legs)
    }
    ladders = {name: ladder._replace(delta=ladder.delta + 0 * value) for name, (ladder, _) in found.items()}
    errors = {name: error for name, (_, error) in found.items()}
    simulated = (errors.get("", errors), gradient("gradient_error")) if may_simulate(options) else (None, None)
    figures = _figures(options, np.asarray(prices.value, float), extras)
    return Risk(
        value, error, jax.device_put(prices), ladders.get("", ladders), gradient("gradient"), *simulated, **figures
    )
