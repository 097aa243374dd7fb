"""Exponential loadings: the Samuelson effect."""

from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.loadings import AbstractBasis, AbstractLoadings, Scalar
from jaxfwd.runtime import checks


@final
class _Decays(AbstractBasis):
    decay: Float[Array, " factors"]

    def __call__(self, time: Scalar) -> Float[Array, "factors 2"]:
        return jnp.exp(-self.decay[:, None] * (time * jnp.arange(2)))


@final
class ExponentialLoadings(AbstractLoadings):
    """`ℓ_i(x) = level_i + amplitude_i · exp(−decay_i · x)`, with `x` the years to delivery."""

    level: Float[Array, " factors"]
    amplitude: Float[Array, " factors"]
    decay: Float[Array, " factors"]

    def __init__(self, level: Any, amplitude: Any, decay: Any) -> None:
        self.level = checks.parameter(level, "level", (None,))
        self.amplitude = checks.parameter(amplitude, "amplitude", self.level.shape)
        self.decay = checks.non_negative(decay, "decay", self.level.shape)

    @property
    def factors(self) -> int:
        return self.level.shape[-1]

    def features(self, lag: Scalar) -> Float[Array, " features"]:
        return jnp.append(jnp.exp(-self.decay * lag), 1)

    def coefficients(self, features: Float[Array, "factors features"]) -> Float[Array, "factors 2"]:
        diagonal = features.ravel()[:: self.factors + 2]
        return jnp.stack([self.level * features[:, -1], self.amplitude * diagonal], axis=1)

    @property
    def basis(self) -> AbstractBasis:
        return _Decays(self.decay)
