"""The pure-jump covariance process, with state-dependent intensities and price jumps."""

from collections.abc import Mapping, Sequence
from typing import final

from jaxfwd.models.constraints import Constraint
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.stream import JumpStream, Matrix, checked_streams
from jaxfwd.runtime import annotations, checks


@final
class JumpCovariance(AbstractCovariance):
    """`dY = (b + YA + AᵀY) dt + Σ_k J · size_k dN_k`, with one `JumpStream` for each `k`.

    Args:
        initial: `Y(0)`, in variance a year. Positive semidefinite, of shape N × N.
        linear_drift: `A`, a rate a year. Shape N × N.
        jumps: The streams. With none, `Y` is deterministic and prices are Black's.
        constant_drift: `b`, in variance a year squared. Positive semidefinite, of shape N × N; zero by default.

    Examples:
        >>> stream = jaxfwd.JumpStream(size=[[0.05]], intensity=2.0)
        >>> jaxfwd.JumpCovariance(initial=[[0.09]], linear_drift=[[-1.0]], jumps=[stream]).factors
        1
    """

    initial: Matrix
    linear_drift: Matrix
    jumps: tuple[JumpStream, ...]
    constant_drift: Matrix

    def __init__(
        self,
        initial: annotations.Matrix,
        linear_drift: annotations.Matrix,
        jumps: Sequence[JumpStream] = (),
        constant_drift: annotations.Matrix | None = None,
    ) -> None:
        self.initial = checks.semidefinite(initial, "initial", None)
        size = len(self.initial)
        self.linear_drift = checks.parameter(linear_drift, "linear_drift", (size, size))
        self.jumps = checked_streams(jumps, size)
        self.constant_drift = checks.semidefinite(constant_drift, "constant_drift", size)

    @property
    def streams(self) -> tuple[JumpStream, ...]:
        return self.jumps

    def constraints(self) -> Mapping[str, Constraint]:
        return {"initial": "semidefinite", "constant_drift": "semidefinite"}
