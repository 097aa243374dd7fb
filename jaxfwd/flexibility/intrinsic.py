"""The best schedule on known prices.

The value is piecewise linear in the level, and dynamic programming keeps every kink. So it is exact, also where
ratchets or negative prices make the problem other than a linear programme.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.flexibility.limits import ROUNDING, Limits

Levels = Float[np.ndarray, " levels"]

# Slopes that differ by less than this share of a unit's cost make no kink.
_STRAIGHT = 1e-8
_MOST_CROSSINGS = 20


class Intrinsic(NamedTuple):
    value: float
    levels: Float[np.ndarray, " periods+1"]


class _Decision(NamedTuple):
    """In one period a unit more costs `rise`, and a unit less earns `fall`. Afterwards `kinks` are worth `values`."""

    limits: Limits
    period: int
    rise: float
    fall: float
    kinks: Levels
    values: Levels

    def peaks(self) -> Levels:
        """Where moving further stops paying."""
        slopes = np.concatenate([[np.inf], np.diff(self.values) / np.diff(self.kinks), [-np.inf]])
        costs = np.array([[self.rise], [self.fall]])
        return self.kinks[((slopes[:-1] > costs) & (slopes[1:] <= costs)).any(axis=0)]

    def choices(self, levels: Levels) -> tuple[Float[np.ndarray, "choices levels"], ...]:
        """The levels that could be best to move to, and their worth."""
        lowest, highest = self.limits.window(self.period, levels)
        targets = np.clip([levels, lowest, highest, *np.outer(self.peaks(), np.ones(len(levels)))], lowest, highest)
        cash = (levels - targets) * np.where(targets > levels, self.rise, self.fall)
        return targets, cash + np.interp(targets, self.kinks, self.values)

    def possible_kinks(self) -> Levels:
        """Between these, the worth of each choice is linear."""
        knots, found = self.limits.knots, [self.kinks, self.limits.knots]
        for reached in (knots + self.limits.least[self.period], knots + self.limits.most[self.period]):
            with np.errstate(all="ignore"):
                share = (self.kinks[:, None] - reached[:-1]) / np.diff(reached)
                found.append((knots[:-1] + share * np.diff(knots))[(share > 0) & (share < 1)])
        return np.concatenate(found)

    def before(self) -> tuple[Levels, Levels]:
        """The kinks and the values one period earlier."""
        low, high, slack = self.limits.low[self.period], self.limits.high[self.period], ROUNDING * self.limits.knots[-1]
        levels, scale = (
            np.append(np.clip(self.possible_kinks(), low, high), [low, high]),
            abs(self.rise) + abs(self.fall),
        )
        for _ in range(_MOST_CROSSINGS):
            levels = (levels := np.sort(levels))[np.diff(levels, prepend=-np.inf) > slack]
            worth, cell = self.choices(levels)[1], np.arange(len(levels) - 1)
            best, values = worth.argmax(axis=0), worth.max(axis=0)
            # Where the best choice changes within a cell, the two cross.
            lead, lag = values[:-1] - worth[best[1:], cell], values[1:] - worth[best[:-1], cell + 1]
            if not (crosses := np.minimum(lead, lag) > 10 * slack * scale).any():
                break
            share = lead[crosses] / (lead + lag)[crosses]
            found, levels = levels, np.append(levels, levels[:-1][crosses] + share * np.diff(levels)[crosses])
        else:
            levels = found
        is_kink = np.ones(len(levels), bool)
        is_kink[1:-1] = abs(np.diff(np.diff(values) / np.diff(levels))) > _STRAIGHT * scale
        return levels[is_kink], values[is_kink]


def best_schedule(
    limits: Limits, rise: Float[np.ndarray, " periods"], fall: Float[np.ndarray, " periods"]
) -> Intrinsic:
    """Where a unit more of the level costs `rise`, and a unit less earns `fall`."""
    kinks = np.unique([limits.low[-1], limits.high[-1]])
    values, decisions = np.zeros(len(kinks)), []
    for period in reversed(range(len(rise))):
        decisions.append(_Decision(limits, period, rise[period], fall[period], kinks, values))
        kinks, values = decisions[-1].before()
    levels = [limits.low[0]]
    for decision in reversed(decisions):
        targets, worth = decision.choices(np.array(levels[-1:]))
        levels.append(targets.flat[worth.argmax()])
    changes = np.diff(levels)
    return Intrinsic(0.0 - float(changes @ np.where(changes > 0, rise, fall)), np.array(levels))
