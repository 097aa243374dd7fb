"""Today's forward curve."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.errors import InputError, RowError
from jaxfwd.market.commodities import NO_COMMODITY, CommodityId
from jaxfwd.market.dates import (
    DAYS_A_YEAR,
    SAME_DAY,
    as_dates,
    as_dates_if_whole,
    as_years,
    date_after,
    first_day,
    month_of,
    years_to,
)
from jaxfwd.market.frames import arguments_in, as_frame
from jaxfwd.market.listed import Future
from jaxfwd.market.schedule import count_days
from jaxfwd.runtime.annotations import Date, Dates, Frame, Number, Numbers, Times
from jaxfwd.runtime.arrays import floats, immutable, is_traced, namespace, with_static
from jaxfwd.runtime.precision import precisely

if TYPE_CHECKING:
    import polars as pl


def days_from(first: float, last: float) -> np.ndarray:
    return np.linspace(first, last, int(count_days(np.array(first), np.array(last))))


def _months(given: Dates | None, delivery: np.ndarray, today: np.ndarray) -> tuple[str, ...]:
    """The first day of each, or none at all unless each future has a month of its own."""
    days = date_after(today, delivery) if given is None else as_dates(given, "month")
    if days.shape != delivery.shape:
        raise InputError("a futures curve needs one month for each delivery, or none")
    firsts = first_day(month_of(days))
    is_known = not np.isnat(days).any() and (given is not None or (days == firsts).all())
    return tuple(firsts.astype(str).tolist()) if is_known and len(np.unique(firsts)) == len(firsts) else ()


class AbstractCurve(eqx.Module):
    @abc.abstractmethod
    def forward(self, first: np.ndarray, last: np.ndarray) -> Float[Array, " contracts"]:
        """The mean price over the days from `first` to `last`, in years; NaN where the curve has none."""


@final
class FuturesCurve(AbstractCurve):
    """A table of futures prices. It never extrapolates.

    Without `delivery_end`, prices are interpolated linearly between deliveries. With it, a listed contract
    has its own price, and a day has that of the shortest contract that delivers on it, less the part of any
    shorter ones inside that. If the `month` of each future is known, a period is a strip, at the mean price of its
    months' futures.

    Args:
        delivery: Each contract's last trading day, or its first day of delivery: dates, or years from today.
        price: Its price. One for each delivery.
        delivery_end: Its last day of delivery, if it delivers over a period.
        valuation_date: Today's date, which dates need.
        month: Any day of the month that each future is named after. If all deliver on a first, that is the default.

    Examples:
        >>> curve = jaxfwd.FuturesCurve(delivery=[0.5, 1.0], price=[70.0, 68.0])
        >>> print(jaxfwd.Options(expiry=0.75, strike=70.0, curve=curve).forward)
        [69.]
    """

    price: Float[Array, " pillars"]
    delivery: tuple[float, ...] = eqx.field(static=True)
    delivery_end: tuple[float, ...] = eqx.field(static=True)
    valuation_date: str = eqx.field(static=True)
    month: tuple[str, ...] = eqx.field(static=True)
    commodity: CommodityId = eqx.field(static=True, repr=False)

    def __init__(
        self,
        delivery: Times,
        price: Numbers,
        delivery_end: Times | None = None,
        valuation_date: Date | None = None,
        month: Dates | None = None,
    ) -> None:
        today = as_dates(valuation_date, "valuation_date")
        first = np.atleast_1d(as_years(delivery, today, "delivery"))
        last = first if delivery_end is None else np.atleast_1d(as_years(delivery_end, today, "delivery_end"))
        prices = floats(price, "price")
        if not (first.ndim == 1 and len(first) and prices.shape == first.shape == last.shape):
            raise InputError("a futures curve needs one price for each delivery, and at least one")
        last = np.where(np.isnan(last), first, last)
        seen = set()
        for row, contract in enumerate(zip(first, last)):
            if not contract[0] <= contract[1]:
                raise RowError(row, "delivery", "must be given, and not be after delivery_end")
            if contract in seen:
                raise RowError(row, "delivery", "is listed twice; keep one price for each contract")
            if not is_traced(prices) and not np.isfinite(prices[row]):
                raise RowError(row, "price", f"must be a finite number, but is {prices[row]:g}")
            seen.add(contract)
        self.price = immutable(prices)
        self.delivery, self.delivery_end = tuple(first.tolist()), tuple(last.tolist())
        self.valuation_date = "" if today.ndim or np.isnat(today) else str(today)
        self.month = _months(month, first, today) if self.valuation_date and self.lists_futures else ()
        self.commodity = NO_COMMODITY

    @classmethod
    def from_frame(cls, frame: Frame, **defaults: Times) -> "FuturesCurve":
        """A curve from columns that are named like the arguments. `read_curve` also takes other names.

        Args:
            frame: A pandas or Polars DataFrame, or a dictionary of columns. A `valuation_date` must be one day.
            **defaults: Arguments for which it has no column.

        Returns:
            One contract for each row.

        Examples:
            >>> frame = {"delivery": ["2026-03-20", "2026-04-21"], "price": [70.0, 69.5]}
            >>> print(jaxfwd.FuturesCurve.from_frame(frame, valuation_date="2026-01-15").price)
            [70.  69.5]
        """
        names = ("delivery", "price", "delivery_end", "valuation_date", "month")
        arguments = arguments_in(frame, names, names[:2], defaults)
        if len(days := np.unique(as_dates(arguments.pop("valuation_date", None), "valuation_date"))) > 1:
            raise InputError(f"valuation_date must be the same day in every row, but has {days[0]} and {days[1]}")
        return cls(**arguments, valuation_date=days[0] if len(days) else None)

    def to_frame(self) -> "pl.DataFrame":
        """The curve as a table that `from_frame` reads again.

        Returns:
            A Polars frame with a row for each contract.

        Examples:
            >>> jaxfwd.FuturesCurve([0.5, 1.0], [70.0, 68.0]).to_frame().columns
            ['delivery', 'price']
        """
        today = np.full(len(self.delivery), self.valuation_date, "datetime64[D]")
        first, last = (as_dates_if_whole(np.array(years), today) for years in (self.delivery, self.delivery_end))
        dates = {"valuation_date": today if self.valuation_date else None, "delivery": first}
        return as_frame(
            dates
            | {
                "delivery_end": None if self.lists_futures else last,
                "month": np.array(self.month) if self.month else None,
                "price": self.price,
            }
        )

    def seen_from(self, today: np.datetime64) -> "FuturesCurve":
        """The same contracts and prices, with their years counted from another day."""
        passed = float(as_years(today, as_dates(self.valuation_date, "valuation_date"), "valuation_date"))
        first, last = (tuple(each - passed for each in years) for years in (self.delivery, self.delivery_end))
        return with_static(self, delivery=first, delivery_end=last, valuation_date=str(today))

    @property
    def lists_futures(self) -> bool:
        """And not delivery periods."""
        return self.delivery == self.delivery_end

    def of(self, commodity: CommodityId) -> "FuturesCurve":
        """Known as that commodity's. If each date stands for one of its listed futures, it gains their months."""
        if self.commodity.future or not (future := commodity.future):
            return self
        months = self.month
        if self.valuation_date and self.lists_futures and future.last_trade and not months:
            days = self.dates(self.delivery)
            months = _months(np.array([*map(future.month_on, days)]), days, self.dates(0.0))
        return with_static(self, commodity=commodity, month=months)

    def dates(self, years: float | tuple[float, ...] | np.ndarray) -> np.ndarray:
        return date_after(np.datetime64(self.valuation_date, "D"), np.array(years))

    @property
    def months(self) -> np.ndarray:
        """That of each future, or NaT."""
        return np.array(self.month or ["NaT"] * len(self.delivery), "datetime64[M]")

    @property
    def on_month_starts(self) -> bool:
        """Whether each future is dated by the first day of its month."""
        return bool((self.dates(self.delivery) == self.months).all())

    @property
    def last_trades(self) -> Float[np.ndarray, " pillars"]:
        """The years to each future's last trading day, as far as that is known."""
        if not ((future := self.commodity.future) and future.last_trade and self.on_month_starts):
            return np.array(self.delivery)
        years = years_to(np.array([*map(future.delivery, self.months)]), self.dates(0.0))
        return np.where(np.isnan(years), self.delivery, years)

    def volumes(self, days: Float[np.ndarray, " days"]) -> Float[np.ndarray, " days"]:
        """How much each of these days, in years, counts in a period. Futures of one size make all months equal."""
        future = self.commodity.future or (Future("", "") if self.month else None)
        return future.volumes(self.dates(days)) if future and self.valuation_date else np.ones(len(days))

    def weights(self, first: np.ndarray, last: np.ndarray, are_periods: bool = False) -> np.ndarray:
        """The matrix that turns `price` into the forwards of these contracts.

        If they `are_periods`, even a single day has the price of the future that delivers it.
        """
        starts, ends = np.array(self.delivery), np.array(self.delivery_end)
        order, weights = np.argsort(starts), np.zeros((len(first), len(starts)))
        by_day, origin = (None, 0) if self.lists_futures else self._daily_weights()
        for row, start, end in zip(weights, first, last):
            days = days_from(start, end)
            listed = (np.abs(starts - start) < SAME_DAY) & (np.abs(ends - end) < SAME_DAY)
            if listed.any() and not (are_periods and self.month):
                row[listed.argmax()] = 1
            elif self.month and (are_periods or end > start):
                is_own = month_of(self.dates(days))[:, None] == self.months
                row[:] = self._mean(np.where(is_own.any(axis=1, keepdims=True), is_own, np.nan), days)
            elif by_day is not None:
                row[:] = self._mean(by_day.take(np.rint(days * DAYS_A_YEAR).astype(int) - origin, 0, mode="clip"), days)
            elif starts.min() - SAME_DAY < start and end < starts.max() + SAME_DAY:
                position = np.interp(days, starts[order], np.arange(len(order)))
                row[order] = np.maximum(1 - np.abs(position[:, None] - np.arange(len(order))), 0).mean(axis=0)
            else:
                row[:] = np.nan
        return weights

    def _mean(self, weights: Float[np.ndarray, "days pillars"], days: Float[np.ndarray, " days"]) -> np.ndarray:
        volumes = self.volumes(days)
        return np.average(weights, axis=0, weights=volumes if volumes.any() else None)

    def _daily_weights(self) -> tuple[Float[np.ndarray, "days pillars"], int]:
        """With the number of the first day. That and the last are NaN, like any day on which nothing delivers."""
        starts, ends = np.rint(DAYS_A_YEAR * np.array([self.delivery, self.delivery_end])).astype(int)
        days = np.arange(starts.min() - 1, ends.max() + 2)
        weights, volumes = np.full((len(days), len(starts)), np.nan), self.volumes(days / DAYS_A_YEAR)
        for pillar in np.argsort(ends - starts, kind="stable"):
            inside = (starts[pillar] <= days) & (days <= ends[pillar])
            rest, priced = inside & np.isnan(weights[:, 0]), inside & ~np.isnan(weights[:, 0])
            if volumes[rest].any():
                whole = volumes[inside].sum() * (np.arange(len(starts)) == pillar)
                weights[rest] = (whole - volumes[priced] @ weights[priced]) / volumes[rest].sum()
        return weights, int(days[0])

    @precisely
    def priced(self, weights: Float[np.ndarray, "contracts pillars"]) -> Float[Array, " contracts"]:
        return weights @ namespace(self).asarray(self.price)

    def forward(self, first: np.ndarray, last: np.ndarray) -> Float[Array, " contracts"]:
        return self.priced(self.weights(first, last))


