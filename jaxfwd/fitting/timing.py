"""When each month's variance arrives, from the prices of at-the-money options that nobody quotes.

Mean variances would not do here: rare jumps can carry much of those and little of any price.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jaxtyping import Array, Float

from jaxfwd.contracts.options import Options
from jaxfwd.contracts.products.calls_and_puts import VANILLA
from jaxfwd.fitting.probes import EARLY, Months, Probes, last_expiry
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY
from jaxfwd.models.bare import as_members
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.pricers import european_pricer

# This leaves a volatility good to about a thousandth of itself at worst.
TOLERANCE = 1e-5
OPTIONS_A_MONTH, PRICER = 3, european_pricer(VANILLA)
# An option that expires sooner has a theta that its few days fix.
_MIN_THETA_LIFE = 14 / DAYS_A_YEAR


class VarianceTiming(NamedTuple):
    """One that does not apply is held at a harmless 1.

    `early` is a month's volatility over the next three months, as a share of that up to its delivery. `step` is the
    next month's volatility over its own, where the quotes leave that open. `theta` is that of its option at the
    money, as a multiple of Black's, if today is an ordinary weekday. `vol` is that option's volatility.
    """

    early: Float[Array, " months"]
    step: Float[Array, " months"]
    theta: Float[Array, " months"]
    vol: Float[Array, " months"]


def timing_options(months: Months) -> Options:
    """For each month: one that expires just before delivery, one that expires early, and the first a day later."""
    last_day = last_expiry(months.first)
    days = np.column_stack([0 * last_day, 0 * last_day, last_day > _MIN_THETA_LIFE]).ravel().astype(int)
    return Options(
        expiry=np.column_stack([last_day, np.minimum(last_day, EARLY), last_day]).ravel() - days / DAYS_A_YEAR,
        delivery=months.first.repeat(OPTIONS_A_MONTH) - days / DAYS_A_YEAR,
        delivery_end=months.last.repeat(OPTIONS_A_MONTH) - days / DAYS_A_YEAR,
        valuation_date=None if np.isnat(months.today) else months.today + days * ONE_DAY,
        forward=1.0,
        strike=1.0,
    )


def theta_ratio(deviation: Array, tomorrows: Array, years: Array | np.ndarray) -> Array:
    """At the money, as a multiple of Black's: the variance that a day takes, over that of an average day."""
    return (1 - (tomorrows / deviation) ** 2) * years * DAYS_A_YEAR


def timing_of(prices: Float[Array, " options"], probes: Probes) -> VarianceTiming:
    """From the prices of `timing_options`, padded to the length of the probes."""
    last_day = last_expiry(probes.delivers)
    whole, soon, tomorrow = (np.sqrt(8) * erfinv(jnp.clip(prices, 1e-12, 0.999))).reshape(-1, OPTIONS_A_MONTH).T
    own, early = whole / jnp.sqrt(last_day), soon / jnp.sqrt(jnp.minimum(last_day, EARLY))
    has_theta = probes.active & probes.is_ordinary_day & (last_day > _MIN_THETA_LIFE)
    return VarianceTiming(
        jnp.where(probes.active, early / own, 1),
        jnp.where(probes.steps_unquoted, jnp.roll(own, -1) / own, 1),
        jnp.where(has_theta, theta_ratio(whole, tomorrow, last_day), 1),
        own,
    )


def log_vol_jacobian(model: Model, months: Months, timing: VarianceTiming) -> Float[np.ndarray, "months leaves"]:
    """Of each month's `vol`."""
    options = timing_options(months)[::OPTIONS_A_MONTH]
    deviation = np.asarray(timing.vol)[: len(options)] * np.sqrt(options.expiry)
    to_price = np.sqrt(2 * np.pi) * np.exp(deviation**2 / 8) / deviation
    return to_price[:, None] * PRICER.jacobian(as_members(model), options, accuracy_of(TOLERANCE)).to_model
