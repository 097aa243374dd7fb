"""Calls and puts under very many forwards, read off a table in the log of the strike over the forward.

A price is the forward times a function of that ratio alone. So each smile is priced once at Chebyshev nodes in even
panels, and a price then costs one polynomial.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.contracts.options import Options, changed
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.scenarios import Blocks, MovedBook, Rows, Scenarios

_PANELS, _DEGREE = 64, 7
_NODES = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
# A table must serve twice as many prices as it has nodes.
_LEAST_USES = 2 * _PANELS * len(_NODES)
# An early-exercise premium is good to 2e-6 of the forward, so a twentieth of that is no loss.
_OF_PREMIUM = 1e-7
# So many prices at a time stay in the processor's cache.
_AT_ONCE = 1 << 15


class Tables(NamedTuple):
    """The `rows` of a book that they serve, each with the `number` of its table and its `unit` of value.

    A row's place in its table is `offset − slope · log(forward + shift)`, in panels. Each panel has the `powers` of a
    polynomial, highest first, and an `error`.
    """

    rows: Rows
    number: Int[np.ndarray, " rows"]
    unit: Float[np.ndarray, " rows"]
    offset: Float[np.ndarray, " rows"]
    slope: Float[np.ndarray, " rows"]
    powers: Float[np.ndarray, "powers panels"]
    error: Float[np.ndarray, " panels"]


@np.errstate(divide="ignore", invalid="ignore")
def _ranges(options: Options, scenarios: Scenarios, shift: float) -> Float[np.ndarray, "2 options"]:
    """The least and the greatest log moneyness of each option."""
    prices = np.asarray(scenarios.prices)
    ends = np.stack([prices.min(axis=0), prices.max(axis=0)])[:, scenarios.column[0]] * scenarios.scale[0]
    ends -= 0 if scenarios.floor is None else scenarios.floor[0]
    return np.sort(np.log(np.asarray(options.strike, float) + shift) - np.log(ends + shift), axis=0)


def tables_for(price: Callable[[Options, Accuracy], Result], book: MovedBook, accuracy: Accuracy) -> Tables | None:
    """A row that could land in a panel that misses the tolerance is left out."""
    (options, scenarios, (shift,)), tolerance = book, float(np.asarray(accuracy.tolerance))
    if len(options) * scenarios.size < _LEAST_USES:
        return None
    ranges, discount = _ranges(options, scenarios, shift), np.asarray(options.discount, float)
    rows = np.flatnonzero((options.expiry > 0) & np.isfinite(ranges).all(axis=0))
    interest = np.where(options.is_american, np.log(discount) / np.maximum(options.payment, 1e-30), np.inf)
    keys = options.schedule.slice_of, np.asarray(options.is_call), interest
    group = distinct_rows(*(key[rows] for key in keys))[1]
    if not len(rows := rows[np.bincount(group)[group] * scenarios.size >= _LEAST_USES]):
        return None
    members, number = distinct_rows(*(key[rows] for key in keys))
    members, ranges, (low, high) = rows[members], ranges[:, rows], np.outer([np.inf, -np.inf], np.ones(len(members)))
    np.minimum.at(low, number, ranges[0] - 1e-6)
    np.maximum.at(high, number, ranges[1] + 1e-6)
    width, places = (high - low) / _PANELS, (np.arange(_PANELS)[:, None] + (1 + _NODES) / 2).ravel()
    nodes = options[members.repeat(len(places))]
    strike = np.exp(low[:, None] + width[:, None] * places).ravel()
    found = price(changed(nodes, forward=1.0, strike=strike), accuracy_of(tolerance / 2))
    value, error, status = (
        np.asarray(each).reshape(-1, len(_NODES)) for each in (found.value, found.error, found.status)
    )
    miss = np.abs(value @ _TO_CHEBYSHEV[-1]) + np.abs(value @ _TO_CHEBYSHEV[-2]) / 4
    allowed = tolerance / 2 + _OF_PREMIUM * options.is_american[members].repeat(_PANELS)
    missed = np.append(0, np.cumsum(status.any(axis=1) | ~(miss <= allowed)))
    first, last = _PANELS * number + ((ranges - low[number]) / width[number]).astype(int)
    rows, number = (each[missed[last + 1] == missed[first]] for each in (rows, number))
    offset = (np.log(np.asarray(options.strike, float)[rows] + shift) - low[number]) / width[number]
    unit = discount[rows] / discount[members][number]
    return Tables(rows, number, unit, offset, 1 / width[number], _TO_POWERS @ value.T, error.max(axis=1) + miss)


def read_off_tables(tables: Tables, book: MovedBook) -> Blocks:
    _, scenarios, (shift,) = book
    step = max(_AT_ONCE // scenarios.size, 1)
    for part in (np.s_[start : start + step] for start in range(0, len(tables.rows), step)):
        forward = np.asarray(scenarios.forwards(tables.rows[part]), float) + shift
        place = tables.offset[part] - tables.slope[part] * np.log(forward)
        panel = place.astype(np.intp)
        within = 2 * (place - panel) - 1
        panel += _PANELS * tables.number[part]
        value = tables.powers[0].take(panel)
        for power in tables.powers[1:]:
            value *= within
            value += power.take(panel)
        forward *= tables.unit[part]
        yield (
            tables.rows[part],
            Result(np.maximum(value, 0) * forward, tables.error.take(panel) * forward, np.zeros(value.shape, np.int32)),
        )
