"""Prices that say how far they can be trusted."""

import enum
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfwd.runtime.arrays import namespace


class Status(enum.IntEnum):
    """Whether a number met its tolerance, and if not, why."""

    OK = 0
    TOLERANCE_NOT_MET = 1
    """The value is the best that was reached, and `error` estimates how far off it is."""
    SOLVER_FAILED = 2
    """The Riccati equations were too stiff for the steps allowed. The value is NaN."""
    MOMENT_EXPLOSION = 3
    """A moment that the formula needs is infinite. The value is NaN."""
    EXPIRED = 4
    """The expiry is before the valuation date. The value is NaN."""
    FEW_PATHS = 5
    """Too few simulated paths paid anything for the standard error to be trusted."""
    EARLY_EXERCISE_NOT_PRICED = 6
    """An American spread, average or swap. The value is that of the European one."""


def status_names(status: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in Status])[np.asarray(status)]


@final
class Result(eqx.Module):
    """One `value`, estimated absolute `error` and `status` code for each option, in the book's order."""

    value: Inexact[Array | np.ndarray, "*options"]
    error: Float[Array | np.ndarray, "*options"]
    status: Int[Array | np.ndarray, "*options"]

    @property
    def ok(self) -> Bool[Array, "*options"]:
        return namespace(self.status).asarray(self.status) == Status.OK.value

    @property
    def reasons(self) -> np.ndarray:
        """Each status as text, such as `"ok"`. Not available inside a JAX transformation."""
        return status_names(self.status)
