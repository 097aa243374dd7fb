"""Reading a tidy CSV file in Polars, without a Python object for each cell. Any other is read row by row."""

import io
import itertools

import polars as pl


def _unquoted(cells: pl.Series) -> pl.Series | None:
    cells = cells.str.strip_chars_start(" ")
    if not cells.str.contains('"', literal=True).any():
        return cells
    return cells.str.strip_chars('"') if cells.str.contains('^("[^"]*"|[^"]*)$').all() else None


def tidy_body(content: bytes, separator: str, header_line: int, width: int) -> pl.DataFrame | None:
    """The cells of UTF-8 `content`, if each line after the header is one full row."""
    if b"\0" in content or (b"\r" in content and content.count(b"\r") != content.count(b"\r\n")):
        return None
    start, end = sum(map(len, itertools.islice(io.BytesIO(content), header_line))), len(content)
    while end > start and content[end - 1] in b"\r\n":
        end -= 1
    body = content[start:end]
    schema = {str(place): pl.String for place in range(width)}
    try:
        cells = pl.read_csv(body, has_header=False, separator=separator, quote_char=None, schema=schema).fill_null("")
    except pl.exceptions.PolarsError:
        return None
    if body.count(b"\n") + 1 != len(cells) or body.count(separator.encode()) != len(cells) * (width - 1):
        return None
    if b'"' in body or b" " in body:
        columns = [_unquoted(column) for column in cells]
        if any(column is None for column in columns):
            return None
        cells = pl.DataFrame(columns)
    return cells
