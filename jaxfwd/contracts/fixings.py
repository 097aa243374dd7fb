"""Averages, swaps and swaptions as what they all are: a weighted sum of fixings."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed import Axis
from jaxfwd.market.schedule import Delivery, delivery_days

# The most groups that stand in for fixings on many days, and for those of one day, which cost less.
STAGGERED_GROUPS, SIMULTANEOUS_GROUPS = 16, 24
# An average whose fixings are at most so many years apart takes fewer groups, and no term of the second order.
_SHORT, _SHORT_GROUPS = 45 / DAYS_A_YEAR, 8
# That term takes each pair of so many groups, whose scatter it shrinks to this share.
PAIRED_GROUPS, PAIRED_SCATTER = 6, 0.5


class Contracts(NamedTuple):
    """What a sum fixes on. Each has one of these `deliveries`, and its delta is to that from `first` to `last`.

    Their prices are `pricing @ (forward, forward2, *curve.price)`. Days of delivery belong to the futures on an `axis`.
    """

    deliveries: Float[np.ndarray, " contracts"]
    first: Float[np.ndarray, " contracts"]
    last: Float[np.ndarray, " contracts"]
    pricing: Float[np.ndarray, "contracts prices"]
    axis: Axis | None = None

    def delivery(self, expiry: np.ndarray, days: np.ndarray, today: np.datetime64) -> Delivery:
        """For `days` that are its `deliveries`, padded."""
        return delivery_days(expiry, days, days, np.full(len(days), today), Labels.same(self.axis, len(days)))


@dataclasses.dataclass(frozen=True, eq=False)
class Fixings:
    """Those from today on, in order: at each of the `times` one `contract` is read, with one of the `weights`.

    The fixings before today make up the `fixed_share`. Those of a swap are all `at_expiry`.
    """

    contracts: Contracts
    times: Float[np.ndarray, " fixings"]
    contract: Int[np.ndarray, " fixings"]
    weights: Float[np.ndarray, " fixings"]
    fixed_share: float = 0.0
    at_expiry: bool = False

    @property
    def is_staggered(self) -> bool:
        """Whether it is an average with anything left to fix."""
        return bool(self.times[-1] > 0 and not self.at_expiry)

    @property
    def is_long(self) -> bool:
        return bool(self.times[-1] - self.times[0] > _SHORT)

    def shares(self) -> Float[np.ndarray, "fixings contracts"]:
        return self.weights[:, None] * (self.contract[:, None] == np.arange(len(self.contracts.deliveries)))

    @functools.cached_property
    def split(self) -> tuple["Fixings", Float[np.ndarray, " contracts"]]:
        """Those after today, and each contract's share in the others. If none is later, today's are kept."""
        is_later = (self.times > 0) | (self.times[-1] <= 0)
        later = dataclasses.replace(
            self, times=self.times[is_later], contract=self.contract[is_later], weights=self.weights[is_later]
        )
        return later, self.shares()[~is_later].sum(axis=0)

    def grouped(self, most: int = 0) -> tuple[Float[np.ndarray, " groups"], Float[np.ndarray, "groups contracts"]]:
        """A few runs of fixings: the mean time of each, and its share of each contract."""
        most = most or (SIMULTANEOUS_GROUPS if self.at_expiry else STAGGERED_GROUPS if self.is_long else _SHORT_GROUPS)
        edges = np.concatenate([[0], np.flatnonzero(np.diff(self.contract)) + 1, [len(self.times)]])
        if len(edges) > most + 1:
            edges = np.linspace(0, len(self.times), most + 1).round().astype(int)
        # A group that spans a roll would hide how the two contracts differ, so each contract's own are cut.
        sizes, pieces = np.diff(edges), np.ones(len(edges) - 1, int)
        for _ in range(min(len(self.times), most) - len(sizes)):
            pieces[np.argmax(sizes / pieces)] += 1
        starts = [first + np.arange(count) * size // count for first, size, count in zip(edges, sizes, pieces)]
        edges = np.append(np.concatenate(starts), edges[-1])
        times = [(run := self.times[slice(*ends)])[0] + np.mean(run - run[0]) for ends in itertools.pairwise(edges)]
        return np.array(times), np.add.reduceat(self.shares(), edges[:-1])


def all_at_expiry(contracts: Contracts, expiry: float, volumes: Float[np.ndarray, " contracts"]) -> Fixings:
    count = len(contracts.deliveries)
    return Fixings(contracts, np.full(count, expiry), np.arange(count), volumes / volumes.sum(), at_expiry=True)


class Dated(NamedTuple):
    """One option's dates, in years from the day numbered `today`. Without a `second` contract that is infinite.

    The `month` counts from 1970, or is `None`. An average leaves its two contracts on the days of its `rolls`, and
    `on_curve` are the days by which a curve knows them.
    """

    today: int
    expiry: float
    first: float
    last: float
    second: float
    month: int | None
    start: float
    calendar: str
    rolls: tuple[float, float]
    on_curve: tuple[float, float]
    rolls_early: bool
    axis: Axis | None
