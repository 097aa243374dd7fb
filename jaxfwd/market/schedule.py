"""The dates of a book, resolved once into slices: options with one expiry on one contract."""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, calendar_month, date_after, day_numbers
from jaxfwd.market.labels import Labels, is_constant
from jaxfwd.market.listed import Axis

BLOCK_WIDTH = 32
_DAYS_PADDED_TO = 368


class Delivery(NamedTuple):
    """Delivery days: the first is `lag` years after expiry, and `days` of them follow `spacing` apart.

    `months` holds each day's calendar month, padded at the end. `day` is the first one's number, in days since 1970,
    and `today` that of the valuation date. The years are the calendar's. `commodity` is the number of a model's member,
    by default 0. If days belong to futures, each has the marks of the day that is `marked` days after the first.
    """

    lag: Any
    spacing: Any
    days: Any
    months: Any
    day: Any
    today: Any
    commodity: Any = None
    marked: Any = None


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row number for each distinct row, in sorted order, and each row's position among those."""
    codes, members = np.zeros(len(columns[0]), dtype=np.int64), np.arange(min(len(columns[0]), 1))
    for column in (each.view(np.int64) if each.dtype.kind == "M" else each for each in columns):
        # Most columns follow from those before them, which is far quicker to see than to sort.
        if not (is_constant(column) or np.array_equal(column[members][codes], column)):
            values = np.unique(column)
            codes = codes * len(values) + np.searchsorted(values, column)
            if len(members) > 1:
                codes = np.searchsorted(np.unique(codes), codes)
            members = np.zeros(codes.max() + 1, dtype=np.int64)
            members[codes] = np.arange(len(codes))
    return members, codes


def count_days(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return np.rint((last - first) * DAYS_A_YEAR).astype(np.int32) + 1


def delivery_days(
    expiry: np.ndarray, first: np.ndarray, last: np.ndarray, today: np.ndarray, axes: Labels[Axis | None] | None = None
) -> Delivery:
    """The delivery days of contracts, padded to one day or to whole years so that few shapes occur.

    On an axis, each day takes the marks and the season of the future that delivers it.
    """
    days = count_days(first, last)
    longest = int(days.max(initial=1))
    width = 1 if longest == 1 else _DAYS_PADDED_TO * -(-longest // _DAYS_PADDED_TO)
    months, marked, dated = np.zeros((len(days), width), dtype=np.int8), None, ~np.isnat(today)
    if dated.any():
        dates = (starts := date_after(today, first)[:, None]) + np.arange(width) * ONE_DAY
        for axis, rows in axes.groups() if axes else ():
            if axis is not None:
                dates[rows] = axis.dates_for(dates[rows])
                marked = (dates - starts) / ONE_DAY
        months[dated] = calendar_month(dates[dated])
    spacing, number = (last - first) / np.maximum(days - 1, 1), day_numbers(today)
    return Delivery(first - expiry, spacing, days, months, number + first * DAYS_A_YEAR, number, None, marked)


class ByContent:
    """Host columns that compare by their `content`, so that `jax.jit` can treat them as a constant."""

    def content(self) -> list[np.ndarray | Labels]:
        raise NotImplementedError

    @functools.cached_property
    def _identity(self) -> tuple:
        digest, content = hashlib.blake2b(), self.content()
        for column in (each.number if isinstance(each, Labels) else each for each in content):
            is_same = (
                is_constant(column)
                or (column.view(f"u{column.itemsize}") == column[:1].view(f"u{column.itemsize}")).all()
            )
            digest.update(f"{len(column)} {is_same}".encode() + (column[:1] if is_same else column).tobytes())
        return digest.digest(), [each.values for each in content if isinstance(each, Labels)]

    def __hash__(self) -> int:
        return hash(self._identity[0])

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, ByContent) and self._identity == other._identity)


class Schedule(ByContent):
    """The distinct slices of a book, sorted by expiry, and the slice of each option."""

    def __init__(
        self,
        expiry: np.ndarray,
        first: np.ndarray,
        last: np.ndarray,
        today: np.ndarray,
        axes: Labels[Axis | None] | None = None,
    ) -> None:
        axes = axes or Labels.same(None, len(expiry))
        members, self.slice_of = distinct_rows(expiry, first, last, today, axes.number)
        self.expiry, self.first, self.last, self.today = (x[members] for x in (expiry, first, last, today))
        self.axes = axes[members]

    def __len__(self) -> int:
        return len(self.expiry)

    def __repr__(self) -> str:
        return f"Schedule({len(self)} slices)"

    def content(self) -> list[np.ndarray | Labels]:
        return [self.slice_of, self.expiry, self.first, self.last, self.today, self.axes]

    @functools.cached_property
    def members(self) -> "Members":
        return members_of(self.slice_of, len(self))

    @functools.cached_property
    def delivery(self) -> Delivery:
        return delivery_days(self.expiry, self.first, self.last, self.today, self.axes)

    @functools.cached_property
    def is_dated(self) -> bool:
        return not np.isnat(self.today).any()


class Members(NamedTuple):
    """Blocks of `options`, each from one `group`, in order. Places not `used` repeat the block's last option."""

    group: Int[np.ndarray, " blocks"]
    options: Int[np.ndarray, "blocks width"]
    used: Bool[np.ndarray, "blocks width"]

    def places(self) -> Int[np.ndarray, " options"]:
        """Where each option is, with the blocks laid end to end."""
        places = np.flatnonzero(self.used)
        return places[np.argsort(self.options.flat[places])]


def ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end: each member's group, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def members_of(group_of: Int[np.ndarray, " options"], groups: int) -> Members:
    # NumPy sorts short integers by radix, several times faster.
    order = np.argsort(group_of.astype(np.uint16) if groups <= 1 << 16 else group_of, kind="stable")
    sizes = np.bincount(group_of, minlength=groups)
    group, place = ranks(-(-sizes // BLOCK_WIDTH))
    places, starts = place[:, None] * BLOCK_WIDTH + np.arange(BLOCK_WIDTH), (np.cumsum(sizes) - sizes)[group, None]
    return Members(group, order[starts + np.minimum(places, sizes[group, None] - 1)], places < sizes[group, None])


def each_alone(count: int) -> Members:
    """Every option as a group of its own."""
    return Members(np.arange(count), np.arange(count)[:, None], np.ones((count, 1), dtype=bool))
