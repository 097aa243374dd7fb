"""The mean covariance a year of contracts' log returns from today to an expiry, to about a per cent.

JAX gives what the dynamics decide. The rest is linear in each leg and in the mean of `Y`, so NumPy takes it and its
derivatives in closed form, for just the contracts that count. The marks act as their mean over the delivery days.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fitting.linear import Linear, through, with_slopes
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel, Member
from jaxfwd.models.clock import Clock, elapsed
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.exposure import Exposure, exposure_of, loadings_at, price_jumps_at
from jaxfwd.models.model import Model
from jaxfwd.models.moments import crowded_nodes, mean_path
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.tables import flat_size

_STEPS = 64
_NODES, _WEIGHTS = crowded_nodes(6)
# The programs take so many at once. The default model needs no more.
_CONTRACTS, _RATE_DIRECTIONS, _SIZE_DIRECTIONS = 192, 24, 10
# So that a contract that never moves still has a correlation.
_LEAST = 1e-30


class Reach(NamedTuple):
    """Which directions can move the mean of `Y`, which a contract's exposure before its marks, and which the marks."""

    rates: Bool[np.ndarray, " directions"]
    sizes: Bool[np.ndarray, " directions"]
    marks: Bool[np.ndarray, " directions"]

    def summed(self, *slopes: np.ndarray) -> np.ndarray:
        """From the slopes of one value in each of the three."""
        whole = np.zeros((len(self.rates), *slopes[0].shape[1:]))
        for directions, own in zip(self, slopes):
            whole[directions] += own
        return whole


_NOWHERE = Reach(*np.zeros((3, 0), bool))


class Varied(NamedTuple):
    """A model, and how some directions move its leaves."""

    model: Model
    slopes: Float[np.ndarray, "directions leaves"]
    reach: Reach


def held(model: Model) -> Varied:
    return Varied(model, np.zeros((0, flat_size(model))), _NOWHERE)


