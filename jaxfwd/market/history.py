"""Daily futures returns, contract by contract, and their covariance by distance from delivery."""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns
from jaxfwd.market.dates import DAYS_A_YEAR, as_dates, calendar_month
from jaxfwd.market.frames import arguments_in
from jaxfwd.market.history_units import in_one_unit, since_last
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.runtime.annotations import Dates, Frame, Vector
from jaxfwd.runtime.arrays import floats

_TRADING_DAYS = 252
_LONGEST_GAP = 3
_MIN_RETURNS = 20
_MAX_CELLS = 50_000_000


class CorrelationTarget(NamedTuple):
    """The historical correlations among contracts at these `lags`, in these calendar `months`."""

    lags: Float[np.ndarray, " lags"]
    months: Int[np.ndarray, " lags"]
    correlation: Float[np.ndarray, "lags lags"]


class History:
    """A history of futures prices, with one entry of each argument for each price, in any order.

    A return is taken within one contract, from one date to the next. A date that only repeats the last prices is
    no trading day. A change of unit, or a misplaced point, is undone.

    Args:
        date: The day of the price.
        delivery: The contract's last trading day, or its first day of delivery.
        price: Its price. One that is blank or zero is left out.
        delivery_end: Its last day of delivery, if it delivers over a period.

    Attributes:
        prices: With a row for each of the `dates` and a column for each contract. NaN is none.
        moves: Log returns, with a row for each pair of `dates`. A price below zero has none.
        returns: Those of the shortest contracts, with a column for each position on the curve, from the front.
        lags: The years to delivery of each of those returns.
        notes: What was left out.

    Examples:
        >>> import numpy as np
        >>> days = np.busday_offset("2026-01-05", np.arange(30)).repeat(2)
        >>> prices = 70 * np.exp(0.02 * np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0))
        >>> jaxfwd.History(days, ["2026-06-22", "2026-07-21"] * 30, prices.ravel()).returns.shape
        (29, 2)
    """

    def __init__(self, date: Dates, delivery: Dates, price: Vector, delivery_end: Dates | None = None) -> None:
        first = as_dates(delivery, "delivery")
        last = first if delivery_end is None else as_dates(delivery_end, "delivery_end")
        self._take_returns(as_dates(date, "date"), first, last, floats(price, "price"))

    def _take_returns(self, date: np.ndarray, delivery: np.ndarray, end: np.ndarray, price: np.ndarray) -> None:
        if not date.ndim == 1 or not date.shape == delivery.shape == price.shape == end.shape:
            raise InputError("a history needs one date, delivery and price in each row")
        columns.require(~np.isnat(date), "date", "is missing")
        columns.require(~np.isnat(delivery), "delivery", "is missing")
        span = (np.where(np.isnat(end), delivery, end) - delivery).astype(int)
        columns.require(span >= 0, "delivery_end", "must not be before delivery")
        (days, day), (members, contract) = np.unique(date, return_inverse=True), distinct_rows(delivery, span)
        contracts, spans = delivery[members], span[members]
        if len(days) * len(contracts) > _MAX_CELLS:
            raise InputError(
                f"{len(days):,} dates by {len(contracts):,} deliveries is past the limit of {_MAX_CELLS:,}"
            )
        usable = (price != 0) & np.isfinite(price) & (date <= delivery)
        table = np.full((len(days), len(contracts)), np.nan)
        table[day[usable], contract[usable]] = price[usable]
        if (clash := usable & (table[day, contract] != price)).any():
            raise RowError(
                int(clash.argmax()), "price", "differs from another row with this date and delivery; keep one"
            )

        table, mended, is_lost = in_one_unit(listed := table)
        is_stale = (listed == (before := since_last(listed))).any(axis=1) & ~(abs(listed - before) > 0).any(axis=1)
        # In months. Days and weeks count as none, and so are paired with nothing.
        self.lengths = np.where(spans == 0, 1, np.rint(spans * 12 / DAYS_A_YEAR)).astype(int)
        self.deliveries, self.is_period = contracts, spans > 0
        thin = self._keep(days[~is_stale & ~is_lost], table[~is_stale & ~is_lost])

        seen = np.isfinite(self.prices)
        holes = (np.maximum.accumulate(seen, axis=0) & np.maximum.accumulate(seen[::-1], axis=0)[::-1] & ~seen).sum()
        mended_dates = ", ".join(map(str, days[mended][:5]))
        counts = {
            "rows were out of date order and are sorted": (np.diff(date) < np.timedelta64(0, "D")).sum(),
            "prices are blank or zero and are left out": (~(abs(price) > 0)).sum(),
            "prices are negative, and count only in scenarios and value at risk": (price < 0).sum(),
            "prices are dated after their delivery and are left out": (date > delivery).sum(),
            "rows repeat another and count once": usable.sum() - np.isfinite(listed).sum(),
            "dates only repeat the last prices, and count as closed": is_stale.sum(),
            f"dates have a change of unit or a misplaced point, which is undone: {mended_dates}": mended.sum(),
            "prices are missing within a contract's life; no return spans them": holes,
            f"gaps are longer than {_LONGEST_GAP} weekdays; no return spans them": self._is_gap().sum(),
            "positions on the curve have too few returns and are left out": thin,
        }
        self.notes = tuple(f"{count:,} {what}" for what, count in counts.items() if count)

    def _is_gap(self) -> np.ndarray:
        return np.busday_count(self.dates[:-1], self.dates[1:]) > _LONGEST_GAP

    def growth(self, shift: float = 0.0) -> np.ndarray:
        """Like `moves`, but of each price plus `shift` over the one before, which must then be above zero."""
        before = np.where(self._is_gap()[:, None] | (self.prices[:-1] <= -shift), np.nan, self.prices[:-1])
        return (self.prices[1:] + shift) / (before + shift)

    def _keep(self, dates: np.ndarray, prices: np.ndarray) -> int:
        """Returns how many positions have too few returns."""
        self.dates, self.prices = dates, prices
        self.moves = np.log(np.where((growth := self.growth()) > 0, growth, np.nan))
        # Histories with weekend prices have more than 252 returns a year.
        self.returns_a_year = DAYS_A_YEAR if (~np.is_busday(dates)).sum() > 0.2 * len(dates) else _TRADING_DAYS
        shortest = self.lengths == min(self.lengths[self.lengths > 0], default=0)
        return self._file_by_position(self.deliveries[shortest], self.moves[:, shortest])

    @classmethod
    def from_frame(cls, frame: Frame) -> "History":
        """A history from columns that are named like the arguments. `read_history` also takes other layouts.

        Args:
            frame: A pandas or Polars DataFrame, or a dictionary of columns.

        Returns:
            The history.

        Examples:
            >>> import polars as pl
            >>> jaxfwd.History.from_frame(pl.read_csv("calibration/oil/history.csv")).notes
            ()
        """
        names = ("date", "delivery", "price", "delivery_end")
        return cls(**arguments_in(frame, names, names[:3], {}))

    def _file_by_position(self, contracts: np.ndarray, moves: np.ndarray) -> int:
        days = self.dates
        # A position counts contracts still trading at the return's end, so a missing price shifts no other.
        front = np.searchsorted(contracts, days[1:])
        width = max(
            (
                np.flatnonzero(np.isfinite(row))[-1] - first + 1
                for row, first in zip(moves, front)
                if np.isfinite(row).any()
            ),
            default=0,
        )
        held = front[:, None] + np.arange(width)
        inside, held = held < len(contracts), np.minimum(held, len(contracts) - 1)
        returns = np.where(inside, np.take_along_axis(moves, held, axis=1), np.nan)
        enough = np.isfinite(returns).sum(axis=0) >= max(
            _MIN_RETURNS, np.isfinite(returns).sum(axis=0).max(initial=0) / 4
        )
        if enough.sum() < 2:
            raise InputError(f"a history needs at least two contracts with {_MIN_RETURNS} daily returns each")
        self.positions = np.flatnonzero(enough)
        self.returns = returns[:, enough]
        self.lags = ((contracts[held] - days[1:, None]) / np.timedelta64(DAYS_A_YEAR, "D") + 0.5 / DAYS_A_YEAR)[
            :, enough
        ]
        self.months = calendar_month(contracts[held])[:, enough]
        return int((~enough).sum())

    def covariance(self) -> np.ndarray:
        """A year's covariance of each two positions, over the days on which both have a return."""
        seen, returns = np.isfinite(self.returns).astype(float), np.nan_to_num(self.returns)
        return self.returns_a_year * (returns.T @ returns) / np.maximum(seen.T @ seen, 1)

    def correlation(self) -> np.ndarray:
        """That of each two positions, likewise."""
        seen, returns = np.isfinite(self.returns).astype(float), np.nan_to_num(self.returns)
        squares = (returns**2).T @ seen
        return returns.T @ returns / np.sqrt(np.maximum(squares * squares.T, 1e-300))

    def mean_lags(self) -> np.ndarray:
        return np.nanmean(np.where(np.isfinite(self.returns), self.lags, np.nan), axis=0)

    def fitted_columns(self) -> np.ndarray:
        """All but the front contract, whose last days move with the delivery squeeze and not with the curve."""
        return np.flatnonzero(self.positions > 0) if len(self.positions) > 3 else np.arange(len(self.positions))


