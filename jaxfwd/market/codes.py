"""What a contract's code says: `NGM20`, `CL Jan-27`, `Q1 27`, `DEBY 2021.01`, `LOM6 C7000`, or a ticker like `NG1`."""

import functools
import re
from typing import NamedTuple

import numpy as np

from jaxfwd.market.dates import full_year, month_number
from jaxfwd.market.listed import MONTH_CODES, Future, Listed

# Exchanges' prefixes and vendors' suffixes.
_DECORATION = re.compile(r"^(\w+:|\.?[/@])|( COMDTY|\.[A-Z]{3}|\^\d)$")
_SIDE, _STRIKE = r"(?P<side>CALL|PUT|[CP])", r"(?P<strike>-?(\d+\.?\d*|\.\d+))"
_OPTIONS = (
    re.compile(rf"(?P<code>.+\d)[ _|]?{_SIDE}[ _]?{_STRIKE}"),
    re.compile(rf"(?P<code>.+\d)[ _|]{_STRIKE}[ _]?{_SIDE}"),
)
_ROOT, _YEAR = r"(?:(?P<root>[A-Z0-9]*?[A-Z][A-Z0-9]*?)[ _-]*)??", r"[ '’/._-]*(?P<year>\d\d|20\d\d)"
_NAME = (
    "JAN(UARY)?|FEB(RUARY)?|MAR(CH)?|APR(IL)?|MAY|JUNE?|JULY?|JLY|AUG(UST)?|SEP(T|TEMBER)?|OCT(OBER)?|(NOV|DEC)(EMBER)?"
)
_SEASONS = {"CAL": (1, 12), "SUM": (4, 6), "WIN": (10, 6)}
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_ROOT}(?P<name>{_NAME}){_YEAR}",
        rf"{_ROOT}(?P<season>CAL|SUM|WIN)(ENDAR|MER|TER)?{_YEAR}",
        r"(?:(?P<root>\w*[A-Z]\w*)[ _-]+)?(?:Q(?P<quarter>[1-4])[ '’/._-]+|(?P<quarter2>[1-4])Q[ '’/._-]*)"
        r"(?P<year>\d\d|20\d\d)",
        r"(?P<year>20\d\d)[ _-]?Q(?P<quarter>[1-4])",
        rf"(?:(?P<root>[A-Z0-9]{{0,4}}[A-Z]|[A-Z]{{1,2}}\d) ?)?(?P<letter>[{MONTH_CODES}]) ?(?P<year>\d\d?|20\d\d)",
        r"(?:(?P<root>\w*[A-Z]\w*)[ _-]+)?(?P<year>20\d\d)[-/.]?(?P<number>0[1-9]|1[0-2])",
        r"(?P<number>0?[1-9]|1[0-2])[-/](?P<year>20\d\d)",
    )
]
_BETWEEN_LEGS = re.compile(r"\s*[-–—−/:]\s*|\s+(?:(?i:vs?\.?|less)\s+)?")
_ROLLING = re.compile(r"(?P<root>[A-Z][A-Z0-9]*?[A-Z]|[A-Z](?= ))(?:(?:[ ._]|C)?(?P<rank>\d\d?)!?|=F)")


class Code(NamedTuple):
    """A `month` from 1, its `year` as it was written, and the `length` of a period; or else a `rank`.

    An option's whole symbol also has its `side`, C or P, and its `strike` as it was written.
    """

    root: str
    month: int = 0
    year: str = ""
    length: int = 0
    rank: int = 0
    side: str = ""
    strike: str = ""

    def first_month(self, near: np.datetime64) -> np.datetime64:
        """A year of one digit is the first that fits from the year before that of `near`."""
        before = int(str(near)[:4]) - 1
        year = before + (int(self.year) - before) % 10 if len(self.year) == 1 else full_year(self.year)
        return np.datetime64(f"{year:04}-{self.month:02}")


def rolling_code(cell: str, listed: Listed) -> Code | None:
    """`CLc1` ranks CL, but `ZC1` ranks ZC."""
    text = re.sub(r"^\w+:| COMDTY$", "", " ".join(cell.upper().split()))
    if (parts := re.fullmatch(r"(\w+?)[ ._]?(\d\d?)!?", text)) and parts[1] in listed and int(parts[2]):
        return Code(parts[1], rank=int(parts[2]))
    parts = _ROLLING.fullmatch(text)
    return Code(parts["root"], rank=int(parts["rank"] or 1)) if parts and int(parts["rank"] or 1) else None


def _dated_code(text: str) -> Code | None:
    if not (parts := next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)):
        return None
    found = parts.groupdict()
    root, year = found.get("root") or "", found["year"]
    if quarter := found.get("quarter") or found.get("quarter2"):
        return Code(root, 3 * int(quarter) - 2, year, 3)
    if season := _SEASONS.get(found.get("season", "")):
        return Code(root, season[0], year, season[1])
    if letter := found.get("letter"):
        # Q1 is more likely a quarter, and M1 a rank, than a month of a year that ends in 1.
        return Code(root, MONTH_CODES.index(letter) + 1, year) if root or len(year) > 1 else None
    return Code(root, month_number(found.get("name", "")) or int(found["number"]), year)


@functools.lru_cache(8192)
def code_of(cell: str, listed: Listed) -> Code | None:
    """`None` for any other label. `NG1` could be February of a root N, so a listed root wins."""
    text = " ".join(cell.strip("'=\"").upper().split())
    if len(text) > 40:
        return None
    rolling, plain = rolling_code(text, listed), _DECORATION.sub("", text)
    if rolling and isinstance(listed.get(rolling.root), Future):
        return rolling
    if plain in listed:
        return None
    for parts in filter(None, (spelling.fullmatch(plain) for spelling in _OPTIONS)):
        if code := _dated_code(parts["code"]):
            return code._replace(side=parts["side"][0], strike=parts["strike"])
    return _dated_code(text) or _dated_code(plain) or rolling


class Legs(NamedTuple):
    """Two codes in one cell. Unless both `have_roots`, they may be the ends of a strip."""

    first: str
    second: str
    have_roots: bool


@functools.lru_cache(8192)
def legs_of(cell: str, listed: Listed) -> Legs | None:
    if len(cell) > 80 or code_of(cell, listed):
        return None
    for mark in _BETWEEN_LEGS.finditer(cell):
        parts = cell[: mark.start()], cell[mark.end() :]
        first, second = (code_of(part, listed) for part in parts)
        if first and second and not (first.rank or second.rank):
            return Legs(*parts, bool(first.root and second.root))
    return None


def first_leg_code(cell: str, listed: Listed) -> Code | None:
    return code_of(legs.first if (legs := legs_of(cell, listed)) else cell, listed)


@functools.lru_cache(8192)
def root_in(label: str, listed: Listed) -> str:
    """The symbol that a label is, or that its code or its first word has. Else a blank."""
    text = " ".join(label.upper().split())
    code, first = first_leg_code(text, listed), re.split(r"[ _:/-]", text)[0]
    return text if text in listed else code.root if code else first if first in listed and len(first) > 1 else ""
