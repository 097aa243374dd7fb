"""Numbers and dates from cells of text. A spelling that could mean two things is refused, never guessed."""

import datetime
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxfwd.io.table import Table
from jaxfwd.market.dates import NO_DATE
from jaxfwd.market.options import TIME_FIELDS

_BLANKS = ["", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "nat"]
_TIME_FIELDS = (*TIME_FIELDS, "valuation_date", "date")
_WORD_FIELDS = ("type", "product", "contract")
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(r"[T ,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?(\d\d)?)?$", re.IGNORECASE)
_SHORT_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
# No smaller number is the spelling of a date.
_LEAST_YEAR = 1000
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


def _fraction_pattern(mark: str, other: str) -> str:
    """Numbers in which `mark` can only be the decimal mark."""
    forms = [
        rf"(0?|\d{{4,}})[{mark}]\d+",
        rf"\d+[{mark}](\d{{0,2}}|\d{{4,}}|\d+e[+-]?\d+)",
        rf"\d+([{other}]\d{{3}})+[{mark}]\d+",
        rf"\d+([{other}]\d{{3}}){{2,}}",
    ]
    return rf"^[+-]?({'|'.join(forms)})(e[+-]?\d+)?%?$"


def by_distinct(text: pl.Series, convert: Callable[[str, int], Any], dtype: Any) -> np.ndarray:
    """`convert(cell, its first row)` for every cell, called once for each distinct one."""
    rows = text.arg_unique()
    distinct = text.gather(rows)
    values = np.array([convert(cell, row) for cell, row in zip(distinct, rows)], dtype=dtype)
    return values[text.replace_strict(distinct, pl.Series(np.arange(len(rows)))).to_numpy()]


def _named_month_date(cell: str) -> datetime.date | None:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", cell))
    months = [
        place for word in words for place, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)
    ]
    digits = [word for word in words if word.isdigit()]
    if len(months) != 1 or len(words) != len(digits) + 1:
        return None
    if len(digits) == 1 and len(digits[0]) == 4:
        raise _MonthOnly(datetime.date(int(digits[0]), months[0], 1))
    if len(digits) != 2:
        return None
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    return datetime.date(_full_year(year), months[0], int(day))


def _full_year(year: str) -> int:
    return int(year) + (0 if len(year) > 2 else 2000 if int(year) < 80 else 1900)


class _MonthOnly(Exception):
    """A month with no day. Its argument is the first of the month."""


class Times(NamedTuple):
    """Each cell is a date or a number of years; the other is NaT or NaN."""

    dates: np.ndarray
    years: np.ndarray


