"""How far the level can move in each period, and the levels from which the contract can still be kept."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.flexible import AbstractFlexible, LevelTerms
from jaxfwd.errors import InputError

Table = Float[np.ndarray, " knots"]

# Over several days, the limits of ratchets bend between their knots as well.
_MORE_KNOTS, _BISECTIONS = 257, 50
# A share of the range of levels, within which two of them are the same.
ROUNDING = 1e-10


class Limits(NamedTuple):
    """In each period the level changes by `least` to `most`, which are linear in it between the `knots`.

    It is between `low` and `high` before the first period, and after each.
    """

    knots: Table
    least: Float[np.ndarray, "periods knots"]
    most: Float[np.ndarray, "periods knots"]
    low: Float[np.ndarray, " periods+1"]
    high: Float[np.ndarray, " periods+1"]

    def window(self, period: int, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest that a `level` can become."""
        ends = (level + np.interp(level, self.knots, each[period]) for each in (self.least, self.most))
        lowest, highest = (np.clip(each, self.low[period + 1], self.high[period + 1]) for each in ends)
        return lowest, highest


def _steady_limit(knots: Table, daily: Table, days: float, levels: np.ndarray) -> np.ndarray:
    """The largest change from each of the `levels`, at one daily volume that is within the `daily` limit throughout."""
    sign, start = np.sign(daily.sum()) or 1, levels[:, None]
    allowed, refused = np.zeros(len(levels)), np.interp(levels, knots, abs(daily))
    if days == 1 or not np.ptp(daily):
        return sign * days * refused
    for _ in range(_BISECTIONS):
        volume = (allowed + refused) / 2
        end = start + sign * (days - 1) * volume[:, None]
        passed = np.clip(knots, np.minimum(start, end), np.maximum(start, end))
        is_allowed = volume <= np.interp(passed, knots, abs(daily)).min(axis=1)
        allowed, refused = np.where(is_allowed, volume, allowed), np.where(is_allowed, refused, volume)
    return sign * days * allowed


def _floor(knots: Table, reached: Table, needed: float) -> float:
    """The level from which on all have `reached` what is `needed`."""
    if not len(short := np.flatnonzero(reached < needed)):
        return knots[0]
    if (last := short[-1]) == len(knots) - 1:
        return knots[-1] + needed - reached[-1]
    return np.interp(needed, reached[last : last + 2], knots[last : last + 2])


def _reach(knots: Table, least: Table, most: Table, low: float, high: float) -> tuple[float, float]:
    levels = np.clip(knots, low, high)
    lowest, highest = (levels + np.interp(levels, knots, each) for each in (least, most))
    return max(lowest.min(), knots[0]), min(highest.max(), knots[-1])


def _period_tables(terms: LevelTerms, days: Float[np.ndarray, " periods"]) -> tuple[np.ndarray, ...]:
    knots, (lengths, length_of) = terms.knots, np.unique(days, return_inverse=True)
    if lengths[-1] > 1 and (np.ptp(terms.least) or np.ptp(terms.most)):
        knots = np.union1d(knots, np.linspace(knots[0], knots[-1], _MORE_KNOTS))
    tables = (
        [_steady_limit(terms.knots, daily, each, knots) for each in lengths] for daily in (terms.least, terms.most)
    )
    return knots, *(np.array(table)[length_of] for table in tables)


def limits_of(contract: AbstractFlexible) -> Limits:
    """Raises `InputError` if no schedule meets them."""
    terms = contract.level_terms()
    knots, least, most = _period_tables(terms, contract.periods().days)
    reach = terms.start, terms.start
    for tables in zip(least, most):
        reach = _reach(knots, *tables, *reach)
    slack = ROUNDING * knots[-1]
    if reach[1] < terms.final[0] - slack or reach[0] > terms.final[1] + slack:
        raise InputError(contract.out_of_reach(float(np.clip(terms.final[0], *reach))))

    needed = [np.clip(terms.final, *reach)]
    for lowest, highest in zip(least[::-1] + knots, most[::-1] + knots):
        floor, ceiling = needed[-1]
        needed.append(np.array([_floor(knots, highest, floor), -_floor(-knots[::-1], -lowest[::-1], -ceiling)]))
    bounds = [(terms.start, terms.start)]
    for down, up, (floor, ceiling) in zip(least, most, needed[-2::-1]):
        reach = _reach(knots, down, up, *bounds[-1])
        if reach[1] < floor - slack:
            raise InputError(
                "ratchets fall by more than the inventory rises, which can strand it; spread that step out"
            )
        bounds.append(tuple(np.clip(reach, floor, max(floor, ceiling))))
    return Limits(knots, least, most, *np.array(bounds).T)
