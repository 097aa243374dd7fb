"""The Wishart covariance process, with leverage and jumps."""

from collections.abc import Mapping, Sequence
from typing import final

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.models.constraints import Constraint
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.stream import JumpStream, Matrix, checked_streams
from jaxfwd.runtime import annotations, checks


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

    Args:
        initial: `Y(0)`, in variance a year. Positive semidefinite, of shape N × N.
        linear_drift: `A`, a rate a year. Shape N × N.
        diffusion: `Q`, in variance a year squared. Positive semidefinite, of shape N × N.
        degrees: `n`, at least N − 1. A smaller one must be whole and at least the rank of `initial`, and `b` and
            every jump's size must then be zero.
        leverage: `ρ`, of shape N and of length at most 1. Zero by default.
        constant_drift: `b`, in variance a year squared. Positive semidefinite, of shape N × N; zero by default.
        jumps: Streams of jumps, as in `JumpCovariance`.

    Examples:
        >>> import numpy as np
        >>> covariance = jaxfwd.WishartCovariance(
        ...     initial=0.04 * np.eye(2), linear_drift=-np.eye(2), diffusion=0.02 * np.eye(2), degrees=3.0
        ... )
        >>> covariance.factors
        2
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
        initial: annotations.Matrix,
        linear_drift: annotations.Matrix,
        diffusion: annotations.Matrix,
        degrees: annotations.Number,
        leverage: annotations.Vector | None = None,
        constant_drift: annotations.Matrix | None = None,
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

    def wishart_noise(self) -> tuple[Matrix, Float[Array, ""], Float[Array, " factors"]]:
        return self.diffusion, self.degrees, self.leverage

    def constraints(self) -> Mapping[str, Constraint]:
        sizes = {f"jumps[{index}].size": stream.size for index, stream in enumerate(self.jumps)}
        found: dict[str, Constraint] = {"diffusion": "semidefinite", "leverage": "unit_ball"}
        if float(self.degrees) < self.factors - 1:
            # Such degrees must stay whole, and allow no inflow.
            fixed = ["degrees", "constant_drift", *sizes]
            found["initial"] = ("rank", int(self.degrees))
        else:
            fixed = [name for name, size in sizes.items() if not np.any(size)]
            found |= {"initial": "semidefinite", "constant_drift": "semidefinite"}
            found["degrees"] = ("above", self.factors - 1)
        return found | dict.fromkeys(fixed, "fixed")
