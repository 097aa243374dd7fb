"""Where a model meets the two-dimensional inversion: each pair's transform, solved until it meets a target.

The search has no derivative. Those are taken panel by panel, as each is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxfwd.fourier import filon, mellin
from jaxfwd.fourier.grid import Outline
from jaxfwd.fourier.marching import March, first_march, marched, next_tensor
from jaxfwd.fourier.mellin import MOST_PANELS, Ruler, Series
from jaxfwd.fourier.moments import Moments, Rule
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.plane import Plane, importance
from jaxfwd.fourier.tensor import TILES, Tensor
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.model import Model
from jaxfwd.models.survey import Survey, survey
from jaxfwd.riccati.problem import Contract
from jaxfwd.riccati.solver import Live, Solution, System, Tasks, riccati_values
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.devices import solver_rows
from jaxfwd.runtime.programs import in_chunks, program, repeat, without_slopes
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tiles import blank_rows, map_live, row_of, with_row


class Pairs(NamedTuple):
    """Spreads of the first leg of a `contract` over the second or, if `swapped`, of the second over the first."""

    contract: Contract
    log_forwards: Float[Array, "*pairs 2"]
    swapped: Bool[Array, "*pairs"]
    live: Bool[Array, "*pairs"]
    plane: Plane
    spread: Float[Array, "*pairs factors"]


class Panels(NamedTuple):
    """The panel that each pair tried in one round. If it `is_kept`, it is that pair's panel of this `number`."""

    tensor: Tensor
    rule: Rule
    moments: Moments
    exponents: Split  # pairs, tiles, nodes
    number: Array
    is_kept: Bool[Array, " pairs"]


class Outcome(NamedTuple):
    """The first of the `series` gives prices, and any others give derivatives. The spread is about `size`."""

    ruler: Ruler
    series: Series
    size: Float[Array, "*pairs"]
    error: Float[Array, "*pairs"]
    max_steps_reached: Bool[Array, "*pairs"]


class Derivation(NamedTuple):
    """How derivatives of the moments are taken.

    `solve(system, tasks, live)` is one of the solver's programs, if one is needed. `changes(pair, panel, z, solved)`
    gets one pair's rows of its results, and gives the moments and then `rows(system, pairs)` rows of derivatives.
    """

    solve: Callable[[System, Tasks, Live], PyTree] | None
    changes: Callable[[Pairs, Panels, Split, PyTree], Split]
    rows: Callable[[System, Pairs], int]


class _Search(NamedTuple):
    """`tiles` are those of the last attempt."""

    march: March
    tiles: Solution


def pairs_at_once(factors: int) -> int:
    return solver_rows(factors) // TILES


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


def _by_pair(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, TILES, *leaf.shape[1:]), rows)


@program
def _first_search(pairs: Pairs) -> _Search:
    lanes, no = jnp.zeros(NODES, pairs.spread.dtype), jnp.array(False)
    tiles = blank_rows(Solution(Split(lanes, lanes), lanes, no, no), len(pairs.live) * TILES)
    return _Search(jax.vmap(first_march)(pairs.plane, pairs.live), tiles)


@program
def _tile_tasks(pairs: Pairs, search: _Search) -> tuple[Tasks, Live, Tensor]:
    march = search.march
    tensors = map_live(lambda pair: next_tensor(*row_of((pairs.plane, march), pair)), march.onwards)
    in_use = jax.vmap(Tensor.in_use)(tensors) & march.onwards[:, None]

    def lanes(row: Array) -> tuple[Split, Array]:
        pair, tile = (part(row, jnp.int32(TILES)) for part in (jax.lax.div, jax.lax.rem))
        plane, swapped, effort, tensor = row_of((pairs.plane, pairs.swapped, march.effort, tensors), pair)
        z = jax.tree.map(lambda part: jnp.where(swapped, part[::-1], part), tensor.lanes(tile))
        return z, importance(plane, effort, tensor, tile)

    contract, spread = jax.tree.map(lambda leaf: jnp.repeat(leaf, TILES, axis=0), (pairs.contract, pairs.spread))
    z, weights = map_live(lanes, in_use.ravel())
    return Tasks(contract, z, weights, spread), (in_use & march.is_due[:, None]).ravel(), tensors


