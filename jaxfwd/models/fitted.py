"""What a model was fitted to."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.market.dates import as_dates


@dataclasses.dataclass(frozen=True, init=False)
class Fitted:
    """The `date` of the quotes, and what fixed the `correlation` across deliveries, such as `"history"`.

    A book without a valuation date counts its years from `date`.
    """

    date: datetime.date
    correlation: str | None

    def __init__(self, date: Any, correlation: str | None = None) -> None:
        day = as_dates(date, "date")
        if day.ndim or np.isnat(day):
            raise InputError(f"date must be one date, such as 2026-03-27, not {date!r}")
        if not isinstance(correlation, str | None):
            raise InputError(f'correlation must be text, such as "history", not {correlation!r}')
        object.__setattr__(self, "date", day.item())
        object.__setattr__(self, "correlation", correlation)
