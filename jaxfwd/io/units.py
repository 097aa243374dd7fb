"""Warnings of numbers that seem to be in another unit than they are read in."""

import numpy as np

from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market.options import Options, leg_weights, of_underlying

# Hardly any option is longer than the first, in years. Whole numbers above the second look like days too.
_LONGEST_USUAL, _LONGEST_WHOLE = 10, 5
_SIZES = {"notional", "nominal", "units", "size", "amount", "long", "short", "bought", "sold"}
_SIZES |= {side + size for side in ("buy", "sell", "long", "short", "net") for size in ("qty", "quantity", "position")}


def _warn_of_strikes(table: Table, options: Options, has_forward: np.ndarray) -> None:
    strike = abs(np.asarray(options.strike))
    least, most = (of_underlying(options, fact) for fact in (lambda on: on.min_strike, lambda on: on.max_strike))
    forward = leg_weights(options)[0] * options.forward
    counts = (strike > 0) & has_forward & (options.expiry >= 0) & (forward > 0)
    is_far = counts & ((strike < least * forward) | (strike > most * forward))
    if is_far.any():
        smile = options.underlyings()[1]
        if (lost := is_far & (np.bincount(smile, counts & ~is_far)[smile] == 0)).any():
            row = int(lost.argmax())
            notes.warning(
                "%s, row %d: the strike %g is far from the forward %g, as is every other of its expiry; "
                "check that both are in the same unit, and not one in cents",
                *(table.path, table.lines[row], np.asarray(options.strike)[row], np.asarray(options.forward)[row]),
            )


def _warn_of_days(table: Table, cells: Cells, expiry: np.ndarray) -> None:
    longest = _LONGEST_WHOLE if (expiry == np.rint(expiry)).all() else _LONGEST_USUAL
    if "expiry" in table.places and expiry.max() > longest and (years := cells.times("expiry").years > longest).any():
        row = int(years.argmax())
        notes.warning(
            "%s, row %d: the expiry %g is read as years; if it counts days, name its column DTE",
            *(table.path, table.lines[row], expiry[row]),
        )


def warn_of_units(table: Table, cells: Cells, options: Options, has_forward: np.ndarray, is_book: bool) -> None:
    _warn_of_strikes(table, options, has_forward)
    _warn_of_days(table, cells, options.expiry)
    sizes = [header for header in table.headers if normalised(header) in _SIZES]
    if is_book and sizes and not {"quantity", "lots"} & table.places.keys():
        message = "%s: the column %s is not read, so each row counts as one unit; --column quantity=HEADER reads it"
        notes.warning(message, table.path, sizes[0])
