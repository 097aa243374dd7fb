"""The pure-jump covariance process, with state-dependent intensities and price jumps."""

from collections.abc import Sequence
from typing import Any, final

from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.stream import JumpStream, Matrix, checked_streams
from jaxfwd.runtime import checks


@final
class JumpCovariance(AbstractCovariance):
    """`dY = (b + YA + AᵀY) dt + Σ_k J · size_k dN_k`, with one `JumpStream` for each `k`."""

    initial: Matrix
    linear_drift: Matrix
    jumps: tuple[JumpStream, ...]
    constant_drift: Matrix

    def __init__(
        self, initial: Any, linear_drift: Any, jumps: Sequence[JumpStream] = (), constant_drift: Any = None
    ) -> None:
        self.initial = checks.semidefinite(initial, "initial", None)
        size = len(self.initial)
        self.linear_drift = checks.parameter(linear_drift, "linear_drift", (size, size))
        self.jumps = checked_streams(jumps, size)
        self.constant_drift = checks.semidefinite(constant_drift, "constant_drift", size)

    @property
    def streams(self) -> tuple[JumpStream, ...]:
        return self.jumps

    def steady_inflow(self) -> Matrix:
        return self.constant_drift
