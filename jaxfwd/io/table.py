"""Finding the table in a CSV, Excel or Parquet file: its header, its rows as text, and their line numbers."""

import contextlib
import csv
import dataclasses
import datetime
import io
import itertools
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from jaxfwd.errors import InputError, RowError
from jaxfwd.io.headers import check_chosen, normalised, recognised
from jaxfwd.io.text import encoding_of, notes, read_bytes
from jaxfwd.io.tidy_csv import tidy_body

MOST_BYTES = 2 << 30
MOST_ROWS = 20_000_000
MOST_COLUMNS = 500
_MOST_WORKBOOK_BYTES = 1 << 30
_TITLE_ROWS = 100
_BATCH = 20_000
_Rows = Iterator[tuple[int, list[str]]]


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What a file cannot always say for itself. `columns` maps a field, such as `"strike"`, to its header."""

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    vol_unit: Literal["fraction", "percent"] | None = None


class Layout(NamedTuple):
    """The `fields` that a kind of file may have, and those that it must."""

    fields: tuple[str, ...]
    required: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Table:
    """`cells` has one column for each of `headers`, and `places` says which holds each field."""

    path: str
    headers: list[str]
    cells: pl.DataFrame
    lines: np.ndarray
    places: dict[str, int]
    dialect: Dialect
    separator: str = ""

    def text(self, field: str) -> pl.Series:
        return self.cells.to_series(self.places[field]).cast(pl.String).fill_null("").str.strip_chars()

    def fault(self, row: int, field: str, problem: str) -> InputError:
        header = self.headers[self.places[field]] if field in self.places else field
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


def _csv_rows(content: bytes, encoding: str, separator: str, path: str, strict: bool) -> _Rows:
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, row {line}: is not valid CSV ({error}); look for an unclosed quote") from None


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _sheets(content: bytes, path: str, wanted: str | None) -> dict[str, list[list[str]]]:
    import python_calamine

    try:
        if content.startswith(b"PK"):
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
            if unpacked > _MOST_WORKBOOK_BYTES:
                raise InputError(f"{path}: unpacks to more than {_MOST_WORKBOOK_BYTES >> 20:,} MB; save it as CSV")
        workbook = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in workbook.sheet_names:
            raise InputError(f"{path}: has no sheet {wanted!r}; it has {', '.join(workbook.sheet_names)}")
        sheets = {name: workbook.get_sheet_by_name(name) for name in ([wanted] if wanted else workbook.sheet_names)}
        return {
            name: [[_cell_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
            for name, sheet in sheets.items()
        }
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is not a workbook that can be read ({error}); save it again, or as CSV") from None


def _header(rows: _Rows, layout: Layout, dialect: Dialect) -> tuple[int, int, list[str]]:
    """The number of fields, the line and the cells of the first row that names the most fields."""
    scored = [
        (len(recognised(row[:MOST_COLUMNS], layout.fields, dialect.columns)), line, row)
        for line, row in itertools.islice(rows, _TITLE_ROWS)
        if any(row)
    ]
    return max(scored, key=lambda entry: (entry[0], -entry[1]), default=(0, 0, []))


def _places(path: str, headers: list[str], layout: Layout, dialect: Dialect) -> dict[str, int]:
    if len(headers) > MOST_COLUMNS:
        raise InputError(f"{path}: has {len(headers):,} columns; the limit is {MOST_COLUMNS}")
    found = recognised(headers, layout.fields, dialect.columns)
    for field in [*dialect.columns, *layout.required]:
        if field not in found:
            seen = ", ".join(headers)[:300] or "nothing"
            raise InputError(
                f"{path}: has no {dialect.columns.get(field, field)} column (its header has {seen}); "
                f"add one, or name it with --column {field}=HEADER"
            )
    for field, places in found.items():
        if len(places) > 1:
            twins = " and ".join(repr(headers[place]) for place in places)
            raise InputError(f"{path}: the columns {twins} could each be {field}; rename all but one")
    return {field: places[0] for field, places in found.items()}


def _is_remark(row: list[str], keys: list[int]) -> bool:
    """Whether a row is a note or a total. A row of data with one bad cell is not."""
    numeric = [place < len(row) and bool(re.search(r"\d", row[place])) for place in keys]
    first = next(cell for cell in row if cell.strip()).strip().lower()
    filled = sum(bool(cell.strip()) for cell in row)
    is_total = first.startswith(("total", "sum", "grand total", "subtotal")) and not all(numeric)
    return (
        is_total or not any(numeric) or (filled <= 2 and not all(numeric) and bool(re.search("[a-z]{3}|rows", first)))
    )


def _body(
    path: str, rows: _Rows, headers: list[str], places: dict[str, int], keys: list[int]
) -> tuple[pl.DataFrame, np.ndarray]:
    width, needed = len(headers), max(places.values()) + 1
    schema = {str(place): pl.String for place in range(width)}
    frames, lines, count = [], [], 0
    while batch := list(itertools.islice(rows, _BATCH)):
        kept = []
        for line, row in batch:
            if not (
                len(row) == width and row[keys[0]][:1].isdigit() and row[keys[-1]][:1].isdigit() and row[0][:1] != "#"
            ):
                if not "".join(row).strip(" \t\x1a\x00\xa0") or [cell.strip() for cell in row[:width]] == headers:
                    continue
                if (row[0].startswith("#") and (len(row) != width or 0 in places.values())) or _is_remark(row, keys):
                    notes.info("%s, row %d: is not data, and is skipped: %.60r", path, line, " ".join(row).strip())
                    continue
                if len(row) < needed or any(cell.strip() for cell in row[width:]):
                    raise InputError(
                        f"{path}, row {line}: has {len(row)} cells but the header has {width}; "
                        "look for a missing cell, an unclosed quote, or a comma in a cell without quotes"
                    )
                row = (row + [""] * width)[:width]
            kept.append((line, row))
        if (count := count + len(kept)) > MOST_ROWS:
            raise InputError(f"{path}: has more than {MOST_ROWS:,} rows; split it")
        if kept:
            lines.append(np.array([line for line, _ in kept]))
            frames.append(pl.DataFrame(dict(zip(schema, zip(*(row for _, row in kept)))), schema=schema))
    if not frames:
        raise InputError(f"{path}: has a header but no rows")
    return pl.concat(frames), np.concatenate(lines)


def _parquet_table(content: bytes, path: str, layout: Layout, dialect: Dialect) -> Table:
    try:
        count = pl.scan_parquet(io.BytesIO(content)).select(pl.len()).collect().item()
        if not 0 < count <= MOST_ROWS:
            raise InputError(f"{path}: has {count:,} rows, but must have from 1 to {MOST_ROWS:,}")
        cells = pl.read_parquet(io.BytesIO(content))
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"{path}: is not a Parquet file that can be read ({error})") from None
    return Table(
        path, cells.columns, cells, np.arange(count) + 1, _places(path, cells.columns, layout, dialect), dialect
    )


def read_table(file: str | os.PathLike, layout: Layout, dialect: Dialect) -> Table:
    """The format comes from the content, not from the file's name."""
    check_chosen(dialect.columns, layout.fields)
    path, content = str(file), read_bytes(file, MOST_BYTES)
    if content.startswith(b"PAR1"):
        return _parquet_table(content, path, layout, dialect)
    separator = encoding = ""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheets = _sheets(content, path, dialect.sheet)
        found = {name: _header(enumerate(sheet, 1), layout, dialect) for name, sheet in sheets.items()}
        best = [name for name in found if found[name][0] == max(found.values())[0]]
        if len(best) > 1 and found[best[0]][0]:
            raise InputError(f"{path}: the sheets {', '.join(best)} each hold such a table; choose one with --sheet")
        (_, header_line, headers), rows = found[best[0]], iter(enumerate(sheets[best[0]], 1))
    else:
        encoding = encoding_of(content, path, dialect.encoding)
        found = {mark: _header(_csv_rows(content, encoding, mark, path, False), layout, dialect) for mark in ",;\t|"}
        separator = max(found, key=lambda mark: found[mark][0])
        (_, header_line, headers), rows = (found[separator], _csv_rows(content, encoding, separator, path, True))  # type: ignore[assignment]
    headers = [header.strip().strip("\ufeff") for header in headers]
    places = _places(path, headers, layout, dialect)
    keys = [places[field] for field in layout.required]
    cells = tidy_body(content, separator, header_line, len(headers), keys) if encoding == "utf-8-sig" else None
    if cells is None or len(cells) > MOST_ROWS:
        body = itertools.dropwhile(lambda entry: entry[0] <= header_line, rows)
        cells, lines = _body(path, body, headers, places, keys)
    else:
        lines = header_line + 1 + np.arange(len(cells))
    named = [place for place, header in enumerate(headers) if header or (cells.to_series(place) != "").any()]
    headers, places = (
        [headers[place] for place in named],
        {field: named.index(place) for field, place in places.items()},
    )
    return Table(path, headers, cells[:, named], lines, places, dialect, separator)
