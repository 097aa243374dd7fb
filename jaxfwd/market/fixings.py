"""Averages, swaps and swaptions as what they all are: an equally weighted sum of fixings."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# The most groups that stand in for fixings on many days, and for those of one day, which cost less.
STAGGERED_GROUPS, SIMULTANEOUS_GROUPS = 8, 24


class Contracts(NamedTuple):
    """What a sum fixes on. Each has one of these `deliveries`, and its delta is to that from `first` to `last`.

    Their prices are `pricing @ (forward, forward2, *curve.price)`.
    """

    deliveries: Float[np.ndarray, " contracts"]
    first: Float[np.ndarray, " contracts"]
    last: Float[np.ndarray, " contracts"]
    pricing: Float[np.ndarray, "contracts prices"]


class Fixings(NamedTuple):
    """Those from today on, in order: at each of the `times` one `contract` is read, with this `weight`.

    The fixings before today make up the `fixed_share`. Those of a swap are all `at_expiry`.
    """

    contracts: Contracts
    times: Float[np.ndarray, " fixings"]
    contract: Int[np.ndarray, " fixings"]
    weight: float
    fixed_share: float = 0.0
    at_expiry: bool = False

    @property
    def is_staggered(self) -> bool:
        """Whether it is an average with anything left to fix."""
        return bool(self.times[-1] > 0 and not self.at_expiry)

    def shares(self) -> Float[np.ndarray, "fixings contracts"]:
        return self.weight * (self.contract[:, None] == np.arange(len(self.contracts.deliveries)))

    def split(self) -> tuple["Fixings", Float[np.ndarray, " contracts"]]:
        """Those after today, and each contract's share in the others. If none is later, today's are kept."""
        is_later = (self.times > 0) | (self.times[-1] <= 0)
        later = self._replace(times=self.times[is_later], contract=self.contract[is_later])
        return later, self.weight * np.bincount(self.contract[~is_later], minlength=len(self.contracts.deliveries))

    def grouped(self) -> tuple[Float[np.ndarray, " groups"], Float[np.ndarray, "groups contracts"]]:
        """A few runs of fixings: the mean time of each, and its share of each contract."""
        most = SIMULTANEOUS_GROUPS if self.at_expiry else STAGGERED_GROUPS
        edges = np.linspace(0, len(self.times), min(len(self.times), most) + 1).round().astype(int)
        rolls = np.flatnonzero(np.diff(self.contract)) + 1
        if 0 < len(rolls) < len(edges) / 2 - 1:
            # A group that spans a roll would hide how the two contracts differ.
            edges[1 + np.abs(edges[1:-1, None] - rolls).argmin(axis=0)] = rolls
            edges = np.unique(edges)
        times = [(run := self.times[slice(*ends)])[0] + np.mean(run - run[0]) for ends in itertools.pairwise(edges)]
        return np.array(times), np.add.reduceat(self.shares(), edges[:-1])


def all_at_expiry(contracts: Contracts, expiry: float) -> Fixings:
    count = len(contracts.deliveries)
    return Fixings(contracts, np.full(count, expiry), np.arange(count), 1 / count, at_expiry=True)
