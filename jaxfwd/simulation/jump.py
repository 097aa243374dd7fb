"""Paths of the jump covariance, with exact jump times by thinning.

Each path keeps its own clock. Until its next candidate jump `Y` follows a linear ODE, whose Taylor polynomial
gives a rigorous bound on the jump rate and the values for a Gauss rule on the variance.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfwd.models.bare import BareModel
from jaxfwd.models.exposure import basis_of, price_decays_of
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.sums import polynomial, total
from jaxfwd.simulation.state import (
    MAX_EVENTS,
    Forwards,
    Interval,
    PathShape,
    fired_size,
    gaussian_vector,
    likelihood_ratio,
    stretch_of,
)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_ORDER = 6


class State(NamedTuple):
    """The upper triangle of `Y`, and then a 1 that makes its drift and the jump rates linear."""

    paths: Float[Array, "entries paths"]


def _entries(matrix: Array, last: Array | float) -> Array:
    return jnp.append(matrix[np.triu_indices(len(matrix))], last)


def _matrices(entries: Array, size: int) -> Array:
    position = np.zeros((size, size), dtype=int)
    position[np.triu_indices(size)] = np.arange(len(entries) - 1)
    return entries[np.maximum(position, position.T)]


def start(covariance: JumpCovariance, paths: int, rows: int) -> State:
    return State(jnp.tile(_entries(covariance.initial, 1.0)[:, None], paths))


def covariance_of(state: State, rows: int) -> Float[Array, "n n paths"]:
    return _matrices(state.paths, math.isqrt(2 * (len(state.paths) - 1)))


def _taylor_maps(covariance: JumpCovariance) -> tuple[Array, Array]:
    """Matrices from the state to the Taylor coefficients in time of itself, and of each stream's rate."""
    size = covariance.factors

    def slope_and_rates(entries: Array) -> tuple[Array, Array]:
        matrix = _matrices(entries, size)
        drift = matrix @ covariance.linear_drift
        rates = [stream.rate(matrix) + (entries[-1] - 1) * stream.intensity for stream in covariance.jumps]
        return _entries(drift + drift.T + entries[-1] * covariance.constant_drift, 0.0), jnp.array(rates, dtype=float)

    powers = [jnp.eye(size * (size + 1) // 2 + 1)]
    generator, rates = jax.vmap(slope_and_rates, out_axes=1)(powers[0])
    for order in range(1, _ORDER + 1):
        powers.append(generator @ powers[-1] / order)
    return jnp.stack(powers), rates @ jnp.stack(powers)


def _diffused(
    model: BareModel,
    interval: Interval,
    forwards: Forwards,
    matrices: Array,
    to_end: Array,
    weight: Array,
    key: PRNGKeyArray,
) -> Forwards:
    """Add one node of the Gauss rule."""
    coefficients = interval.exposure.coefficients
    basis = jax.vmap(basis_of(model), out_axes=-1)(to_end)
    loadings = total(coefficients[:, :, term, None] * basis[:, term] for term in range(coefficients.shape[2]))
    size = len(matrices)
    pushed = weight * total(matrices[row] * loadings[:, row, None] for row in range(size))

    def against(vectors: Array, other: Array) -> Float[Array, "contracts paths"]:
        return total(vectors[:, row] * other[:, row] for row in range(size))

    variance = against(pushed, loadings)
    drift = variance if interval.anchor is None else against(pushed, interval.anchor[..., None])
    noise = forwards.noise
    if noise is not None:
        noise += against(loadings, gaussian_vector(weight * matrices, key)[None])
    return Forwards(forwards.mean - drift / 2, forwards.variance + variance, noise, forwards.likelihood)


def advance(
    model: BareModel, interval: Interval, state: State, forwards: Forwards, key: PRNGKeyArray, shape: PathShape
) -> tuple[State, Forwards]:
    covariance = model.covariance
    assert isinstance(covariance, JumpCovariance)
    state_map, rate_map = _taylor_maps(covariance)
    streams, stretch = list(enumerate(covariance.jumps)), stretch_of(interval.length)

    def price_jump(index: int, to_end: Array) -> Float[Array, "contracts paths"]:
        own = np.s_[index :: len(streams)]
        return jnp.sum(interval.exposure.jumps[:, own, None] * jnp.exp(-price_decays_of(model)[own, None] * to_end), 1)

    def one_event(carry: tuple[Array, Array, Forwards, Array]) -> tuple[Array, Array, Forwards, Array]:
        left, paths, forwards, count = carry
        draw_key, noise_key = jax.random.split(jax.random.fold_in(key, count))
        uniform = 1 - jax.random.uniform(draw_key, (3, len(left)), jnp.float32).astype(float)
        series, rate_series = state_map @ paths, rate_map @ paths
        horizon = jnp.minimum(left, interval.longest_step)
        ceiling = jax.lax.stop_gradient(polynomial(jnp.maximum(jnp.sum(rate_series, axis=1), 0), horizon))
        ceiling += shape.extra_rate * len(streams)
        wait = -jnp.log(uniform[0]) / ceiling
        elapsed = jnp.where(wait < horizon, wait, horizon)

        def add_node(forwards: Forwards, node: PyTree) -> tuple[Forwards, None]:
            time, weight = node[0] * elapsed * stretch, node[1] * elapsed * stretch
            to_end = left * stretch - time
            matrices = _matrices(polynomial(series, time), covariance.factors)
            forwards = _diffused(model, interval, forwards, matrices, to_end, weight, node[2])
            rates = weight * polynomial(rate_series, time)
            drifts = [rates[index] * stream.compensator(price_jump(index, to_end)) for index, stream in streams]
            if forwards.likelihood is not None:
                drawn = jax.lax.stop_gradient(rates + shape.extra_rate * weight)
                forwards = forwards._replace(likelihood=forwards.likelihood * jnp.exp(jnp.sum(drawn - rates, axis=0)))
            return forwards._replace(mean=forwards.mean - sum(drifts)), None

        nodes = (constant(_NODES), constant(_WEIGHTS), jax.random.split(noise_key, len(_NODES)))
        forwards, _ = jax.lax.scan(add_node, forwards, nodes)
        paths, left = polynomial(series, elapsed * stretch), left - elapsed
        level = jnp.where(wait < horizon, uniform[1] * ceiling, jnp.inf)
        for index, stream in streams:
            rate = polynomial(rate_series[:, index], elapsed * stretch) * stretch
            drawn_at = jax.lax.stop_gradient(rate) + shape.extra_rate
            fires, size = fired_size(stream.law, level, drawn_at, uniform[2])
            paths += size * _entries(stream.size, 0.0)[:, None]
            forwards = forwards._replace(mean=forwards.mean + size * price_jump(index, left * stretch))
            if forwards.likelihood is not None:
                forwards = forwards._replace(likelihood=forwards.likelihood * likelihood_ratio(fires, rate, drawn_at))
            level -= drawn_at
        return left, paths, forwards, count + 1

    first = (jnp.full(shape.paths, jax.lax.stop_gradient(interval.length)), state.paths, forwards, jnp.int32(0))
    left, paths, forwards, _ = shape.repeat(lambda c: (c[0] > 0).any() & (c[3] < MAX_EVENTS), one_event, first)
    return State(paths), forwards._replace(mean=jnp.where(left > 0, jnp.nan, forwards.mean))


def speed(covariance: JumpCovariance) -> Float[Array, ""]:
    """The fastest rate, per year, of the smooth motion between jumps."""
    return 2 * jnp.linalg.norm(covariance.linear_drift, 2) + jnp.max(covariance.price_jumps()[1], initial=0) / 2
