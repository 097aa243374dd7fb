"""Listed futures and options, and the rules that give their dates. `listed.toml` is the table of them."""

import dataclasses
import datetime
import functools
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.market.dates import (
    NO_DATE,
    NO_MONTH,
    ONE_DAY,
    ONE_MONTH,
    Day,
    Month,
    calendar_month,
    first_day,
    last_day,
    month_of,
)
from jaxfwd.market.holidays import business_day_back

MONTH_CODES = "FGHJKMNQUVXZ"
WEEKDAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday")
# A file's date may miss the rule's by a holiday and a weekend.
NEAR = 4 * ONE_DAY
_PEAK_HOURS = 12


@dataclasses.dataclass(frozen=True)
class Rule:
    """From the `day` of a month, or else from the future's last trade, `back` by business days, then to a `weekday`.

    With a `week`, it is instead that one of the month's weekdays of this name, and NaT if there are too few.
    """

    month: int = 0
    day: int | None = None
    back: int = 0
    weekday: Literal["monday", "tuesday", "wednesday", "thursday", "friday"] | None = None
    avoid: Literal["eve", "year-end"] | None = None
    january: "Rule | None" = None
    week: int | None = None

    def date(self, contract: Month, calendar: str, last_trade: Day | None = None) -> Day:
        if self.january and contract.item().month == 1:
            return self.january.date(contract, calendar, last_trade)
        month = contract + self.month * ONE_MONTH
        if self.week:
            assert self.weekday
            nth = np.busday_offset(month.astype("datetime64[D]"), self.week - 1, "forward", self.weekday[:3].title())
            return business_day_back(np.datetime64(str(nth)), 0, calendar) if nth <= last_day(month) else NO_DATE
        start = (
            min(month.astype("datetime64[D]") + (self.day - 1) * ONE_DAY, last_day(month)) if self.day else last_trade
        )
        assert start is not None
        day = business_day_back(start, self.back, calendar)
        if self.weekday:
            day = business_day_back(
                day - (day.item().weekday() - WEEKDAY_NAMES.index(self.weekday)) % 7 * ONE_DAY, 0, calendar
            )
        while self._avoids(day, calendar):
            day = business_day_back(day, 1, calendar)
        return day

    def _avoids(self, day: Day, calendar: str) -> bool:
        if self.avoid == "year-end" and day.item().month == 12:
            eves = (np.datetime64(f"{day.item().year}-12-{each}") for each in (24, 31))
            return day in [business_day_back(eve, 0, calendar) for eve in eves]
        return self.avoid == "eve" and business_day_back(day + ONE_DAY, 0, calendar) == day


def _next_of(months: str, month: Month) -> Month:
    return next(each for each in month + np.arange(12) * ONE_MONTH if MONTH_CODES[each.item().month - 1] in months)


