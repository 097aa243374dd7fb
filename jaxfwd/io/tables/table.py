"""Finding the table in a CSV, Excel or Parquet file: its header, its rows as text, and their line numbers."""

import contextlib
import dataclasses
import datetime
import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxfwd.errors import InputError, RowError
from jaxfwd.io.tables.date_spellings import EPOCH_1900, EPOCH_1904
from jaxfwd.io.tables.headers import check_chosen, normalised, recognised
from jaxfwd.io.tables.source import MAX_COLUMNS, MAX_ROWS, Dialect, Row, Source
from jaxfwd.io.tables.text import notes
from jaxfwd.io.tables.tidy_csv import tidy_body
from jaxfwd.io.tables.workbook import Typed, counts_from_1904

# As Excel shows them in any language, such as #N/A, #DIV/0! and #WERT!
FORMULA_ERROR = r"(?i)^(#n/?[adv]\b.*|#[\w/¡¿]+[!?]|err:\d+)$"
_TOTAL = r"(?i)((grand|sub)[ -]?)?(totals?|sum|summe)\b"
_BATCH = 20_000
# The columns that a field comes from if it has none of its own.
_IMPLIED_BY = dict.fromkeys(("delivery", "delivery_end"), ("contract",)) | {
    **dict.fromkeys(("delivery2", "delivery_end2"), ("contract2", "contract")),
    "expiry": ("days_to_expiry", "contract"),
    "commodity": ("symbol", "contract"),
    "lots": ("quantity", "long", "short"),
}


class Layout(NamedTuple):
    """The `fields` that a kind of file may have, and those that it must. `"a|b"` requires either.

    Data has digits in those and in the `usual` ones. A row with a cell that `is_contract` is data even without them.
    """

    fields: tuple[str, ...]
    required: tuple[str, ...]
    usual: tuple[str, ...] = ()
    is_contract: Callable[[str], object] = lambda cell: False


def as_strings(column: pl.Series) -> pl.Series:
    """Any type of column that Parquet holds. A duration is in days, and a list or a record is JSON."""
    if column.dtype == pl.Duration:
        return (column.dt.total_microseconds() / 86_400e6).cast(pl.String).str.strip_suffix(".0") + "d"
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        cells = [None if cell is None else json.dumps(cell, default=str) for cell in column.to_list()]
        return pl.Series(column.name, cells, pl.String)
    return column.cast(pl.String)


@dataclasses.dataclass(frozen=True)
class Table:
    """`cells` has one column for each of `headers`, and `places` says which holds each field.

    `typed` is like `cells`, with the value of each that a workbook holds as a number. Its serial dates count
    from the `epoch`.
    """

    path: str
    headers: list[str]
    cells: pl.DataFrame
    lines: np.ndarray
    places: dict[str, int]
    dialect: Dialect
    separator: str = ""
    typed: np.ndarray | None = None
    epoch: datetime.date = EPOCH_1900

    def column(self, place: int) -> pl.Series:
        return as_strings(self.cells.to_series(place)).fill_null("").str.strip_chars()

    def text(self, field: str) -> pl.Series:
        return self.column(self.places[field])

    def with_places(self, places: Mapping[str, int]) -> "Table":
        return dataclasses.replace(self, places=dict(places))

    def take(self, rows: np.ndarray) -> "Table":
        typed = None if self.typed is None else self.typed[rows]
        return dataclasses.replace(self, cells=self.cells[rows], lines=self.lines[rows], typed=typed)

    def fault(self, row: int, field: str, problem: str) -> InputError:
        source = next((each for each in (field, *_IMPLIED_BY.get(field, ())) if each in self.places), None)
        header = self.headers[self.places[source]] if source else field
        column = field if normalised(header) == normalised(field) else f"{header} ({field})"
        return InputError(f"{self.path}, row {self.lines[row]}, column {column}: {problem}")

    @contextlib.contextmanager
    def located(self) -> Iterator[None]:
        """Give errors about arrays this file's name and row numbers."""
        try:
            yield
        except RowError as error:
            raise self.fault(error.row, error.field, error.problem) from None
        except InputError as error:
            raise (error if str(error).startswith(self.path) else InputError(f"{self.path}: {error}")) from None


