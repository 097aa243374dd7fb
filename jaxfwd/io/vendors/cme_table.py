"""CME's settlement tables in CSV, of futures or of options. Their strikes need no scaling."""

import dataclasses
import functools

import numpy as np

from jaxfwd.contracts.arguments import OPTION_TYPES
from jaxfwd.io.symbols import counted
from jaxfwd.io.tables.cells import Cells, labels_of
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.table import Layout, read_table
from jaxfwd.io.vendors.settlements import Settlement, Settlements
from jaxfwd.market import columns

_ALWAYS = {
    "symbol": "productsymbol",
    "month": "contractmonth",
    "year": "contractyear",
    "price": "settle",
    "date": "tradedate",
}
_COLUMNS = _ALWAYS | {"type": "putcall", "strike": "strike", "prior": "priorsettle"}
# The dated files, such as nymex.settle.20240105.s.csv, name their fields as FIXML does.
_DATED = {"symbol": "sym", "month": "mmy", "price": "settleprice", "date": "bizdt"}
_DATED_COLUMNS = _DATED | {"type": "putcall", "strike": "strkpx"}
_TYPES = OPTION_TYPES | {"1": 1, "0": 0, "1.0": 1, "0.0": 0}


def is_table(source: Source) -> bool:
    return bool(source.header_with(*_ALWAYS.values()) or source.header_with(*_DATED.values()))


def read_cme_table(source: Source) -> Settlements:
    is_dated = bool(header := source.header_with(*_DATED.values()))
    header, known = (header, _DATED_COLUMNS) if is_dated else (source.header_with(*_ALWAYS.values()), _COLUMNS)
    named = {field: header[name] for field, name in known.items() if name in header}
    table = read_table(source, Layout(tuple(known), ("month",) if is_dated else ("month", "year")), named)
    # CME writes the month first, which only a day above 12 can disprove.
    is_dmy = table.text("date").str.contains(r"^(1[3-9]|[23]\d)[/-]|^\d\d?\.").any()
    order = table.dialect.date_order or ("dmy" if is_dmy else "mdy")
    table = dataclasses.replace(table, dialect=dataclasses.replace(table.dialect, date_order=order))
    symbols, has_sides = labels_of(table.text("symbol").str.to_uppercase()), {"type", "strike"} <= table.places.keys()
    is_option = (table.text("type") != "").to_numpy() if has_sides else np.zeros(len(symbols), dtype=bool)
    with table.located():
        days = Cells(table).dates("date")
        columns.require(days == days[0], "date", "must be the same day in every row; split the file by day")

    @functools.cache
    def rows(symbol: str) -> list[Settlement]:
        own = np.flatnonzero(symbols.facts(symbol.__eq__))
        part, blank = table.take(own), np.full(len(own), np.nan)
        cells = Cells(part)
        with part.located():
            if is_dated:
                year, month = np.divmod(part.text("month").str.slice(0, 6).cast(int, strict=False).to_numpy(), 100)
            else:
                month, year = cells.numbers("month"), cells.numbers("year")
            columns.require(np.isin(month, range(1, 13)), "month", "must be from 1 to 12", month)
            columns.require(np.isin(year, range(1970, 2200)), "year", "must be a year such as 2020", year)
            sides, strike = np.full(len(own), ""), blank
            if is_option[own].any():
                sides = np.where(columns.coded(cells.words("type"), "type", _TYPES, "C or P, or 1 or 0"), "call", "put")
                strike = cells.numbers("strike")
            prior = cells.numbers("prior") if "prior" in part.places else blank
            months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
            prices = (strike.tolist(), cells.numbers("price").tolist(), prior.tolist())
        return [Settlement(*row) for row in zip(part.lines.tolist(), months, sides.tolist(), *prices)]

    options, futures = (counted(symbols[np.flatnonzero(kind)]) for kind in (is_option, ~is_option))
    return Settlements(source, days[0], options, futures, rows)
