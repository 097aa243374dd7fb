"""Average-price options on the front future, with the geometric average as control variate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market.curves import SAME_DAY
from jaxfwd.market.options import Options
from jaxfwd.market.schedule import delivery_days
from jaxfwd.market.underlyings.average import fixing_times
from jaxfwd.simulation.basket import Basket, Control
from jaxfwd.simulation.engine import padded
from jaxfwd.simulation.state import Forwards


def _growths(forwards: Forwards, weights: Float[Array, "fixings legs"]) -> tuple[Float[Array, "legs paths"], Control]:
    """The last contract is the blend, whose noise is that of the geometric average."""
    assert forwards.noise is not None
    growths = jnp.einsum("tc,tcp->cp", weights, jnp.exp(forwards.log_growth()[:, :-1]))
    mean = jnp.tensordot(weights / jnp.sum(weights), forwards.mean[:, :-1], 2)
    return growths, Control(mean + forwards.noise[-1, -1], mean, forwards.variance[-1, -1])


def average_basket(options: Options, row: int) -> Basket:
    assert options.terms is not None
    today, every = (
        options.valuation_date[row],
        fixing_times(options.terms, row, options.expiry[row], options.valuation_date[row]),
    )
    # With nothing left to fix, one fixing today of negligible weight keeps the formulas whole.
    ahead, weight = (every[every >= 0], 1 / len(every)) if every[-1] >= 0 else (np.zeros(1), 1e-30)
    times, (later, later_forwards) = padded(ahead, (24,)), options.later_contracts(row)
    contracts = np.append(np.array(options.contracts)[:, 0, row], later)
    front = np.searchsorted(np.nan_to_num(contracts, nan=np.inf) + SAME_DAY, times)
    weights = (front[:, None] == np.arange(len(contracts))) * (np.arange(len(times)) < len(ahead))[:, None] * weight
    stop = np.max(times[:, None] * (weights > 0), axis=0)
    deliveries = np.fmax(contracts, stop)
    # A move before one fixing reaches that fixing and all later ones.
    blend = np.cumsum(weights[::-1], axis=0)[::-1] / weights.sum()
    return Basket(
        stop=stop,
        delivery=delivery_days(stop, deliveries, deliveries, np.full(len(stop), today)),
        times=times,
        growths=_growths,
        weights=weights,
        shares=weights.sum(axis=0),
        blend=blend,
        fixed_share=float(np.mean(every < 0)),
        todays_shares=weights[0] * (times[0] == 0),
        later=(later, later_forwards),
    )