def _header(head: list[Row], layout: Layout, dialect: Dialect) -> tuple[int, int, list[str]]:
    """The number of fields, the line and the cells of the first row that names the most fields."""
    scored = [(len(recognised(row[:MAX_COLUMNS], layout.fields, dialect.columns)), line, row) for line, row in head]
    return max(scored, key=lambda entry: (entry[0], -entry[1]), default=(0, 0, []))


def places_of(
    path: str, headers: list[str], layout: Layout, dialect: Dialect, refused: Collection[tuple[str, int]] = ()
) -> dict[str, list[int]]:
    """The columns that could hold each field, other than those `refused` for it."""
    if len(headers) > MAX_COLUMNS:
        raise InputError(f"{path}: has {len(headers):,} columns; the limit is {MAX_COLUMNS}")
    found = recognised(headers, layout.fields, dialect.columns, refused)
    for field, *others in (each.split("|") for each in (*dialect.columns, *layout.required)):
        if not found.keys() & {field, *others}:
            seen = ", ".join(headers)[:300] or "nothing"
            raise InputError(
                f"{path}: has no {dialect.columns.get(field, field)} column (its header has {seen}); "
                f"add one, or name it with --column {field}=HEADER"
            )
    return found


def _is_remark(row: list[str], keys: list[int], is_contract: Callable[[str], object]) -> bool:
    """Whether a row is a note or a total. A row of data with one bad cell is not."""
    cells = [row[place].strip() if place < len(row) else "" for place in keys]
    filled, numeric = [cell.strip() for cell in row if cell.strip()], [bool(re.search(r"\d", cell)) for cell in cells]
    if any(re.match(FORMULA_ERROR, cell) for cell in cells):
        return False
    is_total = re.match(_TOTAL, filled[0])
    if any(map(is_contract, filled)) and re.search(r"\d", "".join(filled)) and not (is_total and not numeric[0]):
        return False
    if all(numeric) and not re.match(_TOTAL, cells[0]):
        return False
    return bool(is_total or not any(numeric) or (len(filled) <= 2 and re.search("[a-z]{3}", filled[0].lower())))


class _DataRows(NamedTuple):
    """Tells the rows of data from blank ones, repeated headers, comments, notes and totals."""

    path: str
    headers: list[str]
    places: dict[str, int]
    keys: list[int]
    layout: Layout

    def is_data(self, line: int, row: list[str]) -> bool:
        width, keys = len(self.headers), self.keys
        if len(row) == width and row[keys[0]][:1].isdigit() and row[keys[-1]][:1].isdigit() and row[0][:1] != "#":
            return True
        if not "".join(row).strip(" \t\x1a\x00\xa0") or [cell.strip() for cell in row[:width]] == self.headers:
            return False
        is_comment = row[0].startswith("#") and not re.match(FORMULA_ERROR, row[0].strip())
        is_comment &= len(row) != width or 0 in self.places.values()
        if is_comment or _is_remark(row, keys, self.layout.is_contract):
            notes.info("%s, row %d: is not data, and is skipped: %.60r", self.path, line, " ".join(row).strip())
            return False
        if len(row) <= max(self.places.values()) or any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{self.path}, row {line}: has {len(row)} cells but the header has {width}; "
                "look for a missing cell, an unclosed quote, or a comma in a cell without quotes"
            )
        return True

    def of_frame(self, cells: pl.DataFrame, first_line: int) -> tuple[pl.DataFrame, np.ndarray]:
        """With their lines. Only the few rows that could be something else are looked at one by one."""
        first = pl.nth(self.keys[0]).str.strip_chars()
        odd = [first.str.contains(f"^{_TOTAL}"), first == self.headers[self.keys[0]], pl.nth(0).str.starts_with("#")]
        odd += [~pl.nth(key).str.contains("[0-9]") for key in self.keys]
        is_data = ~cells.select(pl.any_horizontal(odd)).to_series().to_numpy()
        doubtful = np.flatnonzero(~is_data).tolist()
        is_data[doubtful] = [self.is_data(first_line + at, [*row]) for at, row in zip(doubtful, cells[doubtful].rows())]
        return cells.filter(is_data), first_line + np.flatnonzero(is_data)

    def of_rows(self, rows: Iterator[Row]) -> tuple[pl.DataFrame, np.ndarray]:
        """With their lines."""
        schema, blanks = {str(place): pl.String for place in range(len(self.headers))}, [""] * len(self.headers)
        frames = [pl.DataFrame(schema=schema)]
        lines: list[int] = []
        while len(lines) <= MAX_ROWS and (batch := list(itertools.islice(rows, _BATCH))):
            if kept := [(line, row) for line, row in batch if self.is_data(line, row)]:
                lines += [line for line, _ in kept]
                frames.append(pl.DataFrame(dict(zip(schema, zip(*(row + blanks for _, row in kept)))), schema=schema))
        return pl.concat(frames), np.array(lines, int)


