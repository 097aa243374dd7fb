"""Running a product's program over a book: group, pad, and solve again the few slices that need higher limits.

Inside a JAX transformation the whole book is one batch, and the budget is all the effort that a slice gets.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxfwd.book.accuracy import Budget
from jaxfwd.book.packing import Numbers, Shape, Work, all_pieces, pieces_of
from jaxfwd.fourier.inversion import Blocks
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Limits
from jaxfwd.products.exposures import ModelSlopes
from jaxfwd.products.sensitivities import Slopes
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.chunks import run_each, side_by_side_count, take
from jaxfwd.runtime.devices import CPU_SOLVER_ROWS, ROWS_A_SLICE, solver_rows
from jaxfwd.runtime.precision import precisely

_FIRST_ROOM, _MOST_ROOM = ROWS_A_SLICE, 192
_FIRST_STEPS, MOST_STEPS = 1 << 10, 1 << 15
# The adjoint replays a long solve many times over.
MOST_ADJOINT_STEPS = 1 << 11
_MORE_ROOM, _MORE_STEPS = 1, 2
# Less work than this many blocks is not worth a core of its own.
_LEAST_SHARE = 24

# The numbers of some blocks, their options, and their results.
Finished = tuple[Numbers, Int[np.ndarray, "blocks width"], PyTree]


class Pipeline(NamedTuple):
    """`function(shared, batch, slots)` gives results with a row for each block, `Unmet`, and any `ModelSlopes`.

    A group takes so many `rows` of the solver's `slots`. On a CPU a batch holds so many `blocks`, or that count
    `for_many_strikes`. It gives up after `most_steps`.
    """

    function: Callable[[PyTree, Batch, int], tuple[PyTree, ...]]
    blocks: int
    rows: int = _FIRST_ROOM
    most_steps: int = MOST_STEPS
    for_many_strikes: int | None = None


def _shape(pipeline: Pipeline, work: Work, level: int) -> Shape:
    slots = solver_rows(work.factors)
    room = _MOST_ROOM if level & _MORE_ROOM else _FIRST_ROOM
    steps = pipeline.most_steps if level & _MORE_STEPS else min(_FIRST_STEPS, pipeline.most_steps)
    size = len(work.members.group) + work.weight * (int(work.members.group[-1]) + 1)
    ways, groups = min(side_by_side_count(), max(size // _LEAST_SHARE, 1)), slots // pipeline.rows
    filled = slots // room if level & _MORE_ROOM else groups
    has_many = len(work.members.group) > max(2 * pipeline.blocks, 4 * len(work.groups.expiry))
    blocks = (has_many and pipeline.for_many_strikes) or pipeline.blocks
    return Shape(groups, blocks * slots // CPU_SOLVER_ROWS, filled, ways, (room, steps))


def finished_blocks(pipeline: Pipeline, work: Work, thorough: bool = True) -> Iterator[Finished]:
    """Pieces of the book and their results, until each block has come once. Only if `thorough` is any solved again."""
    due: dict[int, list[Numbers]] = {0: []}

    def function(shared: PyTree, batch: Batch) -> tuple[PyTree, ...]:
        return pipeline.function(shared, batch, solver_rows(work.factors))

    while due:
        level = min(due)
        shape, blocks = _shape(pipeline, work, level), due.pop(level)
        pieces = pieces_of(work, np.sort(np.concatenate(blocks)), shape) if level else all_pieces(work, shape)
        outcomes = run_each(function, lambda piece: (work.shared, piece.batch()), pieces)
        for piece, (results, unmet, *slopes) in zip(pieces, outcomes):
            done: slice | np.ndarray = slice(len(piece.blocks))
            if thorough and (unmet.room.any() or unmet.steps.any()):
                asked = level | (_MORE_ROOM * unmet.room + _MORE_STEPS * unmet.steps)[piece.owner]
                for higher in np.unique(asked[asked > level]):
                    due.setdefault(higher, []).append(piece.blocks[asked == higher])
                done = np.flatnonzero(asked == level)
            found = take(results, done)
            yield (
                piece.blocks[done],
                piece.options[done],
                _chained(found, slopes[0], piece.owner[done]) if slopes else found,
            )


def _chained(found: tuple[Result, Slopes], to_model: ModelSlopes, owner: Numbers) -> tuple:
    """The prices, and their derivatives to the model's leaves and to the forwards."""
    result, slopes = found
    shared, own = np.split(slopes.coefficients, [len(to_model.dynamics)], axis=-1)
    return result, shared @ to_model.dynamics + own @ to_model.contracts[owner], slopes.forwards


def _collected(work: Work, finished: Iterator[Finished]) -> PyTree:
    count = len(jax.tree.leaves(work.columns)[0])
    columns: list[np.ndarray] = []
    for _, options, results in finished:
        leaves, structure = jax.tree.flatten(results)
        columns = columns or [np.empty((count, *leaf.shape[2:]), leaf.dtype) for leaf in leaves]
        for column, leaf in zip(columns, leaves):
            # Padding repeats a block's last option, and so its result too.
            column[options] = leaf
    return jax.tree.unflatten(structure, columns)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _at_once(function: Callable, slots: int, work: tuple, places: Numbers, limits: Limits) -> PyTree:
    shared, groups, columns, members = work
    live, blocks = jnp.ones(len(groups.expiry), bool), jnp.ones(len(members.group), bool)
    batch = Batch(groups, live, Blocks(jnp.int32(members.group), blocks), take(columns, members.options), limits)
    results = precisely(function)(shared, batch, slots)[0]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[places], results)


def for_each_option(pipeline: Pipeline, work: Work, budget: Budget, thorough: bool = True) -> PyTree:
    """The pipeline's results, with a row for each option."""
    if is_transforming():
        slots = len(work.groups.expiry) * budget.segments
        limits = Limits(np.int32(budget.segments), np.int32(budget.steps))  # type: ignore[arg-type]
        return _at_once(pipeline.function, slots, work[:4], work.members.places(), limits)
    return _collected(work, finished_blocks(pipeline, work, thorough))


def weighted_gradient(
    pipeline: Pipeline, work: Work, weights: Float[np.ndarray, " options"]
) -> tuple[Result, Float[np.ndarray, "legs options"], Model]:
    """From a pipeline `with_jacobian`: prices, each leg's deltas, and the gradient of `Σ weight · price`."""
    leaves, structure = jax.tree.flatten(work.shared.model)
    ends, members = np.cumsum([leaf.size for leaf in leaves]), work.members
    gradient = np.zeros(ends[-1])

    def without_table() -> Iterator[Finished]:
        for blocks, options, (result, table, deltas) in finished_blocks(pipeline, work):
            gradient[:] += np.tensordot(weights[options] * members.used[blocks], table, 2)
            yield blocks, options, (result, deltas)

    result, deltas = _collected(work, without_table())
    parts = [part.reshape(leaf.shape) for part, leaf in zip(np.split(gradient, ends), leaves)]
    return result, deltas.T, jax.tree.unflatten(structure, parts)
