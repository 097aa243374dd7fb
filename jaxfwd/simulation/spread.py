"""Spreads by plain simulation: the check on their Fourier price."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options, is_across, leg_weights, own_forwards
from jaxfwd.market.labels import Labels
from jaxfwd.market.schedule import delivery_days
from jaxfwd.simulation.basket import Basket, Legs, Weights
from jaxfwd.simulation.state import Forwards

_SIGNS = np.array([1.0, -1.0])


def _growths(forwards: Forwards, weights: Weights) -> tuple[Array, None]:
    return jnp.exp(forwards.log_growth()[-1]) * weights[0].T, None


def spread_baskets(options: Options) -> list[tuple[Basket, np.ndarray]]:
    (members, group), contracts, found = options.underlyings(), np.array(options.contracts), []
    ratios, commodities = abs(leg_weights(options)), np.arange(2) if is_across(options).any() else None
    rungs = np.array(curve_dates(options))
    for number, row in enumerate(members):
        (first, last), rows = contracts[:, :, row].T, np.flatnonzero(group == number)
        expiry, today = np.full(2, options.expiry[row]), np.full(2, options.valuation_date[row])
        legs = Legs(
            rungs[:, 0, row], rungs[:, 1, row], np.diag(ratios[:, row]), (ratios * own_forwards(options)).T[rows]
        )
        axes = Labels.joined([leg.period_axis[rows[:1]] for leg in options.terms.legs])
        delivery = delivery_days(expiry, first, last, today, axes)._replace(commodity=commodities)
        found.append((Basket(expiry, delivery, expiry[:1], _growths, (_SIGNS[None], np.eye(2)), _SIGNS, legs), rows))
    return found
