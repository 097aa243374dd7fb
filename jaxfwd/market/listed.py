"""Listed futures and options, and the rules that give their dates. `listed.toml` is the table of them."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxfwd.market.dates import NO_DATE, ONE_DAY, ONE_MONTH, calendar_month
from jaxfwd.market.holidays import business_day_back

MONTH_CODES = "FGHJKMNQUVXZ"
WEEKDAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday")
if TYPE_CHECKING:
    Day: TypeAlias = np.datetime64[Any]
else:
    Day = np.datetime64
Month: TypeAlias = Day
Dates = TypeVar("Dates", np.datetime64, np.ndarray)


def last_day(month: Dates, months: int = 1) -> Dates:
    return (month + months * ONE_MONTH).astype("datetime64[D]") - ONE_DAY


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
        is_eve = self.avoid == "eve" and business_day_back(day + ONE_DAY, 0, calendar) == day
        return (
            business_day_back(day, 1, calendar)
            if is_eve or (self.avoid == "year-end" and day.item().month == 12)
            else day
        )


def _next_of(months: str, month: Month) -> Month:
    return next(each for each in month + np.arange(12) * ONE_MONTH if MONTH_CODES[each.item().month - 1] in months)


@dataclasses.dataclass(frozen=True)
class Future:
    """It stops trading on its `last_trade`, or else delivers over a `period` of so many months.

    A lot is of this `size`, which for a period is that of each hour.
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

    @property
    def listed_months(self) -> str:
        """A quarter or a year starts only in some."""
        return "".join(code for code in MONTH_CODES[:: self.period or 1] if code in self.months) or self.months

    def delivery(self, month: Month) -> Day:
        """The last trading day, or the first day of the period. It is NaT before the rule held."""
        first = month.astype("datetime64[D]")
        if first.item() < self.since:
            return np.datetime64("NaT", "D")
        return self.last_trade.date(month, self.calendar.lower()) if self.last_trade else first

    def code(self, month: Month) -> str:
        return f"{self.symbol}{MONTH_CODES[month.item().month - 1]}{month.item():%y}"

    def size_of(self, first: Day, last: Day) -> float:
        """That of a lot which delivers on these days. It is NaN for a strip of futures, as desks count those apart."""
        if not self.period:
            return np.nan if last > first else self.size
        days = np.arange(first, last + ONE_DAY) if last > first else np.zeros(0, "datetime64[D]")
        # European clocks change on the last Sundays of March and October.
        changes = calendar_month(days)[
            np.is_busday(days, "Sun") & (calendar_month(days) != calendar_month(days + 7 * ONE_DAY))
        ]
        return self.size * (24 * len(days) + np.sum(changes == 9) - np.sum(changes == 2) or np.nan)

    def ranked(self, days: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The month and the `delivery` of the contract with each rank on each day. Rank 1 is the front."""
        span = 12 * (int(ranks.max()) + 1) // len(self.listed_months) + 12
        months = np.arange(
            days.min().astype("datetime64[M]") - ONE_MONTH, days.max().astype("datetime64[M]") + span * ONE_MONTH
        )
        listed = np.array([code in self.listed_months for code in MONTH_CODES])
        months = months[listed[months.astype(int) % 12]]
        ends = np.array([self.delivery(month) for month in months])
        # Contracts from before the rule held come first, and a day on which one may still trade has no ranks.
        unknown = int(np.isnat(ends).sum())
        front = np.searchsorted(ends[unknown:], days, "right" if self.period else "left")
        at, is_lost = np.minimum(unknown + front + ranks - 1, len(ends) - 1), (unknown > 0) & (front == 0)
        return np.where(is_lost, np.datetime64("NaT", "M"), months[at]), np.where(is_lost, NO_DATE, ends[at])


class Series(NamedTuple):
    """The options of one month. A spread has two `legs`, the months of its futures."""

    expiry: Day
    legs: tuple[Month, ...]


@dataclasses.dataclass(frozen=True)
class Option:
    """On the next of its `months` that is at least so many `ahead`, less the future that is `spread` months later.

    One that `follows` another option is on the future of that one's next series to expire.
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

    def series(self, month: Month) -> Series:
        future = self.underlying
        if self.follows:
            expiry = self.expiry.date(month, future.calendar.lower())
            later = (self.follows.series(month + ahead * ONE_MONTH) for ahead in range(-1, 36))
            day = last_day(month) if np.isnat(expiry) else expiry
            return Series(expiry, next((each.legs for each in later if not each.expiry < day), (month,)))
        first = _next_of(self.months or future.listed_months, month + self.ahead * ONE_MONTH)
        legs = (first, _next_of(future.listed_months, first + self.spread * ONE_MONTH)) if self.spread else (first,)
        if np.isnat(last_trade := future.delivery(first)):
            return Series(last_trade, legs)
        return Series(self.expiry.date(month, future.calendar.lower(), last_trade), legs)


# By symbol and by alias, in upper case.
Listed = Mapping[str, Future | Option]


def future_of(product: Future | Option) -> Future:
    return product.underlying if isinstance(product, Option) else product


class Contract(NamedTuple):
    code: str
    size: float


def contract_on(listed: Listed, commodity: str, first: Day, last: Day) -> Contract | None:
    """The one that delivers on these days, or whose last trade or first of the month the day is."""
    month = first.astype("datetime64[M]")
    for future in (each for each in listed.values() if isinstance(each, Future) and each.commodity == commodity):
        if future.period:
            months = [month] if (first, last) == (month, last_day(month, future.period)) else []
        elif first == last:
            # A file's date may miss the rule's by a holiday and a weekend.
            gaps = {each: abs(future.delivery(each) - first) for each in month + np.arange(-1, 4) * ONE_MONTH}
            near = [each for each, gap in gaps.items() if gap <= np.timedelta64(0 if first == month else 4, "D")]
            months = near or [month] * bool(first == month)
        else:
            months = []
        if months:
            return Contract(future.code(months[0]), future.size_of(first, last))
    return None
