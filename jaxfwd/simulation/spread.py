"""Calendar spreads by plain simulation: the check on their Fourier price."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.market.options import Options
from jaxfwd.market.schedule import delivery_days
from jaxfwd.simulation.basket import Basket
from jaxfwd.simulation.state import Forwards


def _growths(forwards: Forwards, weights: None) -> tuple[Array, None]:
    growth = jnp.exp(forwards.log_growth()[-1])
    return jnp.stack([growth[0], -growth[1]]), None


def spread_basket(options: Options, row: int) -> Basket:
    first, last = np.array(options.contracts)[:, :, row].T
    expiry, today = np.full(2, options.expiry[row]), np.full(2, options.valuation_date[row])
    return Basket(expiry, delivery_days(expiry, first, last, today), expiry[:1], _growths, None, np.array([1.0, -1.0]))