class Cells:
    """Reads a table's columns. The decimal mark and the order of day and month are settled for the whole file."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def _bare(self, field: str) -> pl.Series:
        text = self._table.text(field).str.to_lowercase().str.replace_all("−", "-", literal=True)
        text = text.str.replace_all(r"[$€£¥'’=\"]|usd|eur|gbp", "").str.strip_chars()
        text = text.str.replace(r"^\((.*)\)$", "-$1").str.replace(r"^([\d.,]+)-$", "-$1")
        return text.str.replace_all(r"(\d)\s(\d{3})", "$1$2").str.replace(r"\s%$", "%").str.replace(r"^-\s+", "-")

    def _marks(self, text: pl.Series) -> set[str]:
        return {mark for mark, other in (".,", ",.") if text.str.contains(_fraction_pattern(mark, other)).any()}

    @functools.cached_property
    def _file_marks(self) -> set[str]:
        fields = [field for field in self._table.places if field not in _WORD_FIELDS]
        return set().union(*(self._marks(self._bare(field)) for field in fields))

    def _decimal_mark(self, field: str, text: pl.Series) -> str:
        table = self._table
        if table.dialect.decimal:
            return table.dialect.decimal
        commas = text.str.contains(",", literal=True)
        if not commas.any() and (table.separator in ("", ",") or not text.str.contains(".", literal=True).any()):
            return "."
        marks = self._marks(text) or self._file_marks
        if len(marks) == 1:
            return next(iter(marks))
        row = int((commas if commas.any() else text.str.contains(".", literal=True)).arg_max() or 0)
        problem = "the file mixes decimal points and commas" if marks else "this could be a decimal or thousands"
        raise table.fault(row, field, f"{text[row]!r} is ambiguous, as {problem}; give --decimal . or --decimal ,")

    def _numbers(self, field: str, text: pl.Series) -> np.ndarray:
        mark = self._decimal_mark(field, text)
        other = "," if mark == "." else "."
        grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{other}]\d{{2,3}})*[{other}]\d{{3}}([{mark}]\d*)?%?$")
        plain = text.str.replace_all(other, "", literal=True).zip_with(
            grouped, text.str.replace_all(other, "?", literal=True)
        )
        values = (
            plain.str.replace(mark, ".", literal=True).str.strip_suffix("%").cast(pl.Float64, strict=False).to_numpy()
        )
        bad = ~np.isfinite(values) & ~text.is_in(_BLANKS).to_numpy()
        if bad.any():
            row = int(bad.argmax())
            expected = (
                "neither a date, such as 2026-03-27, nor a number of years" if field in _TIME_FIELDS else "not a number"
            )
            raise self._table.fault(row, field, f"{self._table.text(field)[row][:60]!r} is {expected}; correct it")
        return np.where(text.str.ends_with("%").to_numpy(), values / 100, values)

    def _plain_numbers(self, field: str) -> np.ndarray | None:
        """The column, if every cell is a number as a program would write it."""
        table = self._table
        if table.separator not in ("", ",") or table.dialect.decimal == ",":
            return None
        values = table.cells.to_series(table.places[field]).cast(pl.Float64, strict=False).to_numpy()
        return values if np.isfinite(values).all() else None

    def numbers(self, field: str) -> np.ndarray:
        """NaN for a blank. A percent sign, in the cell or in the header, divides by 100."""
        values = self._plain_numbers(field)
        return self._unscaled(field, self._numbers(field, self._bare(field)) if values is None else values)

    def _unscaled(self, field: str, values: np.ndarray) -> np.ndarray:
        table = self._table
        if "%" not in table.headers[table.places[field]]:
            return values
        return np.where(table.text(field).str.ends_with("%").to_numpy(), values, values / 100)

    def is_numeric(self, field: str) -> bool:
        return not self._bare(field).head(50).str.contains("[a-df-z]").all()

    @functools.cached_property
    def _date_order(self) -> str | None:
        orders = set()
        for field in set(_TIME_FIELDS).intersection(self._table.places):
            for cell in self._table.text(field).unique():
                if parts := _SHORT_DATE.fullmatch(_CLOCK.sub("", cell)):
                    orders |= (
                        {"dmy"} if int(parts[1]) > 12 or parts[2] == "." else {"mdy"} if int(parts[3]) > 12 else set()
                    )
        return self._table.dialect.date_order or (orders.pop() if len(orders) == 1 else None)

    def _date(self, field: str, cell: str, row: int) -> datetime.date | None:
        """`None` for what is not spelled as a date."""
        bare = _CLOCK.sub("", cell.strip("'=\"")).lower()
        try:
            if parts := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", bare) or re.fullmatch(
                r"(\d{4})(\d\d)(\d\d)", bare
            ):
                return datetime.date(*map(int, parts.groups()))
            if parts := re.fullmatch(r"((?:19|2\d)\d\d)[-/.]?(\d\d)", bare):
                raise _MonthOnly(datetime.date(int(parts[1]), int(parts[2]), 1))
            if re.fullmatch(r"[2-9]\d{4}([.,]\d*)?", bare):
                return _EXCEL_EPOCH + datetime.timedelta(int(bare[:5]))
            if parts := _SHORT_DATE.fullmatch(bare):
                if self._date_order is None and int(parts[1]) != int(parts[3]):
                    problem = f"{cell!r} could have the day or the month first; give --date-order dmy or mdy"
                    raise self._table.fault(row, field, problem)
                day, month = (parts[3], parts[1]) if self._date_order == "mdy" else (parts[1], parts[3])
                return datetime.date(_full_year(parts[4]), int(month), int(day))
            return _named_month_date(bare)
        except _MonthOnly as month_only:
            if field.startswith("delivery") and "end" not in field:
                return month_only.args[0]
            raise self._table.fault(row, field, f"{cell!r} is a month; give the day too") from None
        except (ValueError, OverflowError) as error:
            if type(error) not in (ValueError, OverflowError):
                raise
            raise self._table.fault(row, field, f"{cell!r} is not a day of the calendar; correct it") from None

    def times(self, field: str) -> Times:
        table = self._table
        if table.separator == "," and (years := self._plain_numbers(field)) is not None and years.max() < _LEAST_YEAR:
            return Times(np.full(len(years), NO_DATE), self._unscaled(field, years))
        text = table.text(field)
        dates = by_distinct(text, lambda cell, row: self._date(field, cell, row) or NO_DATE, "datetime64[D]")
        if np.isnat(dates).all():
            return Times(dates, self.numbers(field))
        if not np.isnat(dates).any():
            return Times(dates, np.full(len(dates), np.nan))
        return Times(dates, self._numbers(field, self._bare(field).set(pl.Series(~np.isnat(dates)), "")))

    def dates(self, field: str, blanks: bool = False) -> np.ndarray:
        dates, years = self.times(field)
        if (wrong := ~np.isnan(years) if blanks else np.isnat(dates)).any():
            row = int(wrong.argmax())
            raise self._table.fault(
                row, field, f"{self._table.text(field)[row]!r} is not a date; write it like 2026-03-27"
            )
        return dates

    def words(self, field: str) -> np.ndarray:
        return by_distinct(self._table.text(field), lambda cell, row: cell.lower()[:24], str)
