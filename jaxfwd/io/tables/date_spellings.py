"""A date, and its time of day, from one cell of text. A timestamp keeps the date of its own zone."""

import datetime
import re
import zoneinfo
from collections.abc import Callable

from jaxfwd.market.dates import full_year, month_number

_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_CLOCK = re.compile(
    r"[T ,-]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    rf"(?P<zone>{'|'.join(_ZONES)})?((?P<offset>[+-]\d\d?):?(?P<minutes>\d\d)?)?"
    r"(\[[\w/]+\]| ?\(?(?P<place>[a-z][\w/-]*)\)?)?$",
    re.IGNORECASE,
)
_SHORT_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_EXCEL_DAY = re.compile(r"([2-9]\d{4})(?:[.,](\d*))?")
EPOCH_1900, EPOCH_1904 = datetime.date(1899, 12, 30), datetime.date(1904, 1, 1)


class BadDate(Exception):
    """Its message follows the cell's text."""


def order_of(cell: str) -> str | None:
    """`"dmy"` or `"mdy"`, if the cell can be only one."""
    if not (parts := _SHORT_DATE.fullmatch(_CLOCK.sub("", cell))):
        return None
    return "dmy" if int(parts[1]) > 12 or parts[2] == "." else "mdy" if int(parts[3]) > 12 else None


def _with_named_month(cell: str) -> tuple[int, ...]:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", cell))
    months, digits = [*filter(None, map(month_number, words))], [word for word in words if word.isdigit()]
    if len(months) != 1 or len(words) != len(digits) + 1:
        return ()
    if len(digits) == 1 and len(digits[0]) == 4:
        return int(digits[0]), months[0]
    if len(digits) != 2:
        return ()
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    return full_year(year), months[0], int(day)


def _numbers_of(cell: str, order: Callable[[], str | None], epoch: datetime.date) -> tuple[int, ...]:
    """The year, the month and any day."""
    for pattern in (r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", r"(\d{4})(\d\d)(\d\d)", r"((?:19|2\d)\d\d)[-/.]?(\d\d)"):
        if parts := re.fullmatch(pattern, cell):
            return tuple(map(int, parts.groups()))
    if parts := _EXCEL_DAY.fullmatch(cell):
        return (epoch + datetime.timedelta(int(parts[1]))).timetuple()[:3]
    if parts := _SHORT_DATE.fullmatch(cell):
        if order() is None and int(parts[1]) != int(parts[3]):
            raise BadDate("could have the day or the month first; give --date-order dmy or mdy")
        day, month = (parts[3], parts[1]) if order() == "mdy" else (parts[1], parts[3])
        return full_year(parts[4]), int(month), int(day)
    return _with_named_month(cell)


def date_of(
    cell: str, order: Callable[[], str | None], takes_month: bool = False, epoch: datetime.date = EPOCH_1900
) -> datetime.date | None:
    """`None` for what is not spelled as a date. Only if it `takes_month` does a month stand for its first day.

    A spreadsheet's serial number counts days from the `epoch`.
    """
    try:
        numbers = _numbers_of(_CLOCK.sub("", cell.strip("'=\"")).lower(), order, epoch)
        date = datetime.date(*(*numbers, 1)[:3]) if numbers else None
    except (ValueError, OverflowError):
        raise BadDate("is not a day of the calendar; correct it") from None
    if len(numbers) == 2 and not takes_month:
        raise BadDate("is a month; give the day too")
    return date


def _zone_named(place: str) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(place)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise BadDate(
            "has a time zone that is not known, and its hours count; write an offset such as +01:00"
        ) from None


def moment_of(cell: str, day: datetime.date) -> datetime.datetime | None:
    """`None` without a time of day. Midnight is how most programs store a plain date."""
    zone: datetime.tzinfo | None = None
    cell, seconds = cell.strip("'=\""), 0.0
    if serial := _EXCEL_DAY.fullmatch(cell):
        seconds = round(86_400 * float(f"0.{serial[2] or 0}"))
    elif clock := _CLOCK.search(cell):
        hour = int(clock["hour"]) % 12 + 12 * (clock["half"].lower() == "pm") if clock["half"] else int(clock["hour"])
        seconds = 3600 * hour + 60 * int(clock["minute"]) + float((clock["second"] or "0").replace(",", "."))
        if offset := clock["offset"]:
            minutes = 60 * int(offset) + int(offset[0] + (clock["minutes"] or "0"))
            zone = datetime.timezone(datetime.timedelta(minutes=max(min(minutes, 1439), -1439)))
        elif clock["zone"]:
            zone = datetime.timezone(datetime.timedelta(hours=_ZONES[clock["zone"].lower()]))
        elif clock["place"]:
            zone = _zone_named(clock["place"])
    return (
        datetime.datetime.combine(day, datetime.time(), zone) + datetime.timedelta(seconds=seconds) if seconds else None
    )
