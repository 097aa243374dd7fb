"""A file that is read once, so that each format can look at it. The content decides, never the name."""

import csv
import dataclasses
import functools
import io
import itertools
import os
from collections.abc import Iterator, Mapping
from typing import Literal

import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.text import as_utf8, read_bytes
from jaxfwd.io.tables.workbook import sheets_of
from jaxfwd.market.frames import as_polars, is_frame
from jaxfwd.market.listed import Listed
from jaxfwd.market.listed_table import read_listed
from jaxfwd.runtime.annotations import FilePath, Frame

MAX_BYTES = 2 << 30
MAX_ROWS = 20_000_000
MAX_COLUMNS = 500
_TITLE_ROWS = 100
Row = tuple[int, list[str]]


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What a file cannot always say for itself.

    Args:
        columns: The header of a field, such as `{"strike": "K"}`.
        encoding: That of a text file, such as `"cp1252"`.
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark.
        date_order: Whether `01/02/2026` has the day or the month first.
        vol_unit: Whether volatilities are written as 0.35 or as 35.
        products: A TOML file that describes more listed products.
        strike_unit: Whether strikes are in `"cents"` of the forward's unit, or in that of the `"price"` itself.

    Examples:
        >>> frame = {"T": [0.5], "K": [70.0], "forward": [72.0], "type": ["call"]}
        >>> dialect = jaxfwd.Dialect(columns={"expiry": "T", "strike": "K"})
        >>> print(jaxfwd.read_options(frame, dialect=dialect).strike)
        [70.]
    """

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    vol_unit: Literal["fraction", "percent"] | None = None
    products: FilePath | None = None
    strike_unit: Literal["price", "cents"] | None = None

    def for_another_file(self) -> "Dialect":
        """For a curve or a history beside the main table, whose columns and sheet are its own."""
        return dataclasses.replace(self, columns={}, sheet=None)


class Source:
    """A file, or a frame. A reading of it is one sheet of a workbook, or its text split at one separator."""

    def __init__(self, file: FilePath | Frame, dialect: Dialect | None = None) -> None:
        self.dialect, self._given = dialect or Dialect(), None
        if isinstance(file, str | os.PathLike):
            self.path, self.content = str(file), read_bytes(file, MAX_BYTES)
        elif is_frame(file):
            self.path, self.content, self._given = "the frame", b"", as_polars(file)
        else:
            raise InputError(f"expected a file's path or a DataFrame, not {type(file).__name__}")
        self.has_frame = self._given is not None or self.content.startswith(b"PAR1")
        self.is_workbook = self.content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
        self.is_text = not (self.has_frame or self.is_workbook)
        self.content = as_utf8(self.content, self.path, self.dialect.encoding) if self.is_text else self.content
        self.sheets = sheets_of(self.content, self.path, self.dialect.sheet) if self.is_workbook else {}

    @functools.cached_property
    def listed(self) -> Listed:
        return read_listed(self.dialect.products)

    @functools.cached_property
    def frame(self) -> pl.DataFrame:
        """The one that was given, or that of a Parquet file."""
        if self._given is not None:
            if not 0 < len(self._given) <= MAX_ROWS:
                raise InputError(f"{self.path}: has {len(self._given):,} rows, but must have from 1 to {MAX_ROWS:,}")
            return self._given
        try:
            count = pl.scan_parquet(io.BytesIO(self.content)).select(pl.len()).collect().item()
            if not 0 < count <= MAX_ROWS:
                raise InputError(f"{self.path}: has {count:,} rows, but must have from 1 to {MAX_ROWS:,}")
            return pl.read_parquet(io.BytesIO(self.content))
        except (pl.exceptions.PolarsError, OSError) as error:
            raise InputError(f"{self.path}: is not a Parquet file that can be read ({error})") from None

    def lines(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.content), "utf-8", newline="")

    def rows(self, reading: str, strict: bool = True) -> Iterator[Row]:
        if self.is_workbook:
            yield from enumerate(self.sheets[reading], 1)
            return
        reader, line = csv.reader(self.lines(), delimiter=reading, skipinitialspace=True), 1
        try:
            for row in reader:
                yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                problem = f"is not valid CSV ({error}); look for an unclosed quote"
                raise InputError(f"{self.path}, row {line}: {problem}") from None

    @functools.cached_property
    def heads(self) -> dict[str, list[Row]]:
        """For each reading, the rows that could be its header."""
        if self.has_frame:
            return {"": [(0, self.frame.columns)]}
        readings = self.sheets if self.is_workbook else ",;\t|"
        return {
            reading: [row for row in itertools.islice(self.rows(reading, False), _TITLE_ROWS) if any(row[1])]
            for reading in readings
        }

    def header_with(self, *names: str) -> dict[str, str]:
        """The first header that has all these normalised `names`, by name. It is empty if there is none."""
        rows = (row[:MAX_COLUMNS] for head in self.heads.values() for _, row in head if len(row) >= len(names))
        headers = ({normalised(cell): cell.strip().strip("\ufeff") for cell in row} for row in rows)
        return next((header for header in headers if header.keys() >= set(names)), {})
