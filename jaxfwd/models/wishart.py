"""The Wishart covariance process, with leverage and jumps."""

from collections.abc import Sequence
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.models.covariance import AbstractCovariance, Diffusion
from jaxfwd.models.stream import JumpStream, Matrix, checked_streams
from jaxfwd.models.symmetric import square_root, symmetrised
from jaxfwd.runtime import checks


def _check_leverage(leverage: np.ndarray) -> None:
    if (length := float(np.linalg.norm(leverage))) > 1 + checks.rounding(leverage):
        raise InputError(f"leverage must have length at most 1, but its length is {length:.6g}")


def _check_degrees(degrees: np.ndarray, initial: np.ndarray, *inflows: np.ndarray) -> None:
    low_rank = float(degrees).is_integer() and checks.rank(initial) <= degrees and not np.any(inflows)
    if degrees < len(initial) - 1 and not low_rank:
        raise InputError(
            f"degrees must be at least N − 1 = {len(initial) - 1}, but is {degrees:g}; a smaller one must be "
            f"whole, at least the rank of initial ({checks.rank(initial)}), and come with no constant_drift "
            "and no jump of non-zero size"
        )


@final
class WishartCovariance(AbstractCovariance):
    """`dY = (b + nQ + YA + AᵀY) dt + √Y dB √Q + √Q dBᵀ √Y`, and `dW = dB ρ + √(1 − ρᵀρ) dZ` drives prices.

    `Q` is `diffusion`, `n` is `degrees`, `ρ` is `leverage`, `A` is `linear_drift` and `b` is `constant_drift`.
    It needs `ρᵀρ ≤ 1`, and `n ≥ N − 1` unless `n` is whole, `rank Y(0) ≤ n`, and `b` and every jump's size are 0.
    `jumps` act as they do in `JumpCovariance`.
    """

    initial: Matrix
    linear_drift: Matrix
    diffusion: Matrix
    degrees: Float[Array, ""]
    leverage: Float[Array, " factors"]
    constant_drift: Matrix
    jumps: tuple[JumpStream, ...]

    def __init__(
        self,
        initial: Any,
        linear_drift: Any,
        diffusion: Any,
        degrees: Any,
        leverage: Any = None,
        constant_drift: Any = None,
        jumps: Sequence[JumpStream] = (),
    ) -> None:
        self.initial = checks.semidefinite(initial, "initial", None)
        size = len(self.initial)
        self.linear_drift = checks.parameter(linear_drift, "linear_drift", (size, size))
        self.diffusion = checks.semidefinite(diffusion, "diffusion", size)
        self.degrees = checks.non_negative(degrees, "degrees")
        self.leverage = checks.parameter(np.zeros(size) if leverage is None else leverage, "leverage", (size,))
        self.constant_drift = checks.semidefinite(constant_drift, "constant_drift", size)
        self.jumps = checked_streams(jumps, size)

    def __check_init__(self) -> None:
        checks.if_known(_check_leverage, self.leverage)
        sizes = (stream.size for stream in self.jumps)
        checks.if_known(_check_degrees, self.degrees, self.initial, self.constant_drift, *sizes)

    @property
    def streams(self) -> tuple[JumpStream, ...]:
        return self.jumps

    def diffusive_noise(self) -> Diffusion:
        matrix = symmetrised(jnp.asarray(self.diffusion))
        return Diffusion(matrix, square_root(matrix) @ self.leverage)

    def steady_inflow(self) -> Matrix:
        return self.constant_drift + self.degrees * self.diffusion
