"""A trading clock: how long each calendar day lasts in the model."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.market import holidays
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers, increasing_dates
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Dates, Number, Vector

Days = Float[Array | np.ndarray, "*days"]

# Day 0, the first of 1970, was a Thursday.
_DAYS_SINCE_MONDAY = 3


@final
class Clock(eqx.Module):
    """A trading clock, on which the model reads every time. Discounting and quoted volatilities keep the calendar's.

    A day lasts `rate × (closed if the market is shut, else 1) × 7 / (5 + 2 · closed) / 365` years.

    Args:
        dates: D increasing dates.
        rates: `rates[i]` holds for the days before `dates[i]` that no earlier entry covers. From the last date on
            the rate is 1. Shape D, positive; ones by default.
        closed: The weight of a day on which the market is shut, above 0.
        calendar: An exchange, such as `"NYMEX"`, whose holidays are shut as weekends are.

    Attributes:
        days: The dates as days since 1970. They carry no derivative.

    Examples:
        >>> clock = jaxfwd.Clock(["2026-03-05", "2026-03-06"], rates=[1.0, 4.0], closed=0.25)
        >>> model = jaxfwd.heston(v0=0.09, kappa=1.5, theta=0.09, sigma=0.5, rho=-0.4)
        >>> model = jaxfwd.Model(model.loadings, model.covariance, clock=clock)
        >>> options = jaxfwd.Options(expiry=[3 / 365, 4 / 365], forward=70.0, strike=70.0, valuation_date="2026-03-02")
        >>> print(jaxfwd.implied_vol(options, jaxfwd.price(model, options)).round(2))
        [0.34 0.45]
    """

    days: Float[Array, " dates"]
    rates: Float[Array, " dates"]
    closed: Float[Array, ""]
    calendar: str | None = eqx.field(static=True)

    def __init__(
        self, dates: Dates = (), rates: Vector | None = None, closed: Number = 1.0, calendar: str | None = None
    ) -> None:
        given = increasing_dates(dates, fewest=0)
        self.days = checks.parameter(day_numbers(given), "dates", given.shape)
        self.rates = checks.positive(np.ones(len(given)) if rates is None else rates, "rates", given.shape)
        self.closed = checks.positive(closed, "closed")
        if calendar is not None and not (isinstance(calendar, str) and holidays.is_known(calendar.lower())):
            raise InputError(f"calendar {calendar!r} is not known; choose from {holidays.EXAMPLES}")
        self.calendar = calendar

    @property
    def dates(self) -> np.ndarray:
        """The dates, as `datetime64[D]`."""
        return np.rint(np.asarray(self.days)).astype("datetime64[D]")


def _shut_days(calendar: str | None, today: Days, ahead: Days) -> Days:
    """How many there are in so many days from `today`."""

    def weekend_days(since_a_monday: Days) -> Days:
        weeks = jnp.floor(since_a_monday / 7)
        return 2 * weeks + jnp.maximum(since_a_monday - 7 * weeks - 5, 0)

    weekday = jnp.mod(today + _DAYS_SINCE_MONDAY, 7)
    weekends = weekend_days(weekday + ahead) - weekend_days(weekday)
    if calendar is None or not len(starts := day_numbers(holidays.weekday_holidays(calendar.lower()))):
        return weekends

    def holidays_before(ahead: Days) -> Days:
        begun = jnp.searchsorted(jnp.asarray(starts), today + ahead, side="right")
        return begun - jnp.clip(jnp.asarray(starts)[begun - 1] + 1 - today - ahead, 0, 1) * (begun > 0)

    return weekends + holidays_before(ahead) - holidays_before(0 * ahead)


def elapsed(clock: Clock | None, today: Days, years: Float[Array, "*days"]) -> Float[Array, "*days"]:
    """The years on the clock in so many calendar `years` from the day number `today`. None pass before it."""
    if clock is None:
        return years
    days = jax.lax.stop_gradient(clock.days)
    rates, closed, today = jnp.asarray(clock.rates), jnp.asarray(clock.closed), jnp.asarray(today)[..., None]
    rate_falls = rates - jnp.append(rates, 1)[1:]

    def open_and_shut(ahead: Days) -> tuple[Days, Days]:
        shut = _shut_days(clock.calendar, today, ahead := jnp.maximum(ahead, 0))
        return ahead - shut, shut

    # Both counts only grow, so the smaller of two is that up to the earlier date.
    counts = zip(open_and_shut(jnp.asarray(years)[..., None] * DAYS_A_YEAR), open_and_shut(days - today))
    open_days, shut_days = (own[..., 0] + jnp.minimum(own, at_dates) @ rate_falls for own, at_dates in counts)
    return (open_days + closed * shut_days) * 7 / (5 + 2 * closed) / DAYS_A_YEAR


def next_day(clock: Clock | None, today: Days) -> Days:
    """The years that the next calendar day lasts."""
    return elapsed(clock, today, jnp.full(jnp.shape(today), 1 / DAYS_A_YEAR))
