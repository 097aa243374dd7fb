"""What a policy does, period by period."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxfwd.contracts.flexible import AbstractFlexible
from jaxfwd.flexibility.bounds import Bounds
from jaxfwd.flexibility.intrinsic import Intrinsic
from jaxfwd.flexibility.limits import ROUNDING, Limits
from jaxfwd.flexibility.problem import Prices, Problem
from jaxfwd.market.frames import as_frame

if TYPE_CHECKING:
    import polars as pl

Column = Float[np.ndarray, " periods"]

_PERCENTILES = (5, 25, 75, 95)


class Plan(NamedTuple):
    """What the policy does in each period. The level is the inventory, or the volume taken so far.

    Attributes:
        first: The period's first day.
        last: Its last.
        forward: Today's price for it.
        volume: The expected change in the level.
        intrinsic_volume: That of the best schedule on today's curve.
        level: The expected level at its end.
        level_5: The level that 5% of the paths are below.
        level_25: Likewise for 25%.
        level_75: For 75%.
        level_95: For 95%.
        raise_price: At the expected level, and with the rest of the curve as expected, storage injects below this
            price, and swing takes more than it must above it. NaN where that is not allowed.
        lower_price: Storage withdraws above this one.
    """

    first: Shaped[np.ndarray, " periods"]
    last: Shaped[np.ndarray, " periods"]
    forward: Column
    volume: Column
    intrinsic_volume: Column
    level: Column
    level_5: Column
    level_25: Column
    level_75: Column
    level_95: Column
    raise_price: Column
    lower_price: Column

    def to_frame(self) -> "pl.DataFrame":
        """The plan as a table.

        Returns:
            A Polars frame with a column for each field, and a row for each period.
        """
        return as_frame(self._asdict())


def _marginal_worth(limits: Limits, problem: Problem, bounds: Bounds) -> Float[np.ndarray, "2 periods"]:
    """Of the first units by which the expected level could rise, and fall."""
    found, levels = np.full((2, len(bounds.levels)), np.nan), np.append(limits.low[0], bounds.levels)
    for period, (origin, step, low, high) in enumerate(np.array(problem.decisions.after).T[problem.padding :]):
        grid, window = (
            np.clip(origin + step * np.arange(problem.size.levels), low, high),
            limits.window(period, levels[period]),
        )
        here = np.clip(levels[period], *window)
        for side, there in enumerate(np.clip([here + step, here - step], *window)):
            if abs(there - here) > 1e4 * ROUNDING * limits.knots[-1]:
                found[side, period] = np.diff(np.interp([here, there], grid, bounds.worth[period]))[0] / (there - here)
    return found


def plan_of(
    contract: AbstractFlexible, limits: Limits, prices: Prices, problem: Problem, bounds: Bounds, intrinsic: Intrinsic
) -> Plan:
    terms, periods = contract.level_terms(), contract.periods()
    marginal = _marginal_worth(limits, problem, bounds) / prices.discount
    triggers = ((worth - cost.fixed) / cost.share for worth, cost in zip(marginal, (terms.rise, terms.fall)))
    volumes = np.diff(bounds.levels, prepend=terms.start), np.diff(intrinsic.levels)
    fan = np.percentile(bounds.sample.levels, _PERCENTILES, axis=1)
    return Plan(periods.first, periods.last, prices.forward, *volumes, bounds.levels, *fan, *triggers)
