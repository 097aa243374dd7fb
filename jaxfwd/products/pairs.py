"""Where a model meets the two-dimensional inversion: each pair's transform, solved until it meets a target.

The search has no derivative. Those are taken panel by panel, as each is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier import filon, mellin
from jaxfwd.fourier.grid import Outline
from jaxfwd.fourier.marching import March, first_march, marched, next_tensor
from jaxfwd.fourier.mellin import MOST_PANELS, Ruler, Series
from jaxfwd.fourier.moments import Moments, Rule, changes_of
from jaxfwd.fourier.plane import Plane, importance
from jaxfwd.fourier.tensor import Tensor
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.model import Model
from jaxfwd.models.survey import Survey, survey
from jaxfwd.riccati.problem import Contract
from jaxfwd.riccati.solver import Live, Solution, System, Tasks, riccati_values
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.devices import solver_rows
from jaxfwd.runtime.programs import in_chunks, light, program, repeat, without_slopes
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tiles import map_live, row_of

# A batch has so many of the solver's rows for each pair. One that needs more takes them from the others.
ROWS_A_PAIR = 16


class Pairs(NamedTuple):
    """Spreads of the first leg of a `contract` over the second or, if `swapped`, of the second over the first."""

    contract: Contract
    log_forwards: Float[Array, "*pairs 2"]
    swapped: Bool[Array, "*pairs"]
    live: Bool[Array, "*pairs"]
    plane: Plane
    spread: Float[Array, "*pairs factors"]


class Placement(NamedTuple):
    """Which of the solver's rows hold whose tiles. A pair that is not `placed` waits for the next round."""

    tensor: Tensor
    first: Int[Array, "*pairs"]
    placed: Bool[Array, "*pairs"]

    def on_grid(self, rows: PyTree) -> PyTree:
        """One pair's rows of the solver's results, with one for each tile that a tensor can have."""
        return jax.tree.map(lambda leaf: jnp.take(leaf, self.first + self.tensor.numbers(), 0, mode="clip"), rows)


class Panels(NamedTuple):
    """The panel that each pair tried in one round. If it `is_kept`, it is that pair's panel of this `number`."""

    placement: Placement
    rule: Rule
    moments: Moments
    number: Int[Array, "*pairs"]
    is_kept: Bool[Array, "*pairs"]

    def changes(self, moments: Moments, fields: Callable[[Array], Array]) -> Split:
        """The derivatives of one pair's `moments`. `fields(row)` are changes in the exponents of a solver's row."""
        return changes_of(self.placement.tensor, moments, lambda tile: fields(self.placement.first + tile))


class Outcome(NamedTuple):
    """The first of the `series` gives prices, and any others give derivatives. The spread is about `size`."""

    ruler: Ruler
    series: Series
    size: Float[Array, "*pairs"]
    error: Float[Array, "*pairs"]
    max_steps_reached: Bool[Array, "*pairs"]


class Solved(NamedTuple):
    """With a row for each of the solver's. `derivatives` are the results of a `Derivation`'s `solver`."""

    z: Split
    exponents: Split
    derivatives: PyTree


class Derivation(NamedTuple):
    """How derivatives of the moments are taken.

    `solver(system, tasks, live)` is one of the solver's programs, if one is needed. `changes(pair, panel, solved)`
    gives one panel's moments and then `rows(system, pairs)` rows of derivatives.
    """

    solver: Callable[[System, Tasks, Live], PyTree] | None
    changes: Callable[[Pairs, Panels, Solved], Split]
    rows: Callable[[System, Pairs], int]

    def __repr__(self) -> str:
        """It names a program in the cache, so it holds no address."""
        return f"Derivation({self.changes.__name__}, {self.rows.__name__})"


class Marched(NamedTuple):
    """`changes` holds what a `Derivation` gives, for each pair and panel."""

    march: March
    changes: Split | None


def plane_of(
    model: Model, noise: Diffusion | None, contract: Contract, terms: tuple[Array, ...]
) -> tuple[Plane, Float[Array, "times factors factors"]]:
    """With the mean path of the covariance. `terms` are `log F₁ / F₂`, the target, and whether any strike is not 0."""
    (expiry, legs), (ratio, target, has_strikes) = contract, terms

    def along(direction: Array) -> Survey:
        return survey(model, noise, jax.tree.map(lambda part: contracted(direction, part), legs), expiry)

    rough = jax.vmap(along)(jnp.array([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]]))
    (first, second, gap), whole = rough.steady_variance, rough.variance[2]
    most = jnp.sqrt(first / (gap + target**2))
    shear = jnp.clip((first + gap - second) / 2 / (gap + target**2), -most, most)
    size = -jnp.expm1(-jnp.maximum(ratio, 0) - jnp.sqrt(whole) - target)
    outline = Outline(jnp.ones_like(target), target, whole, gap, rough.slope[2])
    deviation, jumps = jnp.sqrt(jnp.minimum(rough.variance[0], 1)), jnp.array(bool(model.covariance.streams))
    is_fixed = [stream.law == "fixed" for stream in model.covariance.streams]
    rings = jnp.any(jnp.array(is_fixed, bool) & (legs.jumps[0] != legs.jumps[1]))
    return Plane(outline, shear, ratio, size, deviation, jumps, rings, has_strikes), rough.means[0]


