"""Where a model meets the two-dimensional inversion: each pair's transform, solved until it meets a target.

The refinement has no derivative. Those are taken panel by panel, as each is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier import filon, mellin
from jaxfwd.fourier.grid import Envelope
from jaxfwd.fourier.marching import MarchState, after_attempt, initial_march_state, next_tensor
from jaxfwd.fourier.mellin import MAX_PANELS, PanelGrid, Series
from jaxfwd.fourier.moments import Moments, TrapezoidRule, moment_derivatives
from jaxfwd.fourier.spread_panel import SpreadEnvelope, error_weights
from jaxfwd.fourier.tensor import TensorGrid
from jaxfwd.models.bare import BareModel
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.decay_estimate import DecayEstimate, estimate_decay
from jaxfwd.riccati.problem import Contract
from jaxfwd.riccati.solver import Active, Solution, System, Tasks, riccati_values
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.devices import solver_rows
from jaxfwd.runtime.programs import in_chunks, program, repeat, stop_gradient, unoptimised_on_cpu
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tiles import map_active, row_of

# A batch has so many of the solver's rows for each pair. One that needs more takes them from the others.
ROWS_A_PAIR = 16


class Pairs(NamedTuple):
    """Spreads of the first leg of a `contract` over the second or, if `swapped`, of the second over the first."""

    contract: Contract
    log_forwards: Float[Array, "*pairs 2"]
    swapped: Bool[Array, "*pairs"]
    active: Bool[Array, "*pairs"]
    spread_envelope: SpreadEnvelope
    state_scale: Float[Array, "*pairs factors"]


class Placement(NamedTuple):
    """Which of the solver's rows hold whose tiles. A pair that is not `placed` waits for the next round."""

    tensor: TensorGrid
    first: Int[Array, "*pairs"]
    placed: Bool[Array, "*pairs"]

    def on_grid(self, rows: PyTree) -> PyTree:
        """One pair's rows of the solver's results, with one for each tile that a tensor can have."""
        return jax.tree.map(lambda leaf: jnp.take(leaf, self.first + self.tensor.numbers(), 0, mode="clip"), rows)


class Panels(NamedTuple):
    """The panel that each pair tried in one round. If it `is_kept`, it is that pair's panel of this `number`."""

    placement: Placement
    rule: TrapezoidRule
    moments: Moments
    number: Int[Array, "*pairs"]
    is_kept: Bool[Array, "*pairs"]

    def changes(self, moments: Moments, fields: Callable[[Array], Array]) -> SplitComplex:
        """The derivatives of one pair's `moments`. `fields(row)` are changes in the exponents of a solver's row."""
        return moment_derivatives(self.placement.tensor, moments, lambda tile: fields(self.placement.first + tile))


class Outcome(NamedTuple):
    """The first of the `series` gives prices, and any others give derivatives. The spread is about `size`."""

    panel_grid: PanelGrid
    series: Series
    size: Float[Array, "*pairs"]
    error: Float[Array, "*pairs"]
    max_steps_reached: Bool[Array, "*pairs"]


class Solved(NamedTuple):
    """With a row for each of the solver's. `derivatives` are the results of a `DerivativeRule`'s `solver`."""

    z: SplitComplex
    exponents: SplitComplex
    derivatives: PyTree


class DerivativeRule(NamedTuple):
    """How derivatives of the moments are taken.

    `solver(system, tasks, active)` is one of the solver's programs, if one is needed. `changes(pair, panel, solved)`
    gives one panel's moments and then `rows(system, pairs)` rows of derivatives.
    """

    solver: Callable[[System, Tasks, Active], PyTree] | None
    changes: Callable[[Pairs, Panels, Solved], SplitComplex]
    rows: Callable[[System, Pairs], int]


class MarchResult(NamedTuple):
    """`changes` holds what a `DerivativeRule` gives, for each pair and panel."""

    march: MarchState
    changes: SplitComplex | None