@final
class NelsonSiegelCurve(AbstractCurve):
    """`log F(0, x) = level + slope · exp(−x / scale) + curvature · (x / scale) · exp(−x / scale)`, for `x` years.

    Args:
        level: The log price far from today.
        slope: What is added to that today.
        curvature: The size of the hump between them.
        scale: Its distance from today, in years. Positive.

    Examples:
        >>> curve = jaxfwd.NelsonSiegelCurve(level=4.2, slope=0.1, curvature=0.0, scale=2.0)
        >>> print(jaxfwd.Options(expiry=[0.0, 10.0], strike=70.0, curve=curve).forward.round(1))
        [73.7 66.7]
    """

    level: Float[Array, ""]
    slope: Float[Array, ""]
    curvature: Float[Array, ""]
    scale: Float[Array, ""]

    def __init__(self, level: Number, slope: Number, curvature: Number, scale: Number) -> None:
        given = {"level": level, "slope": slope, "curvature": curvature, "scale": scale}
        for name, value in given.items():
            number = floats(value, name)
            if number.shape or not (is_traced(number) or (np.isfinite(number) and (name != "scale" or number > 0))):
                raise InputError(f"{name} must be one finite number, and scale positive, but {name} is {value}")
            setattr(self, name, immutable(number))

    def forward(self, first: np.ndarray, last: np.ndarray) -> Float[Array, " contracts"]:
        xp = namespace(self)
        level, slope, curvature, scale = (xp.asarray(x) for x in (self.level, self.slope, self.curvature, self.scale))
        days = count_days(first, last)[:, None]
        index = np.arange(days.max(initial=1))
        x = (first[:, None] + (last - first)[:, None] * np.minimum(index / np.maximum(days - 1, 1), 1)) / scale
        return xp.sum(xp.exp(level + (slope + curvature * x) * xp.exp(-x)) * (index < days) / days, axis=1)


@final
class CommodityCurves(AbstractCurve):
    names: tuple[str, ...] = eqx.field(static=True)
    curves: tuple[AbstractCurve, ...]

    def forward(self, first: np.ndarray, last: np.ndarray) -> Float[Array, " contracts"]:
        raise InputError(f"there is a curve for each of {', '.join(self.names)}, so name the commodity")


def as_curve(curve: AbstractCurve | Mapping[str, AbstractCurve]) -> AbstractCurve:
    if not isinstance(curve, Mapping):
        return curve
    if not (curve and all(isinstance(each, AbstractCurve) for each in curve.values())):
        raise InputError("curve must be a curve, such as a FuturesCurve, or a dictionary of one for each commodity")
    return CommodityCurves(tuple(curve), tuple(curve.values()))


def curve_of(curve: AbstractCurve | None, commodity: CommodityId) -> AbstractCurve | None:
    if isinstance(curve, CommodityCurves):
        curve = None if (own := commodity.name_among(curve.names)) is None else curve.curves[curve.names.index(own)]
    return curve.of(commodity) if isinstance(curve, FuturesCurve) else curve
