"""The three stages of a valuation: fit a policy, follow it on fresh paths, and bound what it misses."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfwd.flexibility.dual import duality_gaps
from jaxfwd.flexibility.lattice import Decision, Size
from jaxfwd.flexibility.policy import Followed, Rule, Seen, fitted_rules, followed, period_keys, signal_paths
from jaxfwd.flexibility.problem import BLOCK, Problem
from jaxfwd.flexibility.signals import Market, Watch
from jaxfwd.runtime.chunks import run_each, take
from jaxfwd.runtime.programs import precompile, program
from jaxfwd.simulation.engine import shape_of
from jaxfwd.simulation.moments import Estimate, Moments
from jaxfwd.simulation.state import PathShape

# Told the name of a stage, and the share of it that is done.
Progress: TypeAlias = Callable[[str, float], None]
_Draws: TypeAlias = tuple[Array, Array, Array]

_FITTING, _FOLLOWING, _BOUNDING = range(3)
_LEAST_PATHS, _DUAL_PATHS = 16_384, 512
# Unless the paths are given, there are enough for a standard error of this share of the value.
_WANTED_ERROR = 0.002
# That stops at so many paths times periods.
_MOST_DECISIONS = 24_000_000


class Effort(NamedTuple):
    fitted_paths: int
    branches: int


# A hedge that is renewed once a month leaves more noise, but there are far fewer periods to pay for.
_DAILY, _MONTHLY = Effort(8192, 16), Effort(16_384, 64)


class Bounds(NamedTuple):
    """What the policy earns on so many `paths`, and the `gap` from there to the upper bound.

    `deltas` are to some prices, and `to_scale` to a relative change in every loading and price jump. The rest is for
    each period: the mean of the `levels`, a `sample` of paths, and the mean `worth` of the grid afterwards.
    """

    value: Estimate
    gap: Estimate
    deltas: Estimate
    to_scale: Estimate
    paths: int
    levels: Float[np.ndarray, " periods"]
    sample: Followed
    worth: Float[np.ndarray, "periods levels"]


def _signals(market: Market, watches: Watch, draws: _Draws, *, shape: PathShape) -> Seen:
    return signal_paths(market, watches, period_keys(*draws, len(watches.length)), shape)


def _followed(
    market: Market, watches: Watch, draws: _Draws, decisions: Decision, rules: Rule, *, shape: PathShape, size: Size
) -> Followed:
    return followed(market, watches, decisions, rules, period_keys(*draws, len(watches.length)), shape, size)


def _gaps(
    market: Market,
    watches: Watch,
    draws: _Draws,
    decisions: Decision,
    rules: Rule,
    *,
    shape: PathShape,
    size: Size,
    branches: int,
) -> Float[Array, " paths"]:
    keys = period_keys(*draws, len(watches.length))
    return duality_gaps(market, watches, decisions, rules, keys, shape, size, branches)


class _Run(NamedTuple):
    problem: Problem
    shape: PathShape
    seed: int
    progress: Progress

    @property
    def effort(self) -> Effort:
        return _MONTHLY if self.problem.is_monthly else _DAILY

    @property
    def most_paths(self) -> float:
        return max(_MOST_DECISIONS / len(self.problem.watches.length), _LEAST_PATHS)

    def batches(self, function: Callable, stage: int, numbers: range, *more: PyTree, **static: object) -> Iterator:
        """A batch's draws depend on the seed, the stage and its number alone."""

        def arguments_of(number: int) -> tuple:
            return self.problem.market, self.problem.watches, tuple(map(np.uint32, (self.seed, stage, number))), *more

        name = ("Simulating", "Following the policy", "Bounding")[stage]
        pipeline = functools.partial(program(function), shape=self.shape, **static)
        for number, result in zip(numbers, run_each(pipeline, arguments_of, numbers)):
            self.progress(name, (number + 1) / numbers.stop)
            yield result

    def count(self, paths: float) -> int:
        return math.ceil(paths / self.shape.paths)

    def rules(self) -> Rule:
        seen = [*self.batches(_signals, _FITTING, range(self.count(self.effort.fitted_paths)))]
        size, periods, rules = self.problem.size, len(self.problem.watches.length), []
        later, pipeline = np.zeros((size.levels, len(seen) * self.shape.paths)), program(fitted_rules)
        for start in range(periods - BLOCK, -1, -BLOCK):
            block = np.s_[start : start + BLOCK]
            own = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *take(seen, block))
            arguments = later, take(self.problem.decisions, block), own
            later, found = next(run_each(functools.partial(pipeline, size=size), tuple, [arguments]))
            rules.append(found)
            self.progress("Fitting the policy", 1 - start / periods)
        return jax.tree.map(lambda *each: np.concatenate(each), *rules[::-1])

    def following(self, rules: Rule, numbers: range) -> Iterator[Followed]:
        return self.batches(_followed, _FOLLOWING, numbers, self.problem.decisions, rules, size=self.problem.size)

    def gap(self, rules: Rule) -> Estimate:
        gaps, branches = Moments(), self.effort.branches
        numbers, size = range(self.count(_DUAL_PATHS * branches)), self.problem.size
        for found in self.batches(
            _gaps, _BOUNDING, numbers, self.problem.decisions, rules, size=size, branches=branches
        ):
            gaps.add(found)
        return gaps.estimate()

    def compile_all(self) -> None:
        """Side by side."""

        def rehearsal() -> None:
            quiet = self._replace(progress=lambda *_: None)
            next(quiet.following(rules := quiet.rules(), range(1)))
            quiet.gap(rules)

        precompile(rehearsal)


