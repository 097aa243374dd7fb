"""The resolved terms of a book, with one entry in each column for each option. Times are in years from `today`."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxfwd.contracts.products.calls_and_puts import VANILLA
from jaxfwd.contracts.products.product import AbstractProduct, underlying_of
from jaxfwd.contracts.underlyings import Underlying
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.labels import Labels, constant, is_constant
from jaxfwd.market.listed import Axis
from jaxfwd.market.result import Status
from jaxfwd.market.schedule import ByContent, Schedule, distinct_rows

Years = Float[np.ndarray, " options"]
Rows = Bool[np.ndarray, " options"]
Dates = Shaped[np.ndarray, " options"]
Columns = TypeVar("Columns", bound=tuple)


class Leg(NamedTuple):
    """A contract that delivers from `first` to `last`. Those are NaN for a second leg that is not there.

    One that names a future, or a strip of them, has its first `month`. That is its identity, and `first` only stands
    for it: as the row has stated, or else on the `axis` of a model's marks.
    """

    commodity: Labels[CommodityId]
    month: Dates
    first: Years
    last: Years
    last_trade: Years
    is_stated: Rows
    ratio: Float[np.ndarray, " options"]
    axis: Labels[Axis | None]

    @property
    def names_a_future(self) -> Rows:
        return ~np.isnat(self.month) & (self.first == self.last)

    @property
    def period_axis(self) -> Labels[Axis | None]:
        """That of each period whose days belong to futures."""
        axes = self.axis.mapped(lambda axis: axis if axis and axis.future else None)
        return axes.where(self.last > self.first, Labels.same(None, len(axes))) if any(axes.values) else axes


class UnderlyingTerms(NamedTuple):
    """An average fixes from its `start` on the business days of its `calendar`, which is in lower case.

    A `doubt` is the code of a `Status`: why the price may be wrong, however exactly it is computed.
    """

    legs: tuple[Leg, Leg]
    start: Years
    calendar: Labels[str]
    doubt: Int[np.ndarray, " options"]


class PayoffTerms(NamedTuple):
    """It pays `delay` years after expiry. A premium that `is_margined` is not discounted, whatever the `idle_rate`."""

    product: Labels[AbstractProduct]
    expiry: Years
    delay: Years
    is_american: Rows
    is_margined: Rows
    idle_rate: Float[np.ndarray, " options"]


class PositionTerms(NamedTuple):
    """A `lot` holds so many units, or is NaN. Where the size is not known, `unsized` has the field and the reason."""

    lot: Float[np.ndarray, " options"]
    unit: Labels[str]
    currency: Labels[str]
    unsized: Labels[tuple[str, str] | None]


def take(columns: Columns, rows: Int[np.ndarray, " picked"]) -> Columns:
    def picked(column: np.ndarray | Labels) -> np.ndarray | Labels:
        return (
            constant(column[0], len(rows)) if isinstance(column, np.ndarray) and is_constant(column) else column[rows]
        )

    return jax.tree.map(picked, columns)


def end_to_end(parts: Sequence[Columns]) -> Columns:
    return jax.tree.map(lambda *each: (Labels.joined if isinstance(each[0], Labels) else np.concatenate)(each), *parts)


def distinct(columns: tuple) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " options"]]:
    """As `distinct_rows`, for any columns."""

    def key(column: np.ndarray | Labels) -> np.ndarray:
        if isinstance(column, Labels):
            return column.number
        return (
            np.where(np.isnan(column), -1e9, column) if column.dtype.kind == "f" and not is_constant(column) else column
        )

    return distinct_rows(*map(key, jax.tree.leaves(columns)))


class Terms(ByContent):
    """All that is fixed about each option. Two books of the same contracts are equal, however they were spelled."""

    def __init__(self, today: Dates, underlying: UnderlyingTerms, payoff: PayoffTerms, position: PositionTerms) -> None:
        self.today, self.underlying, self.payoff, self.position = today, underlying, payoff, position

    @property
    def columns(self) -> tuple[Dates, UnderlyingTerms, PayoffTerms, PositionTerms]:
        return self.today, self.underlying, self.payoff, self.position

    def content(self) -> list[np.ndarray | Labels]:
        return jax.tree.leaves(self.columns)

    def __repr__(self) -> str:
        return f"Terms({len(self)} options)"

    def __len__(self) -> int:
        return len(self.today)

    def replace(self, **changes: object) -> "Terms":
        """By the names of the fields of any part."""
        parts = (
            part._replace(**{name: changes.pop(name) for name in part._fields if name in changes})  # type: ignore[arg-type]
            for part in (self.underlying, self.payoff, self.position)
        )
        found = Terms(changes.pop("today", self.today), *parts)  # type: ignore[arg-type]
        assert not changes, changes
        return found

    def doubted(self, rows: Rows, status: Status) -> "Terms":
        return self.replace(doubt=np.where(rows, status.value, self.underlying.doubt)) if rows.any() else self

    @property
    def legs(self) -> tuple[Leg, Leg]:
        return self.underlying.legs

    @property
    def are_plain(self) -> bool:
        """Whether all are calls or puts on one forward."""
        return all(product.name == VANILLA.name for product in self.payoff.product.values)

    @property
    def commodities(self) -> list[CommodityId]:
        """Those that any row names."""
        return [*dict.fromkeys(each for leg in self.legs for each in leg.commodity.values if each)]

    @property
    def is_across(self) -> Rows:
        """Whether each is on two commodities."""
        first, second = (leg.commodity for leg in self.legs)
        return first.number != second.facts(lambda each: first.values.index(each) if each in first.values else -1)

    def is_on(self, underlying: Underlying) -> Rows:
        return self.payoff.product.facts(lambda product: underlying_of(product) is underlying)

    @functools.cached_property
    def schedule(self) -> Schedule:
        leg = self.legs[0]
        return Schedule(self.payoff.expiry, leg.first, leg.last, self.today, leg.period_axis)
