"""Where a model meets the Fourier grid: each slice's transform, solved until its integral meets a target.

The search has no derivative. `products.payoffs` takes those on the segments that it finds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier.grid import Outline, Segment, grid_of, importance, step_allowance
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.refinement import Search, first_search, refined
from jaxfwd.fourier.spectrum import Errors, Spectrum, errors_of, spectrum_of
from jaxfwd.models.model import Model
from jaxfwd.models.survey import survey
from jaxfwd.products.batch import Dates, Unmet
from jaxfwd.products.exposures import reduced
from jaxfwd.riccati.problem import Contract
from jaxfwd.riccati.solver import LEGS, Live, Solution, System, Tasks, blank_solutions, riccati_values
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program, repeat, without_slopes
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.tiles import map_live, row_of

# The contour on which the transform of a martingale always exists.
CENTRAL = 0.5
# The lane that only watches for a moment to explode needs no more than to find the time at which it does.
_WATCH_IMPORTANCE = 1e8


class Lanes(NamedTuple):
    """A segment's lanes: its nodes, `z = 1` unless the forward is a martingale, and any `z = damping`.

    The equations can have a solution where the expectation does not exist. It exists exactly when the solution at the
    real part stays finite, so off the central contour that one is `watched`.
    """

    counted: int
    watched: bool


class Slices(NamedTuple):
    """`shape` holds the last three fields of an `Outline`."""

    contracts: Contract
    spread: Float[Array, "slices factors"]
    shape: tuple[Float[Array, " slices"], ...]


class Round(NamedTuple):
    """The search so far, and the latest solution in each slot."""

    search: Search
    solutions: Solution


class Plan(NamedTuple):
    """The search, each slot's spectrum, and how many of each slice's segments collapsed and ran out of steps."""

    search: Search
    spectra: Spectrum
    faults: Float[Array, "slices 2"]

    def failed(self) -> Bool[Array, " slices"]:
        return ~jnp.isfinite(self.search.errors.total())

    def log_mean(self) -> Float[Array, " slices"]:
        return self.spectra.log_mean[jnp.arange(len(self.search.pending)) * self.search.layout.room]

    def failures(self) -> tuple[Bool[Array, " slices"], Unmet]:
        """Which slices collapsed, and which would gain from a larger budget."""
        collapsed, max_steps_reached = self.faults.T > 0
        return collapsed, Unmet(self.search.needs_room(), max_steps_reached & ~collapsed)


# `finish(plan, is_last, given, lanes)` need do no work unless the round `is_last`.
Finish = Callable[[Plan, Bool[Array, ""], PyTree, Lanes], tuple[PyTree, ...]]


class Solved(NamedTuple):
    """`system` and `slices` carry the derivatives."""

    plan: Plan
    last: Round
    system: System
    slices: Slices


def slices_of(model: Model, dates: Dates, live: Bool[Array, " slices"], steps: Int[Array, ""]) -> tuple[System, Slices]:
    found = reduced(model, dates)
    fixed_model, (noise, frame, _, contracts) = jax.lax.stop_gradient((model, found))

    def surveyed(index: Array) -> tuple[Array, tuple[Array, ...]]:
        expiry, legs = row_of(contracts, index)
        rough = survey(fixed_model, noise, take(legs, 0), expiry)
        return frame.spread(rough.means), rough[:3]

    return found.system(steps), Slices(found.contracts, *map_live(surveyed, live))


def first_round(slices: Slices, target: Array, damping: Array | None, live: Array, room: Array, shape: tuple) -> Round:
    """`target` is the error allowed in each integral. The `shape` is that of the slots and their lanes."""
    outline = Outline(jnp.full_like(target, CENTRAL if damping is None else damping), target, *slices.shape)
    return Round(first_search(outline, live, room), blank_solutions(jnp.zeros(shape, target.dtype)))


def _lanes_of(segment: Segment, lanes: Lanes) -> tuple[Split, Float[Array, " lanes"]]:
    """With their importance."""
    grid = grid_of(segment)
    further: list[tuple] = [(1.0, 1 / step_allowance(segment))] * (lanes.counted - NODES)
    further += [(segment.outline.damping, _WATCH_IMPORTANCE)] * lanes.watched
    real, weights = jnp.array(further, grid.cutoff.dtype).reshape(-1, 2).T
    z = Split(jnp.append(grid.node_z.re, real), jnp.append(grid.node_z.im, 0 * real))
    return jax.tree.map(lambda part: jnp.pad(part[None], ((0, LEGS - 1), (0, 0))), z), jnp.append(
        importance(segment, grid), weights
    )


@program
def segment_tasks(slices: Slices, state: Round, *, lanes: Lanes) -> tuple[Tasks, Live, Live]:
    """A task for each slot; which of them are due; and which are in use."""
    layout, slots = state.search.layout, len(state.solutions.failed)
    in_use = layout.in_use(slots)
    z, weights = map_live(lambda slot: _lanes_of(layout.segment_in(slot)[1], lanes), in_use)
    contract, spread = take((slices.contracts, slices.spread), layout.owners(slots))
    return Tasks(contract, z, weights, spread), state.search.due(slots), in_use


@program
def _after_round(before: Round, solved: Solution, given: PyTree, *, lanes: Lanes, finish: Finish) -> tuple:
    layout, due = before.search.layout, before.search.due(slots := len(solved.failed))

    def newest(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(due, range(1, new.ndim)), new, old)

    def judged(slot: Array) -> tuple[Spectrum, Array]:
        segment, solution = layout.segment_in(slot)[1], row_of(solutions, slot)
        grid, exponent = grid_of(segment), solution.exponent[: lanes.counted]
        spectrum = spectrum_of(segment, grid, exponent)
        errors = errors_of(segment, grid, exponent, solution.error[: lanes.counted], spectrum)
        errors = errors._replace(solver=jnp.where(solution.failed, jnp.inf, errors.solver))
        return spectrum, jnp.stack([*errors, solution.collapsed, solution.max_steps_reached()])

    solutions = jax.tree.map(newest, solved, before.solutions)
    spectra, faults = map_live(judged, layout.in_use(slots))
    faults = map_live(partial(layout.summed, partial(row_of, faults)), layout.effort.segments > 0)
    search = refined(before.search, Errors(*faults[:, :-2].T))
    plan, again = Plan(search, spectra, faults[:, -2:]), search.pending.any()
    return Round(search, solutions), again, plan, *finish(plan, ~again, given, lanes)


def solve_slices(
    system: System, slices: Slices, first: Round, lanes: Lanes, finish: Finish, given: PyTree
) -> tuple[Solved, list[PyTree]]:
    """With the results of `finish`. It shares a program with each round's end, since most solves take one round."""
    fixed_system, fixed_slices, first, given = without_slopes((system, slices, first, given))

    def one_round(state: Round) -> tuple[Round, list[PyTree], Array]:
        tasks, due, _ = segment_tasks(fixed_slices, state, lanes=lanes)
        solved = riccati_values(fixed_system, tasks, due)
        state, again, *found = _after_round(state, solved, given, lanes=lanes, finish=finish)
        return state, found, again

    last, found = repeat(one_round, first)
    return Solved(found[0], last, system, slices), found[1:]
