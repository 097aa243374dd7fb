"""A book's value and its sensitivities to the curve and to the model."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import accuracy_of
from jaxfwd.book.padding import without_padding
from jaxfwd.book.position_risk import PositionRisk, summed_position_risk
from jaxfwd.book.pricer import Pricer
from jaxfwd.book.pricers import by_product, is_simulated
from jaxfwd.book.valuation import prepared, require_same_job
from jaxfwd.errors import InputError
from jaxfwd.market.curves import AbstractCurve, FuturesCurve
from jaxfwd.market.frames import as_frame
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.calendar import with_static
from jaxfwd.models.model import Model
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.simulation.engine import sampling_of

if TYPE_CHECKING:
    import polars as pl


class Ladder(NamedTuple):
    """The change in the book's value per unit of each contract's price.

    Attributes:
        delivery: Years to each contract's last trade, or to its first day of delivery.
        delivery_end: Years to its last day.
        delta: In units of the underlying.
    """

    delivery: Float[np.ndarray, " contracts"]
    delivery_end: Float[np.ndarray, " contracts"]
    delta: Float[np.ndarray, " contracts"]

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
class Risk(eqx.Module):
    """A book's value and sensitivities, weighted by `quantity`.

    Attributes:
        value: The value of the book, in currency.
        error: The sum of its options' errors.
        prices: Each option's own value and status.
        ladder: The delta to each contract.
        gradient: The derivative to every parameter, shaped like the model. For a symmetric matrix it is the symmetric
            `G` with `dV = tr(G dX)`, so moving both off-diagonal entries by `h` changes the value by `2 h G[i, j]`.
        ladder_error: The standard error of each delta, if the book holds averages, swaps or swaptions. Only rows that
            were simulated add to it.
        gradient_error: That of the gradient, likewise.
        vega_ladder: The vega to each quoted smile, if quotes were given.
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
    ladder: Ladder
    gradient: Model
    ladder_error: Float[np.ndarray, " contracts"] | None = None
    gradient_error: Model | None = None
    vega_ladder: VegaLadder | None = None
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def matrix_vega(self) -> Float[Array, "factors factors"]:
        """The gradient to the initial covariance."""
        covariance = self.gradient.covariance
        if "initial" not in {field.name for field in dataclasses.fields(covariance)}:
            raise InputError(f"{type(covariance).__name__} has no field initial; read its own in gradient.covariance")
        return covariance.initial


def _ladder(held: PositionRisk, curve: AbstractCurve | None) -> tuple[Ladder, Float[np.ndarray, " contracts"]]:
    """With its errors."""
    first, last, delta, error = (column[~np.isnan(held.first)] for column in held[:4])
    members, contract = distinct_rows(first, last)
    ladder, error = Ladder(first[members], last[members], np.bincount(contract, delta)), np.bincount(contract, error)
    if isinstance(curve, FuturesCurve):
        weights = curve.weights(ladder.delivery, ladder.delivery_end)
        # A contract off the curve has a forward of its own, and keeps its rung.
        own = np.isnan(weights).any(axis=1) & (ladder.delivery >= 0)
        weights = np.hstack(
            [np.where(np.isnan(weights).any(axis=1, keepdims=True), 0, weights), np.eye(len(own))[:, own]]
        )
        first, last = (
            np.append(curve.delivery, ladder.delivery[own]),
            np.append(curve.delivery_end, ladder.delivery_end[own]),
        )
        return Ladder(first, last, ladder.delta @ weights), error @ weights
    return ladder, error


def book_risk(model: Model, options: Options, *, tolerance: Number | None, paths: int, seed: int) -> Risk:
    given, (model, options) = model, prepared(model, options)
    if is_transforming():
        raise InputError("risk returns plain numbers; inside a JAX transformation, take jax.grad of price instead")
    if not len(options):
        raise InputError("the book has no options")
    require_same_job(given, options, tolerance, paths, seed)
    accuracy, sampling = accuracy_of(tolerance), sampling_of(paths, seed)
    parts = []

    def priced(pricer: Pricer, part: Options) -> Result:
        result, position_risk = pricer.position_risk(model, part, accuracy, sampling)
        parts.append(position_risk)
        return result

    prices, quantity = by_product(options, priced), np.asarray(options.quantity)
    value, error = float(quantity @ prices.value), float(np.abs(quantity) @ prices.error)
    held = summed_position_risk(parts)
    ladder, ladder_error = _ladder(held, options.curve)

    def shaped(gradient: Model) -> Model:
        gradient = jax.tree.map(lambda leaf: np.asarray(leaf + 0 * value), gradient)
        return with_static(jax.device_put(without_padding(gradient, given)), fitted=given.fitted, shift=given.shift)

    errors = (ladder_error, shaped(held.gradient_error)) if is_simulated(options) else (None, None)
    ladder = ladder._replace(delta=ladder.delta + 0 * value)
    return Risk(value, error, jax.device_put(prices), ladder, shaped(held.gradient), *errors)
