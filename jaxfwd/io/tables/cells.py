"""Numbers and dates from cells of text. A spelling that could mean two things is refused, never guessed."""

import datetime
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxfwd.contracts.arguments import NUMBER_FIELDS, TIME_FIELDS, WORD_FIELDS, as_word
from jaxfwd.io.tables import date_spellings
from jaxfwd.io.tables.table import FORMULA_ERROR, Table
from jaxfwd.market.dates import DAYS_A_YEAR, NO_DATE
from jaxfwd.market.labels import Labels

_BLANK = r"^([-–—]*|na|n/a|nan|null|none|nat)$"
_TIME_FIELDS = (*TIME_FIELDS, "valuation_date", "date")
_WORD_FIELDS = (*WORD_FIELDS, "unit", "load")
# A blank in one of these means a default. Every other field is a market price, which may be missing.
_TERMS = (*_TIME_FIELDS, *NUMBER_FIELDS, "weight", "days_to_expiry", "long", "short", "multiplier")
# Exchanges mark a price as an ask, a bid, a settlement or nominal, and one below the least tick as cabinet.
_FLAG, _NO_PRICE = r"([\d½¼¾⅛⅜⅝⅞])\s?(?:[absn*]|\([absn]\))$", r"^(cab(inet)?\.?\s?[ab]?|#n/?[adv]\b.*)$"
_FRACTION = r"^(?<sign>[+-]?)(?<whole>\d*|\d+(?:['’,]\d{3})+)"
_FRACTION += r"(?:['’^-](?<eighths>[0-7])|[ -](?<top>\d+)/(?<bottom>2|4|8|16|32|64))$"
_VULGAR = {"½": " 1/2", "¼": " 1/4", "¾": " 3/4", "⅛": " 1/8", "⅜": " 3/8", "⅝": " 5/8", "⅞": " 7/8"}
_NO_QUOTE = (-1, -100, -9, -99, -999, -9999, -99999, -999999, -99.99, -999.99)
# No smaller number is the spelling of a date.
_MIN_YEAR = 1000
_DAYS, _IN_DAYS = r"(?i)^(-?\d+(?:\.\d+)?) ?d(?:ays?)?$", re.compile(r"[(\[].*\b(days|d)[)\]]", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"[(\[](?:in )?(months|weeks|hours|(business|trading|working) days)[)\]]", re.IGNORECASE)


def _fraction_pattern(mark: str, other: str) -> str:
    """Numbers in which `mark` can only be the decimal mark."""
    forms = [
        rf"(0?|\d{{4,}})[{mark}]\d+",
        rf"\d+[{mark}](\d{{0,2}}|\d{{4,}}|\d+e[+-]?\d+)",
        rf"\d+([{other}]\d{{3}})+[{mark}]\d+",
        rf"\d+([{other}]\d{{3}}){{2,}}",
    ]
    return rf"^[+-]?({'|'.join(forms)})(e[+-]?\d+)?%?$"


def labels_of(text: pl.Series) -> Labels[str]:
    distinct = text.unique(maintain_order=True)
    return Labels(distinct.to_list(), text.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.intp))


def by_distinct(text: pl.Series, convert: Callable[[str, int], Any], dtype: Any) -> np.ndarray:
    """`convert(cell, its first row)` for every cell, called once for each distinct one."""
    labels = labels_of(text)
    return np.array([*map(convert, labels.values, text.arg_unique())], dtype=dtype)[labels.number]


def _fractions(text: pl.Series) -> pl.DataFrame:
    """The parts of prices such as `452'4`, which is in eighths, and `452 1/2`."""
    text = text.str.replace_many(_VULGAR).str.replace_all(r"\s+", " ").str.strip_chars('$¢"')
    return text.str.replace(r"^([+-]?)(\d+/)", "$1 $2").str.extract_groups(_FRACTION).struct.unnest()


class Times(NamedTuple):
    """Each cell is a date or a number of years; the other is NaT or NaN."""

    dates: np.ndarray
    years: np.ndarray