def spread_envelope_of(
    model: BareModel, noise: Diffusion | None, contract: Contract, terms: tuple[Array, ...]
) -> tuple[SpreadEnvelope, Float[Array, "times factors factors"]]:
    """With the mean path of the covariance. `terms` are `log F₁ / F₂`, the target, and whether any strike is not 0."""
    (expiry, legs), (ratio, target, has_strikes) = contract, terms

    def along(direction: Array) -> DecayEstimate:
        return estimate_decay(model, noise, jax.tree.map(lambda part: contracted(direction, part), legs), expiry)

    rough = jax.vmap(along)(jnp.array([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]]))
    (first, second, gap), whole = rough.steady_variance, rough.variance[2]
    most = jnp.sqrt(first / (gap + target**2))
    shear = jnp.clip((first + gap - second) / 2 / (gap + target**2), -most, most)
    size = -jnp.expm1(-jnp.maximum(ratio, 0) - jnp.sqrt(whole) - target)
    envelope = Envelope(jnp.ones_like(target), target, whole, gap, rough.tail_rate[2], rough.jump_size[2])
    deviation, jumps = jnp.sqrt(jnp.minimum(rough.variance[0], 1)), jnp.array(bool(model.covariance.streams))
    is_fixed = [stream.law == "fixed" for stream in model.covariance.streams]
    oscillates = jnp.any(jnp.resize(jnp.array(is_fixed, bool), legs.jumps.shape[1:]) & (legs.jumps[0] != legs.jumps[1]))
    return SpreadEnvelope(envelope, shear, ratio, size, deviation, jumps, oscillates, has_strikes), rough.means[0]


def initial_march_states(pairs: Pairs) -> MarchState:
    return jax.vmap(initial_march_state)(pairs.spread_envelope, pairs.active)


@program
def _tile_tasks(pairs: Pairs, march: MarchState, *, rows: int) -> tuple[Tasks, Active, Placement]:
    """The next tiles of as many pairs as fit into so many `rows`."""
    tensors = map_active(lambda pair: next_tensor(row_of(march, pair)), march.unfinished)
    ends = jnp.cumsum(tensors.tiles(), dtype=jnp.int32)
    placement = Placement(tensors, ends - tensors.tiles(), march.unfinished & (ends <= rows))
    owners = _owners(placement, rows)

    def lanes(row: Array) -> tuple[SplitComplex, Array]:
        own = (pairs.spread_envelope, pairs.swapped, march.resolution, placement)
        spread_envelope, swapped, resolution, (tensor, first, _) = row_of(own, row_of(owners, row))
        z = jax.tree.map(lambda part: jnp.where(swapped, part[::-1], part), tensor.lanes(row - first))
        return z, error_weights(spread_envelope, resolution, tensor, row - first)

    active = placement.placed[owners] & (jnp.arange(rows) < ends[-1])
    (z, weights), (contract, state_scale) = map_active(lanes, active), take((pairs.contract, pairs.state_scale), owners)
    return Tasks(contract, z, weights, state_scale), active, placement


def _owners(placement: Placement, rows: int) -> Int[Array, " rows"]:
    return jnp.sum(placement.first[1:] <= jnp.arange(rows)[:, None], axis=1, dtype=jnp.int32)


@program
def _after_round(
    before: MarchState, placement: Placement, solutions: Solution, active: Active
) -> tuple[MarchState, Panels, Active, Bool[Array, ""]]:
    """With the panels that were tried, the rows of those that are kept, and whether any pair goes on.

    It sees no model, so one compilation serves them all.
    """
    solved = solutions.exponent, jnp.where(solutions.failed[:, None], jnp.inf, solutions.error)
    owners = _owners(placement, len(active))
    out_of_steps = jax.ops.segment_max(solutions.max_steps_reached() & active, owners, len(before.unfinished))

    def with_errors(pair: Array) -> tuple[MarchState, TrapezoidRule, Moments, Array]:
        march, own = row_of((before._replace(max_steps_reached=out_of_steps), placement), pair)
        march, attempt, is_kept = after_attempt(march, own.tensor, *own.on_grid(solved))
        return march, attempt.rule, attempt.moments, is_kept

    def moved(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(placement.placed, range(1, new.ndim)), new, old)

    march, rule, moments, is_kept = map_active(with_errors, placement.placed)
    march = jax.tree.map(moved, march, before)
    return (
        march,
        Panels(placement, rule, moments, before.panels, is_kept),
        active & is_kept[owners],
        march.unfinished.any(),
    )


