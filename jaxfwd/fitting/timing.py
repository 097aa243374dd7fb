"""When each month's variance arrives, from the prices of at-the-money options that nobody quotes.

Mean variances would not do here: rare jumps can carry much of those and little of any price.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jaxtyping import Array, Float

from jaxfwd.fitting.probes import EARLY, Months, Probes, last_expiry
from jaxfwd.market.options import Options

# This leaves a volatility good to about a thousandth of itself at worst.
TOLERANCE = 1e-5


class VarianceTiming(NamedTuple):
    """One that does not apply is held at a harmless 1.

    `early` is a month's volatility over the next three months, as a share of that up to its delivery. `step` is the
    next month's volatility over its own, where the quotes leave that open.
    """

    early: Float[Array, " months"]
    step: Float[Array, " months"]


def timing_options(months: Months) -> Options:
    """Two for each month: one that expires just before delivery, and one that expires early."""
    last_day = last_expiry(months.first)
    return Options(
        expiry=np.column_stack([last_day, np.minimum(last_day, EARLY)]).ravel(),
        delivery=months.first.repeat(2),
        delivery_end=months.last.repeat(2),
        valuation_date=None if np.isnat(months.today) else months.today,
        forward=1.0,
        strike=1.0,
    )


def timing_of(prices: Float[Array, " options"], probes: Probes) -> VarianceTiming:
    """From the prices of `timing_options`, padded to the length of the probes."""
    last_day = last_expiry(probes.delivers)
    deviations = np.sqrt(8) * erfinv(jnp.clip(prices, 1e-12, 0.999))
    own, early = deviations[::2] / jnp.sqrt(last_day), deviations[1::2] / jnp.sqrt(jnp.minimum(last_day, EARLY))
    return VarianceTiming(
        jnp.where(probes.active, early / own, 1), jnp.where(probes.steps_unquoted, jnp.roll(own, -1) / own, 1)
    )
