"""An estimate of what the Fourier price of a sum of fixings misses, as a share of its forward.

Over all strikes the miss adds up to half the variance of `D = S − e^G`, and it is spread about as widely as `G`.
`D` is half the squared scatter of the fixings about their geometric mean, less its expectation. A long average has
that term in its price, and misses a share of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.bare import BareModel
from jaxfwd.models.decay_estimate import DecayEstimate
from jaxfwd.models.exposure import Exposure, loadings_at, price_jumps_at
from jaxfwd.models.moments import crowded_nodes, mean_path
from jaxfwd.models.stream import Matrix
from jaxfwd.pricing.basket.exposures import Layout, Parts
from jaxfwd.pricing.basket.transform import CHAINS
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.chunks import take

_STEPS = 16
_NODES, _WEIGHTS = crowded_nodes(4)
# What each source adds at the worst strike. Together they cover the misses on random models, by about three times.
_OF_DIFFUSION, _OF_JUMPS, _OF_GROUPING = 0.1, 0.12, 0.25
# The share of a correction that grouping gets wrong in ways that no scatter shows, such as a weekend within a group.
_OF_CORRECTION = 0.005
# With the terms of the second order, the miss is at most about half this share of their bound.
_OF_LAST_TERM = 0.25
# The peak of the normal density.
_OF_WEIGHTS = 0.4
# The miss fades in the wings, from a time value of this share of the deviation down to a floor.
_WINGS, _FLOOR = 0.01, 0.02


class MethodError(NamedTuple):
    """The miss at the worst strike is `peak`. The groups leave out the `lost` part of the fixings' `scatter`."""

    peak: Float[Array, "*groups"]
    deviation: Float[Array, "*groups"]
    scatter: Float[Array, "*groups"]
    lost: Float[Array, "*groups"]

    def at(self, time_value: Array) -> Array:
        return self.peak * jnp.clip((jnp.abs(time_value) / (_WINGS * self.deviation)) ** 0.25, _FLOOR, 1)

    def with_last_term(self, bound: Array) -> "MethodError":
        """Given the most that the terms of the second order can add to a price."""
        return self._replace(peak=self.peak + _OF_LAST_TERM * bound)

    def in_scenario(self, variance_ratio: Array, between: Array, within: Array) -> "MethodError":
        """`G` keeps today's weights. The mean square of their relative moves is split `between` and `within` groups."""
        off_centre = _OF_WEIGHTS * (between + within) * self.scatter / self.deviation
        grouping = jnp.sqrt(within * self.lost) + jnp.sqrt(between) * (self.lost + self.scatter / 100) / self.deviation
        peak = (jnp.sqrt(self.peak) + jnp.sqrt(off_centre)) ** 2 + _OF_WEIGHTS * grouping
        return self._replace(peak=peak * jnp.maximum(variance_ratio, 1) ** 2)


class _Rates(NamedTuple):
    """Variances a year: that of `G`; the `scatter` of all fixings about it; and that of a chain's `own` group.

    `lead` is the covariance of that group's difference with `G`, and `jump_variance` what jumps add to that of `D`.
    """

    variance: Array
    scatter: Array
    jump_scatter: Array
    jump_variance: Array
    own: Array
    own_jumps: Array
    lead: Array


def _rates(model: BareModel, state: Matrix, exposures: Exposure, weights: Array, time: Array, steady: Array) -> _Rates:
    loadings, jumps = loadings_at(model, exposures, time), price_jumps_at(model, exposures, time)
    (blend, own), (jump, own_jump) = (jnp.sum(weights[..., None] * each, axis=1) for each in (loadings, jumps))
    rates = model.covariance.price_jump_rates(state)
    kurtosis = jnp.array([1.0 if stream.law == "fixed" else 12.0 for stream in model.covariance.streams])

    def covariance(left: Array, right: Array) -> Array:
        return jnp.sum(left[..., None] * state * right[..., None, :], axis=(-2, -1))

    jump_scatter = jnp.sum(weights[0, :, None] * jumps**2, axis=0) - jump**2
    return _Rates(
        covariance(blend, blend),
        jnp.sum(weights[0] * covariance(loadings, loadings)) - covariance(blend, blend),
        jnp.sum(rates * jump_scatter),
        # A jump also widens the law that its miss is spread over.
        jnp.sum(rates * kurtosis * jump_scatter**2 * jax.lax.rsqrt(steady + jump**2 / 4)),
        covariance(own - blend, own - blend),
        jnp.sum(rates * (own_jump - jump) ** 2),
        covariance(own - blend, blend),
    )


def method_error_of(model: BareModel, layout: Layout, parts: Parts, rough: DecayEstimate) -> MethodError:
    lengths, step = parts.ends[:, 1] - parts.ends[:, 0], jnp.maximum(jnp.max(parts.ends), 1e-9) / _STEPS
    means = jnp.nan_to_num(mean_path(model.covariance, model.covariance.mean_inflow, step, _STEPS))

    def at(exposures: Exposure, weights: Array, end: Array, time: Array) -> _Rates:
        state = means[jnp.minimum((end - time) / step, _STEPS - 1).astype(jnp.int32)]
        return _rates(model, state, exposures, weights[:2], time, rough.steady_variance)

    def by_chain(rates: Float[Array, "stretches nodes"]) -> Float[Array, " chains"]:
        own = lengths * jnp.sum(rates * constant(_WEIGHTS), axis=1)
        return jnp.sum((layout.chain == jnp.arange(CHAINS)[:, None]) * own, axis=1)

    nodes = lengths[:, None] * constant(_NODES)
    found = jax.vmap(jax.vmap(at, (None, None, None, 0)))(parts.exposures, parts.weights, parts.ends[:, 1], nodes)
    sums, weights = jax.tree.map(by_chain, found), layout.group_weights()[:CHAINS]
    whole = take(sums, 0)
    grouped, grouped_jumps, leads = (jnp.sum(weights * each) for each in (sums.own, sums.own_jumps, sums.lead**2))
    deviation = jnp.sqrt(jnp.maximum(whole.variance, 1e-12))
    # The squared relative scatter of the variance itself, which raises its fourth moment.
    randomness = 1 / (rough.tail_rate**2 / rough.variance + 0.25)
    diffusion = whole.scatter * (whole.scatter * (1 + randomness / 4) + whole.jump_scatter) / deviation
    # Only scatter that moves with `G` reaches the correction.
    aligned = leads / deviation**2
    lost, lost_jumps = jnp.abs(whole.scatter - grouped), jnp.abs(whole.jump_scatter - grouped_jumps)
    reaching = jnp.minimum(aligned / (grouped + 1e-30) + deviation, 1)
    peak = _OF_GROUPING * (lost * reaching + lost_jumps) + _OF_CORRECTION * aligned
    if not layout.has_pairs:
        peak += _OF_DIFFUSION * jnp.abs(diffusion) + _OF_JUMPS * whole.jump_variance
    scatter = jnp.abs(whole.scatter + whole.jump_scatter)
    return MethodError(jnp.where(weights.any(), peak, 0), deviation, scatter, lost + lost_jumps)
