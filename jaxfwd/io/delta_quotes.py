"""Quotes that have Black's forward delta in place of a strike, in a long table or as a grid of months by deltas."""

import dataclasses
import re

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxfwd.contracts.options import Options, changed, is_plain
from jaxfwd.errors import InputError
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.table import Table, as_strings
from jaxfwd.io.units import volatilities
from jaxfwd.market import black, columns

_SIDE = r"(?:[ _-]*(put|call|p|c)[ _-]*)?"
_DELTA = re.compile(rf"{_SIDE}([+-]?\d*\.?\d+) ?(%|delta|d|δ|∆)?{_SIDE}")
_AT_THE_MONEY = re.compile(r"atmf?( vol)?|at[ -]the[ -]money")
_COMBINATION = re.compile(r"(?i)\d.*(rr|bf|fly|reversal|strangle)|(rr|bf|fly).*\d")


def _delta_in(cell: str) -> tuple[float, str] | None:
    """With `p` or `c` if it says which. At the money it is NaN."""
    text = cell.strip().lower().replace("−", "-").replace(",", ".")
    if _AT_THE_MONEY.fullmatch(text):
        return np.nan, ""
    if not (found := _DELTA.fullmatch(text)):
        return None
    delta, side = float(found[2]), (found[1] or found[4] or "")[:1]
    delta /= 100 if abs(delta) >= 1 or found[3] == "%" else 1
    return (delta, side) if 0 < abs(delta) < 1 else None


def _from_grid(table: Table, places: list[int]) -> Table:
    """With a row for each cell that is filled."""
    if odd := [header for header in table.headers if _COMBINATION.search(header)]:
        raise InputError(f"{table.path}: {odd[0]} is no single option; give the volatility of each, as 25P and 25C")
    if all(re.fullmatch(r"[\d.,]+", table.headers[at]) and table.headers[at][0] != "0" for at in places):
        raise InputError(f"{table.path}: {table.headers[places[0]]} could be a delta or a strike; write 25P or 25C")
    cells = np.column_stack([table.column(at).to_numpy() for at in places])
    (rows, which), kept = np.nonzero(cells != ""), [at for at in range(len(table.headers)) if at not in places]
    added = {"delta": np.array(table.headers)[places][which], "implied_vol": cells[rows, which].astype(str)}
    own = [*map(as_strings, table.cells[rows][:, kept]), *map(pl.Series, added.values())]
    typed = table.typed
    if typed is not None:
        typed = np.column_stack([typed[rows][:, kept], np.full(len(rows), np.nan), typed[:, places][rows, which]])
    return dataclasses.replace(
        table,
        headers=[*(table.headers[at] for at in kept), *added],
        cells=pl.DataFrame({str(at): each for at, each in enumerate(own)}),
        lines=table.lines[rows],
        places={field: kept.index(at) for field, at in table.places.items()} | {"implied_vol": len(kept) + 1},
        typed=typed,
    )


def with_deltas(table: Table) -> Table:
    """If it has no strikes, with a place for any `delta`. Beside a strike, one is only passed through."""
    if "strike" in table.places:
        return table
    unread = [at for at in range(len(table.headers)) if at not in table.places.values()]
    grid = [at for at in unread if _delta_in(table.headers[at])]
    table = _from_grid(table, grid) if grid and not {"implied_vol", "price"} & table.places.keys() else table
    named = [at for at, header in enumerate(table.headers) if normalised(header) == "delta"]
    return table.with_places(table.places | {"delta": named[0]}) if len(named) == 1 else table


def _calls_deltas(table: Table, options: Options) -> Float[np.ndarray, " options"]:
    """One that does not say is a call's if it is positive, unless the row's type is a put."""
    read = [*map(_delta_in, cells := table.text("delta").to_list())]
    if None in read:
        row = read.index(None)
        raise table.fault(row, "delta", f"{cells[row]!r} is no delta; write it as 0.25, -0.25, 25P, 25C or ATM")
    delta, side = map(np.array, zip(*filter(None, read)))
    if "type" in table.places:
        own = np.where(options.is_call, "c", "p")
        columns.require((side == "") | (side == own), "delta", "is of the other type than its row; correct one")
        side = own
    columns.require(~((side == "c") & (delta < 0)), "delta", "is negative, but is a call's; correct one")
    return np.where((side == "p") | (delta < 0), 1 - abs(delta), delta)


def at_their_deltas(table: Table, options: Options) -> Options:
    """A row with no volatility, which is no quote, stays at the money."""
    if "implied_vol" not in table.places:
        raise InputError("has deltas and no strikes, which needs an implied_vol column; add either")
    has_black = is_plain(options) & (np.asarray(options.forward) > 0)
    columns.require(has_black, "delta", "needs a call or put on one positive forward; give strikes")
    vols = volatilities(table, Cells(table), ~has_black)[0]
    logs = black.log_strike_at(_calls_deltas(table, options), vols * np.sqrt(options.expiry.clip(0)))
    return changed(options, strike=np.asarray(options.forward) * np.exp(np.nan_to_num(logs)))
