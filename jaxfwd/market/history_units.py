"""Telling a change of unit, or a misplaced point, from a move of the market."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Table = Float[np.ndarray, "dates contracts"]

# A step this near to a power of ten, in its common logarithm, is that power and a day's move.
_NEAR = 0.09
# No crash has taken a whole curve so far, its last contract too.
_MOST_FOR_A_CURVE = np.log10(6)
# The unit of so many last days is kept.
_RECENT = 5


class OneUnit(NamedTuple):
    """The `prices`, and the dates that were `mended`. On some, the move of the market `is_lost` in that."""

    prices: Table
    mended: Bool[np.ndarray, " dates"]
    is_lost: Bool[np.ndarray, " dates"]


def since_last(table: Table) -> Table:
    """Each contract's latest entry before each date."""
    latest = np.maximum.accumulate(np.isfinite(table) * np.arange(len(table))[:, None], axis=0)
    return np.vstack([np.full(table.shape[1], np.nan), np.take_along_axis(table, latest, 0)])[:-1]


def _median(table: Table, axis: int) -> np.ndarray:
    return np.ma.median(np.ma.masked_invalid(table), axis).filled(0)


def in_one_unit(prices: Table) -> OneUnit:
    logs = np.log10(np.where(prices > 0, prices, np.nan))
    steps, none = logs - since_last(logs), np.zeros(len(prices), bool)
    if len(prices) < _RECENT or not (abs(steps) > _MOST_FOR_A_CURVE).any():
        return OneUnit(prices, none, none)
    of_curve = _median(steps, 1)
    is_unit = (abs(of_curve) > _MOST_FOR_A_CURVE) & ~(abs(steps) <= _MOST_FOR_A_CURVE).any(axis=1)
    is_lost = is_unit & (abs(of_curve - np.rint(of_curve)) > _NEAR)
    unit = np.cumsum(np.where(is_lost, of_curve, np.rint(of_curve)) * is_unit)
    unit = (unit - np.sort(unit[-_RECENT:])[_RECENT // 2])[:, None]

    steps = logs - unit - since_last(logs - unit)
    points = np.where(abs(steps - np.rint(steps)) <= _NEAR, np.rint(steps), 0)
    own = np.cumsum(points, axis=0)
    own -= np.rint(_median(own + 0 * logs, 0))
    return OneUnit(prices / 10 ** (unit + own), is_unit | points.any(axis=1), is_lost)
