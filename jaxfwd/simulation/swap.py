"""Options on the arithmetic swap, with the geometric one that prices period contracts as control variate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market.options import Options
from jaxfwd.market.schedule import count_days, delivery_days
from jaxfwd.simulation.basket import Basket, Control
from jaxfwd.simulation.engine import padded
from jaxfwd.simulation.state import Forwards


def _growths(forwards: Forwards, weights: Float[Array, " days"]) -> tuple[Float[Array, "2 paths"], Control]:
    logarithm = forwards.log_growth()[-1]
    growth = weights @ jnp.exp(logarithm[1:])
    return jnp.stack([growth, 0 * growth]), Control(logarithm[0], forwards.mean[-1, 0], forwards.variance[-1, 0])


def swap_basket(options: Options, row: int) -> Basket:
    """The first contract is the whole period, and the rest are its days, each at the period's price today."""
    first, last = (times[row] for times in options.contracts[0])
    count = int(count_days(first, last))
    days = padded(np.linspace(first, last, count), (31, 92, 366))
    stop, today = (np.full(len(days) + 1, options.expiry[row]), np.full(len(days) + 1, options.valuation_date[row]))
    delivery = delivery_days(stop, np.append(first, days), np.append(last, days), today)
    return Basket(stop, delivery, stop[:1], _growths, (np.arange(len(days)) < count) / count, np.array([1.0, 0.0]))
