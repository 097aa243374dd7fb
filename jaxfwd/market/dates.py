"""Dates and year fractions. A year is 365 days."""

from typing import Any

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import floats, is_traced

DAYS_A_YEAR = 365
NO_DATE = np.datetime64("NaT", "D")


def as_dates(value: Any, name: str) -> np.ndarray:
    """Calendar days from dates, datetimes or ISO text; `None` is no date."""
    array = np.asarray(value)
    if array.dtype.kind in "MOUS" or not array.size:
        try:
            # NumPy would read the text "0.5" or "2026" as a year.
            if array.dtype.kind != "U" or (np.char.count(array, "-") == 2).all():
                return array.astype("datetime64[D]")
        except (TypeError, ValueError):
            pass
    raise InputError(f"{name} must hold dates, such as 2026-03-27, but has {array.flat[0]!r}")


def as_years(value: Any, today: np.ndarray, name: str) -> np.ndarray:
    """Years from `today`, from dates or from numbers that already are years."""
    if not isinstance(value, np.ndarray) and is_traced(value):
        raise InputError(f"{name} must be concrete, since it groups the options; jaxfwd.greeks gives theta")
    array = np.asarray(value)
    kind = array.dtype.kind
    if kind == "O" and all(entry is None or isinstance(entry, int | float) for entry in array.flat):
        kind = "f"
    if kind in "fiu":
        return floats(array, name)
    dates = as_dates(array, name)
    if (np.isnat(today) & ~np.isnat(dates)).any():
        raise InputError(f"{name} holds dates, so a valuation_date is needed (--date on the command line)")
    return (dates - today) / np.timedelta64(DAYS_A_YEAR, "D")


def date_after(today: np.ndarray | np.datetime64, years: np.ndarray) -> np.ndarray:
    return today + np.rint(years * DAYS_A_YEAR).astype("timedelta64[D]")


def day_numbers(dates: np.ndarray | np.datetime64) -> np.ndarray:
    """Days since 1970, and 0 for no date."""
    return np.where(np.isnat(dates), 0, dates.astype(np.int64)).astype(np.float64)


def calendar_month(dates: np.ndarray) -> np.ndarray:
    """0 for January to 11 for December."""
    return dates.astype("datetime64[M]").astype(np.int64) % 12
