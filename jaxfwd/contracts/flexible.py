"""Storage and swing: contracts whose holder chooses a volume in each period."""

import abc
import dataclasses
import datetime
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Literal, NamedTuple, final

import numpy as np
from jaxtyping import Float, Shaped

from jaxfwd.errors import InputError
from jaxfwd.market.dates import ONE_DAY, ONE_MONTH, Day, as_dates, first_day, month_of
from jaxfwd.runtime.annotations import Date

MAX_DAILY_PERIODS, MAX_MONTHLY_PERIODS, MAX_RATCHETS = 1827, 240, 64
_RATCHET_KEYS = ("inventory", "injection", "withdrawal")
_LARGEST = 1e15


class Periods(NamedTuple):
    """One daily volume holds from `first` to `last`, and is chosen and paid for on the day that it is `decided`."""

    first: Shaped[np.ndarray, " periods"]
    last: Shaped[np.ndarray, " periods"]
    decided: Shaped[np.ndarray, " periods"]

    @property
    def days(self) -> Float[np.ndarray, " periods"]:
        return (self.last - self.first) / ONE_DAY + 1


class UnitCost(NamedTuple):
    """A unit by which the level changes costs `share × price + fixed`. A fall in the level earns that."""

    share: float
    fixed: float


class LevelTerms(NamedTuple):
    """Either kind as one problem. A level starts at `start`, and must end within `final`.

    It stays between the first and the last of the `knots`. Its change in a day is from `least` to `most`, which are
    linear between those.
    """

    start: float
    final: tuple[float, float]
    knots: Float[np.ndarray, " knots"]
    least: Float[np.ndarray, " knots"]
    most: Float[np.ndarray, " knots"]
    rise: UnitCost
    fall: UnitCost