@program
@unoptimised_on_cpu
def _blank_changes(system: System, pairs: Pairs, *, derivative_rule: DerivativeRule) -> SplitComplex:
    shape = (len(pairs.active), MAX_PANELS, 1 + derivative_rule.rows(system, pairs), filon.POINTS)
    return SplitComplex(*jnp.zeros((2, *shape), pairs.state_scale.dtype))


@program
def _with_changes(
    found: SplitComplex,
    pairs: Pairs,
    panels: Panels,
    solves: tuple[Tasks, Solution, PyTree],
    *,
    derivative_rule: DerivativeRule,
) -> SplitComplex:
    solved = Solved(solves[0].z, solves[1].exponent, solves[2])
    changes = map_active(
        lambda pair: derivative_rule.changes(row_of(pairs, pair), row_of(panels, pair), solved), panels.is_kept
    )
    places = jnp.arange(len(pairs.active)), jnp.where(panels.is_kept, panels.number, MAX_PANELS)
    return jax.tree.map(lambda whole, new: whole.at[places].set(new, mode="drop"), found, changes)


def outcomes_of(result: MarchResult) -> Outcome:
    (march, found), active = result, result.march.panels > 0
    error = jnp.where(active, march.error(), 0)
    moments = take(march.moments, (slice(None), slice(None), None)) if found is None else found
    series_of = jax.vmap(mellin.series_of, in_axes=(None, 1))
    series = map_active(lambda pair: series_of(*row_of((march.panel_grid, moments), pair)), active)
    return Outcome(
        march.panel_grid, series, march.spread_envelope.size, error, march.max_steps_reached & jnp.isinf(error)
    )


class Attempt(NamedTuple):
    """One round's `tasks` and their `solutions`, the `panels` that those make, and the rows that are `kept`."""

    tasks: Tasks
    solutions: Solution
    panels: Panels
    kept: Active


def one_round(system: System, pairs: Pairs, march: MarchState, factors: int) -> tuple[MarchState, Attempt, Array]:
    """And whether any pair goes on."""
    tasks, active, placement = _tile_tasks(pairs, march, rows=solver_rows(factors))
    solutions = riccati_values(*stop_gradient((system, tasks)), active)
    march, panels, kept, again = _after_round(march, placement, solutions, active)
    return march, Attempt(tasks, solutions, panels, kept), again


def solve_pairs(
    system: System, pairs: Pairs, first: MarchState, factors: int, derivative_rule: DerivativeRule | None = None
) -> MarchResult:
    """`first` holds the `initial_march_states`."""

    def of_chunk(chunk: tuple[Pairs, MarchState]) -> MarchResult:
        pairs = chunk[0]

        def advance(state: MarchResult) -> tuple[MarchResult, None, Array]:
            march, found = state
            march, (tasks, solutions, panels, kept), again = one_round(system, pairs, march, factors)
            if derivative_rule is not None and found is not None:
                derivatives = None if derivative_rule.solver is None else derivative_rule.solver(system, tasks, kept)
                found = _with_changes(
                    found, pairs, panels, (tasks, solutions, derivatives), derivative_rule=derivative_rule
                )
            return MarchResult(march, found), None, again

        blank = derivative_rule and _blank_changes(system, pairs, derivative_rule=derivative_rule)
        return repeat(advance, MarchResult(stop_gradient(chunk[1]), blank))[0]  # type: ignore[arg-type]

    return in_chunks(of_chunk, (pairs, first), solver_rows(factors) // ROWS_A_PAIR)
