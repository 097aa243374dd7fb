"""What some positions add to a book's risk."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model

Legs = Float[np.ndarray, " legs"]


class PositionRisk(NamedTuple):
    """The `delta` to each leg that delivers from `first` to `last`, and the `gradient` to the model.

    A contract may be several legs, and a leg of NaN is none. The errors are those of simulation.
    """

    first: Legs
    last: Legs
    delta: Legs
    delta_error: Legs
    gradient: Model
    gradient_error: Model


def no_position_risk(gradient: Model) -> PositionRisk:
    return PositionRisk(*np.zeros((4, 0)), gradient, jax.tree.map(np.zeros_like, gradient))  # type: ignore[call-arg]


def exact_position_risk(options: Options, deltas: Float[np.ndarray, "legs options"], gradient: Model) -> PositionRisk:
    first, last = np.concatenate(curve_dates(options)[: len(deltas)], axis=1)
    delta = np.where((quantity := np.asarray(options.quantity)) == 0, 0, quantity * deltas).ravel()
    return no_position_risk(gradient)._replace(first=first, last=last, delta=delta, delta_error=np.zeros(len(delta)))


def summed_position_risk(parts: list[PositionRisk]) -> PositionRisk:
    """All simulations share their draws, so their errors add up in full."""
    legs = (np.concatenate(column) for column in zip(*(part[:4] for part in parts)))
    return PositionRisk._make([*legs, *jax.tree.map(lambda *each: sum(each), *(part[4:] for part in parts))])


def without_closed(prices: Result, quantity: Float[np.ndarray, " options"]) -> Result:
    """A position of no size adds nothing to a total, even if it has no price."""
    return prices if quantity.all() else jax.tree.map(lambda column: np.where(quantity == 0, 0, column), prices)
