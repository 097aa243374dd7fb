"""Running a product's program over a book: group, pad, and solve again the few slices that need higher limits.

Inside a JAX transformation the whole book is one batch, and the limits are those of the budget.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.book.accuracy import Budget
from jaxfwd.book.packing import BatchShape, Numbers, PricingJob, all_chunks, chunks_of
from jaxfwd.fourier.inversion import Blocks
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Limits
from jaxfwd.products.exposures import ModelJacobian
from jaxfwd.products.sensitivities import PriceJacobian
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.chunks import parallel_chunk_count, run_each, take
from jaxfwd.runtime.devices import ROWS_A_SLICE, block_rows, is_cpu, solver_rows
from jaxfwd.runtime.precision import precisely

_FIRST_SEGMENTS, _MAX_SEGMENTS = ROWS_A_SLICE, 192
_FIRST_STEPS, MAX_STEPS = 1 << 10, 1 << 15
# The adjoint replays a long solve many times over.
MAX_ADJOINT_STEPS = 1 << 11
_MORE_SEGMENTS, _MORE_STEPS = 1, 2
# Less work than this many blocks is not worth a core of its own.
_MIN_BLOCKS_A_CORE = 24

# The numbers of some blocks, their options, and their results.
Finished = tuple[Numbers, Int[np.ndarray, "blocks width"], PyTree]


class Pipeline(NamedTuple):
    """`function(shared, batch, slots)` gives each block's results, `LimitsReached`, and any `ModelJacobian`.

    A group takes so many `rows` of the solver's `slots`. On a CPU a batch holds so many `blocks`, or that count
    `for_many_strikes`. It gives up after `max_steps`. One whose rows are large uses only one in so many slots as its
    `thinning`. One that `widens` has few results for each option, so a GPU takes a large book in wide batches.
    """

    function: Callable[[PyTree, Batch, int], tuple[PyTree, ...]]
    blocks: int
    rows: int = _FIRST_SEGMENTS
    max_steps: int = MAX_STEPS
    for_many_strikes: int | None = None
    thinning: int = 1
    widens: bool = False

    def with_slots(self, slots: int) -> Callable[[PyTree, Batch], tuple[PyTree, ...]]:
        return lambda shared, batch: self.function(shared, batch, slots)


def _batch_shape(pipeline: Pipeline, job: PricingJob, level: int) -> BatchShape:
    group_count, block_count = len(job.groups.expiry), len(job.members.group)
    # Few slices need higher limits, so those come in narrow batches.
    may_widen = pipeline.widens and not level
    slots = solver_rows(job.factors, may_widen * group_count * pipeline.rows) // pipeline.thinning
    segments = min(_MAX_SEGMENTS, slots) if level & _MORE_SEGMENTS else _FIRST_SEGMENTS
    steps = pipeline.max_steps if level & _MORE_STEPS else min(_FIRST_STEPS, pipeline.max_steps)
    size = block_count + job.weight * (int(job.members.group[-1]) + 1)
    parallelism, groups = min(parallel_chunk_count(), max(size // _MIN_BLOCKS_A_CORE, 1)), slots // pipeline.rows
    max_groups = slots // segments if level & _MORE_SEGMENTS else groups
    if is_cpu():
        has_many = block_count > max(2 * pipeline.blocks, 4 * group_count)
        blocks = ((has_many and pipeline.for_many_strikes) or pipeline.blocks) // pipeline.thinning
    else:
        blocks = block_rows(pipeline.blocks, may_widen * block_count // -(-group_count // groups)) // pipeline.thinning
    return BatchShape(groups, blocks, slots, max_groups, parallelism, (segments, steps))


def finished_blocks(pipeline: Pipeline, job: PricingJob, raise_limits: bool = True) -> Iterator[Finished]:
    """Chunks of the book and their results, until each block has come once.

    If `raise_limits`, a slice that reached a limit on segments or steps is solved again with a higher one.
    """
    due: dict[int, list[Numbers]] = {0: []}

    while due:
        level = min(due)
        shape, blocks = _batch_shape(pipeline, job, level), due.pop(level)
        chunks = chunks_of(job, np.sort(np.concatenate(blocks)), shape) if level else all_chunks(job, shape)
        outcomes = run_each(pipeline.with_slots(shape.slots), lambda chunk: (job.shared, chunk.batch()), chunks)
        for chunk, (results, limits_reached, *slopes) in zip(chunks, outcomes):
            done: slice | np.ndarray = slice(len(chunk.blocks))
            if raise_limits and (limits_reached.segments.any() or limits_reached.steps.any()):
                asked = (
                    level | (_MORE_SEGMENTS * limits_reached.segments + _MORE_STEPS * limits_reached.steps)[chunk.owner]
                )
                for higher in np.unique(asked[asked > level]):
                    due.setdefault(higher, []).append(chunk.blocks[asked == higher])
                done = np.flatnonzero(asked == level)
            found = take(results, done)
            yield (
                chunk.blocks[done],
                chunk.options[done],
                _by_chain_rule(found, slopes[0], chunk.owner[done]) if slopes else found,
            )


def _by_chain_rule(found: tuple[Result, PriceJacobian], to_model: ModelJacobian, owner: Numbers) -> tuple:
    """The prices, and their derivatives to the model's leaves and to the forwards."""
    result, slopes = found
    shared, own = np.split(slopes.coefficients, [len(to_model.dynamics)], axis=-1)
    return result, shared @ to_model.dynamics + own @ to_model.contracts[owner], slopes.forwards


