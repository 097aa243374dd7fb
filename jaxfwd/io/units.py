"""Numbers that seem to be in another unit than the usual one."""

import re

import numpy as np

from jaxfwd.contracts.options import Options, leg_weights, of_underlying
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns

# Hardly any option is longer than the first, in years, and none than the second.
_LONGEST_USUAL, _LONGEST = 10, 30
# A strike in cents is 100 times off, give or take its distance from the money. A spread's is small beside either leg.
_FAR, _IN_CENTS = 7, 25
_CENTS = ("USX", "GBX")


def check_strikes(table: Table, options: Options, has_forward: np.ndarray) -> None:
    """A smile is in other units only if all its strikes are far off."""
    forward, strike = leg_weights(options)[0] * np.asarray(options.forward), abs(np.asarray(options.strike))
    counts = (strike > 0) & has_forward & (options.expiry >= 0) & (forward > 0)
    is_spread = of_underlying(options, lambda on: bool(on.second_weight))
    is_far = counts & np.where(is_spread, strike > forward, (strike > _FAR * forward) | (_FAR * strike < forward))
    if table.dialect.strike_unit or not is_far.any():
        return
    smile = options.underlyings()[1]
    is_far &= np.bincount(smile, counts & ~is_far)[smile] == 0
    in_cents = options.terms.position.currency.facts(_CENTS.__contains__)
    is_sure = is_far & (
        (strike > np.where(is_spread, 2, _IN_CENTS) * forward) | in_cents & (_IN_CENTS * strike < forward)
    )
    if is_far.any():
        row = int((is_sure if is_sure.any() else is_far).argmax())
        own, price = np.asarray(options.strike)[row], np.asarray(options.forward)[row]
        problem = f"{own:g} is far from the forward {price:g}, as is every other of its expiry"
        fault = table.fault(
            row, "strike", f"{problem}; give both in one unit, or --strike-unit cents, or price if it is meant"
        )
        if is_sure.any():
            raise fault
        notes.warning("%s", fault)


def check_expiries(table: Table, cells: Cells, expiry: np.ndarray) -> None:
    if "expiry" not in table.places or not (expiry > _LONGEST_USUAL).any():
        return
    if not re.search(r"(?i)\by(ea)?rs?\b|[(\[]y[)\]]", table.headers[table.places["expiry"]]):
        years = np.nan_to_num(cells.times("expiry").years)
        longest = _LONGEST_USUAL if (years == np.rint(years)).all() else _LONGEST
        columns.require(
            years <= longest, "expiry", "could be days or years; head its column DTE, or expiry (years)", years
        )


def volatilities(table: Table, cells: Cells, is_normal: np.ndarray) -> tuple[np.ndarray, bool]:
    """A normal one is in units of price, and so never in percent. With whether percent was a guess."""
    given, unit = cells.quotes("implied_vol"), table.dialect.vol_unit
    values = np.where(is_normal, np.nan, given)
    marked = table.text("implied_vol").str.ends_with("%").to_numpy() | (
        "%" in table.headers[table.places["implied_vol"]]
    )
    unmarked = values[~marked & (values > 0)]
    if unit is None and len(unmarked):
        if np.median(unmarked) > 5 and unmarked.min() > 1.5:
            unit = "percent"
        elif np.median(unmarked) > 2.5 or unmarked.max() > 10:
            row = int(np.nanargmin(values) if np.median(unmarked) > 5 else np.nanargmax(values))
            problem = (
                f"{values[row]:g} could be a fraction or percent; correct it, or give --vol-unit fraction or percent"
            )
            raise table.fault(row, "implied_vol", problem)
    return np.where(~marked & ~is_normal & (unit == "percent"), given / 100, given), unit != table.dialect.vol_unit
