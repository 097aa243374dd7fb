"""From a sum of fixings to the stretches of time that its chains are solved on, and the model's exposure in each."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.fixings import PAIRED_GROUPS, PAIRED_SCATTER, Fixings
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.exposure import Exposure, exposure_of
from jaxfwd.pricing.basket.transform import CHAINS, CHAINS_WITH_PAIRS, PAIRS, Sum
from jaxfwd.riccati.chains import Chains
from jaxfwd.riccati.problem import Contract

# Few shapes occur. The first hold a month's average, and a swap's many days or a year's contracts take later ones.
_STRETCHES, _STRETCHES_WITH_PAIRS, _CONTRACTS = (96, 144, 384), (720,), (4, 16, 96, 384)
# A pair of two groups stands for both its orders.
_ORDERS = np.array([0, 0, *[1] * (CHAINS - 2), 0, *[1] * PAIRED_GROUPS, *(1 + (a != b) for a, b in PAIRS)])


class Layout(NamedTuple):
    """A sum of fixings that ends at `expiry`, in calendar years. Each `delivery.lag` counts from today.

    During a stretch, each leg still holds these `shares` of each contract, and `totals` in all. The first leg is the
    whole sum. The contracts' `prices` rise by their `moves` with each of the two forwards, and `todays`
    shares of them are fixed. One with a `duplicate_offset` is the same as the one so many places before it.
    """

    expiry: Float[Array, ""]
    ends: Float[Array, "stretches 2"]
    shares: Float[Array, "stretches legs contracts"]
    chain: Int[Array, " stretches"]
    totals: Float[Array, "chains legs contracts"]
    delivery: Delivery
    moves: Float[Array, "2 contracts"]
    todays: Float[Array, " contracts"]
    prices: Float[Array, " contracts"]
    duplicate_offset: Int[Array, ""]

    @property
    def has_pairs(self) -> bool:
        return self.totals.shape[-3] > CHAINS

    @property
    def open_shares(self) -> Float[Array, "*groups contracts"]:
        return self.totals[..., 0, 0, :]

    def group_weights(self) -> Float[Array, " chains"]:
        values = jnp.sum(self.totals * self.prices, axis=-1)
        return _ORDERS[: len(values)] * functools.reduce(
            jnp.multiply, jnp.unstack(values[:, 1:] / values[0, 0], axis=1)
        )

    def variance_years(self, lengths: Float[Array, " stretches"]) -> Float[Array, ""]:
        """The expiry of one fixing that has the sum's variance, were the volatility flat."""
        return jnp.sum((self.chain == 0) * lengths * (self.shares[:, 0].sum(axis=1) / self.open_shares.sum()) ** 2)


def _stretches(times: np.ndarray, legs: Float[np.ndarray, "fixings legs contracts"]) -> tuple[np.ndarray, np.ndarray]:
    """The ends and the shares of one chain, the latest stretch first."""
    days, firsts = np.unique(times, return_index=True)
    held = np.cumsum(legs[::-1], axis=0)[::-1][firsts]
    return np.column_stack([np.append(0, days[:-1]), days])[::-1], held[::-1]


