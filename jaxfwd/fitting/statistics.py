"""How a model's months move together. That comes from mean covariances, and so needs no Riccati solve."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fitting.linear import Linear
from jaxfwd.fitting.mean_covariance import Moves, covariance, covariance_matrix, variance
from jaxfwd.fitting.probes import EARLY, GAPS, Legs, Probes

_LEAST_RATIO = 1e-6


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


def _padded(found: Linear, size: int, value: float = 1.0) -> Linear:
    """Along the last axis."""
    padding = [(0, 0)] * found.value.ndim + [(0, size - found.value.shape[-1])]
    return Linear(np.pad(found.value, padding[1:], constant_values=value), np.pad(found.slopes, padding))


def early_correlation(moves: Moves, legs: Legs, probes: Probes) -> Linear:
    matrix, months, later = covariance_matrix(moves.of(legs.early)), np.arange(len(legs.early)), probes.delivers > EARLY
    scale = matrix[..., months, months] ** -0.5
    found = (matrix * scale[..., None] * scale[..., None, :]).where(later[months, None] & later[months], 1)
    return _padded(jax.tree.map(np.matrix_transpose, _padded(found, len(later))), len(later))


def along_the_curve(moves: Moves, legs: Legs, probes: Probes) -> list[Linear]:
    """The other statistics."""
    variances, months, size = variance(moves), len(legs.early), len(probes.active)
    near, far, shared = (
        variances[..., legs.near],
        variances[..., legs.far],
        covariance(*map(moves.of, (legs.near, legs.far))),
    )
    adjacent = shared[..., :months] * (near[..., :months] * far[..., :months]) ** -0.5
    adjacent = adjacent[..., adjacent.value.argmin(axis=0), np.arange(months)]
    late = (variance(moves.of(legs.near[:months]).at_expiry()) * near[..., :months] ** -1)[..., 0, :] ** 0.5
    ratios = ((near + far + -2 * shared) * near**-1)[..., months:].at_least(_LEAST_RATIO**2) ** 0.5
    return [_padded(adjacent, size), _padded(late, size), _padded(ratios, size * len(GAPS), _LEAST_RATIO)]