class Moves(NamedTuple):
    """Contracts lie on the last axis. `sizes` has a row for each factor and stream, at each node, before the `marks`.

    `rates` are the mean of each entry of `Y`, and the variance of each stream, at each node and times its weight.
    Each has slopes in the directions that `reach` it.
    """

    rates: Linear
    sizes: Linear
    marks: Linear
    reach: Reach
    factors: int

    def of(self, contracts: Int[np.ndarray, " chosen"]) -> "Moves":
        rates, sizes, marks = jax.tree.map(lambda part: part.take(contracts, -1), self[:3])
        return self._replace(rates=rates, sizes=sizes, marks=marks)

    def held(self) -> "Moves":
        """With no directions."""
        rates, sizes, marks = (Linear(each.value, each.slopes[:0]) for each in self[:3])
        return Moves(rates, sizes, marks, _NOWHERE, self.factors)

    def at_expiry(self) -> "Moves":
        """At the node nearest to it alone."""
        return self._replace(rates=1 / _WEIGHTS[0].item() * self.rates[..., :1, :], sizes=self.sizes[..., :1, :])

    def marked(self) -> Float[np.ndarray, "rows nodes contracts"]:
        return self.sizes.value * self.marks.value[:, None]

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The two rows that each of the `rates` joins."""
        streams = np.arange(self.factors, len(self.marks.value))
        left, right = np.divmod(np.arange(self.factors**2), self.factors)
        return np.append(left, streams), np.append(right, streams)


def _sizes(clock: Clock | None, expiry: Array, contracts: Delivery, member: Member) -> tuple[Array, Array]:
    """With the years on the clock to each expiry."""
    model, expiry = BareModel((member,), clock, "martingale"), elapsed(clock, contracts.today[0], expiry)

    def at(exposure: Exposure, time: Array) -> Array:
        return jnp.concatenate([loadings_at(model, exposure, time), price_jumps_at(model, exposure, time)])

    exposures = jax.vmap(functools.partial(exposure_of, model))(contracts)
    return jax.vmap(jax.vmap(at, (None, 0), 1), (0, 1), 2)(exposures, expiry * constant(_NODES)[:, None]), expiry


def _rates(years: Array, covariance: AbstractCovariance) -> tuple[Float[Array, "entries steps"], None]:
    path = mean_path(covariance, covariance.mean_inflow, years / _STEPS, _STEPS)
    return jnp.concatenate([path.reshape(_STEPS, -1), jax.vmap(covariance.price_jump_rates)(path)], axis=1).T, None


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


def moves_of(varied: Varied, expiry: Float[np.ndarray, " contracts"], contracts: Delivery) -> Moves:
    (model, slopes, reach), count = varied, len(expiry)
    to_rates, to_sizes, to_marks = (with_slopes(model, slopes[directions]).slopes for directions in reach)
    unmarked = Linear(*(Member(each.loadings, each.covariance, each.seasonality, None) for each in (model, to_sizes)))
    found = [
        through(_sizes, (model.clock, expiry[rows], take(contracts, rows)), unmarked, _SIZE_DIRECTIONS)
        for rows in np.arange(count + -count % _CONTRACTS).reshape(-1, _CONTRACTS) % count
    ]
    sizes, years = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *found)
    process = Linear(model.covariance, to_rates.covariance)
    rates = _at_nodes(through(_rates, (years.max(),), process, _RATE_DIRECTIONS)[0], years / years.max())
    marks = _mean_marks(model, to_marks, reach.marks.sum(), contracts)
    return Moves(rates, sizes, marks, reach, model.covariance.factors)


def _weighted(moves: Moves, rates: np.ndarray) -> Float[np.ndarray, "*directions rows nodes contracts"]:
    """The product of the `rates`, as a matrix, with the marked sizes."""
    left, right = moves.entries()
    terms, rows = rates * moves.marked()[right], np.arange(len(moves.marks.value))
    return np.einsum("ae,...enp->...anp", rows[:, None] == left, terms, optimize=False)


def covariance_from_one_side(own: Moves, other: Moves) -> Linear:
    """Of pairs, with price jumps and then without. Only the `own` side moves, and with it half of the rates.

    The two sides' slopes add up to the whole.
    """
    (left, right), rows = own.entries(), np.arange(len(own.marks.value))
    kinds, weighted = np.stack([rows >= 0, rows < own.factors]).astype(float), _weighted(other, own.rates.value)
    to_marks = np.einsum("anp,anp->ap", own.sizes.value, weighted)
    by_sizes = np.einsum("danp,anp->dap", own.sizes.slopes, weighted * own.marks.value[:, None])
    by_rates = np.einsum("denp,enp->dep", own.rates.slopes, own.marked()[left] * other.marked()[right])
    slopes = own.reach.summed(kinds[:, left] / 2 @ by_rates, kinds @ by_sizes, kinds @ (own.marks.slopes * to_marks))
    return Linear(kinds @ (own.marks.value * to_marks) + _LEAST, slopes)


def variance(moves: Moves) -> Linear:
    side = covariance_from_one_side(moves, moves)
    return Linear(side.value, 2 * side.slopes)


def covariance(first: Moves, second: Moves) -> Linear:
    side = covariance_from_one_side(first, second)
    return Linear(side.value, side.slopes + covariance_from_one_side(second, first).slopes)


def covariance_matrix(moves: Moves) -> Linear:
    """Of all pairs of some contracts that have one expiry."""

    def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.tensordot(first, second, ((-3, -2), (0, 1)))

    marked, weighted = moves.marked(), _weighted(moves, moves.rates.value)
    by_sizes = product(moves.sizes.slopes * moves.marks.value[:, None], weighted)
    by_rates = product(_weighted(moves, moves.rates.slopes), marked) / 2
    by_marks = moves.marks.slopes.transpose(2, 0, 1) @ np.einsum("anp,anq->paq", moves.sizes.value, weighted)
    half = moves.reach.summed(by_rates, by_sizes, by_marks.swapaxes(0, 1))
    return Linear(product(marked, weighted) + _LEAST, half + half.mT)
