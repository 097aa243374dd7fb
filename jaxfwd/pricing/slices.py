"""Where a model meets the Fourier grid: each slice's transform, solved until its integral meets a target.

The refinement has no derivative. `payoffs.py` differentiates on the segments that it ends with.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier.grid import Envelope, Segment, error_weights, grid_of, step_tolerance
from jaxfwd.fourier.integrand import Errors, Integrand, errors_of, integrand_of
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.refinement import Refinement, first_refinement, refined
from jaxfwd.models.bare import BareModel
from jaxfwd.models.decay_estimate import estimate_decay
from jaxfwd.pricing.batch import Dates, LimitsReached
from jaxfwd.pricing.exposures import solver_inputs
from jaxfwd.riccati.problem import Contract
from jaxfwd.riccati.solver import LEGS, Active, Solution, Solver, System, Tasks, blank_solutions
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.devices import ROWS_A_SLICE
from jaxfwd.runtime.programs import program, repeat, stop_gradient
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.tiles import map_active, row_of

# The contour on which the transform of a martingale always exists.
CENTRAL = 0.5
# The lane that checks for a moment explosion need only find the time at which it happens.
_MOMENT_CHECK_WEIGHT = 1e8


class Lanes(NamedTuple):
    """A segment's lanes: its nodes, `z = 1` unless the forward is a martingale, and any `z = damping`.

    The equations can have a solution where the expectation does not exist. It exists exactly when the solution at the
    real part stays finite, so off the central contour a last lane `checks_moment`.
    """

    integrated: int
    checks_moment: bool


class Slices(NamedTuple):
    """`decay` holds the last four fields of an `Envelope`."""

    contracts: Contract
    state_scale: Float[Array, "slices factors"]
    decay: tuple[Float[Array, " slices"], ...]


class Round(NamedTuple):
    """The refinement so far, and the latest solution in each slot."""

    refinement: Refinement
    solutions: Solution


class SolvedSegments(NamedTuple):
    """Each slot's integrand. `faults` counts each slice's segments that met a singularity, and the limit on steps."""

    refinement: Refinement
    integrands: Integrand
    faults: Float[Array, "slices 2"]

    def failed(self) -> Bool[Array, " slices"]:
        return ~jnp.isfinite(self.refinement.errors.total())

    def log_mean(self) -> Float[Array, " slices"]:
        return self.integrands.log_mean[jnp.arange(len(self.refinement.pending)) * self.refinement.layout.max_segments]

    def failures(self) -> tuple[Bool[Array, " slices"], LimitsReached]:
        """Which slices met a singularity, and which would gain from a larger budget."""
        dt_min_reached, max_steps_reached = self.faults.T > 0
        return dt_min_reached, LimitsReached(self.refinement.needs_more_segments(), max_steps_reached & ~dt_min_reached)


# `finish(segments, is_last, given, lanes)` need do no work unless the round `is_last`.
Finish = Callable[[SolvedSegments, Bool[Array, ""], PyTree, Lanes], tuple[PyTree, ...]]


class Solved(NamedTuple):
    """`system` and `slices` carry the derivatives."""

    segments: SolvedSegments
    last: Round
    system: System
    slices: Slices


def slices_of(
    model: BareModel, dates: Dates, active: Bool[Array, " slices"], max_steps: Int[Array, ""]
) -> tuple[System, Slices]:
    found = solver_inputs(model, dates)
    fixed_model, (noise, whitening, _, contracts) = jax.lax.stop_gradient((model, found))

    def estimated(index: Array) -> tuple[Array, tuple[Array, ...]]:
        expiry, legs = row_of(contracts, index)
        rough = estimate_decay(fixed_model, noise, take(legs, 0), expiry)
        return whitening.state_scale(rough.means), rough[:-1]

    state_scale, decay = map_active(estimated, active)
    return found.system(max_steps), Slices(found.contracts, state_scale, decay)


def first_round(
    slices: Slices, target: Array, damping: Array | None, active: Array, max_segments: Array, shape: tuple
) -> Round:
    """`target` is the error allowed in each integral. The `shape` is that of the slots and their lanes."""
    envelope = Envelope(jnp.full_like(target, CENTRAL if damping is None else damping), target, *slices.decay)
    return Round(first_refinement(envelope, active, max_segments), blank_solutions(jnp.zeros(shape, target.dtype)))


def _lanes_of(segment: Segment, lanes: Lanes) -> tuple[SplitComplex, Float[Array, " lanes"]]:
    """With their error weights."""
    grid = grid_of(segment)
    further: list[tuple] = [(1.0, 1 / step_tolerance(segment))] * (lanes.integrated - NODES)
    further += [(segment.envelope.damping, _MOMENT_CHECK_WEIGHT)] * lanes.checks_moment
    real, weights = jnp.array(further, grid.cutoff.dtype).reshape(-1, 2).T
    z = SplitComplex(jnp.append(grid.node_z.re, real), jnp.append(grid.node_z.im, 0 * real))
    return jax.tree.map(lambda part: jnp.pad(part[None], ((0, LEGS - 1), (0, 0))), z), jnp.append(
        error_weights(segment, grid), weights
    )


@program
def segment_tasks(slices: Slices, state: Round, *, lanes: Lanes) -> tuple[Tasks, Active, Active]:
    """A task for each slot; which of them are due; and which are in use."""
    layout, slots = state.refinement.layout, len(state.solutions.failed)
    in_use = layout.in_use(slots)
    z, weights = map_active(lambda slot: _lanes_of(layout.segment_in(slot)[1], lanes), in_use, one_in=ROWS_A_SLICE)
    contract, state_scale = take((slices.contracts, slices.state_scale), layout.owners(slots))
    return Tasks(contract, z, weights, state_scale), state.refinement.pending_slots(slots), in_use


@program
def _after_round(before: Round, solved: Solution, given: PyTree, *, lanes: Lanes, finish: Finish) -> tuple:
    layout, pending_slots = before.refinement.layout, before.refinement.pending_slots(slots := len(solved.failed))

    def newest(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(pending_slots, range(1, new.ndim)), new, old)

    def with_errors(slot: Array) -> tuple[Integrand, Array]:
        segment, solution = layout.segment_in(slot)[1], row_of(solutions, slot)
        grid, exponent = grid_of(segment), solution.exponent[: lanes.integrated]
        integrand = integrand_of(segment, grid, exponent)
        errors = errors_of(segment, grid, exponent, solution.error[: lanes.integrated], integrand)
        errors = errors._replace(solver=jnp.where(solution.failed, jnp.inf, errors.solver))
        return integrand, jnp.stack([*errors, solution.dt_min_reached, solution.max_steps_reached()])

    solutions = jax.tree.map(newest, solved, before.solutions)
    integrands, faults = map_active(with_errors, layout.in_use(slots), one_in=ROWS_A_SLICE)
    faults = map_active(partial(layout.summed, partial(row_of, faults)), layout.resolution.segments > 0)
    refinement = refined(before.refinement, Errors(*faults[:, :-2].T))
    segments, again = SolvedSegments(refinement, integrands, faults[:, -2:]), refinement.pending.any()
    return Round(refinement, solutions), again, segments, *finish(segments, ~again, given, lanes)


def solve_slices(
    system: System, slices: Slices, first: Round, lanes: Lanes, finish: Finish, given: PyTree, solver: Solver
) -> tuple[Solved, list[PyTree]]:
    """With the results of `finish`. It shares a program with each round's end, since most solves take one round."""
    fixed_system, fixed_slices, first, given = stop_gradient((system, slices, first, given))

    def one_round(state: Round) -> tuple[Round, list[PyTree], Array]:
        tasks, pending_slots, _ = segment_tasks(fixed_slices, state, lanes=lanes)
        solved = solver.values(fixed_system, tasks, pending_slots)
        state, again, *found = _after_round(state, solved, given, lanes=lanes, finish=finish)
        return state, found, again

    last, found = repeat(one_round, first)
    return Solved(found[0], last, system, slices), found[1:]