def _slopes(decisions: Decision, found: Followed) -> tuple[Float[np.ndarray, "periods paths"], ...]:
    """Of the cash, to a share of each period's price and to the scale. The best policy's own change adds nothing.

    What the mean volumes would gain has a known mean, and takes noise off both.
    """
    changes = np.diff(found.levels, axis=0, prepend=decisions.before.low[0])
    held = -changes * np.where(changes > 0, decisions.rise[:, :1], decisions.fall[:, :1])
    mean = held.mean(axis=1, keepdims=True)
    return mean + (unusual := (held - mean) * found.growth), unusual * found.to_scale


def bounds_of(
    problem: Problem, weights: Float[np.ndarray, "periods prices"], paths: int | None, seed: int, progress: Progress
) -> Bounds:
    """A unit on one of the prices moves each period's by the share that `weights` give."""
    run, own = _Run(problem, shape_of(problem.market.stream.model, 1), seed, progress), np.s_[problem.padding :]
    run.compile_all()
    rules, samples = run.rules(), list[Followed]()
    cash, deltas, to_scale, levels = Moments(), Moments(), Moments(), Moments()

    def follow(wanted: int) -> None:
        for batch in run.following(rules, range(run.count(cash.count), run.count(wanted))):
            found = take(batch, np.s_[..., : wanted - cash.count])
            to_prices, scaled = _slopes(problem.decisions, found)
            cash.add(found.cash)
            deltas.add(weights.T @ to_prices[own])
            to_scale.add(scaled.sum(axis=0))
            levels.add(found.levels[own])
            samples[:] = samples or [Followed(found.cash, *take(found[1:], own))]

    follow(paths or run.count(_LEAST_PATHS) * run.shape.paths)
    value, error = cash.estimate()
    if paths is None and error > _WANTED_ERROR * abs(value):
        wanted = min(cash.count * (error / (_WANTED_ERROR * abs(value) or error / 100)) ** 2, run.most_paths)
        follow(run.count(wanted) * run.shape.paths)
    estimates = cash.estimate(), run.gap(rules), deltas.estimate(), to_scale.estimate()
    return Bounds(*estimates, cash.count, levels.estimate().mean, samples[0], np.asarray(rules.mean[own]))
