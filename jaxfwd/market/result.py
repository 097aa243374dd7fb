"""Prices that say how far they can be trusted."""

import enum
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfwd.market.frames import ShownAsTable, as_frame
from jaxfwd.runtime.arrays import namespace

if TYPE_CHECKING:
    import polars as pl


class Status(enum.IntEnum):
    """Whether a number met its tolerance, and if not, why.

    Examples:
        >>> options = jaxfwd.Options(expiry=-0.1, delivery=0.5, forward=100.0, strike=100.0)
        >>> jaxfwd.Status(int(jaxfwd.price(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options).status[0])).name
        'EXPIRED'
    """

    OK = 0
    """The estimated error is within the tolerance."""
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
    """An American option whose exercise this method does not price. The value is that of the European one."""
    STALE_MODEL = 7
    """The model was fitted more than a week from the valuation date. The value is that model's."""
    FORWARD_ESTIMATED = 8
    """The curve has no price of that day for the very contract, so the forward is a guess from the prices it has."""
    CORRELATION_ASSUMED = 9
    """A spread, under a fit that had no history and no quotes of such spreads. `error` is the width of the prior."""
    BOUNDS_APART = 10
    """A storage or a swing contract, or a simulated American option, whose upper bound is over 3% above its value."""


def status_names(status: Any) -> np.ndarray:
    return np.array([member.name.lower() for member in Status])[np.asarray(status)]


@final
class Result(ShownAsTable, eqx.Module):
    """Numbers that say how far they can be trusted. Each array has one entry for each option, in the book's order.

    Attributes:
        value: A discounted price, or a value of the transform.
        error: Its estimated absolute error, or the standard error of a simulation.
        status: The code of a `Status`. It is an integer so that it passes through `jit`.
        upper_bound: If a book with American options is simulated, the most that each option is worth, to within its
            `error`. `value` is then the least. Otherwise `None`.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=[90.0, 110.0])
        >>> result = jaxfwd.price(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options)
        >>> print(result.ok, result.error.max() < 1e-6)
        [ True  True] True
    """

    value: Inexact[Array | np.ndarray, "*options"]
    error: Float[Array | np.ndarray, "*options"]
    status: Int[Array | np.ndarray, "*options"]
    upper_bound: Float[Array | np.ndarray, "*options"] | None = None

    @property
    def ok(self) -> Bool[Array, "*options"]:
        """Whether each status is `OK`."""
        return namespace(self.status).asarray(self.status) == Status.OK.value

    @property
    def reasons(self) -> np.ndarray:
        """Each status as text, such as `"ok"`. Not available inside a JAX transformation."""
        return status_names(self.status)

    def to_frame(self) -> "pl.DataFrame":
        """The result as a table, which `Options.to_frame().hstack(...)` sets beside its book.

        Returns:
            A Polars frame of `value`, `error` and `status` as text. A complex value's imaginary part is `value_imag`.
                Scenarios follow one another, numbered in a first column `scenario`.

        Examples:
            >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=[90.0, 110.0])
            >>> jaxfwd.price(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options).to_frame()["status"].to_list()
            ['ok', 'ok']
        """
        value = np.asarray(self.value)
        first = {"scenario": np.indices(value.shape)[0] if value.ndim > 1 else None}
        parts = {"value": value.real, "value_imag": value.imag if np.iscomplexobj(value) else None}
        return as_frame(first | parts | {"upper_bound": self.upper_bound, "error": self.error, "status": self.reasons})
