"""What some positions add to a book's risk."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.packing import in_book_order


class LegDeltas(NamedTuple):
    """The `delta` to each leg that delivers from `first` to `last`. A contract may be several legs, and NaN is none."""

    first: Float[np.ndarray, " legs"]
    last: Float[np.ndarray, " legs"]
    delta: Float[np.ndarray, " legs"]
    standard_error: Float[np.ndarray, " legs"]


class PositionRisk(NamedTuple):
    """Each option's `result`, and the sensitivities of the sum of all positions."""

    result: Result
    legs: LegDeltas
    gradient: BareModel
    gradient_error: BareModel


def zero_gradient(model: BareModel) -> BareModel:
    return jax.tree.map(np.zeros_like, model)


def exact_position_risk(
    result: Result,
    quantity: Float[np.ndarray, " options"],
    dates: Float[np.ndarray, "legs 2 options"],
    deltas: Float[np.ndarray, "legs options"],
    gradient: BareModel,
) -> PositionRisk:
    delta = np.where(quantity == 0, 0, quantity * deltas).ravel()
    legs = LegDeltas(dates[:, 0].ravel(), dates[:, 1].ravel(), delta, np.zeros(len(delta)))
    return PositionRisk(result, legs, gradient, zero_gradient(gradient))


def all_legs(parts: Sequence[LegDeltas]) -> LegDeltas:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def summed_position_risk(result: Result, parts: Sequence[PositionRisk]) -> PositionRisk:
    """All simulations share their draws, so their errors add up in full."""
    gradients = jax.tree.map(lambda *each: sum(each), *((part.gradient, part.gradient_error) for part in parts))
    return PositionRisk(result, all_legs([part.legs for part in parts]), *gradients)


def joined_position_risk(parts: Sequence[tuple[Int[np.ndarray, " rows"], PositionRisk]]) -> PositionRisk:
    """Of a whole book, from that of some of its rows at a time."""
    result = in_book_order([(rows, risk.result) for rows, risk in parts])
    return summed_position_risk(result, [risk for _, risk in parts])


def without_closed(prices: Result, quantity: Float[np.ndarray, " options"]) -> Result:
    """A position of no size adds nothing to a total, even if it has no price."""
    return prices if quantity.all() else jax.tree.map(lambda column: np.where(quantity == 0, 0, column), prices)
