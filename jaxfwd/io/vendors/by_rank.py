"""Histories with a column for each rank on the curve, such as `CL01` or `TRDEBMc1`."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.io.symbols import check_one_commodity, pick, require_listed
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.headers import recognised
from jaxfwd.io.tables.source import MAX_COLUMNS, Source
from jaxfwd.io.tables.table import Layout, read_table
from jaxfwd.io.tables.text import notes
from jaxfwd.market.codes import rolling_code
from jaxfwd.market.dates import last_day
from jaxfwd.market.history import History
from jaxfwd.market.listed import future_of

_LAYOUT = Layout(("date",), ("date",))


def is_by_rank(source: Source) -> bool:
    def has_ranks(row: list[str]) -> bool:
        codes = {code for cell in row[:MAX_COLUMNS] if len(cell) < 30 and (code := rolling_code(cell, source.listed))}
        return max(Counter(code.root for code in codes).values(), default=0) > 1

    def has_prices(row: list[str]) -> bool:
        return "price" in recognised(row[:MAX_COLUMNS], ["price"], source.dialect.columns)

    rows = [row for head in source.heads.values() for _, row in head[:10]]
    return any(map(has_ranks, rows)) and not any(map(has_prices, rows))


def ranked_roots(source: Source) -> list[str]:
    codes = (rolling_code(header, source.listed) for header in read_table(source, _LAYOUT).headers)
    return [code.root for code in codes if code and code.root in source.listed]


def read_by_rank(source: Source, wanted: Collection[str]) -> History:
    """Rank 1 is the next future to stop trading, or the next period to start."""
    table, listed, path = read_table(source, _LAYOUT), source.listed, source.path
    codes = {at: code for at, header in enumerate(table.headers) if (code := rolling_code(header, listed))}
    held = Counter(code.root for code in codes.values())
    symbols = pick(path, held, wanted or list(held), listed)
    check_one_commodity(path, {symbol: held[symbol] for symbol in symbols}, (), listed)
    require_listed(path, symbols, listed)
    places = {table.headers[at]: at for at, code in codes.items() if code.root in symbols}
    table = table.with_places(table.places | places)
    cells, parts = Cells(table), []
    with table.located():
        days = cells.dates("date")
        for symbol in symbols:
            future, own = future_of(listed[symbol]), [name for name, at in places.items() if codes[at].root == symbol]
            prices = np.stack([cells.numbers(name) for name in own], axis=1)
            months, first = future.ranked(days[:, None], np.array([codes[places[name]].rank for name in own]))
            last = last_day(months, future.period) if future.period else first
            if unknown := (np.isnat(first) & (prices > 0)).sum():
                notes.warning(
                    "%s: %d prices are left out, as %s had other dates before %s", path, unknown, symbol, future.since
                )
            kept = ~np.isnan(prices) & ~np.isnat(first)
            parts.append([np.broadcast_to(column, kept.shape)[kept] for column in (days[:, None], first, prices, last)])
    whole = [np.concatenate(column) for column in zip(*parts)]
    order = np.argsort(whole[0], kind="stable")
    try:
        return History(*(column[order] for column in whole))
    except InputError as error:
        problem = "a date is listed twice with different prices; keep one" if hasattr(error, "row") else error
        raise InputError(f"{path}: {problem}") from None
