"""From a sum of fixings to the stretches of time that its chains are solved on, and the model's exposure in each."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.fixings import Fixings
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.exposure import Exposure, exposure_of
from jaxfwd.pricing.basket.transform import CHAINS, Sum
from jaxfwd.riccati.chains import Chains
from jaxfwd.riccati.problem import Contract

# Few shapes occur. The first hold a month's average, and a swap's many days or a year's contracts take later ones.
_STRETCHES, _CONTRACTS = (96, 144, 384), (4, 16, 96, 384)


class Layout(NamedTuple):
    """A sum of fixings that ends at `expiry`, in calendar years. Each `delivery.lag` counts from today.

    During a stretch, the sum and its chain's own part of it still hold these `shares` of each contract. Those parts
    are `totals` in all. The contracts' `prices` rise by their `moves` with each of the two forwards, and `todays`
    shares of them are fixed. One with a `duplicate_offset` is the same as the one so many places before it.
    """

    expiry: Float[Array, ""]
    ends: Float[Array, "stretches 2"]
    shares: Float[Array, "stretches 2 contracts"]
    chain: Int[Array, " stretches"]
    totals: Float[Array, "chains contracts"]
    delivery: Delivery
    moves: Float[Array, "2 contracts"]
    todays: Float[Array, " contracts"]
    prices: Float[Array, " contracts"]
    duplicate_offset: Int[Array, ""]

    def group_weights(self) -> Float[Array, " chains"]:
        values = jnp.sum(self.totals * self.prices, axis=1)
        return (jnp.arange(CHAINS) > 1) * values / values[0]

    def variance_years(self, lengths: Float[Array, " stretches"]) -> Float[Array, ""]:
        """The expiry of one fixing that has the sum's variance, were the volatility flat."""
        return jnp.sum((self.chain == 0) * lengths * (self.shares[:, 0].sum(axis=1) / self.totals[0].sum()) ** 2)


def _stretches(times: np.ndarray, shares: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends and the shares of one chain, the latest stretch first."""
    days, firsts = np.unique(times, return_index=True)
    held = np.cumsum(np.stack([shares, own], axis=1)[::-1], axis=0)[::-1][firsts]
    return np.column_stack([np.append(0, days[:-1]), days])[::-1], held[::-1]


def _size(count: int, sizes: tuple[int, ...]) -> int:
    return next((size for size in sizes if size >= count), -(-count // sizes[-1]) * sizes[-1])


def layout_of(fixings: Fixings, today: np.datetime64, is_geometric: bool = False) -> Layout:
    """In NumPy, and with prices of 1. If it `is_geometric` it has no groups, and so is the martingale `e^G`."""
    (later, todays), contracts = fixings.split(), fixings.contracts
    shares, (times, groups) = later.shares(), later.grouped()
    parts = [shares, groups, *(groups * (np.arange(len(groups)) == k)[:, None] for k in range(len(groups)))]
    chains = [_stretches(later.times, shares, shares), *(_stretches(times, groups, part) for part in parts[1:])]
    (ends, held), counts = map(np.concatenate, zip(*chains)), [len(chain[0]) for chain in chains]
    chain, totals = np.repeat(np.arange(len(chains)), counts), np.array([part.sum(axis=0) for part in parts])
    if is_geometric:
        chain, totals = np.where(chain == 0, 0, CHAINS), totals[:1]
    stretches, more = (0, _size(len(ends), _STRETCHES) - len(ends)), (0, _size(len(todays), _CONTRACTS) - len(todays))
    days = np.pad(contracts.deliveries, more, "edge")
    return Layout._make(
        [
            later.times[-1],
            np.pad(ends, (stretches, (0, 0))),
            np.pad(held, (stretches, (0, 0), more)),
            np.pad(chain, stretches, constant_values=CHAINS).astype(np.int32),
            np.pad(totals, ((0, CHAINS - len(totals)), more)),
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
    weights: Float[Array, "stretches 2 contracts"]


def parts_of(model: BareModel, layout: Layout) -> Parts:
    delivery, today = layout.delivery, layout.delivery.today[0]
    ends, delivers = elapsed(model.clock, today, layout.ends), elapsed(model.clock, today, delivery.lag)

    def at(end: Array) -> Exposure:
        lags = jnp.where(delivers > end, delivers - end, 0)
        return jax.vmap(functools.partial(exposure_of, model.without_clock()))(delivery._replace(lag=lags))

    values = jnp.append(jnp.sum(layout.totals * layout.prices, axis=1), 0)
    wholes = jnp.stack([jnp.full(len(ends), values[0]), values[layout.chain]], axis=1)
    weights = layout.shares * layout.prices / jnp.where(wholes > 0, wholes, 1)[..., None]
    return Parts(ends, jax.vmap(at)(ends[:, 1]), weights)


def sum_of(layout: Layout, parts: Parts) -> Sum:
    def of_legs(part: Array) -> Array:
        return jnp.sum(jnp.expand_dims(parts.weights, range(3, part.ndim + 1)) * part[:, None], axis=2)

    stretches = Contract(parts.ends[:, 1] - parts.ends[:, 0], jax.tree.map(of_legs, parts.exposures))
    bounds = jnp.sum(layout.chain < jnp.arange(CHAINS + 1)[:, None], axis=1).astype(parts.ends.dtype)
    return Sum(Chains(stretches, bounds), layout.group_weights())
