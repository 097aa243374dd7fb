"""How accurate a price should be, and how much work a traced call may spend on it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.models.checks import parameter, require
from jaxfwd.pricing.spectrum import Segment
from jaxfwd.pricing.stepper import Mode
from jaxfwd.runtime.arrays import working_dtype


@dataclasses.dataclass(frozen=True)
class Budget:
    """The fixed effort for each slice inside a JAX transformation, where nothing can be refined.

    Each of the `segments` solves the Riccati system at 16 frequencies, in at most about `steps` steps.
    Raise `segments` for the status `tolerance_not_met`, and `steps` for `solver_failed`.
    """

    segments: int = 3
    steps: int = 1024

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not isinstance(value, int) or value < 1:
                raise InputError(f"Budget.{name} must be a positive whole number, not {value!r}")

    def applied(self, effort: Segment) -> Segment:
        """With no second pass to come, it errs on the safe side."""
        return effort._replace(
            count=self.segments * effort.count,
            steps=np.full_like(effort.steps, self.steps),
            caution=2 * effort.caution,
            stretch=min(self.segments**0.25, 2) * effort.stretch,
        )


class Accuracy(NamedTuple):
    tolerance: Any
    budget: Budget
    mode: Mode
    is_default: bool


def accuracy_of(tolerance: Any = None, budget: Budget | None = None, mode: Mode = "reverse") -> Accuracy:
    if mode not in ("reverse", "forward"):
        raise InputError(f'mode must be "reverse" or "forward", not {mode!r}')
    if is_default := tolerance is None:
        tolerance = 1e-8 if working_dtype() == np.float64 else 2e-5
    elif not (isinstance(tolerance, float) and 0 < tolerance < 1):
        rule = "tolerance must be a share of the forward between 0 and 1"
        require(parameter(tolerance, "tolerance", ()), lambda value: (value > 0) & (value < 1), rule)
    return Accuracy(tolerance, budget or Budget(), mode, is_default)
