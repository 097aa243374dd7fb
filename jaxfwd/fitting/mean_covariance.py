"""The mean covariance a year of contracts' log returns from today to an expiry, to about a per cent.

JAX gives what the dynamics decide. The rest is linear in each leg and in the mean of `Y`, so NumPy takes it and its
derivatives in closed form, for just the contracts that count. The marks act as their mean over the delivery days.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fitting.linear import Linear, through, with_slopes
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.calendar import without_clock
from jaxfwd.models.clock import Clock, elapsed
from jaxfwd.models.model import Exposure, Model, exposure_of, loadings_at, price_jumps_at
from jaxfwd.models.moments import crowded_nodes, mean_path
from jaxfwd.runtime.arrays import constant, with_static
from jaxfwd.runtime.chunks import take

_STEPS, _DIRECTIONS_AT_ONCE = 64, 32
_NODES, _WEIGHTS = crowded_nodes(6)
# So that a contract that never moves still has a correlation.
_LEAST = 1e-30


class Varied(NamedTuple):
    """A model, and how some directions move its leaves: first so many of the `dynamics`, then those of the marks."""

    model: Model
    slopes: Float[np.ndarray, "directions leaves"]
    dynamics: int


def held(model: Model) -> Varied:
    return Varied(model, np.zeros((0, sum(leaf.size for leaf in jax.tree.leaves(model)))), 0)


class Moves(NamedTuple):
    """Contracts lie on the last axis. `sizes` has a row for each factor and stream, at each node, before the `marks`.

    `rates` are the mean of each entry of `Y`, and the variance of each stream, at each node and times its weight.
    """

    rates: Linear
    sizes: Linear
    marks: Linear
    factors: int

    def of(self, index: slice) -> "Moves":
        rates, sizes, marks = take(self[:3], (..., index))
        return Moves(rates, sizes, marks, self.factors)

    def at_expiry(self) -> "Moves":
        """At the node nearest to it alone."""
        rates, sizes = take(self[:2], np.s_[..., :1, :])
        return self._replace(rates=jax.tree.map(lambda part: part / _WEIGHTS[0], rates), sizes=sizes)

    def marked(self) -> Float[np.ndarray, "rows nodes contracts"]:
        return self.sizes.value * self.marks.value[:, None]

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The two rows that each of the `rates` joins."""
        streams = np.arange(self.factors, len(self.marks.value))
        left, right = np.divmod(np.arange(self.factors**2), self.factors)
        return np.append(left, streams), np.append(right, streams)


def _before_marks(clock: Clock | None, expiry: Array, contracts: Delivery, model: Model) -> tuple[tuple, Array]:
    """The rates at each step and the sizes at each node; then the years to each expiry."""
    model, covariance = with_static(model, clock=clock), model.covariance
    expiry = elapsed(clock, contracts.today[0], expiry)

    def sizes(exposure: Exposure, time: Array) -> Array:
        return jnp.concatenate([loadings_at(model, exposure, time), price_jumps_at(model, exposure, time)])

    exposures = jax.vmap(functools.partial(exposure_of, model))(contracts)
    at_nodes = jax.vmap(jax.vmap(sizes, (None, 0), 1), (0, 1), 2)(exposures, expiry * constant(_NODES)[:, None])
    path = mean_path(covariance, covariance.mean_inflow, jnp.max(expiry) / _STEPS, _STEPS)
    rates = jnp.concatenate([path.reshape(_STEPS, -1), jax.vmap(covariance.price_jump_rates)(path)], axis=1)
    return (rates.T, at_nodes), expiry


def _at_nodes(rates: Linear, share_of_path: Float[np.ndarray, " contracts"]) -> Linear:
    place = _STEPS * share_of_path * (1 - _NODES[:, None]) - 0.5
    before, shares = np.nan_to_num(place).astype(int).clip(0, _STEPS - 2), np.zeros((_STEPS, *place.shape))
    for step, share in ((before, before + 1 - place), (before + 1, place - before)):
        np.put_along_axis(shares, step[None], share * _WEIGHTS[:, None], 0)
    return jax.tree.map(lambda part: np.tensordot(part, shares, 1), rates)