class Cells:
    """Reads a table's columns. The decimal mark and the order of day and month are settled for the whole file."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._tidied: dict[str, pl.Series] = {}

    def _tidy(self, field: str) -> pl.Series:
        if field not in self._tidied:
            text = self._table.text(field).str.to_lowercase().str.replace_all("−", "-", literal=True)
            if field not in _TERMS:
                text = text.str.replace(_NO_PRICE, "")
            is_price = field not in _TERMS or field.startswith("forward")
            self._tidied[field] = text.str.replace(_FLAG, "$1") if is_price else text
        return self._tidied[field]

    @functools.cached_property
    def _has_eighths(self) -> bool:
        fields = set(self._table.places).difference(_TIME_FIELDS, _WORD_FIELDS)
        return any(self._tidy(field).str.contains(r"\d['’][0-7]$").any() for field in fields)

    def _certain(self, field: str) -> np.ndarray:
        """The values that no decimal mark changes: a workbook's own numbers, and fractions. The others are NaN."""
        table, place = self._table, self._table.places[field]
        if (column := table.cells.to_series(place)).dtype.is_numeric():
            return column.cast(pl.Float64).replace([np.inf, -np.inf], None).to_numpy()
        values = np.full(len(column), np.nan) if table.typed is None else table.typed[:, place]
        if field in _TIME_FIELDS or not self._tidy(field).str.contains(r"['’^/½¼¾⅛⅜⅝⅞]|\d-\d$").any():
            return values
        parts = _fractions(self._tidy(field))
        whole, eighths, top, bottom = (
            parts[name].str.replace_all(r"\D", "").cast(pl.Float64, strict=False).to_numpy()
            for name in parts.columns[1:]
        )
        # With no whole part, a spreadsheet's '4 is the text 4, and -4 is a number.
        is_plain = np.isnan(whole) & ~(self._tidy(field).str.contains("['’]").to_numpy() & self._has_eighths)
        found = np.nan_to_num(whole) + np.where(top < bottom, top / bottom, np.where(is_plain, np.nan, eighths / 8))
        return np.where(np.isnan(values), np.where((parts["sign"] == "-").fill_null(False), -found, found), values)

    def _bare(self, field: str) -> pl.Series:
        """The text of the cells that are not certain."""
        text = self._tidy(field).set(pl.Series(~np.isnan(self._certain(field))), "")
        text = text.str.replace_all(r"[$€£¥=\"]|usd|eur|gbp", "").str.strip_chars().str.strip_chars("'’")
        text = text.str.replace(r"^\((.*)\)$", "-$1").str.replace(r"^([\d.,]+)-$", "-$1")
        return text.str.replace_all(r"[\s'’](\d{3})", "$1").str.replace(r"\s%$", "%").str.replace(r"^-\s+", "-")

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
        certain = self._certain(field)
        mark = self._decimal_mark(field, text)
        other = "," if mark == "." else "."
        grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{other}]\d{{2,3}})*[{other}]\d{{3}}([{mark}]\d*)?%?$")
        plain = text.str.replace_all(other, "", literal=True).zip_with(
            grouped, text.str.replace_all(other, "?", literal=True)
        )
        values = (
            plain.str.replace(mark, ".", literal=True).str.strip_suffix("%").cast(pl.Float64, strict=False).to_numpy()
        )
        bad = ~np.isfinite(values) & ~text.str.contains(_BLANK).to_numpy()
        if bad.any():
            row = int(bad.argmax())
            expected = (
                "neither a date, such as 2026-03-27, nor a number of years" if field in _TIME_FIELDS else "not a number"
            )
            if text.str.contains(FORMULA_ERROR)[row]:
                expected = "a formula that failed or was never computed"
            raise self._table.fault(row, field, f"{self._table.text(field)[row][:60]!r} is {expected}; correct it")
        return np.where(np.isnan(certain), np.where(text.str.ends_with("%").to_numpy(), values / 100, values), certain)

    def _plain_numbers(self, field: str) -> np.ndarray | None:
        """The column, if every cell is a number as a program would write it."""
        table = self._table
        if table.separator not in ("", ",") or table.dialect.decimal == "," or table.typed is not None:
            return None
        if not ((column := table.cells.to_series(table.places[field])).dtype.is_numeric() or column.dtype == pl.String):
            return None
        values = column.cast(pl.Float64, strict=False).to_numpy()
        return values if np.isfinite(values).all() else None

    def numbers(self, field: str) -> np.ndarray:
        """NaN for a blank. A percent sign, in the cell or in the header, divides by 100."""
        values = self._plain_numbers(field)
        return self._unscaled(field, self._numbers(field, self._bare(field)) if values is None else values)

    def quotes(self, field: str) -> np.ndarray:
        """As `numbers`, with NaN too for the figures that brokers write for no quote."""
        values = self.numbers(field)
        return values if field in _TERMS else np.where(np.isin(values, _NO_QUOTE), np.nan, values)

    def _unscaled(self, field: str, values: np.ndarray) -> np.ndarray:
        table = self._table
        if "%" not in table.headers[table.places[field]]:
            return values
        return np.where(table.text(field).str.ends_with("%").to_numpy(), values, values / 100)

    def look_like_numbers(self, field: str) -> bool:
        """Whether most cells that are not blank do."""
        text = self._bare(field)
        odd = ~text.str.contains(_BLANK) & ~text.str.contains(r"^[+-]?[\d.,]+(e[+-]?\d+)?%?$")
        return 2 * int(odd.sum()) <= int((~self._tidy(field).str.contains(_BLANK)).sum())

    @functools.cached_property
    def _date_order(self) -> str | None:
        fields = set(_TIME_FIELDS).intersection(self._table.places)
        orders = {date_spellings.order_of(cell) for field in fields for cell in self._table.text(field).unique()} - {
            None
        }
        return self._table.dialect.date_order or (orders.pop() if len(orders) == 1 else None)

    def _date(self, field: str, cell: str, row: int) -> datetime.date | None:
        takes_month = field.startswith("delivery") and "end" not in field
        try:
            return date_spellings.date_of(cell, lambda: self._date_order, takes_month, self._table.epoch)
        except date_spellings.BadDate as error:
            raise self._table.fault(row, field, f"{cell!r} {error}") from None

    def moments(self, field: str, rows: np.ndarray) -> list[datetime.datetime | None]:
        """`None` where a cell has no time of day."""

        def moment(cell: str, at: int) -> datetime.datetime | None:
            day = self._date(field, cell, rows[at])
            try:
                return None if day is None else date_spellings.moment_of(cell, day)
            except date_spellings.BadDate as error:
                raise self._table.fault(rows[at], field, f"{cell!r} {error}") from None

        return by_distinct(self._table.text(field).gather(rows), moment, object).tolist()

    def _days(self, field: str) -> np.ndarray | None:
        """The column, if its header or each of its cells says that it counts days."""
        table = self._table
        header, text = table.headers[table.places[field]], table.text(field)
        if unit := _OTHER_UNIT.search(header):
            if self.look_like_numbers(field) and (self.numbers(field) < _MIN_YEAR).all():
                raise table.fault(0, field, f"counts {unit[1].lower()}; give dates, calendar days or years")
        elif _IN_DAYS.search(header) and self.look_like_numbers(field):
            return self.numbers(field)
        if text[:100].str.contains(_DAYS).any() and (text.str.contains(_DAYS) | (text == "")).all():
            return text.str.extract(_DAYS).cast(pl.Float64).to_numpy()
        return None

    def times(self, field: str) -> Times:
        table = self._table
        if (counts := self._days(field)) is not None:
            return Times(np.full(len(counts), NO_DATE), counts / DAYS_A_YEAR)
        if table.separator == "," and (years := self._plain_numbers(field)) is not None and years.max() < _MIN_YEAR:
            return Times(np.full(len(years), NO_DATE), self._unscaled(field, years))
        text = table.text(field)
        dates = by_distinct(text, lambda cell, row: self._date(field, cell, row) or NO_DATE, "datetime64[D]")
        if np.isnat(dates).all():
            return Times(dates, self.numbers(field))
        if not np.isnat(dates).any():
            return Times(dates, np.full(len(dates), np.nan))
        years = self._numbers(field, self._bare(field).set(pl.Series(~np.isnat(dates)), ""))
        return Times(dates, np.where(np.isnat(dates), years, np.nan))

    def dates(self, field: str, blanks: bool = False) -> np.ndarray:
        dates, years = self.times(field)
        if (wrong := ~np.isnan(years) if blanks else np.isnat(dates)).any():
            row = int(wrong.argmax())
            raise self._table.fault(
                row, field, f"{self._table.text(field)[row]!r} is not a date; write it like 2026-03-27"
            )
        return dates

    def words(self, field: str) -> Labels[str]:
        return labels_of(self._table.text(field)).mapped(as_word)
