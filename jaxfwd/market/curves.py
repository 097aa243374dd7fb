"""Today's forward curve."""

import abc
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.errors import InputError, RowError
from jaxfwd.market.dates import DAYS_A_YEAR, as_dates, as_years
from jaxfwd.market.schedule import count_days
from jaxfwd.runtime.arrays import floats, immutable, is_traced, namespace
from jaxfwd.runtime.precision import precisely

# Times that differ by less than this are the same day, however they were rounded.
SAME_DAY = 0.01 / DAYS_A_YEAR


def _days(first: float, last: float) -> np.ndarray:
    return np.linspace(first, last, int(count_days(np.array(first), np.array(last))))


class AbstractCurve(eqx.Module):
    @abc.abstractmethod
    def forward(self, first: np.ndarray, last: np.ndarray) -> Float[Array, " contracts"]:
        """The mean price over the days from `first` to `last`, in years; NaN where the curve has none."""


@final
class FuturesCurve(AbstractCurve):
    """A table of futures prices. It never extrapolates.

    Without `delivery_end`, prices are interpolated linearly between deliveries. With it, a listed contract
    has its own price, and any other day has the price of the shortest contract that delivers on it.
    """

    price: Float[Array, " pillars"]
    delivery: tuple[float, ...] = eqx.field(static=True)
    delivery_end: tuple[float, ...] = eqx.field(static=True)
    valuation_date: str = eqx.field(static=True)

    def __init__(self, delivery: Any, price: Any, delivery_end: Any = None, valuation_date: Any = None) -> None:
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
            if not is_traced(prices) and not 0 < prices[row] < np.inf:
                raise RowError(row, "price", f"must be positive, but is {prices[row]:g}")
            seen.add(contract)
        self.price = immutable(prices)
        self.delivery, self.delivery_end = tuple(first.tolist()), tuple(last.tolist())
        self.valuation_date = "" if today.ndim or np.isnat(today) else str(today)

    def seen_from(self, today: np.datetime64) -> "FuturesCurve":
        """The same contracts and prices, with their years counted from another day."""
        passed = float(as_years(today, as_dates(self.valuation_date, "valuation_date"), "valuation_date"))
        first, last = (np.array(years) - passed for years in (self.delivery, self.delivery_end))
        return FuturesCurve(first, self.price, last, today)

    @property
    def lists_futures(self) -> bool:
        """And not delivery periods."""
        return self.delivery == self.delivery_end

    def next_delivery(self, years: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """The first one on or after each time; NaN if there is none."""
        listed = np.sort(self.delivery)
        return np.append(listed, np.nan)[np.searchsorted(listed, years - SAME_DAY)]

    def weights(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The matrix that turns `price` into the forwards of these contracts."""
        starts, ends = np.array(self.delivery), np.array(self.delivery_end)
        order, by_length = np.argsort(starts), np.argsort(ends - starts)
        weights = np.zeros((len(first), len(starts)))
        for row, start, end in zip(weights, first, last):
            days = _days(start, end)
            listed = (np.abs(starts - start) < SAME_DAY) & (np.abs(ends - end) < SAME_DAY)
            if listed.any():
                row[listed.argmax()] = 1
            elif (ends > starts).any():
                covers = ((starts - SAME_DAY < days[:, None]) & (days[:, None] < ends + SAME_DAY))[:, by_length]
                np.add.at(row, by_length[covers.argmax(axis=1)], np.where(covers.any(axis=1), 1, np.nan) / len(days))
            elif starts.min() - SAME_DAY < start and end < starts.max() + SAME_DAY:
                position = np.interp(days, starts[order], np.arange(len(order)))
                row[order] = np.maximum(1 - np.abs(position[:, None] - np.arange(len(order))), 0).mean(axis=0)
            else:
                row[:] = np.nan
        return weights

    @precisely
    def forward(self, first: np.ndarray, last: np.ndarray) -> Float[Array, " contracts"]:
        return self.weights(first, last) @ namespace(self).asarray(self.price)


@final
class NelsonSiegelCurve(AbstractCurve):
    """`log F(0, x) = level + slope · exp(−x / scale) + curvature · (x / scale) · exp(−x / scale)`."""

    level: Float[Array, ""]
    slope: Float[Array, ""]
    curvature: Float[Array, ""]
    scale: Float[Array, ""]

    def __init__(self, level: Any, slope: Any, curvature: Any, scale: Any) -> None:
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
