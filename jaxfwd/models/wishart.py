"""The Wishart covariance process, with leverage."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.models import checks
from jaxfwd.models.covariance import AbstractCovariance, LegJumps, LegLoadings, Matrix, Noise
from jaxfwd.models.split_complex import Split, total
from jaxfwd.models.symmetric import packed_gram, root_and_solution, square_root, symmetrised
from jaxfwd.runtime.arrays import is_traced


@final
class WishartCovariance(AbstractCovariance):
    """`dY = (b + nQ + YA + AᵀY) dt + √Y dB √Q + √Q dBᵀ √Y`, and `dW = dB ρ + √(1 − ρᵀρ) dZ` drives prices.

    `Q` is `diffusion`, `n` is `degrees`, `ρ` is `leverage`, `A` is `linear_drift` and `b` is `constant_drift`.
    It needs `ρᵀρ ≤ 1`, and `n ≥ N − 1` unless `n` is whole, `rank Y(0) ≤ n` and `b = 0`.
    """

    initial: Matrix
    linear_drift: Matrix
    diffusion: Matrix
    degrees: Float[Array, ""]
    leverage: Float[Array, " factors"]
    constant_drift: Matrix

    def __init__(
        self,
        initial: Any,
        linear_drift: Any,
        diffusion: Any,
        degrees: Any,
        leverage: Any = None,
        constant_drift: Any = None,
    ) -> None:
        self.initial = checks.semidefinite(initial, "initial", None)
        size = len(self.initial)
        self.linear_drift = checks.parameter(linear_drift, "linear_drift", (size, size))
        self.diffusion = checks.semidefinite(diffusion, "diffusion", size)
        self.degrees = checks.non_negative(degrees, "degrees")
        self.leverage = checks.parameter(np.zeros(size) if leverage is None else leverage, "leverage", (size,))
        self.constant_drift = checks.semidefinite(constant_drift, "constant_drift", size)

    def __check_init__(self) -> None:
        if not is_traced(self.leverage):
            length = float(np.linalg.norm(np.asarray(self.leverage)))
            if length > 1 + checks.rounding(self.leverage):
                raise InputError(f"leverage must have length at most 1, but its length is {length:.6g}")
        if is_traced((self.degrees, self.initial, self.constant_drift)):
            return
        degrees = float(self.degrees)
        low_rank = (
            degrees.is_integer() and checks.rank(self.initial) <= degrees and not np.asarray(self.constant_drift).any()
        )
        if degrees < self.factors - 1 and not low_rank:
            raise InputError(
                f"degrees must be at least N − 1 = {self.factors - 1}, but is {degrees:g}; a smaller one must be "
                f"whole, at least the rank of initial ({checks.rank(self.initial)}), and come with no constant_drift"
            )

    @property
    def is_linear(self) -> bool:
        return False

    def _covariation(self) -> Float[Array, " factors"]:
        return square_root(symmetrised(self.diffusion)) @ self.leverage

    def riccati_noise(self) -> Noise:
        # With S Sᵀ = Q and S r = √Q ρ, the terms in Q and ρ are −2 U Uᵀ + ½ rᵀr h hᵀ for U = ψ S − ½ h rᵀ.
        root, leverage = root_and_solution(symmetrised(self.diffusion), self._covariation())

        def terms(readouts: Split, z: Split, loadings: LegLoadings, jumps: LegJumps) -> tuple[list[Split], None]:
            shock = total([z[leg] * loading for leg, loading in enumerate(loadings)])
            shift = jax.tree.map(lambda part: part.reshape(readouts.re.shape), shock * leverage[:, None, None, None])
            return [block * -2.0 for block in packed_gram((readouts - shift * 0.5).computed_once())], None

        return Noise(lambda psi: (root.T @ psi).ravel(), terms, leverage @ leverage)

    def steady_inflow(self) -> Matrix:
        return self.constant_drift + self.degrees * self.diffusion

    def mean_inflow(self, covariance: Matrix) -> Matrix:
        return self.steady_inflow()

    def tail_slope(self, loadings: Float[Array, "times factors"], step: Array) -> Float[Array, ""]:
        # At a high frequency ψ rests at the rank-one root of its own quadratic, a multiple of u ℓℓᵀ.
        def along(matrix: Matrix) -> Array:
            return jnp.sum((loadings @ matrix) * loadings, axis=1)

        noise = jnp.maximum(along(self.diffusion), 1e-30)
        unlevered = jnp.maximum(1 - (loadings @ self._covariation()) ** 2 / noise, 0.01)
        root = jnp.sqrt(unlevered / noise) / 2
        return root[0] * along(self.initial)[0] + step * jnp.sum(root * along(self.steady_inflow()))
