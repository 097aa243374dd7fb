"""An estimate of what the Fourier price of a sum of fixings misses, as a share of its forward.

Over all strikes the miss adds up to half the variance of `D = S − e^G`, and it is spread about as widely as `G`.
`D` is half the squared scatter of the fixings about their geometric mean, less its expectation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.models.decay_estimate import DecayEstimate
from jaxfwd.models.model import Exposure, Model, loadings_at, price_jumps_at
from jaxfwd.models.moments import mean_path
from jaxfwd.products.basket_exposures import Layout, Parts
from jaxfwd.runtime.arrays import constant

_STEPS = 16
_ROOTS, _SHARES = np.polynomial.legendre.leggauss(4)
# Nodes on (0, 1) that crowd towards the end of a stretch, where a fast factor has all its variance.
_NODES, _WEIGHTS = ((_ROOTS + 1) / 2) ** 2, _SHARES * (_ROOTS + 1) / 2


class Miss(NamedTuple):
    parts: Float[Array, " parts"]

    def at(self, time_value: Array) -> Array:
        import os

        return self.parts[..., int(os.environ.get("PART", 0))] + 0 * time_value


def miss_of(model: Model, layout: Layout, parts: Parts, rough: DecayEstimate) -> Miss:
    covariance, lengths = model.covariance, parts.ends[:, 1] - parts.ends[:, 0]
    step = jnp.maximum(jnp.max(parts.ends), 1e-9) / _STEPS
    means = jnp.nan_to_num(mean_path(covariance, covariance.mean_inflow, step, _STEPS))
    values = jnp.append(jnp.sum(layout.totals * layout.prices, axis=1), 0)
    is_fine, of_group = layout.chain == 0, (layout.chain > 1) * values[layout.chain] / values[0]
    fourth = jnp.array([1.0 if stream.law == "fixed" else 12.0 for stream in covariance.streams])

    def at(exposures: Exposure, weights: Array, end: Array, time: Array) -> Array:
        state = means[jnp.minimum((end - time) / step, _STEPS - 1).astype(jnp.int32)]
        loadings, jumps = loadings_at(model, exposures, time), price_jumps_at(model, exposures, time)
        rates = covariance.price_jump_rates(state)
        (blend, own), (jump, own_jump) = (jnp.sum(weights[..., None] * each, axis=1) for each in (loadings, jumps))

        def variance(rows: Array) -> Array:
            return jnp.sum(rows[..., None] * state * rows[..., None, :], axis=(-2, -1))

        scatter = jnp.sum(weights[0] * variance(loadings)) - variance(blend)
        of_jumps = jnp.sum(weights[0, :, None] * jumps**2, axis=0) - jump**2
        grouped = variance(own - blend) + jnp.sum(rates * (own_jump - jump) ** 2)
        width = jnp.sqrt(rough.steady_variance + jump**2 / 4)
        return jnp.stack(
            [
                scatter,
                jnp.sum(rates * of_jumps),
                jnp.sum(rates * fourth * of_jumps**2 / width),
                grouped,
                variance(blend),
            ]
        )

    over_nodes = jax.vmap(jax.vmap(at, (None, None, None, 0)))
    found = over_nodes(parts.exposures, parts.weights, parts.ends[:, 1], lengths[:, None] * constant(_NODES))
    found = jnp.sum(found * constant(_WEIGHTS)[:, None], axis=1) * lengths[:, None]
    scatter, jumps, fourth, _, var = jnp.sum(found * is_fine[:, None], axis=0)
    return Miss(
        jnp.stack(
            [
                scatter,
                jumps,
                fourth,
                jnp.sum(of_group * found[:, 3]),
                var,
                rough.variance,
                rough.steady_variance,
                rough.tail_rate,
            ]
        )
    )
