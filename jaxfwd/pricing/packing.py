"""Cutting a book into batches of the one shape that a program is compiled for."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxfwd.fourier.inversion import Blocks
from jaxfwd.market.schedule import Members, Schedule
from jaxfwd.pricing.batch import Batch, Limits
from jaxfwd.runtime.arrays import active_namespace, working_dtype
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.devices import devices, is_cpu
from jaxfwd.runtime.transfer import on_device

Numbers = Int[np.ndarray, " numbers"]

# On a GPU, packing a large book takes longer than pricing it. A block takes about a kilobyte.
_MAX_KEPT_BLOCKS, _MAX_KEPT_ON_GPU = 1 << 10, 1 << 17


class PricingJob(NamedTuple):
    """`groups` has a row for each group, `columns` one for each option, and `members` says which is whose.

    A group costs as much as `weight` blocks. `schedule` is given where the groups and members are its own.
    """

    shared: PyTree
    groups: PyTree
    columns: PyTree
    members: Members
    factors: int
    weight: int = 1
    schedule: Schedule | None = None


class TracedJob(NamedTuple):
    """Only the running program can see which options share a group. It looks at so many `at_once`.

    `job_of` takes their rows of the `columns`.
    """

    columns: PyTree
    job_of: Callable[[PyTree], PricingJob]
    at_once: int


class BatchShape(NamedTuple):
    """A batch is padded to so many `groups` and `blocks`, and has so many of the solver's `slots`.

    It is given at most `max_groups` groups. A book too small to fill `parallelism` batches is still split into about
    that many.
    """

    groups: int
    blocks: int
    slots: int
    max_groups: int
    parallelism: int
    limits: tuple[int, int]


class Chunk(NamedTuple):
    """Some `blocks` of a book, the row of each one's group in their `batch()`, and their `options`."""

    blocks: Numbers
    owner: Numbers
    options: Int[np.ndarray, "blocks width"]
    batch: Callable[[], Batch]


def _cuts(groups: Numbers, most_groups: int, most_blocks: int) -> list[slice]:
    """Runs of blocks, whose `groups` count up. A group is split only if it is too large for one run."""
    cuts, start = [], 0
    while start < len(groups):
        end = min(start + most_blocks, int(groups.searchsorted(groups[start] + most_groups)))
        if end < len(groups) and groups[end] != groups[start]:
            end = int(groups.searchsorted(groups[end]))
        cuts.append(slice(start, end))
        start = end
    return cuts


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    padded = np.empty((count, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)], padded[len(rows) :] = rows, rows.flat[-1]
    return padded


def _batch(job: PricingJob, groups: Numbers, owner: Numbers, options: np.ndarray, shape: BatchShape) -> Batch:
    return Batch(
        take(job.groups, _padded(groups, shape.groups)),
        np.arange(shape.groups) < len(groups),  # type: ignore[arg-type]
        Blocks(_padded(owner.astype(np.int32), shape.blocks), np.arange(shape.blocks) < len(options)),  # type: ignore[arg-type]
        jax.tree.map(lambda column: _padded(column[options], shape.blocks), job.columns),
        Limits(*(np.array(limit, np.int32) for limit in shape.limits)),  # type: ignore[arg-type]
    )


def chunks_of(job: PricingJob, blocks: Numbers, shape: BatchShape) -> list[Chunk]:
    job = job._replace(shared=None, schedule=None, columns=jax.tree.map(np.asarray, job.columns))
    groups, owner = np.unique(job.members.group[blocks], return_inverse=True)
    # Every core gets as many chunks.
    shares = min(shape.parallelism * -(-len(groups) // (shape.parallelism * shape.max_groups)), len(groups))
    # Groups come in order of expiry, and so of cost. Chunks that run at once are dealt neighbours, which evens them.
    size, number, cores = -(-len(groups) // shares), np.arange(len(groups)), shape.parallelism
    rank = np.argsort(np.argsort(number // (cores * size) * cores + number % cores, kind="stable"))
    order = np.argsort(rank[owner], kind="stable")
    groups, blocks, owner = groups[np.argsort(rank)], blocks[order], rank[owner][order]
    chunks = []
    for cut in _cuts(owner, size, shape.blocks):
        first, last, options = owner[cut.start], owner[cut.stop - 1], job.members.options[blocks[cut]]
        batch = functools.partial(_batch, job, groups[first : last + 1], owner[cut] - first, options, shape)
        chunks.append(Chunk(blocks[cut], owner[cut] - first, options, batch))
    return chunks


_kept: weakref.WeakKeyDictionary[Schedule, dict[tuple, tuple[list, list[Chunk]]]] = weakref.WeakKeyDictionary()


def all_chunks(job: PricingJob, shape: BatchShape) -> list[Chunk]:
    """Unless it is too large, a book keeps its batches on the device, for as long as its columns stay the same."""
    blocks, columns = np.arange(len(job.members.group)), jax.tree.leaves(job.columns)
    most = _MAX_KEPT_BLOCKS if is_cpu() else _MAX_KEPT_ON_GPU
    if job.schedule is None or len(blocks) > most or len(devices()) > 1:
        return chunks_of(job, blocks, shape)
    kept, key = _kept.setdefault(job.schedule, {}), (shape, devices(), working_dtype())
    before, chunks = kept.get(key, ([], []))
    if [*map(id, before)] != [*map(id, columns)]:
        chunks = chunks_of(job, blocks, shape)
        # A NumPy array can change and stay the same object.
        if all(isinstance(column, jax.Array) for column in columns):
            chunks = [chunk._replace(batch=_once_on_device(chunk.batch)) for chunk in chunks]
            kept[key] = columns, chunks
    return chunks


def _once_on_device(batch: Callable[[], Batch]) -> Callable[[], Batch]:
    return functools.cache(lambda: on_device(batch()))


def in_book_order(parts: Sequence[tuple[Numbers, PyTree]]) -> PyTree:
    """From the results of some rows at a time."""
    rows, results = zip(*parts)
    if len(parts) == 1 and (rows[0][1:] > rows[0][:-1]).all():
        return results[0]
    order = np.argsort(np.concatenate(rows))
    return jax.tree.map(lambda *pieces: active_namespace().concatenate(pieces)[order], *results)
