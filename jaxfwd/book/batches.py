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
from jaxfwd.book.packing import Numbers, Shape, Work, all_pieces, pieces_of
from jaxfwd.fourier.inversion import Blocks
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Capacity, Limits, Wants
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.chunks import run_each, side_by_side_count, take
from jaxfwd.runtime.devices import chunk_rows
from jaxfwd.runtime.precision import precisely

_FIRST_ROOM, _MOST_ROOM = 12, 192
_FIRST_STEPS, MOST_STEPS = 1 << 10, 1 << 15
# The adjoint replays a long solve many times over.
MOST_ADJOINT_STEPS = 1 << 11
_MORE_ROOM, _MORE_STEPS = 1, 2
# Less work than this many blocks is not worth a core of its own.
_LEAST_SHARE = 24

# The numbers of some blocks, their options, and their results.
Finished = tuple[Numbers, Int[np.ndarray, "blocks width"], PyTree]


class Program(NamedTuple):
    """`function(shared, batch, capacity)` gives results with a row for each block, and `Wants`.

    One call takes up to so many `blocks` and `groups`. A program that `differentiates` follows the solver's
    steps, so they are recorded. It gives up after `most_steps`.
    """

    function: Callable[[PyTree, Batch, Capacity], tuple[PyTree, Wants]]
    blocks: int
    groups: int = 16
    differentiates: bool = False
    most_steps: int = MOST_STEPS


def _shape(program: Program, work: Work, level: int) -> Shape:
    groups = chunk_rows(program.groups)
    room = _MOST_ROOM if level & _MORE_ROOM else _FIRST_ROOM
    steps = program.most_steps if level & _MORE_STEPS else min(_FIRST_STEPS, program.most_steps)
    size = len(work.members.group) + work.weight * (int(work.members.group[-1]) + 1)
    ways = min(side_by_side_count(), max(size // _LEAST_SHARE, 1))
    return Shape(groups, chunk_rows(program.blocks), groups * _FIRST_ROOM // room, ways, (room, steps))


def finished_blocks(program: Program, work: Work, thorough: bool = True) -> Iterator[Finished]:
    """Pieces of the book and their results, until each block has come once. Only if `thorough` is any resent."""
    due: dict[int, list[Numbers]] = {0: []}
    while due:
        level = min(due)
        shape, blocks = _shape(program, work, level), due.pop(level)
        pieces = pieces_of(work, np.sort(np.concatenate(blocks)), shape) if level else all_pieces(work, shape)
        slots = shape.groups * _FIRST_ROOM
        capacity = Capacity(slots, shape.limits[1] if program.differentiates else 0)
        outcomes = run_each(program.function, work.shared, lambda piece: piece.batch(), pieces, (capacity,))
        for piece, (results, wants) in zip(pieces, outcomes):
            done: slice | np.ndarray = slice(len(piece.blocks))
            if thorough and (wants.room.any() or wants.steps.any()):
                asked = level | (_MORE_ROOM * wants.room + _MORE_STEPS * wants.steps)[piece.owner]
                for higher in np.unique(asked[asked > level]):
                    due.setdefault(higher, []).append(piece.blocks[asked == higher])
                done = np.flatnonzero(asked == level)
            yield piece.blocks[done], piece.options[done], take(results, done)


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
def _at_once(function: Callable, capacity: Capacity, work: Work, places: Numbers, limits: Limits) -> PyTree:
    shared, groups, columns, members = work[:4]
    live, blocks = jnp.ones(len(jax.tree.leaves(groups)[0]), bool), jnp.ones(len(members.group), bool)
    batch = Batch(groups, live, Blocks(jnp.int32(members.group), blocks), take(columns, members.options), limits)
    results, _ = precisely(function)(shared, batch, capacity)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[places], results)


def for_each_option(program: Program, work: Work, budget: Budget, thorough: bool = True) -> PyTree:
    """The program's results, with a row for each option."""
    if is_transforming():
        slots = len(jax.tree.leaves(work.groups)[0]) * budget.segments
        limits = Limits(np.int32(budget.segments), np.int32(budget.steps))  # type: ignore[arg-type]
        return _at_once(
            program.function, Capacity(slots, budget.steps), work._replace(schedule=None), work.members.places(), limits
        )
    return _collected(work, finished_blocks(program, work, thorough))


def weighted_gradient(
    program: Program, work: Work, weights: Float[np.ndarray, " options"]
) -> tuple[Result, Float[np.ndarray, "legs options"], Model]:
    """From a program `with_jacobian`: prices, each leg's deltas, and the gradient of `Σ weight · price`."""
    leaves, structure = jax.tree.flatten(work.shared.model)
    ends, members = np.cumsum([leaf.size for leaf in leaves]), work.members
    gradient = np.zeros(ends[-1])

    def without_table() -> Iterator[Finished]:
        for blocks, options, (result, table) in finished_blocks(program, work):
            gradient[:] += np.tensordot(weights[options] * members.used[blocks], table, 2)[: ends[-1]]
            yield blocks, options, (result, table[..., ends[-1] :])

    result, deltas = _collected(work, without_table())
    parts = [part.reshape(leaf.shape) for part, leaf in zip(np.split(gradient, ends), leaves)]
    return result, deltas.T, jax.tree.unflatten(structure, parts)
