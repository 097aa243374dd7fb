"""How volatile each calendar spread has been, relative to its first leg, over a life like its option's.

Correlations of 0.999 and 0.997 look alike, and differ by 70% in a spread's volatility. This ratio tells them apart.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.fitting.probes import EXPIRY_LAG, GAPS, MONTH, Months, Pairs, padded_sizes, thinned
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers
from jaxfwd.market.history import History

Sample = Float[np.ndarray, " returns"]

_MIN_RETURNS = 15
# A sample must reach back over this share of the option's life.
_MIN_COVER = 0.7
# A spread in its last days is measured over this many years before delivery, lest a few squeezes decide.
_MIN_LIFE = MONTH
# No return counts as more than this many times the median size at its distance from delivery.
_MAX_RETURN_MULTIPLE = 5.0
# A curve is seasonal if the log ratio of adjacent months varies by more than this between calendar months.
_SEASONAL_THRESHOLD = 0.3
# A history holds each season only a few times, so a season's ratio leans on the whole year's, and counts for less.
_SEASON_SHARE, _SEASON_WEIGHT = 0.7, 0.5
_YEAR = 365.2425


class SpreadRatios(NamedTuple):
    """`ratios` of these `pairs` of `months`. If `seasonal`, each is from the same time of year."""

    months: Months
    pairs: Pairs
    ratios: Float[np.ndarray, " pairs"]
    seasonal: bool = False

    @property
    def weight(self) -> float:
        return _SEASON_WEIGHT if self.seasonal else 1.0


class _Returns(NamedTuple):
    """Of the near leg and the spread, with the near leg's years to delivery and its delivery day."""

    near: Sample
    spread: Sample
    lag: Sample
    day: Sample


def _returns(history: History, length: int, gap: int) -> _Returns:
    contracts = np.flatnonzero(history.lengths == length)
    days = day_numbers(history.deliveries[contracts])
    near, far = np.nonzero(np.abs(days - days[:, None] - gap * _YEAR / 12) < 12)
    first, second = (history.moves[:, contracts[leg]] for leg in (near, far))
    lag = (days[near] - day_numbers(history.dates[1:, None])) / DAYS_A_YEAR
    seen = np.isfinite(first - second) & (lag >= EXPIRY_LAG)
    return _Returns(first[seen], (first - second)[seen], lag[seen], np.broadcast_to(days[near], lag.shape)[seen])


def _winsorised(returns: Sample, lag: Sample) -> Sample:
    size, band = np.abs(returns), np.floor(np.log2(np.maximum(lag / MONTH, 1)))
    for each in np.unique(band):
        # Far months often stand still, which says nothing about the size of their moves.
        if len(moves := size[(band == each) & (size > 0)]):
            size[band == each] = np.minimum(size[band == each], _MAX_RETURN_MULTIPLE * np.median(moves))
    return size


def _ratio(returns: _Returns, life: float, day: float | None) -> float:
    """NaN if the history says too little."""
    chosen = returns.lag <= max(life, _MIN_LIFE)
    if day is not None:
        chosen &= np.abs((returns.day - day + _YEAR / 2) % _YEAR - _YEAR / 2) < _YEAR / 24
    near, spread, lag, _ = (part[chosen] for part in returns)
    if len(lag) < _MIN_RETURNS or lag.max() < _MIN_COVER * life or not (near.any() and spread.any()):
        return np.nan
    return float(np.linalg.norm(_winsorised(spread, lag)) / np.linalg.norm(_winsorised(near, lag)))


def _seasonal_variation(history: History) -> float:
    returns = _returns(history, 1, 1)
    logs = np.log(
        [_ratio(returns, 0.5, returns.day[0] + month * _YEAR / 12) for month in range(12 * bool(len(returns.day)))]
    )
    return float(np.std(logs[np.isfinite(logs)])) if np.isfinite(logs).sum() > 3 else 0.0


def spread_ratios(history: History, months: Months) -> SpreadRatios:
    is_dated, has_periods = not np.isnat(months.today), bool((months.last > months.first).any())
    seasonal = is_dated and _seasonal_variation(history) > _SEASONAL_THRESHOLD
    days = day_numbers(months.today) + months.first * DAYS_A_YEAR
    found = []
    for length in np.unique(history.lengths) if has_periods and is_dated else [1]:
        for gap in (gap for gap in GAPS if gap >= length):
            returns = _returns(history, length, gap)
            for near in range(len(days) - gap - length + 1):
                ratio, in_season = (_ratio(returns, months.first[near], day) for day in (None, days[near]))
                ratio *= (in_season / ratio) ** _SEASON_SHARE if seasonal else 1
                # A quarter or a year starts only in the months in which the listed ones do.
                if np.isfinite(ratio) and (length == 1 or np.isfinite(in_season)):
                    found.append((near, gap, length, ratio))
    table = thinned(np.array(found).reshape(-1, 4), padded_sizes(months)[1])
    return SpreadRatios(months, Pairs(*table[:, :3].T.astype(int)), table[:, 3], seasonal)
