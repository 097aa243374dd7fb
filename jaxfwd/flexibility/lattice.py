"""The levels at which values are kept, and the best move among them on each path."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.flexibility.limits import Limits
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.sums import computed_once
from jaxfwd.runtime.tiles import row_of

Scalar = Float[Array | np.ndarray, "*periods"]
Levels = Float[Array, "*levels"]
Table = Float[Array, "levels paths"]

# A lattice on which every kink lies may have more levels than one that is only near them.
_EXACT_LEVELS, _USUAL_LEVELS, _MOST_LEVELS = 256, 128, 400
# Levels times the moves from each, over a year of periods.
_MOST_WORK = 1200 * 365
_FIXED_MOVES, _MOVES_AT_ONCE, _DIGITS = 3, 10, 9
_IN_BOUNDS = "promise_in_bounds"


class Size(NamedTuple):
    """The `levels` of a grid, and how many of them a move can pass."""

    levels: int
    moves: int

    def refined(self, times: int) -> "Size":
        return Size(times * (self.levels - 1) + 1, times * self.moves)


class Grid(NamedTuple):
    """Levels that are `step` apart from an `origin` on, and are held within `low` and `high`."""

    origin: Scalar
    step: Scalar
    low: Scalar
    high: Scalar

    def at(self, index: Array) -> Array:
        return jnp.clip(self.origin + index * self.step, self.low, self.high)

    def cell(self, levels: Levels) -> Array:
        return jnp.floor((levels - self.origin) / self.step)

    def located(self, levels: Levels, count: int) -> tuple[Array, Array]:
        """The cell of each, and how far it is along that."""
        cell = jnp.clip(self.cell(levels), 0, count - 2)
        left, right = self.at(cell), self.at(cell + 1)
        return cell.astype(jnp.int32), jnp.clip((levels - left) / jnp.where(right > left, right - left, 1), 0, 1)

    def read(self, values: Table, levels: Float[Array, "*choices paths"]) -> Float[Array, "*choices paths"]:
        """Each path at its own `levels`."""
        cell, share = self.located(levels, len(values))
        left, right = (values.at[at, np.arange(values.shape[1])].get(mode=_IN_BOUNDS) for at in (cell, cell + 1))
        return left + share * (right - left)

    def refined(self, times: int) -> "Grid":
        return self._replace(step=self.step / times)


def between_rows(values: Table, cell: Int[Array, ""], share: Float[Array, ""]) -> Float[Array, " paths"]:
    """All paths at one level."""
    # XLA fuses a slice into whatever reads it, but not a gather that is read twice.
    left, right = row_of(values, cell), row_of(values, cell + 1)
    return left + share * (right - left)


class Tried(NamedTuple):
    believed: Float[Array, " paths"]
    earned: Float[Array, " paths"]

    def better(self, other: "Tried") -> "Tried":
        return jax.tree.map(functools.partial(jnp.where, other.believed > self.believed), other, self)


class Decision(NamedTuple):
    """One period. A unit more of the level costs `rise[0] × growth + rise[1]` today, and a unit less earns `fall`'s."""

    before: Grid
    after: Grid
    knots: Float[Array | np.ndarray, "*periods knots"]
    least: Float[Array | np.ndarray, "*periods knots"]
    most: Float[Array | np.ndarray, "*periods knots"]
    rise: Float[Array | np.ndarray, "*periods 2"]
    fall: Float[Array | np.ndarray, "*periods 2"]

    def cash(self, change: Levels, growth: Float[Array, " paths"]) -> Levels:
        rise, fall = (each[0] * growth + each[1] for each in (self.rise, self.fall))
        return -change * jnp.where(change > 0, rise, fall)

    def choices(self, levels: Float[Array, " levels"], moves: int) -> Float[Array, "choices levels"]:
        """The levels that could be best to move to: the same, the furthest, and those of the grid in between."""
        after, ends = self.after, (levels + jnp.interp(levels, self.knots, each) for each in (self.least, self.most))
        lowest, highest = (jnp.clip(each, after.low, after.high) for each in ends)
        passed = after.at(after.cell(lowest) + jnp.arange(1, moves + 1)[:, None])
        return jnp.clip(jnp.concatenate([jnp.stack([levels, lowest, highest]), passed]), lowest, highest)

    def best_move(
        self, levels: Float[Array, " paths"], growth: Float[Array, " paths"], worth: Table, moves: int
    ) -> Array:
        """Where each path goes from its own level, if the grid afterwards has this `worth`."""
        targets = computed_once(self.choices(levels, moves))
        best = (self.cash(targets - levels, growth) + self.after.read(worth, targets)).argmax(axis=0)
        return jnp.take_along_axis(targets, best[None], 0)[0]

    def earned(self, growth: Float[Array, " paths"], believed: Table, later: Table, size: Size) -> Table:
        """From each level, by the move that is `believed` best, if those afterwards go on to earn `later`."""
        levels = self.before.at(jnp.arange(size.levels))
        turns = -(-(size.moves + _FIXED_MOVES) // _MOVES_AT_ONCE)
        width = -(-(size.moves + _FIXED_MOVES) // turns)
        targets = self.choices(levels, turns * width - _FIXED_MOVES).T.reshape(-1, turns, width)
        changes = targets[..., None] - levels[:, None, None, None]
        choices = *self.after.located(targets, size.levels), -changes * jnp.where(changes > 0, self.rise, self.fall)

        def tried(cell: Array, share: Array, gain: Array) -> Tried:
            return Tried(*(gain[0] * growth + gain[1] + between_rows(each, cell, share) for each in (believed, later)))

        def best_of(some: tuple[Array, ...]) -> Tried:
            return functools.reduce(Tried.better, map(tried, *some))

        def from_level(own: tuple[Array, ...]) -> Float[Array, " paths"]:
            first, rest = best_of(take(own, 0)), take(own, np.s_[1:])
            return jax.lax.scan(lambda best, some: (best.better(best_of(some)), None), first, rest)[0].earned

        # A level at a time, so that its rows stay in the processor's cache.
        return jax.lax.map(from_level, choices)

    def refined(self, times: int) -> "Decision":
        return self._replace(before=self.before.refined(times), after=self.after.refined(times))


def _common_divisor(numbers: np.ndarray, span: float) -> float:
    unit = 10.0 ** (math.ceil(math.log10(span)) - _DIGITS)
    return math.gcd(*map(int, np.rint(np.unique(numbers) / unit))) * unit


def _step(limits: Limits, forced: np.ndarray, origins: np.ndarray) -> float:
    """If it can, one that divides every limit. Or else one that divides the slower of the two rates."""
    if not (span := np.max(limits.high - limits.low)):
        return 1.0
    rates = np.minimum([limits.most - forced[:, None], forced[:, None] - limits.least], span)
    width = min(rates.sum(axis=0).max(), span)

    def is_affordable(step: float, levels: int) -> bool:
        work = span / step * (width / step + _FIXED_MOVES) * len(forced)
        return span / step <= levels and work <= _MOST_WORK * max(len(forced) / 365, 1)

    exact = _common_divisor(np.concatenate([rates.ravel(), limits.low - origins, limits.high - origins]), span)
    if exact and is_affordable(exact, _EXACT_LEVELS):
        return exact
    rate = min((each for each in rates.max(axis=(1, 2)) if each > 0), default=span)
    steps = [rate / parts for parts in range(_USUAL_LEVELS, 1, -1) if is_affordable(rate / parts, _USUAL_LEVELS)]
    steps += [span / levels for levels in range(_MOST_LEVELS, 1, -1) if span / levels >= rate]
    return next((each for each in sorted([*steps, rate]) if is_affordable(each, _MOST_LEVELS)), span)


def grids_for(limits: Limits) -> tuple[Grid, Size]:
    """Before the first period, and after each. They share a lattice, which moves on by any volume that is forced."""
    forced = np.maximum(limits.least.min(axis=1), 0)
    origins = limits.low[-1] - np.append(np.cumsum(forced[::-1])[::-1], 0)
    step = _step(limits, forced, origins)
    origins += np.floor((limits.low - origins) / step + 1e-6) * step
    levels = math.ceil(np.max(limits.high - origins) / step - 1e-6) + 1
    moves = min(math.ceil(np.max(limits.most - limits.least) / step - 1e-6), levels)
    return Grid(origins, np.full(len(origins), step), limits.low, limits.high), Size(-(-levels // 8) * 8, moves)
