"""Exponential loadings: the Samuelson effect."""

from collections.abc import Mapping
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.constraints import Constraint
from jaxfwd.models.loadings import AbstractLoadings, Basis, Scalar
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Vector


@final
class _Decays(eqx.Module):
    decay: Float[Array, " factors"]

    def __call__(self, time: Scalar) -> Float[Array, "factors 2"]:
        return jnp.exp(-self.decay[:, None] * (time * jnp.arange(2)))


@final
class ExponentialLoadings(AbstractLoadings):
    """`ℓ_i(x) = level_i + amplitude_i · exp(−decay_i · x)`, with `x` the years to delivery.

    Args:
        level: Each factor's loading far from delivery, without a unit. Shape N.
        amplitude: What is added to that at delivery. Shape N.
        decay: The rate a year at which the amplitude fades, at least 0. Shape N.

    Examples:
        >>> loadings = jaxfwd.ExponentialLoadings(level=[1.0, 0.0], amplitude=[0.0, 1.0], decay=[0.0, 2.0])
        >>> print(loadings(0.5).round(3))
        [1.    0.368]
    """

    level: Float[Array, " factors"]
    amplitude: Float[Array, " factors"]
    decay: Float[Array, " factors"]

    def __init__(self, level: Vector, amplitude: Vector, decay: Vector) -> None:
        self.level = checks.parameter(level, "level", (None,))
        self.amplitude = checks.parameter(amplitude, "amplitude", self.level.shape)
        self.decay = checks.non_negative(decay, "decay", self.level.shape)

    @property
    def factors(self) -> int:
        return self.level.shape[-1]

    def basis(self, time: Scalar) -> Float[Array, "factors 2"]:
        return _Decays(self.decay)(time)

    def coefficients(self, lag: Scalar) -> Float[Array, "factors 2"]:
        return jnp.stack([self.level, self.amplitude], axis=1) * self.basis(lag)

    def constraints(self) -> Mapping[str, Constraint]:
        return {"decay": "positive"}

    def basis_function(self) -> Basis:
        return _Decays(self.decay)
