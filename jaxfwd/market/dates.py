"""Dates and year fractions. A year is 365 days."""

import datetime
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import floats, is_traced

DAYS_A_YEAR = 365
NO_DATE: "np.datetime64[Any]" = np.datetime64("NaT", "D")
ONE_DAY: "np.timedelta64[Any]" = np.timedelta64(1, "D")
ONE_MONTH: "np.timedelta64[Any]" = np.timedelta64(1, "M")
NO_MONTH: "np.datetime64[Any]" = np.datetime64("NaT", "M")
# Times that differ by less than this are the same day, however they were rounded.
SAME_DAY = 0.01 / DAYS_A_YEAR
_MAX_DATES = 1000
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905

if TYPE_CHECKING:
    Day: TypeAlias = np.datetime64[Any]
else:
    Day = np.datetime64
Month: TypeAlias = Day
OneOrMany = TypeVar("OneOrMany", np.datetime64, np.ndarray)


def month_number(word: str) -> int | None:
    """From 1, for a month's name or its first letters. CME writes July as JLY."""
    word = word.lower().replace("jly", "jul")
    return next((at for at, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), None)


def full_year(year: str) -> int:
    return int(year) + (0 if len(year) > 2 else 2000 if int(year) < 80 else 1900)


def month_of(day: OneOrMany) -> OneOrMany:
    return day.astype("datetime64[M]")


def first_day(month: OneOrMany) -> OneOrMany:
    return month.astype("datetime64[D]")


def last_day(month: OneOrMany, months: int = 1) -> OneOrMany:
    return first_day(month + months * ONE_MONTH) - ONE_DAY


def years_to(days: np.ndarray | Day, today: np.ndarray | Day) -> np.ndarray:
    """NaN where either is missing."""
    return np.asarray((days - today) / (DAYS_A_YEAR * ONE_DAY))


def _array(value: Any) -> np.ndarray:
    """NumPy would move a Polars column with a time zone to UTC."""
    has_zone = getattr(getattr(value, "dtype", None), "time_zone", None)
    return np.array(value.to_list(), dtype=object) if has_zone else np.asarray(value)


def _own_day(entry: Any) -> Any:
    """The date on the timestamp's own clock, whatever its time zone."""
    if isinstance(entry, str):
        return entry.strip()[:10]
    if entry != entry:
        return None
    return entry.date() if isinstance(entry, datetime.datetime) else entry


def as_dates(value: Any, name: str) -> np.ndarray:
    """Calendar days from dates, datetimes or ISO text; `None` is no date."""
    array = _array(value)
    if array.dtype.kind == "O":
        array = np.array([_own_day(entry) for entry in array.flat], dtype=object).reshape(array.shape)
    elif array.dtype.kind == "U" and array.size and (np.char.count(array, ":") > 0).any():
        array = array.astype("U10")
    if array.dtype.kind in "MOUS" or not array.size:
        try:
            # NumPy would read the text "0.5" or "2026" as a year.
            if array.dtype.kind != "U" or (np.char.count(array, "-") == 2).all():
                return array.astype("datetime64[D]")
        except (TypeError, ValueError):
            pass
    raise InputError(f"{name} must hold dates, such as 2026-03-27, but has {array.flat[0]!r}")


def increasing_dates(value: Any, fewest: int, name: str = "dates") -> np.ndarray:
    """The `dates` of a model's marks or clock."""
    given = as_dates(value, name)
    if given.ndim != 1 or not fewest <= len(given) <= _MAX_DATES or np.isnat(given).any():
        raise InputError(f"{name} must be a list of {fewest} to {_MAX_DATES:,} dates, such as 2026-03-27")
    if len(late := np.flatnonzero(np.diff(day_numbers(given)) <= 0)):
        raise InputError(f"{name} must increase, but {given[late[0] + 1]} follows {given[late[0]]}")
    return given


def as_years(value: Any, today: np.ndarray, name: str) -> np.ndarray:
    """Years from `today`, from dates or from numbers that already are years."""
    if not isinstance(value, np.ndarray) and is_traced(value):
        raise InputError(f"{name} must be concrete, since it groups the options; jaxfwd.greeks gives theta")
    array = _array(value)
    kind = array.dtype.kind
    if kind == "O" and all(entry is None or isinstance(entry, int | float) for entry in array.flat):
        kind = "f"
    if kind in "fiu":
        return floats(array, name)
    dates = as_dates(array, name)
    if (np.isnat(today) & ~np.isnat(dates)).any():
        raise InputError(f"{name} holds dates, so a valuation_date is needed (--date on the command line)")
    return years_to(dates, today)


def _moment(entry: Any) -> datetime.datetime | None:
    """`None` without a time of day. Midnight is how most programs store a plain date."""
    if isinstance(entry, np.datetime64):
        entry = entry.astype("datetime64[us]").item()
    elif isinstance(entry, str):
        entry = datetime.datetime.fromisoformat(entry.strip())
    return entry if isinstance(entry, datetime.datetime) and entry.time() != datetime.time() else None


def years_within_a_day(now: datetime.datetime | None, then: datetime.datetime | None) -> float:
    """NaN unless they are less than a day apart. A time with no zone is in the other's."""
    if now is None or then is None:
        return np.nan
    if now.tzinfo is None or then.tzinfo is None:
        now, then = now.replace(tzinfo=None), then.replace(tzinfo=None)
    days = (then - now) / datetime.timedelta(days=1)
    return days / DAYS_A_YEAR if abs(days) < 1 else np.nan


def last_hours(years: np.ndarray, today: Any, expiry: Any) -> np.ndarray:
    """The years that are left, for each option whose valuation and expiry have times of day less than a day apart."""
    left = np.full(len(years), np.nan)
    if today is not None and (expiry := _array(expiry)).dtype.kind not in "fiu":
        now, then = (np.broadcast_to(each, left.shape) for each in (_array(today), expiry))
        for row in np.flatnonzero(np.abs(years) < 2.5 / DAYS_A_YEAR):
            left[row] = years_within_a_day(_moment(now[row]), _moment(then[row]))
    return left


def date_after(today: np.ndarray | np.datetime64, years: np.ndarray) -> np.ndarray:
    """NaT for NaN."""
    return today + np.rint(years * DAYS_A_YEAR).astype("timedelta64[D]")


def day_numbers(dates: np.ndarray | np.datetime64) -> np.ndarray:
    """Days since 1970, and 0 for no date."""
    return np.where(np.isnat(dates), 0, dates.astype(np.int64)).astype(np.float64)


def calendar_month(dates: np.ndarray) -> np.ndarray:
    """0 for January to 11 for December."""
    return dates.astype("datetime64[M]").astype(np.int64) % 12


def as_dates_if_whole(years: np.ndarray, today: np.ndarray) -> np.ndarray:
    """The dates so many `years` ahead, unless that would lose a time of day. Then the years."""
    days = np.nan_to_num(years) * DAYS_A_YEAR
    if np.isnat(today).any() or not np.allclose(days, np.rint(days), rtol=0, atol=1e-9):
        return years
    return date_after(today, years)