def _mean_marks(model: Model, changes: Model, directions: int, contracts: Delivery) -> Linear:
    counts = model.covariance.factors, len(model.covariance.streams)
    value = np.ones((sum(counts), len(contracts.day)))
    found = Linear(value, np.zeros((directions, *value.shape)))
    if model.marks is None:
        return found
    days = contracts.day + np.arange(contracts.months.shape[1])[:, None] * contracts.spacing * DAYS_A_YEAR
    place = np.interp(days, model.marks.days, numbers := np.arange(len(model.marks.days)))
    shares = np.maximum(1 - abs(place - numbers[:, None, None]), 0).mean(axis=1)
    for rows, name in ((np.s_[: counts[0]], "factors"), (np.s_[counts[0] :], "jumps")):
        if (marks := getattr(model.marks, name)) is not None:
            found.value[rows] = np.asarray(marks) @ shares
            found.slopes[:, rows] = np.tensordot(getattr(changes.marks, name), shares, 1)
    return found


def moves_of(varied: Varied, expiry: np.ndarray, contracts: Delivery, wanted: np.ndarray) -> Moves:
    """Of the `wanted` among some `contracts`, which are padded to a size that many fits share."""
    model, slopes, count = varied
    dynamics = (with_static(without_clock(each), marks=None) for each in with_slopes(model, slopes[:count]))
    found, years = through(_before_marks, (model.clock, expiry, contracts), Linear(*dynamics), _DIRECTIONS_AT_ONCE)
    rates, sizes = (Linear(*parts) for parts in zip(*found))
    marks = _mean_marks(*with_slopes(model, slopes[count:]), len(slopes) - count, take(contracts, wanted))
    sizes = jax.tree.map(lambda part: part.take(wanted, -1), sizes)
    return Moves(_at_nodes(rates, years[wanted] / years.max()), sizes, marks, model.covariance.factors)


def _weighted(moves: Moves, rates: np.ndarray) -> Float[np.ndarray, "*directions rows nodes contracts"]:
    """The product of the `rates`, as a matrix, with the marked sizes."""
    left, right = moves.entries()
    return np.add.reduceat(rates * moves.marked()[right], np.unique(left, return_index=True)[1], axis=-3)


def covariance_from_one_side(own: Moves, other: Moves) -> Linear:
    """Of pairs, with price jumps and then without. Only the `own` side moves, and with it half of the rates.

    The two sides' slopes add up to the whole.
    """
    (left, right), rows = own.entries(), np.arange(len(own.marks.value))
    kinds, weighted = np.stack([rows >= 0, rows < own.factors]).astype(float), _weighted(other, own.rates.value)
    to_marks = np.einsum("anp,anp->ap", own.sizes.value, weighted)
    by_sizes = np.einsum("danp,anp->dap", own.sizes.slopes, weighted * own.marks.value[:, None])
    by_rates = np.einsum("denp,enp->dep", own.rates.slopes, own.marked()[left] * other.marked()[right])
    slopes = kinds @ by_sizes + kinds[:, left] / 2 @ by_rates, kinds @ (own.marks.slopes * to_marks)
    return Linear(kinds @ (own.marks.value * to_marks) + _LEAST, np.concatenate(slopes))


def variance(moves: Moves) -> Linear:
    value, half = covariance_from_one_side(moves, moves)
    return Linear(value, 2 * half)


def covariance(first: Moves, second: Moves) -> Linear:
    value, half = covariance_from_one_side(first, second)
    return Linear(value, half + covariance_from_one_side(second, first).slopes)


def covariance_matrix(moves: Moves) -> Linear:
    """Of all pairs of some contracts that have one expiry."""

    def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.tensordot(first, second, ((-3, -2), (0, 1)))

    marked, weighted = moves.marked(), _weighted(moves, moves.rates.value)
    by_sizes = product(moves.sizes.slopes * moves.marks.value[:, None], weighted)
    by_rates = product(_weighted(moves, moves.rates.slopes), marked) / 2
    by_marks = moves.marks.slopes.transpose(2, 0, 1) @ np.einsum("anp,anq->paq", moves.sizes.value, weighted)
    half = np.concatenate([by_sizes + by_rates, by_marks.swapaxes(0, 1)])
    return Linear(product(marked, weighted) + _LEAST, half + half.mT)
