"""Running a product's program over a book: group, pad, and send round again the few slices that need it.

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
from jaxfwd.fourier.inversion import Blocks
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import Members
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Capacity, Limits, Wants
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.chunks import run_each, take
from jaxfwd.runtime.devices import chunk_rows

_FIRST_ROOM, _MOST_ROOM = 12, 192
_FIRST_STEPS, MOST_STEPS = 1 << 10, 1 << 15
# The adjoint replays a long solve many times over.
MOST_ADJOINT_STEPS = 1 << 11
_MORE_ROOM, _MORE_STEPS = 1, 2

Numbers = Int[np.ndarray, " numbers"]


class Program(NamedTuple):
    """`function(shared, batch, capacity)` gives results with a row for each block, and `Wants`.

    One call takes up to so many `blocks` and `groups`. A group solves `lines` slices. A program that `differentiates` follows
    the solver's steps, so they are recorded, and it gives up after `most_steps`.
    """

    function: Callable[[PyTree, Batch, Capacity], tuple[PyTree, Wants]]
    blocks: int
    groups: int = 16
    lines: int = 1
    differentiates: bool = False
    most_steps: int = MOST_STEPS


class Work(NamedTuple):
    """`groups` has a row for each group, `columns` one for each option, and `members` says which is whose."""

    shared: PyTree
    groups: PyTree
    columns: PyTree
    members: Members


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


def _attempt(program: Program, work: Work, blocks: Numbers, level: int) -> Iterator[tuple[Numbers, PyTree, Numbers]]:
    """For each run of `blocks`: their numbers, their results, and the level of effort that each asks for."""
    size, length = chunk_rows(program.groups), chunk_rows(program.blocks)
    room = _MOST_ROOM if level & _MORE_ROOM else _FIRST_ROOM
    steps = program.most_steps if level & _MORE_STEPS else min(_FIRST_STEPS, program.most_steps)
    capacity = Capacity(size * program.lines * _FIRST_ROOM, steps if program.differentiates else 0)
    groups, owner = np.unique(work.members.group[blocks], return_inverse=True)
    cuts = _cuts(owner, size * _FIRST_ROOM // room, length)

    def batch_of(cut: slice) -> Batch:
        first, last, options = owner[cut.start], owner[cut.stop - 1], work.members.options[blocks[cut]]
        return Batch(
            take(work.groups, _padded(groups[first : last + 1], size)),
            np.arange(size) <= last - first,
            Blocks(_padded((owner[cut] - first).astype(np.int32), length), np.arange(length) < len(options)),
            jax.tree.map(lambda column: _padded(column[options], length), work.columns),
            Limits(np.int32(room), np.int32(steps)),  # type: ignore[arg-type]
        )

    for cut, (results, wants) in zip(cuts, run_each(program.function, work.shared, batch_of, cuts, (capacity,))):
        asked = (_MORE_ROOM * wants.room + _MORE_STEPS * wants.steps)[owner[cut] - owner[cut.start]]
        yield blocks[cut], take(results, slice(len(asked))), level | asked


def finished_blocks(program: Program, work: Work, thorough: bool = True) -> Iterator[tuple[Numbers, PyTree]]:
    """The numbers of some blocks and their results, until each has come once. Only if `thorough` is any resent."""
    work = work._replace(columns=jax.tree.map(np.asarray, work.columns))
    levels = np.zeros(len(work.members.group), dtype=int)
    for level in range(1 + (_MORE_ROOM | _MORE_STEPS)):
        if len(due := np.flatnonzero(levels == level)):
            for blocks, results, asked in _attempt(program, work, due, level):
                if not thorough or (asked == level).all():
                    yield blocks, results
                else:
                    levels[blocks] = asked
                    yield blocks[asked == level], take(results, asked == level)


def _collected(work: Work, finished: Iterator[tuple[Numbers, PyTree]]) -> PyTree:
    count, columns = len(jax.tree.leaves(work.columns)[0]), []
    for blocks, results in finished:
        leaves, structure = jax.tree.flatten(results)
        columns = columns or [np.empty((count, *leaf.shape[2:]), leaf.dtype) for leaf in leaves]
        options = work.members.options[blocks]
        for column, leaf in zip(columns, leaves):
            # Padding repeats a block's last option, and so its result too.
            column[options] = leaf
    return structure.unflatten(columns)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _at_once(function: Callable, capacity: Capacity, work: Work, places: Numbers, limits: Limits) -> PyTree:
    shared, groups, columns, members = work
    live, blocks = jnp.ones(len(jax.tree.leaves(groups)[0]), bool), jnp.ones(len(members.group), bool)
    batch = Batch(groups, live, Blocks(members.group.astype(jnp.int32), blocks), take(columns, members.options), limits)
    # A GPU otherwise multiplies float32 matrices with a 10-bit mantissa.
    with jax.default_matmul_precision("highest"):
        results, _ = function(shared, batch, capacity)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[places], results)


def for_each_option(program: Program, work: Work, budget: Budget, thorough: bool = True) -> PyTree:
    """The program's results, with a row for each option."""
    if is_transforming():
        slots = len(jax.tree.leaves(work.groups)[0]) * program.lines * budget.segments
        limits = Limits(np.int32(budget.segments), np.int32(budget.steps))  # type: ignore[arg-type]
        return _at_once(program.function, Capacity(slots, budget.steps), work, work.members.places(), limits)
    return _collected(work, finished_blocks(program, work, thorough))


def weighted_gradient(
    program: Program, work: Work, weights: Float[np.ndarray, " options"]
) -> tuple[Result, Float[np.ndarray, "legs options"], Model]:
    """From a program `with_jacobian`: prices, each leg's deltas, and the gradient of `Σ weight · price`."""
    leaves, structure = jax.tree.flatten(work.shared.model)
    ends, members = np.cumsum([leaf.size for leaf in leaves]), work.members
    gradient = np.zeros(ends[-1])

    def without_table() -> Iterator[tuple[Numbers, PyTree]]:
        for blocks, (result, table) in finished_blocks(program, work):
            gradient[:] += np.tensordot(weights[members.options[blocks]] * members.used[blocks], table, 2)[: ends[-1]]
            yield blocks, (result, table[..., ends[-1] :])

    result, deltas = _collected(work, without_table())
    parts = [part.reshape(leaf.shape) for part, leaf in zip(np.split(gradient, ends), leaves)]
    return result, deltas.T, structure.unflatten(parts)