@dataclasses.dataclass(frozen=True)
class Future:
    """It stops trading on its `last_trade`, or else delivers over a `period` of so many months.

    A lot is of this `size`, in each hour or day if it has a `flow`. It may be `like` another, but for its size.
    """

    symbol: str
    commodity: str
    calendar: str = ""
    last_trade: Rule | None = None
    period: int = 0
    months: str = MONTH_CODES
    since: datetime.date = datetime.date(1900, 1, 1)
    option: str = ""
    aliases: tuple[str, ...] = ()
    size: float = np.nan
    unit: str = ""
    currency: str = ""
    flow: Literal["", "hour", "day"] = ""
    load: Literal["base", "peak"] = "base"
    fixing_calendar: str = ""
    rolls_on_last_day: bool = False
    like: str = ""

    @property
    def listed_months(self) -> str:
        """A quarter or a year starts only in some."""
        return "".join(code for code in MONTH_CODES[:: self.period or 1] if code in self.months) or self.months

    @property
    def root(self) -> str:
        """A family of periods goes by one name, as DEBM and DEBQ do by DEB."""
        return self.symbol[:-1] if self.period else self.like or self.symbol

    def listed_from(self, month: Month) -> Month:
        return _next_of(self.listed_months, month)

    @functools.lru_cache(8192)  # noqa: B019
    def delivery(self, month: Month) -> Day:
        """The last trading day, or the first day of the period. It is NaT before the rule held."""
        if (first := first_day(month)) < np.datetime64(self.since):
            return NO_DATE
        return self.last_trade.date(month, self.calendar.lower()) if self.last_trade else first

    def month_on(self, day: Day) -> Month:
        """That whose first day this is, or whose last trading day is this one or near it. NaT if there is none."""
        if day == (month := month_of(day)):
            return month
        months = month + np.arange(-1, 4) * ONE_MONTH
        return next((each for each in months if abs(self.delivery(each) - day) <= NEAR), NO_MONTH)

    def code(self, month: Month) -> str:
        return f"{self.symbol}{MONTH_CODES[month.item().month - 1]}{month.item():%y}"

    def volumes(self, days: np.ndarray) -> Float[np.ndarray, " days"]:
        """What a lot of size 1 delivers on each day."""
        if not self.flow:
            return ONE_DAY / (last_day(month_of(days)) - first_day(month_of(days)) + ONE_DAY)
        if self.flow == "day" or self.load == "peak":
            return np.ones(len(days)) if self.flow == "day" else _PEAK_HOURS * np.is_busday(days).astype(float)
        # European clocks change on the last Sundays of March and October.
        month = calendar_month(days)
        changes = np.is_busday(days, "Sun") & (month != calendar_month(days + 7 * ONE_DAY))
        return 24.0 + (changes & (month == 9)) - (changes & (month == 2))

    def lot(self, first: Day, last: Day) -> float:
        """The units in one that delivers on these days. NaN for a strip of futures, as desks count those apart."""
        if last > first:
            return self.size * float(self.volumes(np.arange(first, last + ONE_DAY)).sum()) if self.flow else np.nan
        if not self.flow:
            return self.size
        is_month = self.last_trade and not np.isnat(first) and not np.isnat(month := self.month_on(first))
        return self.lot(first_day(month), last_day(month)) if is_month else np.nan

    def ranked(self, days: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The month and the `delivery` of the contract with each rank on each day. Rank 1 is the front."""
        span = 12 * (int(ranks.max()) + 1) // len(self.listed_months) + 12
        months = np.arange(month_of(days.min()) - ONE_MONTH, month_of(days.max()) + span * ONE_MONTH)
        listed = np.array([code in self.listed_months for code in MONTH_CODES])
        months = months[listed[months.astype(int) % 12]]
        ends = np.array([self.delivery(month) for month in months])
        # Contracts from before the rule held come first, and a day on which one may still trade has no ranks.
        unknown = int(np.isnat(ends).sum())
        front = np.searchsorted(ends[unknown:], days, "right" if self.period else "left")
        at, is_lost = np.minimum(unknown + front + ranks - 1, len(ends) - 1), (unknown > 0) & (front == 0)
        return np.where(is_lost, NO_MONTH, months[at]), np.where(is_lost, NO_DATE, ends[at])


class Axis(NamedTuple):
    """Where a model's marks have each future: on the first of its month, or on its last trading day.

    If the model was fitted to a listed `future`, each day of a delivery period belongs to one of those.
    """

    on_month_starts: bool
    future: Future | None = None

    def dates_for(self, days: np.ndarray) -> np.ndarray:
        """The date that stands for the future which delivers on each day."""
        future = self.future
        assert future is not None
        months, place = np.unique(month_of(days), return_inverse=True)
        date = first_day if self.on_month_starts else future.delivery
        dates = np.array([date(future.listed_from(month)) for month in months])[place.reshape(days.shape)]
        return np.where(np.isnat(dates), days, dates)


class Series(NamedTuple):
    """The options of one month. A spread has two `legs`, the months of its futures."""

    expiry: Day
    legs: tuple[Month, ...]


@dataclasses.dataclass(frozen=True)
class Option:
    """On the next of its `months` that is at least so many `ahead`, less the future that is `spread` months later.

    One that `follows` another option is on the future of that one's next series to expire. One on an
    `average` fixes on the front future through its month.
    """

    symbol: str
    underlying: Future
    expiry: Rule
    exercise: Literal["european", "american"] = "european"
    strike_scale: float = 1
    spread: int = 0
    months: str = ""
    ahead: int = 0
    aliases: tuple[str, ...] = ()
    follows: "Option | None" = None
    average: bool = False
    premium_style: Literal["upfront", "margined"] = "upfront"
    symbol_scale: float = 0

    @functools.lru_cache(8192)  # noqa: B019
    def series(self, month: Month) -> Series:
        future = self.underlying
        if self.follows:
            expiry = self.expiry.date(month, future.calendar.lower())
            later = (self.follows.series(month + ahead * ONE_MONTH) for ahead in range(-1, 36))
            day = last_day(month) if np.isnat(expiry) else expiry
            return Series(expiry, next((each.legs for each in later if not each.expiry <= day), (month,)))
        first = _next_of(self.months or future.listed_months, month + self.ahead * ONE_MONTH)
        legs = (first, future.listed_from(first + self.spread * ONE_MONTH)) if self.spread else (first,)
        if np.isnat(last_trade := future.delivery(first)):
            return Series(last_trade, legs)
        return Series(self.expiry.date(month, future.calendar.lower(), last_trade), legs)


class Listed(dict[str, Future | Option]):
    """By symbol and by alias, in upper case. It never changes, and so can be part of a cache's key."""

    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]


def future_of(product: Future | Option) -> Future:
    return product.underlying if isinstance(product, Option) else product
