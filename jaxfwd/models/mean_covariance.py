"""The mean covariance a year of contracts' log returns from today to an expiry, to about a per cent.

The marks are applied last, as their mean over a contract's delivery days. That makes derivatives to them cheap.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Exposure, Model, exposure_of, loadings_at, price_jumps_at
from jaxfwd.models.moments import mean_path
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.sums import contracted


def crowded_nodes(count: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """With their weights. They lie on (0, 1) and crowd towards 0, where a fast factor has all its variance."""
    roots, shares = np.polynomial.legendre.leggauss(count)
    return ((roots + 1) / 2) ** 2, shares * (roots + 1) / 2


_STEPS = 64
_NODES, _WEIGHTS = crowded_nodes(6)


class Moves(NamedTuple):
    """A row for each factor and then each stream. `sizes` are before the `marks`."""

    sizes: Float[Array, "rows nodes *contracts"]
    marks: Float[Array, "rows *contracts"]


def _mean_marks(model: Model, contracts: Delivery) -> Float[Array, "rows contracts"]:
    counts, marks = (model.covariance.factors, len(model.covariance.streams)), model.marks
    if marks is None:
        return jnp.ones((sum(counts), len(contracts.day)))
    days = contracts.day + jnp.arange(contracts.months.shape[1])[:, None] * contracts.spacing * DAYS_A_YEAR
    shares = jax.vmap(lambda unit: jnp.interp(days, marks.days, unit).mean(axis=0))(jnp.eye(len(marks.days)))
    given = zip(counts, (marks.factors, marks.jumps))
    return jnp.concatenate([jnp.ones((count, len(shares))) if rows is None else rows for count, rows in given]) @ shares


def moves_of(model: Model, expiry: Float[Array, " contracts"], contracts: Delivery) -> Moves:
    unmarked = model if model.marks is None else eqx.tree_at(lambda model: model.marks, model, None)
    exposures = jax.vmap(functools.partial(exposure_of, unmarked))(contracts)

    def sizes(exposure: Exposure, time: Array) -> Array:
        return jnp.concatenate([loadings_at(model, exposure, time), price_jumps_at(model, exposure, time)])

    at_nodes = jax.vmap(jax.vmap(sizes, (None, 0), 1), (0, 1), 2)(exposures, expiry * constant(_NODES)[:, None])
    return Moves(at_nodes, _mean_marks(model, contracts))


class Rates(NamedTuple):
    """The mean covariance of the factors and the variance of each stream at each node, times the node's weight."""

    factors: Float[Array, "factors factors nodes *expiries"]
    streams: Float[Array, "streams nodes *expiries"]

    def at(self, expiries: int | slice) -> "Rates":
        return Rates(self.factors[..., expiries], self.streams[..., expiries])


def rates_of(model: Model, expiry: Float[Array, " expiries"]) -> Rates:
    covariance, step = model.covariance, jnp.max(expiry) / _STEPS
    path = mean_path(covariance, covariance.mean_inflow, step, _STEPS)
    place = expiry * (1 - constant(_NODES)[:, None]) / step - 0.5
    before = jnp.clip(jnp.floor(place), 0, _STEPS - 2)
    steps = jnp.arange(_STEPS)[:, None, None]
    shares = (steps == before) * (before + 1 - place) + (steps == before + 1) * (place - before)
    shares *= constant(_WEIGHTS)[:, None]
    return Rates(*(jnp.tensordot(each, shares, (0, 0)) for each in (path, jax.vmap(covariance.price_jump_rates)(path))))


def _over_nodes(first: Float[Array, "rows nodes *pairs"], second: Float[Array, "rows nodes *pairs"]) -> Array:
    return contracted(jnp.moveaxis(first, 1, 0), jnp.moveaxis(second, 1, 0))


def mean_covariance(rates: Rates, first: Moves, second: Moves) -> Float[Array, "rows *pairs"]:
    """What each factor and stream adds."""
    count = len(rates.factors)
    weighted = jnp.moveaxis(rates.factors * first.sizes[:count, None], 2, 0)
    of_factors = contracted(contracted(weighted, jnp.moveaxis(second.sizes[:count], 1, 0)), first.marks[:count])
    of_streams = _over_nodes(rates.streams * first.sizes[count:], second.sizes[count:]) * first.marks[count:]
    return jnp.concatenate([of_factors, of_streams]) * second.marks + 1e-30


def final_variance(rates: Rates, moves: Moves) -> Float[Array, " contracts"]:
    """At the node nearest the expiry."""
    last, nearest = Moves(moves.sizes[:, :1], moves.marks), Rates(rates.factors[:, :, :1], rates.streams[:, :1])
    return mean_covariance(nearest, last, last).sum(axis=0) / _WEIGHTS[0].item()


def covariance_matrix(rates: Rates, moves: Moves) -> Float[Array, "contracts contracts"]:
    """Of all pairs of some contracts, up to one expiry."""
    sizes, count = moves.sizes * moves.marks[:, None], len(rates.factors)
    weighted = contracted(rates.factors[..., None], sizes[:count]), rates.streams[..., None] * sizes[count:]
    return jnp.tensordot(jnp.concatenate(weighted), sizes, ((0, 1), (0, 1))) + 1e-30
