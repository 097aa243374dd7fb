"""The functions of the signals on which values are regressed, and their martingale increments.

They are polynomials of the signals' principal components, which are first squeezed into a bounded range so that a
spike cannot throw them. Each is multiplied by the mean price, in step with which values grow.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.flexibility.signals import WATCHED, Signals
from jaxfwd.runtime.tiles import row_of

Features = Float[Array, "features paths"]

_COMPONENTS, _DEGREE, _AT_ONCE, _POLYNOMIALS = 6, 7, 3, 47
# How much the level of prices and a relative change in volatility count, beside a change in the curve's shape.
_LEVEL_WEIGHT, _VOLATILITY_WEIGHT = 0.5, 0.1
# A component counts while its deviation is this share of the first one's.
_LEAST_SHARE = 0.01
_SQUEEZE, _DEGREE_COST, _RIDGE = 3.0, 0.6, 1e-7

_POWERS = np.array(
    [
        np.bincount(components, minlength=_COMPONENTS)
        for degree in range(_DEGREE + 1)
        for components in map(list, itertools.combinations_with_replacement(range(_COMPONENTS), degree))
        if len(set(components)) <= _AT_ONCE
    ]
)
# For each product, where its factors stand in a table of degrees × components.
_OWN = np.argsort(-_POWERS, axis=1)[:, :_AT_ONCE]
_FACTORS = (np.take_along_axis(_POWERS, _OWN, 1) * _COMPONENTS + _OWN).astype(np.int32)


class Basis(NamedTuple):
    """That of one decision. `axes` give components of unit variance, and `factors` the polynomials that were chosen."""

    mean: Float[Array, "*periods signals"]
    axes: Float[Array, "*periods components signals"]
    factors: Int[Array, "*periods polynomials 3"]

    def features(self, signals: Signals) -> Features:
        growth = jnp.exp(signals[: len(WATCHED)])
        squeezed = jnp.tanh(self.axes @ (signals - self.mean[:, None]) / _SQUEEZE)
        chebyshev = [jnp.ones_like(squeezed), squeezed]
        for _ in range(_DEGREE - 1):
            chebyshev.append(2 * squeezed * chebyshev[-1] - chebyshev[-2])
        table, level = jnp.concatenate(chebyshev), growth.mean(axis=0)
        products = jax.lax.map(lambda own: math.prod((row_of(table, each) for each in own), start=level), self.factors)
        return jnp.concatenate([jnp.ones_like(growth[:1]), growth, products])

    def hedge(self, earlier: Signals, now: Signals) -> Features:
        """What holding each feature's earlier deltas in the watched forwards has gained since. Its mean is 0."""
        returns = jnp.where(np.arange(len(now))[:, None] < len(WATCHED), jnp.expm1(now - earlier), 0)
        return jax.jvp(self.features, (earlier,), (returns,))[1]


def basis_for(signals: Signals) -> Basis:
    """The more a component varies, the higher the powers that it gets."""
    count, mean = len(WATCHED), signals.mean(axis=1)
    weights = jax.scipy.linalg.block_diag(
        jnp.eye(count) - (1 - _LEVEL_WEIGHT) / count,
        jnp.diag(_VOLATILITY_WEIGHT * count**0.5 / jnp.maximum(mean[count:], 1e-3)),
    )
    weighted = weights @ (signals - mean[:, None])
    variances, vectors = jnp.linalg.eigh(weighted @ weighted.T / weighted.shape[1])
    deviations = jnp.sqrt(jnp.maximum(variances[::-1][:_COMPONENTS], 1e-12))
    shares = deviations / deviations[0]
    counts = (shares > _LEAST_SHARE) & (deviations > 1e-4)
    axes = (vectors[:, ::-1][:, :_COMPONENTS] * counts / deviations).T @ weights
    chosen = jax.lax.top_k(
        _POWERS.astype(mean.dtype) @ (jnp.log(shares) / 2 + np.log(_DEGREE_COST).item()), _POLYNOMIALS
    )[1]
    return Basis(mean, axes, jnp.asarray(_FACTORS)[chosen])


def least_squares(features: Features) -> Float[Array, "paths features"]:
    """The matrix that turns values on the paths into coefficients. A path of high prices counts for less."""
    weights = 2 / (1 + features[1 : 1 + len(WATCHED)].mean(axis=0))
    weighted = features * weights
    gram = weighted @ weighted.T
    ridge = max(_RIDGE, 300 * float(jnp.finfo(gram.dtype).eps)) * features.shape[1]
    return (weighted * weights).T @ jnp.linalg.inv(gram + ridge * jnp.eye(len(gram)))
