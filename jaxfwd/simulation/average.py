"""Average-price options on the front future, with the geometric average as control variate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market.options import Options
from jaxfwd.market.schedule import delivery_days
from jaxfwd.market.terms import fixing_times
from jaxfwd.simulation.basket import Basket, Control
from jaxfwd.simulation.engine import padded
from jaxfwd.simulation.state import Forwards


def _growths(forwards: Forwards, weights: Float[Array, "fixings 2"]) -> tuple[Array, Array, Control]:
    logarithm = forwards.log_growth()
    first, second = jnp.einsum("tc,tcp->cp", weights, jnp.exp(logarithm))
    shares = weights / jnp.sum(weights)
    # A move before one fixing reaches that fixing and all later ones.
    ahead = jnp.cumsum(shares[::-1], axis=0)[::-1]
    assert forwards.cross is not None
    own, cross = (jnp.diff(part, axis=0, prepend=0) for part in (forwards.variance, forwards.cross[:, 1]))
    variance = jnp.tensordot(ahead**2, own, 2) + 2 * (ahead[:, 0] * ahead[:, 1]) @ cross
    return (
        first,
        second,
        Control(jnp.tensordot(shares, logarithm, 2), jnp.tensordot(shares, forwards.mean, 2), variance),
    )


def average_basket(options: Options, row: int) -> Basket:
    assert options.terms is not None
    today, deliveries = options.valuation_date[row], np.array(options.contracts)[:, 0, row]
    every = fixing_times(options.terms.start[row], options.expiry[row], today)
    # With nothing left to fix, one fixing today of negligible weight keeps the formulas whole.
    ahead, weight = (every[every >= 0], 1 / len(every)) if every[-1] >= 0 else (np.zeros(1), 1e-30)
    times = padded(ahead, (24,))
    on_first = (times <= deliveries[0] + 1e-9) | np.isnan(deliveries[1])
    weights = np.column_stack([on_first, ~on_first]) * (np.arange(len(times)) < len(ahead))[:, None] * weight
    deliveries = np.maximum(np.nan_to_num(deliveries), 0)
    stop = np.minimum([times[on_first].max(initial=0), times[-1]], deliveries)
    delivery = delivery_days(stop, deliveries, deliveries, np.full(2, today))
    return Basket(stop, delivery, times, _growths, weights, tuple(weights.sum(axis=0)), float(np.mean(every < 0)), True)
