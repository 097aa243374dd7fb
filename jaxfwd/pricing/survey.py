"""A rough look at a slice before it is solved: how wide its law is, and how heavy its tails.

These figures only place the Fourier nodes. A poor one costs a refinement and never accuracy, since every
error is measured on the solved transform.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.model import Exposure, Model, loadings_at, price_jumps_at
from jaxfwd.models.moments import mean_path

_TIMES = 8
_LARGE_EXPONENTIAL = 2
_LEAST_VARIANCE = 1e-24


class Survey(NamedTuple):
    """`|Φ(½ + iu)|` falls like `exp(−steady_variance · u² / 2)` at first and like `exp(−slope · u)` at last."""

    variance: Float[Array, ""]
    steady_variance: Float[Array, ""]
    slope: Float[Array, ""]
    reach: Float[Array, " factors"]

    def decay(self, u: Array) -> Array:
        gaussian = self.steady_variance * u**2
        return gaussian / (1 + jnp.sqrt(1 + gaussian * (self.steady_variance / self.slope) / self.slope))

    def cutoff(self, tail: Array) -> Array:
        """The frequency past which the inversion integral holds less than `tail`."""
        decay = jnp.maximum(jnp.log(jnp.sqrt(self.variance) / (2 * jnp.pi * tail)), 4)
        return jnp.minimum(jnp.sqrt((decay / self.slope) ** 2 + 2 * decay / self.steady_variance), 1 / tail)


def _along_the_way(model: Model, exposure: Exposure, expiry: Array) -> tuple[Array, Array]:
    """The loadings and price jumps at the middle of each step from today to expiry."""
    to_expiry = expiry * (1 - (jnp.arange(_TIMES) + 0.5) / _TIMES)
    return jax.vmap(lambda time: (loadings_at(model, exposure, time), price_jumps_at(model, exposure, time)))(to_expiry)


def mean_covariance(model: Model, exposure: Exposure, expiry: Array) -> Float[Array, "legs legs"]:
    """The expected covariation of several contracts' log prices up to expiry, to about a per cent."""
    covariance = model.covariance
    loadings, jumps = _along_the_way(model, exposure, expiry)
    means = mean_path(covariance, covariance.mean_inflow, expiry / _TIMES, _TIMES)
    rates = jax.vmap(covariance.price_jump_rates)(means)
    return expiry * jnp.mean(loadings @ means @ loadings.mT + (jumps * rates[:, None]) @ jumps.mT, axis=0)


def single_jumps(model: Model, exposure: Exposure, expiry: Array) -> list[tuple[Array, Float[Array, "legs legs"]]]:
    """For each stream: about the chance of a jump before expiry, and the covariation that a large early one adds."""
    covariance, found = model.covariance, []
    loadings, jumps = _along_the_way(model, exposure, expiry)
    for index, stream in enumerate(covariance.jumps if isinstance(covariance, JumpCovariance) else ()):
        alone = JumpCovariance(stream.size, covariance.linear_drift)
        fading = mean_path(alone, jnp.zeros_like, expiry / _TIMES, _TIMES)
        large, kicks = 1 if stream.law == "fixed" else _LARGE_EXPONENTIAL, jumps[:, :, index]
        added = large * expiry * jnp.mean(loadings @ fading @ loadings.mT, axis=0) + large**2 * kicks.T @ kicks / _TIMES
        found.append((-jnp.expm1(-expiry * stream.rate(covariance.initial)), added))
    return found


def survey(model: Model, exposure: Exposure, expiry: Array) -> Survey:
    model, exposure, expiry = jax.lax.stop_gradient((model, exposure, expiry))
    covariance, step = model.covariance, expiry / _TIMES
    loadings, jumps = _along_the_way(model, exposure, expiry)

    def paths(share: Array) -> Array:
        def inflow(mean: Array) -> Array:
            return share * covariance.mean_inflow(mean) + (1 - share) * covariance.steady_inflow()

        return mean_path(covariance, inflow, step, _TIMES)

    means = jax.vmap(paths)(jnp.array([1.0, 0.0]))
    variance, steady = step * jnp.einsum("ptij,tij->p", means, loadings[:, :, None] * loadings[:, None, :])
    variance += step * jnp.sum(jax.vmap(covariance.price_jump_rates)(means[0]) * jumps**2)
    reach = jnp.maximum(jnp.diagonal(means[0], axis1=1, axis2=2).max(axis=0), jnp.diagonal(covariance.initial))
    variance, steady = (jnp.clip(jnp.nan_to_num(x, nan=1.0), _LEAST_VARIANCE, 1e6) for x in (variance, steady))
    slope = jnp.maximum(covariance.tail_slope(loadings, step), 1e-15)
    return Survey(variance, jnp.minimum(steady, variance), slope, jnp.clip(jnp.nan_to_num(reach), 0, 1e12))