def _chains(later: Fixings, is_geometric: bool) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By their number, the times of their fixings, and what each leg holds of those."""
    legs = 3 if later.is_long and not is_geometric else 2

    def of_groups(first: int, times: np.ndarray, shares: np.ndarray, choices: list[tuple[int, ...]]) -> dict:
        own = shares * np.eye(len(shares))[..., None] if choices[1:] else shares
        held = ([shares, *own[[*chosen]], *[shares] * (legs - 1 - len(chosen))] for chosen in choices)
        return {number: (times, np.stack(each, axis=1)) for number, each in enumerate(held, first)}

    def each_alone(count: int) -> list[tuple[int, ...]]:
        return [(), *((number,) for number in range(count))]

    found = of_groups(0, later.times, later.shares(), [()])
    if not is_geometric:
        times, groups = later.grouped()
        found |= of_groups(1, times, groups, each_alone(len(groups)))
    if legs == 3:
        found |= of_groups(CHAINS, *later.grouped(PAIRED_GROUPS), [*each_alone(PAIRED_GROUPS), *PAIRS])
    return found


def _size(count: int, sizes: tuple[int, ...]) -> int:
    return next((size for size in sizes if size >= count), -(-count // sizes[-1]) * sizes[-1])


@functools.lru_cache(128)
def layout_of(fixings: Fixings, today: np.datetime64, is_geometric: bool = False) -> Layout:
    """In NumPy, and with prices of 1. If it `is_geometric` it has no groups, and so is the martingale `e^G`."""
    (later, todays), contracts = fixings.split, fixings.contracts
    chains = _chains(later, is_geometric)
    found, has_pairs = [_stretches(*each) for each in chains.values()], CHAINS in chains
    (ends, held), chain = map(np.concatenate, zip(*found)), np.repeat([*chains], [len(each[0]) for each in found])
    totals = np.zeros((CHAINS_WITH_PAIRS if has_pairs else CHAINS, *held.shape[1:]))
    totals[[*chains]] = [legs.sum(axis=0) for _, legs in chains.values()]
    stretches = (0, _size(len(ends), _STRETCHES_WITH_PAIRS if has_pairs else _STRETCHES) - len(ends))
    more = (0, _size(len(todays), _CONTRACTS) - len(todays))
    days = np.pad(contracts.deliveries, more, "edge")
    return Layout._make(
        [
            later.times[-1],
            np.pad(ends, (stretches, (0, 0))),
            np.pad(held, (stretches, (0, 0), more)),
            np.pad(chain, stretches, constant_values=len(totals)).astype(np.int32),
            np.pad(totals, ((0, 0), (0, 0), more)),
            contracts.delivery(0 * days, days, today),
            np.pad(contracts.pricing[:, :2].T, ((0, 0), more)),
            np.pad(todays, more),
            np.ones(len(days)),
            np.int32(0),
        ]
    )


class Parts(NamedTuple):
    """For each stretch: its `ends` on the clock, each contract's exposure at the later one, and its legs' `weights`."""

    ends: Float[Array, "stretches 2"]
    exposures: Exposure
    weights: Float[Array, "stretches legs contracts"]


def parts_of(model: BareModel, layout: Layout) -> Parts:
    delivery, today = layout.delivery, layout.delivery.today[0]
    ends, delivers = elapsed(model.clock, today, layout.ends), elapsed(model.clock, today, delivery.lag)

    def at(end: Array) -> Exposure:
        lags = jnp.where(delivers > end, delivers - end, 0)
        return jax.vmap(functools.partial(exposure_of, model.without_clock()))(delivery._replace(lag=lags))

    wholes = jnp.pad(jnp.sum(layout.totals * layout.prices, axis=-1), ((0, 1), (0, 0)))[layout.chain]
    weights = layout.shares * layout.prices / jnp.where(wholes > 0, wholes, 1)[..., None]
    if layout.has_pairs:
        weights += (layout.chain > CHAINS)[:, None, None] * (1 - PAIRED_SCATTER) * (weights[:, :1] - weights)
    return Parts(ends, jax.vmap(at)(ends[:, 1]), weights)


def sum_of(layout: Layout, parts: Parts) -> Sum:
    def of_legs(part: Array) -> Array:
        return jnp.sum(jnp.expand_dims(parts.weights, range(3, part.ndim + 1)) * part[:, None], axis=2)

    stretches = Contract(parts.ends[:, 1] - parts.ends[:, 0], jax.tree.map(of_legs, parts.exposures))
    bounds = jnp.sum(layout.chain < jnp.arange(len(layout.totals) + 1)[:, None], axis=1).astype(parts.ends.dtype)
    return Sum(Chains(stretches, bounds), layout.group_weights())
