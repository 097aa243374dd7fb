"""EEX's rows of settlements. They carry their own dates, and the market in Country and Profile."""

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.io.symbols import Symbol, SymbolRows
from jaxfwd.io.tables.cells import labels_of
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.table import Layout, read_table
from jaxfwd.io.tables.text import notes

_COLUMNS = {
    "valuation_date": "tradingdate",
    "expiry": "expirydate",
    "symbol": "contract",
    "contract": "underlying",
    "delivery": "deliverystart",
    "delivery_end": "deliveryend",
    "type": "type",
    "strike": "strike",
    "price": "settlementprice",
}
_MARKET = ("country", "profile")


def is_eex(source: Source) -> bool:
    return bool(source.header_with(*_COLUMNS.values(), *_MARKET))


def read_eex(source: Source, layout: Layout) -> SymbolRows:
    """Its options, and their symbols. One that is not listed goes by its market, such as FRENCH PEAK."""
    header = source.header_with(*_COLUMNS.values(), *_MARKET)
    named = {field: header[name] for field, name in _COLUMNS.items()}
    table = read_table(source, layout._replace(required=("valuation_date", "delivery")), named)
    is_option = ((table.text("strike") != "") | (table.text("type") != "")).to_numpy()
    if not is_option.any():
        raise InputError(f"{source.path}: holds futures and no options; give it as --curve")
    if not is_option.all():
        notes.info("%s: %d rows are futures, and are left out", source.path, (~is_option).sum())
        table = table.take(np.flatnonzero(is_option))
    country, profile = (table.column(table.headers.index(header[name])) for name in _MARKET)
    symbols = table.text("symbol").str.to_uppercase()
    symbols = symbols.zip_with(symbols.is_in(list(source.listed)), (country + " " + profile).str.to_uppercase())
    return SymbolRows(table, labels_of(symbols).mapped(lambda symbol: Symbol(symbol, symbol)))
