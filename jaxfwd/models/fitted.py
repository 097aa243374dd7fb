"""What a model was fitted to."""

import dataclasses
import datetime

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.market.dates import as_dates
from jaxfwd.runtime.annotations import Date


@dataclasses.dataclass(frozen=True, init=False)
class Fitted:
    """What a model was fitted to.

    Args:
        date: The date of the quotes. A book without a valuation date counts its years from it.
        correlation: What fixed the correlation across deliveries, such as `"history"`.

    Examples:
        >>> jaxfwd.Fitted("2026-01-15", correlation="history").date
        datetime.date(2026, 1, 15)
    """

    date: datetime.date
    correlation: str | None

    def __init__(self, date: Date, correlation: str | None = None) -> None:
        day = as_dates(date, "date")
        if day.ndim or np.isnat(day):
            raise InputError(f"date must be one date, such as 2026-03-27, not {date!r}")
        if not isinstance(correlation, str | None):
            raise InputError(f'correlation must be text, such as "history", not {correlation!r}')
        object.__setattr__(self, "date", day.item())
        object.__setattr__(self, "correlation", correlation)
