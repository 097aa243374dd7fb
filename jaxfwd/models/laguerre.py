"""Laguerre loadings: an orthonormal basis of the Filipović space, as in the paper."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.models.loadings import AbstractBasis, AbstractLoadings, Scalar
from jaxfwd.runtime import checks


@final
class _Integrals(AbstractBasis):
    alpha: Scalar
    terms: int = eqx.field(static=True)

    def functions(self, x: Scalar) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
        """`f_{k+1}(x)` and `exp(−px) (L_k(x) − L_{k−1}(x))`, for k from 0."""
        rate = (self.alpha + 1) / 2
        damping = jnp.exp(-rate * x)

        def advance(carry: tuple[Array, Array, Array], k: Array) -> tuple[tuple[Array, Array, Array], Array]:
            value, rise, integral = carry
            next_rise = (k * rise - x * value) / (k + 1)
            next_integral = (1 - 1 / rate) * integral - next_rise / rate
            return (value + next_rise, next_rise, next_integral), jnp.stack([integral, rise])

        start = (damping, damping, -jnp.expm1(-rate * x) / rate)
        _, table = jax.lax.scan(advance, start, jnp.arange(self.terms, dtype=damping.dtype))
        return jnp.concatenate([jnp.ones_like(table[:1, 0]), table[:-1, 0]]), table[:, 1]

    def __call__(self, time: Scalar) -> Float[Array, "1 terms"]:
        return self.functions(time)[0][None]


@final
class LaguerreLoadings(AbstractLoadings):
    """`ℓ(x) = weights · (f_1(x), …, f_M(x))`, with `weights` of shape N × M.

    `f_1 = 1` and `f_{k+2}(x) = ∫₀ˣ L_k(s) exp(−(alpha + 1) s / 2) ds`, with `L_k` the Laguerre polynomials.
    """

    alpha: Scalar
    weights: Float[Array, "factors terms"]

    def __init__(self, alpha: Any, weights: Any) -> None:
        self.alpha = checks.non_negative(alpha, "alpha")
        self.weights = checks.parameter(weights, "weights", (None, None))

    @property
    def factors(self) -> int:
        return self.weights.shape[-2]

    @property
    def basis(self) -> _Integrals:
        return _Integrals(self.alpha, self.weights.shape[1])

    def features(self, lag: Scalar) -> Float[Array, " features"]:
        return jnp.concatenate(self.basis.functions(lag))

    def coefficients(self, features: Float[Array, "factors features"]) -> Float[Array, "factors terms"]:
        # L_k(lag + s) = Σ_j L_j(s) (L_{k−j} − L_{k−j−1})(lag), so a shift is a product with a Hankel matrix of weights.
        (integrals, rises), index = jnp.split(features, 2, axis=1), np.arange(self.weights.shape[1])
        hankel = jnp.pad(self.weights, ((0, 0), (0, len(index))))[:, index[1:, None] + index]
        constant = jnp.sum(self.weights * integrals, axis=1, keepdims=True)
        return jnp.concatenate([constant, jnp.einsum("njd,nd->nj", hankel, rises)], axis=1)