def with_deliveries(history: History, deliveries: np.ndarray) -> History:
    """In the same order. No price after its new date counts."""
    moved = copy.copy(history)
    moved.deliveries = deliveries
    moved._keep(history.dates, np.where(history.dates[:, None] <= deliveries, history.prices, np.nan))
    return moved


def on_common_dates(histories: Sequence[History]) -> list[History]:
    """So that a return spans the same days in all, even over one market's holiday."""
    dates, found = functools.reduce(np.intersect1d, (each.dates for each in histories)), []
    if len(dates) <= _MIN_RETURNS:
        raise InputError(f"the histories have {len(dates)} dates in common, and need more than {_MIN_RETURNS}")
    for history in map(copy.copy, histories):
        if len(history.dates) > len(dates):
            history._keep(dates, history.prices[np.isin(history.dates, dates)])
        found.append(history)
    return found


def correlation_target(history: History) -> CorrelationTarget:
    """Up to a dozen positions, closer together at the front, where correlation changes fastest."""
    fitted = history.fitted_columns()
    picked = fitted[np.unique(np.rint(np.geomspace(1, len(fitted), 14)).astype(int) - 1)]
    return CorrelationTarget(
        history.mean_lags()[picked], history.months[-1, picked], history.correlation()[np.ix_(picked, picked)]
    )
