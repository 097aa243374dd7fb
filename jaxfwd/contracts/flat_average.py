"""An average under a flat volatility, by the same approximation as under a model, whose own miss then cancels.

The average is Black's underlying of some `years`, with a skew. Of its grouped fixings, each has a weight and a *lead*:
its covariance with the average less the average's own variance, as a share of the variance over those `years`.
A long average also has the variance of its scatter, as the first terms of a series in that variance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.fixings import PAIRED_GROUPS, PAIRED_SCATTER, STAGGERED_GROUPS, Fixings
from jaxfwd.market import black
from jaxfwd.runtime.arrays import namespace
from jaxfwd.runtime.split_complex import SplitComplex, rotation

Rows = Float[Array | np.ndarray, " options"]

# The trapezoid rule, in frequencies times the deviation. It resolves strikes out to about ten deviations.
_STEP, _POINTS = 0.3, 28
_NEWTON_STEPS, _CONVERGED = 6, 1e-4


def variance_years(times: Float[np.ndarray, " fixings"], weights: Float[Array | np.ndarray, "*rows fixings"]) -> Rows:
    """The variance of a weighted sum of one standard Brownian motion's values."""
    xp = namespace(weights)
    return xp.sum(xp.cumsum(weights[..., ::-1], axis=-1)[..., ::-1] ** 2 * np.diff(times, prepend=0), axis=-1)


def shape_of(later: Fixings, prices: Float[Array | np.ndarray, "rows contracts"]) -> Float[Array, "rows columns"]:
    """The `years`, and then the weights, the leads and the four terms of the scatter's variance."""
    xp = namespace(prices)
    total = xp.sum(prices * later.shares().sum(axis=0), axis=1, keepdims=True)
    years = variance_years(later.times, later.weights * prices[:, later.contract] / total)[:, None]

    def of_groups(times: np.ndarray, shares: np.ndarray) -> tuple[Rows, Rows, Rows]:
        """With the covariances of their differences from the average."""
        weights = xp.sum(prices[:, None] * shares, axis=-1) / total
        covariances = np.minimum.outer(times, times) / xp.maximum(years, 1e-30)[..., None]
        with_average = xp.sum(weights[:, None] * covariances, axis=-1)
        leads = with_average - xp.sum(weights * with_average, axis=1, keepdims=True)
        return weights, leads, covariances - with_average[:, None] - leads[..., None]

    weights, leads, _ = of_groups(*later.grouped())
    padding, variances = ((0, 0), (0, STAGGERED_GROUPS - leads.shape[1])), [0 * years] * 4
    if later.is_long:
        own, led, scatter = of_groups(*later.grouped(PAIRED_GROUPS))
        pairs = own[:, None] * own[..., None] * scatter
        half, of_leads = scatter / 2, led[:, None] * led[..., None]
        terms = half, half * scatter * PAIRED_SCATTER**2 / 3, scatter * led[:, None] * PAIRED_SCATTER, of_leads
        variances = [xp.sum(pairs * each, axis=(1, 2))[:, None] for each in terms]
    return xp.concatenate([years, xp.pad(weights, padding), xp.pad(leads, padding), *variances], axis=1)


def time_value(forward: Array, strike: Array, deviation: Array, *skew: Array) -> Array:
    """`skew` holds the columns of `shape_of` after the first."""
    (weights, leads), terms = jnp.stack(skew[:-4]).reshape(2, STAGGERED_GROUPS, 1, -1), skew[-4:]
    u, variance = _STEP * (jnp.arange(_POINTS)[:, None] + 0.5) / deviation, deviation**2
    z, product = SplitComplex(jnp.full_like(u, 0.5), u), 0.25 + u**2
    excess = jax.tree.map(lambda part: jnp.sum(weights * part, axis=0), ((z - 1.0) * (variance * leads)).expm1())
    scatter = ((z - 1.0) * ((z - 1.0) * terms[3] + terms[2]) + terms[1]) * variance**3 + terms[0] * variance**2
    second_order = (scatter * product + z * excess * excess * (terms[0] > 0)) * -0.5
    first_order = (z * excess).expm1()
    integrand = (first_order + (first_order + 1.0) * second_order) * rotation(-u * jnp.log(strike / forward))
    integral = _STEP / deviation * jnp.sum(integrand.re * jnp.exp(-variance * product / 2) / product, axis=0)
    return black.time_value(forward, strike, deviation) - jnp.sqrt(forward * strike) * integral / jnp.pi


def implied_deviation(value: Array, forward: Array, strike: Array, *skew: Array) -> Array:
    """The total deviation at which `time_value` is `value`; NaN if there is none."""
    exists = (value > 0) & (value < jnp.minimum(forward, strike))
    value, forward, strike = jnp.where(exists, value, 0.1), jnp.where(exists, forward, 1), jnp.where(exists, strike, 1)

    def improve(deviation: Array, _: None) -> tuple[Array, Array]:
        price, slope = jax.jvp(lambda at: time_value(forward, strike, at, *skew), (deviation,), (deviation,))
        is_sound = (price > 0) & (slope > 0)
        price, slope = jnp.where(is_sound, price, 1), jnp.where(is_sound, slope, 1)
        rise = jnp.where(is_sound, jnp.clip(jnp.log(value / price) * price / slope, -0.3, 0.3), 0.1)
        return deviation * (1 + rise), rise

    deviation, rises = jax.lax.scan(improve, black.implied_deviation(value, forward, strike), length=_NEWTON_STEPS)
    return jnp.where(exists & (jnp.abs(rises[-1]) < _CONVERGED), deviation, jnp.nan)
