"""CME's daily settlement report in text, such as `stlnymex`.

It has a block of rows for each future, and for each month's calls and puts.
"""

import datetime
import functools
import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.settlements import Settlement, Settlements
from jaxfwd.market.dates import ONE_DAY, Day, Month, full_year, month_number
from jaxfwd.market.holidays import business_day_back
from jaxfwd.market.listed import Option

_TITLE = re.compile(r"PRICES\s+AS\s+OF\s+(\d\d?)/(\d\d?)/(\d{4}|\d\d)\s+(\d\d?):\d\d\s*([AP]M)")
_MONTH = re.compile(r"([A-Z]{3})(\d\d)")
_OPTIONS = re.compile(r"(\S+)\s+([A-Z]{3}\d\d)\s.*\b(CALL|PUT)S?")
# A block with no trades has no totals, so only its name marks the next one.
_FUTURES = re.compile(r"\S+ +(?!CAB\b)\(?\w*[A-Za-z]{2}|\S+ [^-\d\s.']|\S+ \d+ ?[A-Za-z]{2}")
_PRICE = re.compile(r"([+-]?)(?:(\d+\.?\d*|\.\d+)|(\d*)'([0-7]))[AB]?")
_NO_PRICE = re.compile(r"-{2,}|CAB[AB]?")
_HEADINGS = ("MTH/", "STRIKE ")
# The settlement is the sixth cell of a row.
_CELL = 5
# It ends before this position in the layout that was used until about 2023, and after it since.
_NARROW_EDGE = 64
# A report that is stamped before this hour is that of the day before.
_FIRST_HOUR = 7


class _Block(NamedTuple):
    """A future's has no `month` or `side`."""

    symbol: str
    month: str
    side: str
    line: int
    rows: list[tuple[int, str]]


def _title(source: Source) -> re.Match | None:
    lines = itertools.islice(source.lines(), 20) if source.is_text else ()
    return next(filter(None, (_TITLE.search(line[:500]) for line in lines)), None)


def is_report(source: Source) -> bool:
    return _title(source) is not None


def _day(title: re.Match, path: str) -> Day:
    try:
        day = np.datetime64(datetime.date(full_year(title[3]), int(title[1]), int(title[2])))
    except ValueError:
        raise InputError(f"{path}: its title, {title[0]!r}, has no day of the calendar; fetch it again") from None
    is_early = title[5] == "AM" and int(title[4]) % 12 < _FIRST_HOUR
    if (settled := business_day_back(day - int(is_early) * ONE_DAY, 0, "cme")) != day:
        notes.info("%s: is stamped %s, and holds the settlements of %s", path, day, settled)
    if "FINAL" not in title.string:
        notes.warning("%s: is not a final report, so its prices may not be settlements", path)
    return settled


def _blocks(source: Source) -> tuple[list[_Block], int]:
    """With the position at which the settlements end, which is 0 if the columns are not aligned."""
    blocks: list[_Block] = []
    edge, totals, has_end, number = None, 2, False, 0
    for number, line in enumerate(map(str.rstrip, source.lines()), 1):
        if line.startswith("STRIKE") and "SETT" in line:
            edge = line.index("SETT") + 4 if "    " in line else 0
        elif edge is None or not line.strip("\x1a\f") or line.startswith(_HEADINGS):
            continue
        elif _TITLE.search(line):
            raise InputError(f"{source.path}, row {number}: a second report starts here; keep one in each file")
        elif line.startswith("TOTAL"):
            totals += 1
        elif "END OF REPORT" in line:
            has_end = True
        elif options := line.endswith(("CALL", "PUT", "CALLS", "PUTS")) and _OPTIONS.fullmatch(line):
            blocks.append(_Block(options[1], options[2], options[3].lower(), number, []))
            totals = 0
        elif totals or _FUTURES.match(line):
            blocks.append(_Block(line.split()[0], "", "", number, []))
            totals = 0
        else:
            blocks[-1].rows.append((number, line))
    if not blocks or not (has_end or totals >= 2):
        raise InputError(
            f"{source.path}, row {number}: the report is truncated, as it stops before a block's totals; fetch it again"
        )
    if not has_end:
        notes.warning(
            "%s: has no END OF REPORT line, so it is an excerpt or is truncated; products may be missing", source.path
        )
    return blocks, edge or 0


def _number(cell: str, where: str) -> float:
    if _NO_PRICE.fullmatch(cell):
        return np.nan
    if not (parts := _PRICE.fullmatch(cell)):
        raise InputError(f"{where}: {cell[:30]!r} is not a number; fetch the report again")
    size = float(parts[2]) if parts[2] else int(parts[3] or 0) + int(parts[4]) / 8
    return -size if parts[1] == "-" else size


def _month(cell: str, where: str) -> Month:
    if not ((parts := _MONTH.fullmatch(cell)) and (number := month_number(parts[1]))):
        raise InputError(f"{where}: {cell[:30]!r} is not a month such as MAR20; fetch the report again")
    return np.datetime64(f"{full_year(parts[2])}-{number:02}")


def _rows(block: _Block, edge: int, scale: float, path: str) -> list[Settlement]:
    month, found = _month(block.month, f"{path}, row {block.line}") if block.side else None, []
    for number, line in block.rows:
        cells, where = line.split(), f"{path}, row {number}, column"
        # Blank cells would shift a count of them, so the position decides where there is one.
        near = [each for each in re.finditer(r"\S+", line) if each.start() <= edge and each.end() > edge - len("SETT")]
        cell = "".join([each[0] for each in near] if edge else cells[_CELL : _CELL + 1])
        if edge and any(abs(each.end() - edge) > 1 or not each.start() for each in near):
            raise InputError(f"{where} SETT: the row is out of line with the heading; fetch the report again")
        price = _number(cell, f"{where} SETT")
        if month is None:
            found.append(Settlement(number, _month(cells[0], f"{where} MTH"), "", np.nan, price))
        else:
            found.append(Settlement(number, month, block.side, _number(cells[0], f"{where} STRIKE") / scale, price))
    return found


def read_report(source: Source) -> Settlements:
    title, (blocks, edge) = _title(source), _blocks(source)
    assert title is not None
    options, futures = Counter[str](), Counter[str]()
    for block in blocks:
        (options if block.side else futures)[block.symbol] += len(block.rows)

    @functools.cache
    def rows(symbol: str) -> list[Settlement]:
        is_option = isinstance(product := source.listed[symbol], Option)
        own = [each for each in blocks if each.symbol == symbol]
        # The wide layout prints strikes as they are, with any point.
        has_point = edge > _NARROW_EDGE or any("." in line.split()[0] for each in own for _, line in each.rows)
        scale = 1 if has_point else getattr(product, "strike_scale", 1)
        return [row for block in own if bool(block.side) == is_option for row in _rows(block, edge, scale, source.path)]

    return Settlements(source, _day(title, source.path), options, futures, rows)
