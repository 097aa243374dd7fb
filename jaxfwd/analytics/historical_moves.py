"""What each day of a history would do to today's contracts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.moved_forwards import Years
from jaxfwd.analytics.seasonal_moves import in_todays_seasons
from jaxfwd.errors import InputError
from jaxfwd.market.commodities import CommodityId, name_among
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, day_numbers, month_of
from jaxfwd.market.history import History, on_common_dates, with_deliveries
from jaxfwd.pricing.scenarios import Prices

_DAYS_A_MONTH = DAYS_A_YEAR / 12
_MOST_YEARS = 250
# A price that fell through the model's floor keeps this share of its height above it.
FLOOR = 1e-3


class _Ranked(NamedTuple):
    """The contracts of one length that trade today, as day numbers, and each day's `growth` at their first ranks."""

    live: Float[np.ndarray, " contracts"]
    growth: Float[np.ndarray, "days ranks"]

    def at(self, days: Float[np.ndarray, " wanted"]) -> Prices:
        """For the contracts that deliver nearest to these `days`."""
        return self.growth[:, self.ends()[:-1].searchsorted(days)]

    def ends(self) -> Float[np.ndarray, " ranks"]:
        return ((self.live[:-1] + self.live[1:]) / 2)[: self.growth.shape[1]]


def _live(listed: Float[np.ndarray, " contracts"], today: float) -> Float[np.ndarray, " live"]:
    """Later contracts are listed as in the last year."""
    year = listed[listed > listed[-1] - 350]
    year = year if listed[-1] - listed[0] > 300 else listed[-1] - _DAYS_A_MONTH * np.arange(12)[::-1]
    listed = np.append(listed, year + 365.25 * np.arange(1, _MOST_YEARS)[:, None])
    return listed[listed >= today]


def _ranked(
    history: History, growth: Prices, length: int, days: Int[np.ndarray, " days"], today: float
) -> _Ranked | None:
    """A rank with no return on a day takes that of the nearest rank that has one."""
    deliveries, growth = history.deliveries[history.lengths == length], growth[days][:, history.lengths == length]
    if not (known := np.isfinite(growth)).any(axis=1).all():
        return None
    front = np.searchsorted(deliveries, history.dates[1:][days])
    rank, listed = np.arange(len(deliveries)) - front[:, None], day_numbers(deliveries)
    ranks = np.arange(rank[known].max() + 1)
    rows = np.array(
        [day[has][abs(own[has] - ranks[:, None]).argmin(axis=1)] for day, own, has in zip(growth, rank, known)]
    )
    live, then = _live(listed, today), _live(listed, listed[0])[front[:, None] + ranks]
    return _Ranked(live, in_todays_seasons(rows, then, live[ranks]) if length == 1 else rows)


def _shortest(history: History) -> int:
    return int(min(history.lengths[history.lengths > 0], default=0))


class HistoricalMoves:
    """A `Growth` of forwards plus their `shifts`, with a scenario for each of its `dates`.

    Both mappings are by a model's names for its commodities. Only the days that all the histories share are used.
    """

    def __init__(self, histories: Mapping[str, History], shifts: Mapping[str, float], today: np.datetime64) -> None:
        self.names, aligned = list(histories), on_common_dates(list(histories.values()))
        growths = [np.maximum(each.growth(shifts[name]), FLOOR) for name, each in zip(histories, aligned)]
        has_returns = [
            np.isfinite(growth[:, each.lengths == _shortest(each)]).any(axis=1)
            for growth, each in zip(growths, aligned)
        ]
        if not len(days := np.flatnonzero(np.all(has_returns, axis=0))):
            raise InputError(f"the histories of {' and '.join(histories)} have no day in common")
        self.dates = aligned[0].dates[1:][days]
        self._today = float(day_numbers(self.dates[-1] if np.isnat(today) else today))
        self._shortest, self._ranked = dict(zip(histories, map(_shortest, aligned))), {}
        for name, history, growth in zip(histories, aligned, growths):
            for length in np.unique(history.lengths).tolist():
                if ranked := _ranked(history, growth, length, days, self._today):
                    self._ranked[name, length] = ranked

    def _contracts(self, first: float, last: float, label: str) -> tuple[_Ranked, Float[np.ndarray, " parts"]]:
        """A period whose length the history lacks is the shortest contracts in it."""
        name = name_among(label, self.names) or self.names[0]
        months = max(round(12 * (last - first)), 1)
        length = months if (name, months) in self._ranked else self._shortest[name]
        days = self._today + first * DAYS_A_YEAR + _DAYS_A_MONTH * np.arange(0, months, max(length, 1))
        return self._ranked[name, length], days

    def __call__(self, first: Years, last: Years, names: np.ndarray) -> Prices:
        parts = map(self._contracts, first.tolist(), last.tolist(), names.tolist())
        return np.column_stack([ranked.at(days).mean(axis=1) for ranked, days in parts])

    def covers(self, first: Years, last: Years, names: np.ndarray) -> np.ndarray:
        """Whether each is within the history's ranks. One beyond them moves as the last."""
        parts = map(self._contracts, first.tolist(), last.tolist(), names.tolist())
        return np.array([days[-1] <= ranked.ends()[-1] for ranked, days in parts])


def of_commodity(history: History, commodity: CommodityId) -> History:
    """With each listed future on its last trading day, by which a book's are ranked. Another commodity's is refused."""
    future, days = commodity.future_for(1), history.deliveries
    if not (future and future.last_trade) or history.is_period.any():
        return history
    if (days == month_of(days)).all():
        last_trades = np.array([future.delivery(month) for month in month_of(days)])
        return history if np.isnat(last_trades).any() else with_deliveries(history, last_trades)
    # Dates that follow no plain rule, such as each month's fifteenth, are some future's last trading days.
    is_plain = any(len(np.unique(each - month_of(each))) == 1 for each in (days, days + ONE_DAY))
    recent = days[days >= np.datetime64(future.since)][-24:]
    if not is_plain and 2 * sum(np.isnat(future.month_on(day)) for day in recent) > len(recent):
        raise InputError(
            f"the history is not of {commodity.key}: its futures stop trading on other days, such as {days[-1]}. "
            "Give the history of the book's own commodity"
        )
    return history
