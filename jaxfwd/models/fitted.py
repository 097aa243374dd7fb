"""What a model was fitted to, and what its daily refit must remember."""

import dataclasses
import datetime
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxfwd.errors import InputError
from jaxfwd.market.dates import as_dates, increasing_dates
from jaxfwd.runtime.annotations import Date, Dates, Number, Vector
from jaxfwd.runtime.arrays import floats

# What fixed the correlation of two commodities, if nothing did. A joint fit records each pair as `A:B by source`.
GUESS = "a guess"
# The same for the months of one commodity.
PRIOR = "prior"


def _one_date(date: Date, name: str) -> datetime.date:
    day = as_dates(date, name)
    if day.ndim or np.isnat(day):
        raise InputError(f"{name} must be one date, such as 2026-03-27, not {date!r}")
    return day.item()  # type: ignore[return-value]


def _text(text: str | None, name: str, example: str) -> str | None:
    if not isinstance(text, str | None):
        raise InputError(f'{name} must be text, such as "{example}", not {text!r}')
    return text


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class RefitMemory:
    """The settings of a fit, the dates of the marks that it `filled` in, and the `slopes` of its loss.

    Those are by source: a product's quotes, `"history"` or `"loss_terms"`. Each has an entry for the logarithm of
    every mark that is not filled in, row by row, and then for that of every rate of the clock.
    """

    robust: bool
    regularisation: float
    fits_clock: bool
    events: np.ndarray
    filled: np.ndarray
    slopes: dict[str, Float[np.ndarray, " parameters"]]

    def __init__(
        self,
        robust: bool = False,
        regularisation: Number = 1.0,
        fits_clock: bool = True,
        events: Dates = (),
        filled: Dates = (),
        slopes: Mapping[str, Vector] | None = None,
    ) -> None:
        strength = floats(regularisation, "regularisation")
        rows = {source: floats(row, f"slopes.{source}") for source, row in (slopes or {}).items()}
        if (
            not (isinstance(robust, bool) and isinstance(fits_clock, bool))
            or strength.ndim
            or not 0 <= strength < np.inf
        ):
            raise InputError("robust and fits_clock must be true or false, and regularisation a number from 0")
        if not all(row.ndim == 1 and np.isfinite(row).all() for row in rows.values()):
            raise InputError("slopes must hold lists of finite numbers")
        dates = {"events": increasing_dates(events, 0, "events"), "filled": increasing_dates(filled, 0, "filled")}
        vars(self).update(robust=robust, regularisation=float(strength), fits_clock=fits_clock, slopes=rows, **dates)


@dataclasses.dataclass(frozen=True, init=False)
class Fitted:
    """What a model was fitted to. Two are equal if their `date` and `correlation` are.

    Args:
        date: The date of the quotes. A book without a valuation date counts its years from it.
        correlation: What fixed the correlation across deliveries, such as `"history"`.
        commodity: That of the quotes, if they named it.
        last_expiry: The latest expiry of any quote.
        last_delivery: The last day on which a quoted contract delivers.
        refit: What `calibrate` leaves for `marks_only`.
        commodities: For a `JointModel`, the record of each.

    Examples:
        >>> jaxfwd.Fitted("2026-01-15", correlation="history").date
        datetime.date(2026, 1, 15)
    """

    date: datetime.date
    correlation: str | None
    commodity: str | None = dataclasses.field(compare=False)
    last_expiry: datetime.date | None = dataclasses.field(compare=False)
    last_delivery: datetime.date | None = dataclasses.field(compare=False)
    refit: RefitMemory | None = dataclasses.field(compare=False, repr=False)
    commodities: dict[str, "Fitted"] = dataclasses.field(compare=False, repr=False)

    def __init__(
        self,
        date: Date,
        correlation: str | None = None,
        commodity: str | None = None,
        last_expiry: Date | None = None,
        last_delivery: Date | None = None,
        refit: RefitMemory | None = None,
        commodities: Mapping[str, "Fitted"] | None = None,
    ) -> None:
        if not isinstance(refit, RefitMemory | None):
            raise InputError("refit must be that of another fit, or None")
        vars(self).update(
            date=_one_date(date, "date"),
            correlation=_text(correlation, "correlation", "history"),
            commodity=_text(commodity, "commodity", "WTI crude oil"),
            last_expiry=None if last_expiry is None else _one_date(last_expiry, "last_expiry"),
            last_delivery=None if last_delivery is None else _one_date(last_delivery, "last_delivery"),
            refit=refit,
            commodities=dict(commodities or {}),
        )


def is_guessed(fitted: Fitted | None, pair: tuple[str, ...]) -> bool:
    sources = ((fitted and fitted.correlation) or "").split(", ")
    return any(f"{':'.join(names)} by {GUESS}" in sources for names in (pair, pair[::-1]))
