"""How accurate a price should be, and the limits on the solves of a traced call."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import working_dtype
from jaxfwd.runtime.checks import parameter, require
from jaxfwd.simulation.engine import Sampling, sampling_of


@dataclasses.dataclass(frozen=True)
class Budget:
    """The limits on one slice's solve inside a JAX transformation. What it does not need costs only memory.

    Args:
        segments: The most solves of the Riccati system, each at 16 frequencies. Raise it for the status
            `tolerance_not_met`.
        steps: The most steps in each solve. Raise it for the status `solver_failed`.

    Examples:
        >>> jaxfwd.Budget(segments=24)
        Budget(segments=24, steps=1024)
    """

    segments: int = 12
    steps: int = 1024

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not isinstance(value, int) or value < 1:
                raise InputError(f"Budget.{name} must be a positive whole number, not {value!r}")


_DEFAULT_BUDGET, _DEFAULT_SAMPLING = Budget(), sampling_of()


class Accuracy(NamedTuple):
    """A search has no use for a model that is hard to price, so it `raises_limits` only at its start."""

    tolerance: ArrayLike
    budget: Budget
    is_default: bool
    sampling: Sampling
    raises_limits: bool = True


def accuracy_of(
    tolerance: ArrayLike | None = None, budget: Budget | None = None, sampling: Sampling = _DEFAULT_SAMPLING
) -> Accuracy:
    if is_default := tolerance is None:
        tolerance = 1e-8 if working_dtype() == np.float64 else 2e-5
    if not (isinstance(tolerance, float) and 0 < tolerance < 1):
        rule = "tolerance must be a share of the forward between 0 and 1"
        require(parameter(tolerance, "tolerance", ()), lambda value: (value > 0) & (value < 1), rule)
    assert tolerance is not None
    return Accuracy(tolerance, budget or _DEFAULT_BUDGET, is_default, sampling)
