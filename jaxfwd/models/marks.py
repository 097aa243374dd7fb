"""A desk's marks: multipliers that depend on the delivery date alone."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.placement import are_month_starts
from jaxfwd.market.dates import day_numbers, increasing_dates
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Dates, Matrix


@final
class Marks(eqx.Module):
    """A desk's marks: multipliers that are linear in the delivery date between `dates`, and flat outside them.

    Args:
        dates: D increasing delivery dates.
        factors: Multiply each loading. Shape N × D; ones by default.
        jumps: Multiply each stream's price jump. Shape streams × D; ones by default.

    Attributes:
        days: The dates as days since 1970. They carry no derivative.
        on_month_starts: Whether most dates are the first of a month. If not, a future that a book names by its
            code or month stands on its last trading day.

    Examples:
        >>> jaxfwd.Marks(["2026-04-15", "2026-07-20"], factors=[[1.2, 0.9]]).dates.tolist()
        [datetime.date(2026, 4, 15), datetime.date(2026, 7, 20)]
    """

    days: Float[Array, " dates"]
    factors: Float[Array, "factors dates"] | None
    jumps: Float[Array, "streams dates"] | None
    on_month_starts: bool = eqx.field(static=True, repr=False)

    def __init__(self, dates: Dates, factors: Matrix | None = None, jumps: Matrix | None = None) -> None:
        given = increasing_dates(dates, fewest=1)
        self.days = checks.parameter(day_numbers(given), "dates", given.shape)
        self.on_month_starts = are_month_starts(given)
        self.factors, self.jumps = (
            None
            if rows is None or (isinstance(rows, list) and not rows)
            else checks.parameter(rows, name, (None, len(given)))
            for name, rows in (("factors", factors), ("jumps", jumps))
        )

    @property
    def dates(self) -> np.ndarray:
        """The marked dates, as `datetime64[D]`."""
        return np.rint(np.asarray(self.days)).astype("datetime64[D]")

    def at(self, days: Float[Array, " days"]) -> tuple[Float[Array, "#factors #days"], Float[Array, "#streams #days"]]:
        along = jax.vmap(lambda row: jnp.interp(days, jax.lax.stop_gradient(self.days), row))
        factors, jumps = (jnp.ones((1, 1)) if rows is None else along(rows) for rows in (self.factors, self.jumps))
        return factors, jumps