def first_marches(pairs: Pairs) -> March:
    return jax.vmap(first_march)(pairs.plane, pairs.live)


@program
def _tile_tasks(pairs: Pairs, march: March, *, rows: int) -> tuple[Tasks, Live, Placement]:
    """The next tiles of as many pairs as fit into so many `rows`."""
    tensors = map_live(lambda pair: next_tensor(row_of(march, pair)), march.onwards)
    ends = jnp.cumsum(tensors.tiles(), dtype=jnp.int32)
    placement = Placement(tensors, ends - tensors.tiles(), march.onwards & (ends <= rows))
    owners = _owners(placement, rows)

    def lanes(row: Array) -> tuple[Split, Array]:
        own = (pairs.plane, pairs.swapped, march.effort, placement)
        plane, swapped, effort, (tensor, first, _) = row_of(own, row_of(owners, row))
        z = jax.tree.map(lambda part: jnp.where(swapped, part[::-1], part), tensor.lanes(row - first))
        return z, importance(plane, effort, tensor, row - first)

    live = placement.placed[owners] & (jnp.arange(rows) < ends[-1])
    (z, weights), (contract, spread) = map_live(lanes, live), take((pairs.contract, pairs.spread), owners)
    return Tasks(contract, z, weights, spread), live, placement


def _owners(placement: Placement, rows: int) -> Int[Array, " rows"]:
    return jnp.sum(placement.first[1:] <= jnp.arange(rows)[:, None], axis=1, dtype=jnp.int32)


@program
def _after_round(
    before: March, placement: Placement, solutions: Solution, live: Live
) -> tuple[March, Panels, Live, Bool[Array, ""]]:
    """With the panels that were tried, the rows of those that are kept, and whether any pair goes on.

    It sees no model, so one compilation serves them all.
    """
    solved = solutions.exponent, jnp.where(solutions.failed[:, None], jnp.inf, solutions.error)
    owners = _owners(placement, len(live))
    out_of_steps = jax.ops.segment_max(solutions.max_steps_reached() & live, owners, len(before.onwards))

    def judged(pair: Array) -> tuple[March, Rule, Moments, Array]:
        march, own = row_of((before._replace(max_steps_reached=out_of_steps), placement), pair)
        march, attempt, is_kept = marched(march, own.tensor, *own.on_grid(solved))
        return march, attempt.rule, attempt.moments, is_kept

    def moved(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(placement.placed, range(1, new.ndim)), new, old)

    march, rule, moments, is_kept = map_live(judged, placement.placed)
    march = jax.tree.map(moved, march, before)
    return march, Panels(placement, rule, moments, before.panels, is_kept), live & is_kept[owners], march.onwards.any()


@program
@light
def _blank_changes(system: System, pairs: Pairs, *, derivation: Derivation) -> Split:
    shape = (len(pairs.live), MOST_PANELS, 1 + derivation.rows(system, pairs), filon.POINTS)
    return Split(*jnp.zeros((2, *shape), pairs.spread.dtype))


@program
def _with_changes(
    found: Split, pairs: Pairs, panels: Panels, solves: tuple[Tasks, Solution, PyTree], *, derivation: Derivation
) -> Split:
    solved = Solved(solves[0].z, solves[1].exponent, solves[2])
    changes = map_live(
        lambda pair: derivation.changes(row_of(pairs, pair), row_of(panels, pair), solved), panels.is_kept
    )
    places = jnp.arange(len(pairs.live)), jnp.where(panels.is_kept, panels.number, MOST_PANELS)
    return jax.tree.map(lambda whole, new: whole.at[places].set(new, mode="drop"), found, changes)


def outcomes_of(marched: Marched) -> Outcome:
    (march, found), live = marched, marched.march.panels > 0
    error = jnp.where(live, march.error(), 0)
    moments = take(march.moments, (slice(None), slice(None), None)) if found is None else found
    series_of = jax.vmap(mellin.series_of, in_axes=(None, 1))
    series = map_live(lambda pair: series_of(*row_of((march.ruler, moments), pair)), live)
    return Outcome(march.ruler, series, march.plane.size, error, march.max_steps_reached & jnp.isinf(error))


def solve_pairs(
    system: System, pairs: Pairs, first: March, factors: int, derivation: Derivation | None = None
) -> Marched:
    """`first` holds the `first_marches`."""
    fixed_system, rows = without_slopes(system), solver_rows(factors)

    def of_chunk(chunk: tuple[Pairs, March]) -> Marched:
        pairs = chunk[0]

        def one_round(state: Marched) -> tuple[Marched, None, Array]:
            march, found = state
            tasks, live, placement = _tile_tasks(pairs, march, rows=rows)
            solutions = riccati_values(fixed_system, without_slopes(tasks), live)
            march, panels, kept, again = _after_round(march, placement, solutions, live)
            if derivation is not None and found is not None:
                derivatives = None if derivation.solver is None else derivation.solver(system, tasks, kept)
                found = _with_changes(found, pairs, panels, (tasks, solutions, derivatives), derivation=derivation)
            return Marched(march, found), None, again

        blank = derivation and _blank_changes(system, pairs, derivation=derivation)
        return repeat(one_round, Marched(without_slopes(chunk[1]), blank))[0]  # type: ignore[arg-type]

    return in_chunks(of_chunk, (pairs, first), rows // ROWS_A_PAIR)
