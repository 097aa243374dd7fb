"""Prices and sensitivities of the products that only simulation can value."""

import jax
import numpy as np

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.position_risk import PositionRisk, no_position_risk, summed_position_risk
from jaxfwd.book.spreads import typical_deviation
from jaxfwd.book.vanillas import price_vanillas
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.simulation.basket import BasketOf, parts_of, simulate_baskets
from jaxfwd.simulation.engine import Sampling
from jaxfwd.simulation.sensitivities import position_of, simulated_greeks
from jaxfwd.simulation.swap import swap_basket


def price_swaps(model: Model, options: Options, accuracy: Accuracy, sampling: Sampling) -> Result:
    """The geometric swap's Fourier price, plus the simulated difference to the arithmetic one."""
    gap = simulate_baskets(swap_basket, model, options, sampling, whole=False)
    geometric = price_vanillas(model, options, accuracy)
    return Result(
        np.maximum(geometric.value + gap.value, 0),
        geometric.error + gap.error,
        np.maximum(geometric.status, gap.status),
    )


def simulated_derivatives(
    basket_of: BasketOf, model: Model, options: Options, result: Result, sampling: Sampling, to_model: bool
) -> tuple[Derivatives, Derivatives]:
    """With their standard errors."""
    values, errors = simulated_greeks(basket_of, model, options, np.asarray(result.value), sampling, to_model)
    deviation = [typical_deviation(model, options)] if to_model else []
    return Derivatives(result, *values, *deviation), Derivatives(result, *errors, *deviation)


def simulated_position_risk(
    basket_of: BasketOf, model: Model, options: Options, result: Result, sampling: Sampling
) -> PositionRisk:
    held = [no_position_risk(jax.tree.map(np.zeros_like, model))]
    for part in parts_of(basket_of, model, options):
        found, error = position_of(part, model, options, np.asarray(result.value), sampling)
        own = np.array(options.contracts)[:, :, part.rows[0]]
        first, last = (np.append(days, part.basket.later[0]) for days in own.T)
        held.append(PositionRisk(first, last, found.deltas, error.deltas, found.gradient, error.gradient))
    return summed_position_risk(held)
