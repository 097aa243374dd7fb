"""Each day's move of a monthly curve, as it would have been with today's seasons at each rank.

In gas, March less April is several times as volatile as July less August, and any spread is more volatile near
delivery. So each step from one month to the next is that of the same two months, scaled for its distance.
"""

import numpy as np
from jaxtyping import Float

Growth = Float[np.ndarray, "days ranks"]

_MONTH = 365.2425 / 12
# A curve has seasons if the log size of its steps varies by more than this between the months of the year.
_SEASONAL = 0.3
_LEAST_STEPS = 40


def _typical(sizes: np.ndarray) -> float:
    """Near the tail, but not so far out that one squeeze decides it."""
    return float(np.quantile(sizes, 0.9)) if len(sizes) >= _LEAST_STEPS else 0.0


def in_todays_seasons(
    growth: Growth, then: Float[np.ndarray, "days ranks"], now: Float[np.ndarray, " ranks"]
) -> Growth:
    """`then` and `now` are the day numbers of each rank's delivery. A curve without seasons is left as it is."""
    steps, ranks = np.diff(logs := np.log(growth), axis=1), np.arange(len(now) - 1)
    season, wanted = (np.rint((each[..., :-1] - now[0]) / _MONTH).astype(int) % 12 for each in (then, now))
    if not (by_rank := np.array([*map(_typical, abs(steps).T)])).all():
        return growth
    by_season = np.array([_typical(abs(steps / by_rank)[season == month]) for month in range(12)])
    if not by_season.all() or np.log(by_season).std() < _SEASONAL:
        return growth
    # A day that lacks those two months gives the step of that rank.
    apart = abs(ranks - ranks[:, None]) + len(ranks) * (season[:, None] != wanted[:, None])
    source = apart.argmin(axis=-1)
    # A history holds each season only a few times, so one that was quiet is trusted only a third of the way.
    size = by_rank * np.maximum(by_season, np.cbrt(by_season))[wanted]
    steps = size * np.take_along_axis(steps / by_rank / by_season[season], source, 1)
    moved = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)
    return np.exp(moved + (logs - moved)[:, :12].mean(axis=1, keepdims=True))
