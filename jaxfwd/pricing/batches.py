"""Running a product's program over a book: group, pad, and solve again the few slices that need higher limits.

Inside a JAX transformation the whole book is one batch, and the limits are those of the budget.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxfwd.fourier.inversion import Blocks
from jaxfwd.pricing.accuracy import Accuracy, Budget
from jaxfwd.pricing.batch import Batch, Limits
from jaxfwd.pricing.derivatives import Jacobian
from jaxfwd.pricing.exposures import ModelJacobian
from jaxfwd.pricing.packing import BatchShape, Numbers, PricingJob, TracedJob, all_chunks, chunks_of
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.chunks import parallel_chunk_count, run_each, take
from jaxfwd.runtime.devices import ROWS_A_SLICE, block_rows, is_cpu, solver_rows
from jaxfwd.runtime.precision import precisely
from jaxfwd.runtime.programs import in_chunks


class _Allowance(NamedTuple):
    """The `Limits` of a batch, as Python numbers."""

    segments: int
    steps: int


# A slice that reaches a limit is solved again with the next, in a batch of fewer slices.
_USUAL = _Allowance(Budget.segments, Budget.steps)
_SEGMENTS, MAX_STEPS = (ROWS_A_SLICE, _USUAL.segments, 192), 1 << 15
# The adjoint replays a long solve many times over.
MAX_ADJOINT_STEPS = 1 << 11
# Less work than this many blocks is not worth a core of its own.
_MIN_BLOCKS_A_CORE = 24


class Finished(NamedTuple):
    """The numbers of some blocks, their options, and their results."""

    blocks: Numbers
    options: Int[np.ndarray, "blocks width"]
    results: PyTree


class Pipeline(NamedTuple):
    """`function(shared, batch, slots)` gives each block's results, `LimitsReached`, and any `ModelJacobian`.

    A group takes so many `rows` of the solver's `slots`. On a CPU a batch holds so many `blocks`, or that count
    `for_many_strikes`. It gives up after `max_steps`. One whose rows are large uses only one in so many slots as its
    `thinning`. One that `widens` has few results for each option, so a GPU takes a large book in wide batches.
    """

    function: Callable[[PyTree, Batch, int], tuple[PyTree, ...]]
    blocks: int = 32
    rows: int = ROWS_A_SLICE
    max_steps: int = MAX_STEPS
    for_many_strikes: int | None = None
    thinning: int = 1
    widens: bool = False

    def first_limits(self) -> _Allowance:
        return _Allowance(max(self.rows, ROWS_A_SLICE), _USUAL.steps)

    def with_slots(self, slots: int) -> Callable[[PyTree, Batch], tuple[PyTree, ...]]:
        return lambda shared, batch: self.function(shared, batch, slots)


def _batch_shape(pipeline: Pipeline, job: PricingJob, limits: _Allowance) -> BatchShape:
    group_count, block_count = len(job.groups.expiry), len(job.members.group)
    # Few slices need higher limits, so those come in narrow batches.
    may_widen = pipeline.widens and limits == pipeline.first_limits()
    slots = solver_rows(job.factors, may_widen * group_count * pipeline.rows) // pipeline.thinning
    segments, groups = min(limits.segments, slots), slots // pipeline.rows
    size = block_count + job.weight * (int(job.members.group[-1]) + 1)
    parallelism = min(parallel_chunk_count(), max(size // _MIN_BLOCKS_A_CORE, 1))
    max_groups = groups if limits.segments == pipeline.first_limits().segments else slots // segments
    if is_cpu():
        has_many = block_count > max(2 * pipeline.blocks, 4 * group_count)
        blocks = ((has_many and pipeline.for_many_strikes) or pipeline.blocks) // pipeline.thinning
    else:
        blocks = block_rows(pipeline.blocks, may_widen * block_count // -(-group_count // groups)) // pipeline.thinning
    return BatchShape(groups, blocks, slots, max_groups, parallelism, (segments, limits.steps))


def _raised(limits: _Allowance, most: _Allowance, segments: bool, steps: bool) -> _Allowance:
    more = next((each for each in _SEGMENTS if limits.segments < each <= most.segments), limits.segments)
    return _Allowance(more if segments else limits.segments, most.steps if steps else limits.steps)


def finished_blocks(pipeline: Pipeline, job: PricingJob, raise_limits: bool = True) -> Iterator[Finished]:
    """Chunks of the book and their results, until each block has come once.

    Unless it may `raise_limits`, a slice gets no more than the default `Budget`.
    """
    first, most = pipeline.first_limits(), _Allowance(_SEGMENTS[-1], pipeline.max_steps) if raise_limits else _USUAL
    due: dict[_Allowance, list[Numbers]] = {first: []}

    while due:
        limits = min(due)
        shape, blocks = _batch_shape(pipeline, job, limits), due.pop(limits)
        chunks = chunks_of(job, np.sort(np.concatenate(blocks)), shape) if blocks else all_chunks(job, shape)
        outcomes = run_each(pipeline.with_slots(shape.slots), lambda chunk: (job.shared, chunk.batch()), chunks)
        for chunk, (results, limits_reached, *slopes) in zip(chunks, outcomes):
            done: slice | np.ndarray = slice(len(chunk.blocks))
            if limits_reached.segments.any() or limits_reached.steps.any():
                reached, is_done = np.array(limits_reached).T[chunk.owner], np.ones(len(chunk.blocks), bool)
                for which in np.unique(reached, axis=0):
                    if (higher := _raised(limits, most, *which)) != limits:
                        due.setdefault(higher, []).append(chunk.blocks[rows := (reached == which).all(axis=1)])
                        is_done &= ~rows
                done = np.flatnonzero(is_done)
            found = take(results, done)
            found = _by_chain_rule(found, slopes[0], chunk.owner[done]) if slopes else found
            yield Finished(chunk.blocks[done], chunk.options[done], found)


def _by_chain_rule(found: Jacobian, to_model: ModelJacobian, owner: Numbers) -> Jacobian:
    shared, own = np.split(found.to_model, [len(to_model.dynamics)], axis=-1)
    return found._replace(to_model=shared @ to_model.dynamics + own @ to_model.contracts[owner])


def collected(job: PricingJob, finished: Iterator[Finished]) -> PyTree:
    count = len(jax.tree.leaves(job.columns)[0])
    columns: list[np.ndarray] = []
    for done in finished:
        leaves, structure = jax.tree.flatten(done.results)
        columns = columns or [np.empty((count, *leaf.shape[2:]), leaf.dtype) for leaf in leaves]
        for column, leaf in zip(columns, leaves):
            # Padding repeats a block's last option, and so its result too.
            column[done.options] = leaf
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


def for_each_option(pipeline: Pipeline, job: PricingJob | TracedJob, accuracy: Accuracy) -> PyTree:
    """The pipeline's results, with a row for each option."""
    if isinstance(job, TracedJob):
        return in_chunks(lambda rows: for_each_option(pipeline, job.job_of(rows), accuracy), job.columns, job.at_once)
    if is_transforming():
        slots = len(job.groups.expiry) * accuracy.budget.segments
        limits = Limits(np.int32(accuracy.budget.segments), np.int32(accuracy.budget.steps))  # type: ignore[arg-type]
        arrays = job.shared, job.groups, job.columns, job.members
        return _as_one_batch(pipeline.function, slots, arrays, job.members.places(), limits)
    return collected(job, finished_blocks(pipeline, job, accuracy.raises_limits))
