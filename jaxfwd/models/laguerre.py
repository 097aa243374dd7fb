"""Laguerre loadings: an orthonormal basis of the Filipović space, as in the paper."""

from collections.abc import Mapping
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.models.constraints import Constraint
from jaxfwd.models.loadings import AbstractLoadings, Scalar
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Matrix, Number
from jaxfwd.runtime.loops import short_scan


@final
class _Integrals(eqx.Module):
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
        _, table = short_scan(advance, start, jnp.arange(self.terms, dtype=damping.dtype))
        return jnp.concatenate([jnp.ones_like(table[:1, 0]), table[:-1, 0]]), table[:, 1]

    def __call__(self, time: Scalar) -> Float[Array, "1 terms"]:
        return self.functions(time)[0][None]


@final
class LaguerreLoadings(AbstractLoadings):
    """`ℓ(x) = weights · (f_1(x), …, f_M(x))`, with `x` the years to delivery.

    `f_1 = 1` and `f_{k+2}(x) = ∫₀ˣ L_k(s) exp(−(alpha + 1) s / 2) ds`, with `L_k` the Laguerre polynomials.

    Args:
        alpha: The rate a year in the Filipović space's weight `exp(alpha · x)`, at least 0.
        weights: The weight of each of M basis functions in each of N loadings. Shape N × M.

    Examples:
        >>> loadings = jaxfwd.LaguerreLoadings(alpha=1.0, weights=[[1.0, -0.5]])
        >>> print(loadings(0.0), loadings(30.0).round(3))
        [1.] [0.5]
    """

    alpha: Scalar
    weights: Float[Array, "factors terms"]

    def __init__(self, alpha: Number, weights: Matrix) -> None:
        self.alpha = checks.non_negative(alpha, "alpha")
        self.weights = checks.parameter(weights, "weights", (None, None))

    @property
    def factors(self) -> int:
        return self.weights.shape[-2]

    def basis_function(self) -> _Integrals:
        return _Integrals(self.alpha, self.weights.shape[1])

    def basis(self, time: Scalar) -> Float[Array, "1 terms"]:
        return self.basis_function()(time)

    def coefficients(self, lag: Scalar) -> Float[Array, "factors terms"]:
        return self.mean_coefficients(jnp.reshape(lag, 1), jnp.ones((self.factors, 1)))

    def mean_coefficients(
        self, lags: Float[Array, " days"], weights: Float[Array, "factors days"]
    ) -> Float[Array, "factors terms"]:
        integrals, rises = (weights @ each for each in jax.vmap(self.basis_function().functions)(lags))
        # L_k(lag + s) = Σ_j L_j(s) (L_{k−j} − L_{k−j−1})(lag), so a shift is a product with a Hankel matrix of weights.
        index = np.arange(self.weights.shape[1])
        hankel = jnp.pad(self.weights, ((0, 0), (0, len(index))))[:, index[1:, None] + index]
        constant = jnp.sum(self.weights * integrals, axis=1, keepdims=True)
        return jnp.concatenate([constant, jnp.einsum("njd,nd->nj", hankel, rises)], axis=1)

    def constraints(self) -> Mapping[str, Constraint]:
        return {"alpha": "positive"}