def _typed(sheet: list[list[str]], lines: np.ndarray, places: list[int]) -> np.ndarray:
    rows = (sheet[line - 1] for line in lines)
    return np.array([[cell.value if isinstance(cell := row[at], Typed) else np.nan for at in places] for row in rows])


def read_table(source: Source, layout: Layout, columns: Mapping[str, str] | None = None) -> Table:
    """A format that knows its own `columns` names them. Each field is at its likeliest column, for `column_choice`."""
    path, dialect = source.path, source.dialect
    dialect = dataclasses.replace(dialect, columns={**(columns or {}), **dialect.columns})
    check_chosen(dialect.columns, layout.fields)
    found = {reading: _header(head, layout, dialect) for reading, head in source.heads.items()}
    reading = max(found, key=lambda reading: found[reading][0])
    count, header_line, headers = found[reading]
    if source.is_workbook and count and len(best := [name for name in found if found[name][0] == count]) > 1:
        raise InputError(f"{path}: the sheets {', '.join(best)} each hold such a table; choose one with --sheet")
    headers = [header.strip().strip("\ufeff") for header in headers]
    places = {field: at[0] for field, at in places_of(path, headers, layout, dialect).items()}
    if source.has_frame:
        return Table(path, headers, source.frame, np.arange(len(source.frame)) + 1, places, dialect)
    keys = [next(places[field] for field in each.split("|") if field in places) for each in layout.required]
    keys += [places[field] for field in layout.usual if field in places][:1]
    content = source.content
    if source.is_text and content.count(b"\n", 0, len(content) - 1) + 1 - header_line > MAX_ROWS:
        raise InputError(f"{path}: has more than {MAX_ROWS:,} rows; split it")
    data_rows = _DataRows(path, headers, places, keys, layout)
    if source.is_text and (tidy := tidy_body(content, reading, header_line, len(headers))) is not None:
        cells, lines = data_rows.of_frame(tidy, header_line + 1)
    else:
        cells, lines = data_rows.of_rows(row for row in source.rows(reading) if row[0] > header_line)
    if not 0 < len(lines) <= MAX_ROWS:
        problem = f"has more than {MAX_ROWS:,} rows; split it" if len(lines) else "has a header but no rows"
        raise InputError(f"{path}: {problem}")
    named = [place for place, header in enumerate(headers) if header or (cells.to_series(place) != "").any()]
    places = {field: named.index(place) for field, place in places.items()}
    separator, typed = ("", _typed(source.sheets[reading], lines, named)) if source.is_workbook else (reading, None)
    epoch = EPOCH_1904 if source.is_workbook and counts_from_1904(content) else EPOCH_1900
    return Table(path, [headers[at] for at in named], cells[:, named], lines, places, dialect, separator, typed, epoch)