@program
def _after_round(
    pairs: Pairs, search: _Search, tensors: Tensor, solutions: Solution
) -> tuple[_Search, Panels, Live, Bool[Array, ""]]:
    """With the panels that were tried, the tiles of those that are kept, and whether any pair goes on."""
    before, was_due = search.march, jnp.repeat(search.march.is_due, TILES)

    def newest(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(was_due, range(1, new.ndim)), new, old)

    tiles = jax.tree.map(newest, solutions, search.tiles)
    exponents, errors = _by_pair((tiles.exponent, jnp.where(tiles.failed[:, None], jnp.inf, tiles.error)))

    def judged(pair: Array) -> tuple[March, Rule, Moments, Array]:
        march, attempt, is_kept = marched(*row_of((pairs.plane, before, tensors, exponents, errors), pair))
        return march, attempt.rule, attempt.moments, is_kept

    def moved(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(before.onwards, range(1, new.ndim)), new, old)

    march, rule, moments, is_kept = map_live(judged, before.onwards)
    march, kept_tiles = jax.tree.map(moved, march, before), jax.vmap(Tensor.in_use)(tensors) & is_kept[:, None]
    panels = Panels(tensors, rule, moments, exponents, before.panels, is_kept)
    return _Search(march, tiles), panels, kept_tiles.ravel(), march.onwards.any()


@program
def _blank_changes(system: System, pairs: Pairs, *, derivation: Derivation) -> Split:
    shape = (len(pairs.live), MOST_PANELS, 1 + derivation.rows(system, pairs), filon.POINTS)
    return Split(*jnp.zeros((2, *shape), pairs.spread.dtype))


@program
def _with_changes(
    found: Split, pairs: Pairs, panels: Panels, tasks: Tasks, solved: PyTree, *, derivation: Derivation
) -> Split:
    def of_pair(pair: Array) -> Split:
        own, panel, *rest = row_of((pairs, panels, *_by_pair((tasks.z, solved))), pair)
        return with_row(row_of(found, pair), panel.number, derivation.changes(own, panel, *rest))

    return map_live(of_pair, panels.is_kept, found)


@program
def _outcomes(pairs: Pairs, search: _Search, found: Split | None) -> Outcome:
    march, error = search.march, jnp.where(pairs.live, search.march.error(), 0)
    moments = take(march.moments, (slice(None), slice(None), None)) if found is None else found
    series_of = jax.vmap(mellin.series_of, in_axes=(None, 1))
    series = map_live(lambda pair: series_of(*row_of((march.ruler, moments), pair)), pairs.live)
    max_steps_reached = _by_pair(search.tiles.max_steps_reached()).any(axis=1) & jnp.isinf(error)
    return Outcome(march.ruler, series, pairs.plane.size, error, max_steps_reached)


def outcomes_of(system: System, pairs: Pairs, factors: int, derivation: Derivation | None = None) -> Outcome:
    fixed_system = without_slopes(system)

    def of_chunk(pairs: Pairs) -> Outcome:
        fixed = without_slopes(pairs)

        def one_round(state: tuple[_Search, Split | None]) -> tuple[tuple[_Search, Split | None], Array]:
            search, found = state
            tasks, due, tensors = _tile_tasks(pairs, search)
            solutions = riccati_values(fixed_system, without_slopes(tasks), due)
            search, panels, kept_tiles, again = _after_round(fixed, search, tensors, solutions)
            if derivation is not None and found is not None:
                solved = derivation.solve and derivation.solve(system, tasks, kept_tiles)
                found = _with_changes(found, pairs, panels, tasks, solved, derivation=derivation)
            return (search, found), again

        blank = derivation and _blank_changes(system, pairs, derivation=derivation)
        return _outcomes(fixed, *repeat(one_round, (_first_search(fixed), blank)))

    return in_chunks(of_chunk, pairs, pairs_at_once(factors))