def _number(value: object, key: str, low: float = 0.0, high: float = _LARGEST, hint: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{key} must be one number, without quotes, separators or a unit, not {value!r:.60}")
    if not low <= value <= high:  # type: ignore[operator]
        rule = f"from {low:g} to {high:g}" if high < _LARGEST else f"at least {low:g}" if low > -high else "finite"
        raise InputError(f"{key} must be {rule}{hint}, but is {value!r:.30}")
    return float(value)


def _range(value: object, key: str) -> tuple[float, float]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise InputError(f"{key} must be the least and the most volume, such as [0, 10], not {value!r:.60}")
    low, high = (_number(each, key) for each in value)
    if low > high:
        raise InputError(f"{key} must be [low, high], but {low:g} is above {high:g}")
    return low, high


def _day(value: object, key: str) -> Day:
    is_date = isinstance(value, str | datetime.date | np.datetime64)
    if not is_date or np.isnat(day := as_dates(value, key)):
        raise InputError(f"{key} must be one date, such as 2026-04-01, not {value!r:.60}")
    return day.flat[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class AbstractFlexible(abc.ABC):
    start: Date
    end: Date
    period: Literal["day", "month"] = "day"
    spot_volatility: float = 0.0
    spot_reversion: float = 0.0
    commodity: str | None = None

    def __post_init__(self) -> None:
        if self.period not in ("day", "month"):
            raise InputError(f'period must be "day" or "month", not {self.period!r:.60}')
        if not isinstance(self.commodity, str | None):
            raise InputError(f'commodity must be a name in quotes, such as "NG", not {self.commodity!r:.60}')
        _number(self.spot_volatility, "spot_volatility", high=20, hint=", as a fraction such as 0.8 for 80%")
        _number(self.spot_reversion, "spot_reversion", high=10_000, hint=", as a rate a year")
        self.periods()
        self.level_terms()

    def periods(self) -> Periods:
        start, end = _day(self.start, "start"), _day(self.end, "end")
        if end < start:
            raise InputError(f"end must be on or after the start, {start}, but is {end}")
        is_daily, months = self.period == "day", np.arange(month_of(start), month_of(end) + ONE_MONTH, ONE_MONTH)
        first = np.arange(start, end + ONE_DAY) if is_daily else np.maximum(first_day(months), start)
        if len(first) > (most := MAX_DAILY_PERIODS if is_daily else MAX_MONTHLY_PERIODS):
            fix = "value it in parts" + ', or with period = "month"' * is_daily
            raise InputError(f"end leaves {len(first):,} {self.period}s to decide, and the limit is {most:,}; {fix}")
        return Periods(first, np.append(first[1:] - ONE_DAY, end), first if is_daily else first - ONE_DAY)

    @abc.abstractmethod
    def level_terms(self) -> LevelTerms:
        """Raises `InputError` for a term that makes no sense."""

    @abc.abstractmethod
    def out_of_reach(self, reached: float) -> str:
        """Why no schedule meets the limits, given the level nearest to them that can be `reached`."""


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Storage(AbstractFlexible):
    """The right to buy into a store and to sell out of it. Volumes are in the unit that prices are quoted for.

    Args:
        start: The first day of delivery.
        end: The last.
        capacity: The most that the store holds.
        period: With `"day"`, each day's volume is chosen on that day, at its spot price. With `"month"`, one daily
            volume for a month is chosen the day before it begins, at that month's forward.
        inventory: What the store holds at the start.
        final_inventory: The least that must be left. More is worth nothing.
        injection: The most that can be put in on a day.
        withdrawal: The most that can be taken out on a day.
        ratchets: In place of those two, dictionaries of `inventory`, `injection` and `withdrawal`. The limits go by
            the inventory as a day begins, and are linear between these and flat outside them.
        injection_cost: For each unit put in.
        withdrawal_cost: For each unit taken out.
        injection_loss: Fuel: a unit put in costs the price times 1 plus this.
        withdrawal_loss: A unit taken out earns the price times 1 less this.
        spot_volatility: `σ` of one more independent factor with the loading `σ exp(−κx)`, for the noise of spot prices
            that options on months do not show.
        spot_reversion: Its `κ`, a rate a year.
        commodity: Which one, under a `JointModel`.

    Examples:
        >>> jaxfwd.Storage(start="2026-04-01", end="2027-03-31", capacity=3000, injection=50, withdrawal=100).period
        'day'
    """

    capacity: float
    inventory: float = 0.0
    final_inventory: float = 0.0
    injection: float | None = None
    withdrawal: float | None = None
    ratchets: Sequence[Mapping[str, float]] | None = None
    injection_cost: float = 0.0
    withdrawal_cost: float = 0.0
    injection_loss: float = 0.0
    withdrawal_loss: float = 0.0

    def _ratchets(self, capacity: float) -> Float[np.ndarray, "3 ratchets"]:
        rates = {"injection": self.injection, "withdrawal": self.withdrawal}
        if self.ratchets is None:
            for key in (key for key, rate in rates.items() if rate is None):
                raise InputError(f"{key} is missing; give the most in a day, or ratchets")
            return np.array([[0.0], *([_number(rate, key)] for key, rate in rates.items())])
        for key in (key for key, rate in rates.items() if rate is not None):
            raise InputError(f"{key} is given beside ratchets, which have their own; keep one of the two")
        if not isinstance(self.ratchets, list | tuple) or not 0 < len(self.ratchets) <= MAX_RATCHETS:
            raise InputError(f"ratchets must be 1 to {MAX_RATCHETS} tables, each under its own line of [[ratchets]]")
        rows = []
        for number, each in enumerate(self.ratchets, 1):
            where, keys = f"ratchets, number {number}:", each if isinstance(each, Mapping) else ()
            for key in (key for key in (*keys, *_RATCHET_KEYS) if (key in keys) != (key in _RATCHET_KEYS)):
                problem = "is not a ratchet's; put the contract's keys above them" if key in keys else "is missing"
                raise InputError(f"{where} {key} {problem}. Each has {', '.join(_RATCHET_KEYS)}")
            highs = (capacity, _LARGEST, _LARGEST)
            rows.append([_number(each[key], f"{where} {key}", high=high) for key, high in zip(_RATCHET_KEYS, highs)])
        if not np.diff((table := np.array(sorted(rows)).T)[0]).all():
            raise InputError("ratchets have one inventory twice; for a step, put the second a little above the first")
        return table

    def level_terms(self) -> LevelTerms:
        if not (capacity := _number(self.capacity, "capacity")):
            raise InputError("capacity must be above 0")
        start, final = (
            _number(getattr(self, key), key, high=capacity, hint=", the capacity")
            for key in ("inventory", "final_inventory")
        )
        costs = [_number(getattr(self, key), key) for key in ("injection_cost", "withdrawal_cost")]
        losses = [
            _number(getattr(self, key), key, high=0.9, hint=", as a fraction such as 0.01 for 1%")
            for key in ("injection_loss", "withdrawal_loss")
        ]
        levels, injection, withdrawal = self._ratchets(capacity)
        knots = np.union1d(levels, [0, capacity])
        least, most = (np.interp(knots, levels, rates) for rates in (-withdrawal, injection))
        rise, fall = UnitCost(1 + losses[0], costs[0]), UnitCost(1 - losses[1], -costs[1])
        return LevelTerms(start, (final, capacity), knots, least, most, rise, fall)

    def out_of_reach(self, reached: float) -> str:
        return f"final_inventory is {self.final_inventory:g}, but injection reaches only {reached:g} by the end"


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Swing(AbstractFlexible):
    """The right to buy at a fixed price, within limits on each day's volume and on the total.

    Args:
        start: The first day of delivery.
        end: The last.
        strike: The price that is paid.
        daily: The least and the most volume in a day.
        total: The least and the most in all. By default only the daily limits hold.
        period: As for `Storage`.
        spot_volatility: As for `Storage`.
        spot_reversion: As for `Storage`.
        commodity: As for `Storage`.

    Examples:
        >>> jaxfwd.Swing(start="2026-04-01", end="2026-04-30", strike=20.0, daily=[0, 6], total=[140, 170]).period
        'day'
    """

    strike: float
    daily: Sequence[float]
    total: Sequence[float] | None = None

    def level_terms(self) -> LevelTerms:
        (least, most), cost = _range(self.daily, "daily"), UnitCost(-1.0, _number(self.strike, "strike", -_LARGEST))
        if not most:
            raise InputError("daily must allow some volume, but its most is 0")
        final = (0.0, math.inf) if self.total is None else _range(self.total, "total")
        knots = np.array([0, most * self.periods().days.sum()])
        return LevelTerms(0.0, final, knots, np.full(2, least), np.full(2, most), cost, cost)

    def out_of_reach(self, reached: float) -> str:
        low, high = _range(self.total, "total")
        side = "at most" if reached < low else "at least"
        return f"total is [{low:g}, {high:g}], but the daily limits add up to {side} {reached:g}"
