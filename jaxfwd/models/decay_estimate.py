"""A rough look at a slice before it is solved: how wide its law is, and how heavy its tails.

These figures only place the Fourier nodes. A poor one costs a refinement and never accuracy, since every
error is measured on the solved transform.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.bare import BareModel
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.exposure import Exposure, loadings_at, price_jumps_at
from jaxfwd.models.moments import mean_path
from jaxfwd.models.stream import Matrix
from jaxfwd.runtime.sums import computed_once, contracted, small_product

_TIMES = 8
_MIN_VARIANCE = 1e-24


class DecayEstimate(NamedTuple):
    """`|Φ(½ + iu)|` falls like `exp(−steady_variance · u² / 2)` at first and like `exp(−tail_rate · u)` at last.

    Price jumps of up to `jump_size` shape it at frequencies of about the inverse of that.
    """

    variance: Float[Array, ""]
    steady_variance: Float[Array, ""]
    tail_rate: Float[Array, ""]
    jump_size: Float[Array, ""]
    means: Float[Array, "times factors factors"]


def _along_the_way(model: BareModel, exposure: Exposure, expiry: Array) -> tuple[Array, Array]:
    """The loadings and price jumps at the middle of each step from today to expiry."""
    to_expiry = expiry * (1 - (jnp.arange(_TIMES) + 0.5) / _TIMES)
    return jax.vmap(lambda time: (loadings_at(model, exposure, time), price_jumps_at(model, exposure, time)))(to_expiry)


def mean_covariance(model: BareModel, exposure: Exposure, expiry: Array) -> Float[Array, "legs legs"]:
    """The expected covariation of several contracts' log prices up to expiry, to about a per cent."""
    covariance = model.covariance
    loadings, jumps = _along_the_way(model, exposure, expiry)
    means = mean_path(covariance, covariance.mean_inflow, expiry / _TIMES, _TIMES)
    rates = jax.vmap(covariance.price_jump_rates)(means)
    return expiry * jnp.mean(loadings @ means @ loadings.mT + (jumps * rates[:, None]) @ jumps.mT, axis=0)


def _tail_rate(
    model: BareModel, noise: Diffusion | None, loadings: Float[Array, "times factors"], step: Array
) -> Array:
    if noise is None:
        # Jumps only add variance, so the transform falls at least as fast as a Gaussian one.
        return jnp.full((), jnp.inf)

    # At a high frequency ψ rests at the rank-one root of its own quadratic, a multiple of u ℓℓᵀ.
    def along(matrix: Matrix) -> Array:
        return jnp.sum(small_product(loadings, matrix) * loadings, axis=1)

    size, linked = jnp.maximum(along(noise.matrix), 1e-30), contracted(loadings.T, noise.covariation)
    root = jnp.sqrt(jnp.maximum(1 - linked**2 / size, 0.01) / size) / 2
    return root[0] * along(model.covariance.initial)[0] + step * jnp.sum(root * along(model.covariance.steady_inflow()))


def estimate_decay(model: BareModel, noise: Diffusion | None, exposure: Exposure, expiry: Array) -> DecayEstimate:
    """`noise` is the model's own, which costs too much to work out for each slice."""
    covariance, step = model.covariance, expiry / _TIMES
    loadings, jumps = _along_the_way(model, exposure, expiry)

    def variance_along(means: Array) -> Array:
        return step * jnp.sum(computed_once(contracted(means.swapaxes(0, 1), loadings.T[:, :, None])) * loadings)

    means = mean_path(covariance, covariance.mean_inflow, step, _TIMES)
    variance = steady = variance_along(means)
    if covariance.streams:
        steady = variance_along(mean_path(covariance, lambda _: covariance.steady_inflow(), step, _TIMES))
        variance += step * jnp.sum(jax.vmap(covariance.price_jump_rates)(means) * jumps**2)
    variance, steady = (jnp.clip(jnp.nan_to_num(x, nan=1.0), _MIN_VARIANCE, 1e6) for x in (variance, steady))
    tail_rate = jnp.maximum(_tail_rate(model, noise, loadings, step), 1e-15)
    means = jnp.concatenate([covariance.initial[None], jnp.clip(jnp.nan_to_num(means), -1e12, 1e12)])
    return DecayEstimate(
        variance, jnp.minimum(steady, variance), tail_rate, jnp.max(jnp.abs(jumps), initial=1e-15), means
    )
