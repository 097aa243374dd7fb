"""The cells of a workbook, as they look to the person who saved it."""

import datetime
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from jaxfwd.errors import InputError
from jaxfwd.io.tables.text import notes

_MAX_BYTES = 1 << 30
_PERCENT_FORMATS = {"9", "10"}
_UNCOMPUTED = "#FORMULA!"


class Typed(str):
    """The text of a cell that holds a number, which no decimal mark can change."""

    value: float


def _typed(value: float, is_percent: bool = False) -> Typed:
    text = Typed(f"{100 * value:.15g}%" if is_percent else repr(value).removesuffix(".0"))
    text.value = value
    return text


def _text(cell: object) -> str:
    cell = getattr(cell, "value", cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return _typed(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else str(cell)


def _percent_styles(archive: zipfile.ZipFile) -> set[str]:
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    # A percent sign in quotes, or after a backslash, is only decoration.
    codes = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.findall("{*}numFmts/{*}numFmt")}
    formats = _PERCENT_FORMATS | {key for key, code in codes.items() if "%" in re.sub(r'"[^"]*"|\\.', "", code)}
    return {str(at) for at, style in enumerate(styles.findall("{*}cellXfs/{*}xf")) if style.get("numFmtId") in formats}


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("xl", link.get("Target", "")).lstrip("/") for link in links}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall("{*}sheets/{*}sheet")
    return {sheet.get("name", ""): targets[id] for sheet in sheets for key, id in sheet.items() if key.endswith("}id")}


def _cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[int, int, ElementTree.Element]]:
    row = -1
    for _, element in ElementTree.iterparse(archive.open(part)):
        if element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")
                place = sum(26**at * (ord(letter) - 64) for at, letter in enumerate(reversed(letters)))
                column = place - 1 if letters else column + 1
                yield row, column, cell
            element.clear()


def _restore(rows: list[list[str]], archive: zipfile.ZipFile, part: str, percent: set[str]) -> None:
    """Put back what Calamine drops: percent signs, and formulas that were never computed."""
    for row, column, cell in _cells(archive, part):
        if row >= len(rows) or column >= len(rows[row]):
            continue
        shown = rows[row][column]
        if isinstance(shown, Typed) and cell.get("s") in percent:
            rows[row][column] = _typed(shown.value, is_percent=True)
        elif not shown and cell.get("t") != "str" and cell.find("{*}f") is not None:
            rows[row][column] = _UNCOMPUTED


def _unmerged(rows: list[list[str]], merged: list[tuple[tuple[int, int], tuple[int, int]]]) -> list[list[str]]:
    """Each cell of a merged range gets its value. Words do not spread sideways, since those are titles and notes."""
    for (top, left), (bottom, right) in merged:
        value = rows[top][left] if top < len(rows) and left < len(rows[top]) else ""
        end = left + 1 if re.search("[A-Za-z]{2}", value) else right + 1
        for row in rows[top : bottom + 1]:
            row[left:end] = [value] * len(row[left:end])
    return rows


def counts_from_1904(content: bytes) -> bool:
    """Whether day 0 of an `.xlsx` workbook is the first of 1904, as in older Excel for the Mac."""
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    settings = archive.read("xl/workbook.xml") if archive and "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb"date1904=.(1|true)", settings))


def sheets_of(content: bytes, path: str, wanted: str | None) -> dict[str, list[list[str]]]:
    import python_calamine

    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive and sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than {_MAX_BYTES >> 20:,} MB; save it as CSV")
        workbook = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in workbook.sheet_names:
            raise InputError(f"{path}: has no sheet {wanted!r}; it has {', '.join(workbook.sheet_names)}")
        # Calamine refuses to be asked for the merged cells of an OpenDocument file.
        is_open_document = archive is not None and "content.xml" in archive.namelist()
        read = {
            name: workbook.get_sheet_by_name(name, load_merged_cells=not is_open_document)
            for name in ([wanted] if wanted else workbook.sheet_names)
        }
        sheets = {
            name: [[*map(_text, row)] for row in sheet.to_python(skip_empty_area=False, preserve_errors=True)]
            for name, sheet in read.items()
        }
        if archive and "xl/workbook.xml" in archive.namelist():
            parts, percent = _sheet_parts(archive), _percent_styles(archive)
            for name, rows in sheets.items():
                _restore(rows, archive, parts[name], percent)
        else:
            notes.warning(
                "%s: in this format 5%% reads as 0.05, and a date that shows as a number counts from 1900. If it has "
                "either, or merged cells in OpenDocument, save it as .xlsx or CSV",
                path,
            )
        return {name: _unmerged(rows, read[name].merged_cell_ranges or []) for name, rows in sheets.items()}
    except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError) as error:
        raise InputError(f"{path}: is not a workbook that can be read ({error}); save it again, or as CSV") from None
