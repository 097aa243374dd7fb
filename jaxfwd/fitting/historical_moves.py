"""What each day of a history would do to today's contracts, and the losses at the tail of those days."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.moved_forwards import Prices, Years
from jaxfwd.errors import InputError
from jaxfwd.fitting.history import History
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers

_DAYS_A_MONTH = DAYS_A_YEAR / 12
_MOST_YEARS = 250


class _Ranked(NamedTuple):
    """The contracts of one length: their `deliveries` as day numbers, and each day's `growth` at each rank."""

    deliveries: Float[np.ndarray, " contracts"]
    growth: Float[np.ndarray, "days ranks"]

    def at(self, today: float, days: Float[np.ndarray, " wanted"]) -> tuple[Prices, Int[np.ndarray, " wanted"]]:
        """For the contracts that deliver nearest to these `days`, with their ranks from 0."""
        listed = self.deliveries
        # Later contracts are listed as in the last year.
        year = listed[listed > listed[-1] - 350]
        year = year if listed[-1] - listed[0] > 300 else listed[-1] - _DAYS_A_MONTH * np.arange(12)[::-1]
        listed = np.append(listed, year + 365.25 * np.arange(1, _MOST_YEARS)[:, None])
        live = listed[listed >= today]
        ranks = np.searchsorted((live[:-1] + live[1:]) / 2, days)
        return self.growth[:, np.minimum(ranks, self.growth.shape[1] - 1)], ranks


def _ranked(history: History, length: int, days: Int[np.ndarray, " days"]) -> _Ranked | None:
    """A rank with no return on a day takes that of the nearest rank that has one."""
    deliveries, moves = history.deliveries[history.lengths == length], history.moves[days][:, history.lengths == length]
    rank = np.arange(len(deliveries)) - np.searchsorted(deliveries, history.dates[1:][days])[:, None]
    if not (known := np.isfinite(moves)).any(axis=1).all():
        return None
    ranks = np.arange(rank[known].max() + 1)
    rows = [move[has][np.abs(own[has] - ranks[:, None]).argmin(axis=1)] for move, own, has in zip(moves, rank, known)]
    return _Ranked(day_numbers(deliveries), np.exp(rows))


class _Lengths(NamedTuple):
    """One history's contracts of each length in months, on the days that are used."""

    shortest: int
    ranked: dict[int, _Ranked]


def _shortest(history: History) -> int:
    return int(min(history.lengths[history.lengths > 0], default=0))


def _lengths(history: History, dates: np.ndarray) -> _Lengths:
    days = np.flatnonzero(np.isin(history.dates[1:], dates))
    found = {length: _ranked(history, length, days) for length in np.unique(history.lengths).tolist()}
    return _Lengths(_shortest(history), {length: ranked for length, ranked in found.items() if ranked})


class HistoricalMoves:
    """A `Growth` with a scenario for each of its `dates`. `first_beyond` is the nearest contract past its ranks.

    The histories are by commodity, and one under a blank name serves all. Only the days that they share are used.
    """

    def __init__(self, histories: Mapping[str, History], today: np.datetime64) -> None:
        days = (
            each.dates[1:][np.isfinite(each.moves[:, each.lengths == _shortest(each)]).any(axis=1)]
            for each in histories.values()
        )
        self.dates, self.first_beyond = functools.reduce(np.intersect1d, days), np.inf
        if not len(self.dates):
            raise InputError(f"the histories of {' and '.join(histories)} have no day in common")
        self._lengths = {name: _lengths(each, self.dates) for name, each in histories.items()}
        self._today = float(day_numbers(self.dates[-1] if np.isnat(today) else today))

    def __call__(self, first: Years, last: Years, names: np.ndarray) -> Prices:
        """A period whose length the history lacks moves as the mean of the shortest contracts in it."""
        found = np.empty((len(self.dates), len(first)))
        for column, start, end, name in zip(found.T, first * DAYS_A_YEAR, last * DAYS_A_YEAR, names.tolist()):
            own, months = self._lengths.get("") or self._lengths[name], max(round((end - start) / _DAYS_A_MONTH), 1)
            length = months if months in own.ranked else own.shortest
            parts = start + _DAYS_A_MONTH * np.arange(0, months, max(length, 1))
            growth, ranks = (ranked := own.ranked[length]).at(self._today, self._today + parts)
            column[:] = growth.mean(axis=1)
            if ranks.max() >= ranked.growth.shape[1]:
                self.first_beyond = min(self.first_beyond, (start - 0.5) / DAYS_A_YEAR)
        return found


class Tail(NamedTuple):
    """Both are losses, and so positive. The `worst` days come first."""

    value_at_risk: float
    expected_shortfall: float
    worst: Int[np.ndarray, " days"]


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, such as 0.99 for 99%, not {level:g}")
    return level


def tail_of(changes: Float[np.ndarray, " days"], level: float) -> Tail:
    """Of n days, the `⌈(1 − level) n⌉`-th worst, and the mean of those worst."""
    # 1 − 0.99 is a little above 0.01.
    worst = np.argsort(changes, kind="stable")[: max(math.ceil(round((1 - level) * len(changes), 9)), 1)]
    unknown = 0 * changes.sum()
    return Tail(float(unknown - changes[worst[-1]]), float(unknown - changes[worst].mean()), worst)