def _collected(job: PricingJob, finished: Iterator[Finished]) -> PyTree:
    count = len(jax.tree.leaves(job.columns)[0])
    columns: list[np.ndarray] = []
    for _, options, results in finished:
        leaves, structure = jax.tree.flatten(results)
        columns = columns or [np.empty((count, *leaf.shape[2:]), leaf.dtype) for leaf in leaves]
        for column, leaf in zip(columns, leaves):
            # Padding repeats a block's last option, and so its result too.
            column[options] = leaf
    return jax.tree.unflatten(structure, columns)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_one_batch(function: Callable, slots: int, job: tuple, places: Numbers, limits: Limits) -> PyTree:
    shared, groups, columns, members = job
    active, blocks = jnp.ones(len(groups.expiry), bool), jnp.ones(len(members.group), bool)
    batch = Batch(groups, active, Blocks(jnp.int32(members.group), blocks), take(columns, members.options), limits)
    results = precisely(function)(shared, batch, slots)[0]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[places], results)


def duplicate_offsets(keys: list[PyTree]) -> Int[Array, " options"]:
    """How many places back the first option with the same `keys` is. Those may be traced."""
    table = jax.lax.stop_gradient(jnp.stack(keys, axis=1))
    first = jax.lax.map(lambda row: jnp.argmax(jnp.all(table == row, axis=1)), table)
    return (jnp.arange(len(table)) - first).astype(jnp.int32)


def for_each_option(pipeline: Pipeline, job: PricingJob, budget: Budget, raise_limits: bool = True) -> PyTree:
    """The pipeline's results, with a row for each option."""
    if is_transforming():
        slots = len(job.groups.expiry) * budget.segments
        limits = Limits(np.int32(budget.segments), np.int32(budget.steps))  # type: ignore[arg-type]
        return _as_one_batch(pipeline.function, slots, job[:4], job.members.places(), limits)
    return _collected(job, finished_blocks(pipeline, job, raise_limits))


def weighted_gradient(
    pipeline: Pipeline, job: PricingJob, weights: Float[np.ndarray, " options"]
) -> tuple[Result, Float[np.ndarray, "legs options"], Model]:
    """From a pipeline `with_jacobian`: prices, each leg's deltas, and the gradient of `Σ weight · price`."""
    leaves, structure = jax.tree.flatten(job.shared.model)
    ends, members = np.cumsum([leaf.size for leaf in leaves]), job.members
    gradient = np.zeros(ends[-1])

    def without_table() -> Iterator[Finished]:
        for blocks, options, (result, table, deltas) in finished_blocks(pipeline, job):
            gradient[:] += np.tensordot(weights[options] * members.used[blocks], table, 2)
            yield blocks, options, (result, deltas)

    result, deltas = _collected(job, without_table())
    parts = [part.reshape(leaf.shape) for part, leaf in zip(np.split(gradient, ends), leaves)]
    return result, deltas.T, jax.tree.unflatten(structure, parts)
