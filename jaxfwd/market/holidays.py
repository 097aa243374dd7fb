"""The days on which an exchange publishes settlement prices."""

import datetime
import functools
import logging
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxfwd.market.dates import ONE_DAY

_CME_GROUP = ("nymex", "comex", "cbot", "cme", "xnym", "xcec", "xcbt", "xcme")
_CODES = dict.fromkeys(_CME_GROUP, "NYSE") | {"ice": "IFEU", "eex": "XECB", "xlon": "XLON"}
WEEKDAYS = ("", "nan", "none", "weekdays")
EXAMPLES = "NYMEX, CBOT, COMEX, ICE, EEX, or a market code of the holidays package such as XLON"
# A year in which the stock exchange closed on its regular holidays alone.
_ORDINARY_YEAR = 2024


def is_known(calendar: str) -> bool:
    if calendar in WEEKDAYS or calendar in _CODES:
        return True
    import holidays

    return calendar.upper() in holidays.list_supported_financial()


@functools.cache
def _warn_of_span(calendar: str, first: int, last: int) -> None:
    message = "The holidays of the calendar %s are known from %d to %d only. In other years every weekday counts."
    logging.getLogger("jaxfwd").warning(message, calendar.upper(), first, last)


@functools.cache
def _holidays(calendar: str, year: int) -> list[datetime.date]:
    import holidays

    whole = holidays.financial_holidays(_CODES.get(calendar, calendar.upper()))
    if not whole.start_year <= year <= whole.end_year:
        _warn_of_span(calendar, whole.start_year, whole.end_year)

    def named(year: int) -> dict[datetime.date, str]:
        return holidays.financial_holidays(_CODES.get(calendar, calendar.upper()), years=year, language="en_US")

    if calendar in _CME_GROUP:
        # Futures trade on several of these days, but do not settle. They do settle on a day of mourning.
        regular = set(named(_ORDINARY_YEAR).values())
        return [day for day, name in named(year).items() if name.removesuffix(" (observed)") in regular]
    return [*named(year), *(datetime.date(year, 12, day) for day in (24, 31) if calendar == "eex")]


def business_days(first: np.datetime64, last: np.datetime64, calendar: str) -> Shaped[np.ndarray, " days"]:
    """From `first` to `last`, both included. `calendar` is in lower case."""
    days = np.arange(first, last + ONE_DAY)
    years = [] if calendar in WEEKDAYS else (np.unique(days.astype("datetime64[Y]")).astype(int) + 1970).tolist()
    return days[np.is_busday(days, holidays=[day for year in years for day in _holidays(calendar, year)])]


@functools.cache
def weekday_holidays(calendar: str) -> Shaped[np.ndarray, " days"]:
    """Those of every year since 1970 for which they are known, in order. `calendar` is in lower case."""
    if calendar in WEEKDAYS:
        return np.zeros(0, "datetime64[D]")
    import holidays

    whole = holidays.financial_holidays(_CODES.get(calendar, calendar.upper()))
    years = range(max(whole.start_year, 1970), whole.end_year + 1)
    days = np.unique(np.array([day for year in years for day in _holidays(calendar, year)], "datetime64[D]"))
    return days[np.is_busday(days)]


def business_day_back(day: np.datetime64, count: int, calendar: str) -> "np.datetime64[Any]":
    """So many business days before the last one that is not after `day`."""
    return business_days(day - (2 * count + 14) * ONE_DAY, day, calendar)[-1 - count]
