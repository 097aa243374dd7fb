"""Solving every slice to its target: a first pass, then more effort only where an error estimate asks for it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfwd.market.schedule import Delivery, Schedule, ranks
from jaxfwd.models.model import Model
from jaxfwd.models.symmetric import LARGEST_UNROLLED
from jaxfwd.pricing.spectrum import Errors, Segment, Spectrum, solve_segments
from jaxfwd.pricing.stepper import Mode
from jaxfwd.runtime.arrays import namespace, sum_by
from jaxfwd.runtime.chunks import chunk_rows, concatenate, map_rows, take

MAX_STEPS = 1 << 15
# Slices in a chunk wait for the slowest, so a stiff one is stopped early and retried among its own kind.
_FIRST_STEPS = 32
_MOST_SEGMENTS = 192


class Solved(NamedTuple):
    """`owner`, `segments` and `spectra` have a row for each segment; `errors` and `log_mean` for each slice."""

    owner: np.ndarray
    segments: Segment
    spectra: Spectrum
    errors: Errors
    log_mean: Any

    def effort(self) -> Segment:
        """The effort that each slice got."""
        opening = np.flatnonzero(self.segments.index == 0)
        return take(self.segments, opening[np.argsort(self.owner[opening])])


def segments_a_chunk(model: Model) -> int:
    """As many as keep the solver's stages in a CPU's cache."""
    factors = model.covariance.factors
    return chunk_rows(12 if factors <= 2 or model.covariance.is_linear else 6 if factors <= 8 else 3)


def fresh_effort(expiry: Any, delivery: Delivery, damping: Any, target: Any) -> Segment:
    """A `Segment` with a row for each slice, which `cut` turns into a row for each segment."""
    ones, whole = np.ones(len(expiry)), np.ones(len(expiry), dtype=np.int32)
    return Segment(expiry, delivery, damping * ones, target * ones, whole, ones, ones, _FIRST_STEPS * whole, 0 * whole)


def first_effort(schedule: Schedule, damping: Any, target: Any) -> Segment:
    return fresh_effort(np.maximum(schedule.expiry, 0), schedule.delivery, damping, target)


def cut(effort: Segment) -> tuple[np.ndarray, Segment]:
    owner, index = ranks(effort.count)
    return owner, take(effort, owner)._replace(index=index.astype(np.int32))


def total_error(errors: Errors) -> Any:
    return errors.solver + errors.resolution + errors.tail + errors.rounding + errors.mean


def solve_once(model: Model, effort: Segment, max_steps: int = MAX_STEPS, mode: Mode = "forward") -> Solved:
    """Every slice with exactly the effort given, whose `count` must be concrete."""
    owner, segments = cut(effort)
    wide = not model.covariance.is_linear and 3 <= model.covariance.factors <= LARGEST_UNROLLED
    spectra, errors = map_rows(solve_segments, model, segments, segments_a_chunk(model), (max_steps, mode), wide)
    xp = namespace(errors)
    errors = Errors(*(sum_by(owner, xp.where(xp.isnan(part), xp.inf, part), len(effort.count)) for part in errors))
    return Solved(owner, segments, spectra, errors, spectra.log_mean[segments.index == 0])


def _raised(effort: Segment, errors: Errors, most_steps: int) -> tuple[Segment, np.ndarray]:
    """More effort against whichever errors are too large, and whether there is any left to give."""
    failed = ~np.isfinite(errors.solver)
    large = np.maximum(effort.target, 4 * np.where(failed, 0, errors.rounding)) / 5
    coarse = ~failed & (errors.resolution > large)
    # A poor interpolant inflates the solver's estimate, so that one is judged once the nodes suffice.
    loose = ~failed & (errors.solver + errors.mean > np.maximum(large, errors.resolution))
    short = ~failed & (errors.tail > large)
    finer = np.where(errors.resolution > 1e3 * large, 3, 2)
    more = effort._replace(
        count=np.minimum(np.where(coarse, finer, 1) * effort.count, _MOST_SEGMENTS).astype(np.int32),
        stretch=effort.stretch * np.where(short, np.where(errors.tail > 100 * large, 2, 1.3), 1),
        caution=effort.caution * np.where(loose, np.clip((errors.solver + errors.mean) / large, 2, 100), 1),
        steps=np.minimum(effort.steps * np.where(failed, 16, 2), most_steps).astype(np.int32),
    )
    retry = failed & (effort.steps < most_steps) & (errors.collapsed == 0)
    return more, retry | loose | short | (more.count > effort.count)


def solve_refined(model: Model, effort: Segment, rounds: int = 12, most_steps: int = MAX_STEPS) -> Solved:
    """Every slice at the smallest error that was reached."""
    best = latest = solve_once(model, effort)
    slices = np.arange(len(effort.count))
    for _ in range(rounds):
        unmet = total_error(latest.errors) > effort.target
        if not unmet.any():
            break
        with np.errstate(invalid="ignore", over="ignore"):
            effort, hopeful = _raised(effort, latest.errors, most_steps)
        if not (unmet & hopeful).any():
            break
        slices, effort = slices[unmet & hopeful], take(effort, unmet & hopeful)
        latest = solve_once(model, effort)
        best = _improved(best, latest, slices)
    # Solved again for derivatives, a segment has other neighbours, and shares their steps.
    hopeless = ~np.isfinite(best.errors.solver)[best.owner]
    steps = np.where(hopeless, _FIRST_STEPS, most_steps).astype(np.int32)
    return best._replace(segments=best.segments._replace(steps=steps))


def _improved(best: Solved, latest: Solved, slices: np.ndarray) -> Solved:
    better = total_error(latest.errors) <= total_error(best.errors)[slices]
    kept, taken = ~np.isin(best.owner, slices[better]), better[latest.owner]

    def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        merged = old.copy()
        merged[slices[better]] = new[better]
        return merged

    rows = concatenate([take(best[:3], kept), take((slices[latest.owner], *latest[1:3]), taken)])
    return Solved(*rows, *jax.tree.map(replaced, best[3:], latest[3:]))
