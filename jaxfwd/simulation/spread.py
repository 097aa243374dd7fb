"""Spreads by plain simulation: the check on their Fourier price."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.market.options import Options, is_across, leg_weights, own_forwards
from jaxfwd.market.schedule import delivery_days
from jaxfwd.simulation.basket import Basket, Legs
from jaxfwd.simulation.state import Forwards


def _growths(forwards: Forwards, weights: None) -> tuple[Array, None]:
    growth = jnp.exp(forwards.log_growth()[-1])
    return jnp.stack([growth[0], -growth[1]]), None


def spread_baskets(options: Options) -> list[tuple[Basket, np.ndarray]]:
    (members, group), contracts, found = options.underlyings(), np.array(options.contracts), []
    ratios, commodities = abs(leg_weights(options)), np.arange(2) if is_across(options).any() else None
    for number, row in enumerate(members):
        (first, last), rows = contracts[:, :, row].T, np.flatnonzero(group == number)
        expiry, today = np.full(2, options.expiry[row]), np.full(2, options.valuation_date[row])
        legs = Legs(first, last, np.diag(ratios[:, row]), (ratios * own_forwards(options)).T[rows])
        delivery = delivery_days(expiry, first, last, today)._replace(commodity=commodities)
        found.append((Basket(expiry, delivery, expiry[:1], _growths, None, np.array([1.0, -1.0]), legs), rows))
    return found
