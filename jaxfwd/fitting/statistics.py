"""How a model's months move together. That comes from mean covariances, and so needs no Riccati solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fitting.linear import Linear
from jaxfwd.fitting.mean_covariance import Varied, covariance, covariance_matrix, moves_of, variance
from jaxfwd.fitting.probes import EARLY, Probes
from jaxfwd.models.curve_statistics import correlation_of
from jaxfwd.runtime.chunks import take


class CurveStatistics(NamedTuple):
    """How a model's months move together. A correlation that does not apply is held at a harmless 1.

    `correlation` is over the next three months, and `adjacent` is that with the next month, up to delivery, with
    price jumps or without, whichever is less: a rare jump in both months shows little in any price.
    `late` is a month's volatility just before delivery, over its mean up to then. `spread_ratio` is
    `sd(r_a − r_b) / sd(r_a)` of each pair, with price jumps and then without.
    """

    correlation: Float[Array, "months months"]
    adjacent: Float[Array, " months"]
    late: Float[Array, " months"]
    spread_ratio: Float[Array, "2 pairs"]


class Covariances(NamedTuple):
    """Of the two legs of each month with the next and of each pair, with price jumps and without. Padding is 1."""

    near: Float[Array, "2 spreads"]
    far: Float[Array, "2 spreads"]
    shared: Float[Array, "2 spreads"]
    final: Float[Array, " months"]
    early: Float[Array, "months months"]


def _padded(found: Linear, places: tuple, shape: tuple[int, ...]) -> Linear:
    whole = Linear(np.ones(shape), np.zeros((len(found.slopes), *shape)))
    whole.value[..., *places], whole.slopes[..., *places] = found
    return whole


def covariances_of(varied: Varied, probes: Probes) -> Linear:
    is_spread = np.append(probes.active, probes.active_pairs)
    spreads, months, size = np.flatnonzero(is_spread), probes.active.sum(), len(probes.active)
    wanted = np.flatnonzero(np.concatenate([is_spread, is_spread, probes.active]))
    moves, count = moves_of(varied, probes.expiry, probes.contracts, wanted), len(spreads)
    near, far, early = map(moves.of, np.s_[:count, count : 2 * count, 2 * count :])
    final = take(variance(near.of(np.s_[:months]).at_expiry()), np.s_[..., 0, :])
    parts = (
        *(
            _padded(each, (spreads,), (2, len(is_spread)))
            for each in (*map(variance, (near, far)), covariance(near, far))
        ),
        _padded(final, np.s_[:months,], (size,)),
        _padded(covariance_matrix(early), np.s_[:months, :months], (size, size)),
    )
    return Linear(*map(Covariances._make, zip(*parts)))


def statistics_from(covariances: Covariances, probes: Probes) -> CurveStatistics:
    (near, far, shared, final, early), size = covariances, len(probes.active)
    adjacent = jnp.minimum(*(shared * jax.lax.rsqrt(near * far))[:, :size])
    later = probes.active & (probes.delivers > EARLY)
    return CurveStatistics(
        jnp.where(later & later[:, None], correlation_of(early), 1),
        adjacent,
        jnp.sqrt(final / near[0, :size]),
        jnp.sqrt(jnp.maximum((near + far - 2 * shared) / near, 1e-12))[:, size:],
    )
