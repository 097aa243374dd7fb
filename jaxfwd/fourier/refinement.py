"""Solving every slice to its target: a first pass, then more effort only where an error estimate asks for it.

Segments are kept in a fixed number of slots. Slice `i` owns the `room` slots from `i · room` on, and `room` is a
value and not a shape, so one program can give many slices a few segments each, or one slice them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxfwd.fourier.grid import MOST_CAUTION, Effort, Outline, Segment
from jaxfwd.fourier.spectrum import Errors
from jaxfwd.runtime.tiles import blank_rows, map_live, row_of

_ROUNDS = 12

SegmentSolver = Callable[[Int[Array, ""], Segment], tuple[Errors, PyTree]]


class Layout(NamedTuple):
    """Which slot holds which segment."""

    outline: Outline
    effort: Effort
    room: Int[Array, ""]

    def owners(self, slots: int) -> Int[Array, " slots"]:
        return jnp.minimum(jnp.arange(slots, dtype=jnp.int32) // self.room, len(self.effort.segments) - 1)

    def in_use(self, slots: int) -> Bool[Array, " slots"]:
        owners = self.owners(slots)
        return jnp.arange(slots) - owners * self.room < self.effort.segments[owners]

    def segment_in(self, slot: Int[Array, ""]) -> tuple[Int[Array, ""], Segment]:
        """The slot's slice, and its segment."""
        owner = jax.lax.div(slot, self.room)
        return owner, Segment(row_of(self.outline, owner), row_of(self.effort, owner), slot - owner * self.room)

    def summed(self, values: Array) -> Array:
        """From a row for each slot to a row for each slice."""
        slots, slices = len(values), len(self.effort.segments)
        return jax.ops.segment_sum(values, jnp.where(self.in_use(slots), self.owners(slots), slices), slices)


class Refined(NamedTuple):
    """`kept` has a row for each slot. A slice is `cramped` if it missed its target and wanted more room."""

    layout: Layout
    kept: PyTree
    errors: Errors
    cramped: Bool[Array, " slices"]


def _raised(layout: Layout, errors: Errors) -> tuple[Effort, Array, Array]:
    """More effort against whichever errors are too large, whether there is any, and whether room is what lacks."""
    effort, solved = layout.effort, jnp.isfinite(errors.solver)
    large = jnp.maximum(layout.outline.target, 4 * errors.rounding) / 5
    coarse = solved & (errors.resolution > large)
    # A poor interpolant inflates the solver's estimate, so that one is judged once the nodes suffice.
    loose = solved & (errors.solver + errors.mean > jnp.maximum(large, errors.resolution))
    short = solved & (errors.tail > large)
    # A solve may have failed only because it let a node stray, so it gets one cautious try.
    loose |= ~solved & (effort.caution < MOST_CAUTION)
    finer = jnp.where(errors.resolution > 1e3 * large, 3, 2)
    excess = (errors.solver + errors.mean) / large
    more = Effort(
        jnp.minimum(jnp.where(coarse, finer, 1) * effort.segments, layout.room).astype(jnp.int32),
        effort.stretch * jnp.where(short, jnp.where(errors.tail > 100 * large, 2, 1.3), 1),
        effort.caution * jnp.where(loose, jnp.where(solved, jnp.clip(excess, 2, MOST_CAUTION), MOST_CAUTION), 1),
    )
    return more, loose | short | (more.segments > effort.segments), coarse & (effort.segments == layout.room)


class _Search(NamedTuple):
    """A slice that is `closing` has gone back to its `best` effort, because more made it worse."""

    effort: Effort
    pending: Bool[Array, " slices"]
    closing: Bool[Array, " slices"]
    cramped: Bool[Array, " slices"]
    best: Effort
    least_error: Array
    rows: tuple[Array, PyTree]
    errors: Errors
    rounds: Int[Array, ""]


def refine(solve: SegmentSolver, outline: Outline, live: Bool[Array, " slices"], room: Array, slots: int) -> Refined:
    """`solve(slice, segment)` gives a segment's errors, and whatever is to be kept of it."""

    @jax.jit
    def fill(layout: Layout, slot: Array) -> tuple[Array, PyTree]:
        errors, kept = solve(*layout.segment_in(slot))
        return jnp.stack(errors), kept

    def either(first: Array, one: Effort, other: Effort) -> Effort:
        return Effort(*(jnp.where(first, a, b) for a, b in zip(one, other)))

    def one_round(search: _Search) -> _Search:
        layout = Layout(outline, search.effort, room)
        due = layout.in_use(slots) & search.pending[layout.owners(slots)]
        rows = map_live(lambda slot: fill(layout, slot), due, search.rows)
        errors = Errors(*layout.summed(rows[0]).T)
        more, hopeful, cramped = _raised(layout, errors)
        open_, better = search.pending & ~search.closing, errors.total() <= search.least_error
        onwards = open_ & (errors.total() > outline.target) & hopeful & (search.rounds < _ROUNDS)
        back = open_ & ~onwards & ~better
        best = either(better, search.effort, search.best)
        effort = either(onwards, more, either(back, best, search.effort))
        least_error = jnp.minimum(errors.total(), search.least_error)
        cramped |= search.cramped
        return _Search(effort, onwards | back, back, cramped, best, least_error, rows, errors, search.rounds + 1)

    ones, nobody = jnp.ones_like(outline.target), jnp.zeros_like(live)
    first = Effort(live.astype(jnp.int32), ones, ones)
    rows = blank_rows(fill.eval_shape(Layout(outline, first, room), jnp.int32(0)), slots)
    search = _Search(first, live, nobody, nobody, first, jnp.inf * ones, rows, Errors(*[0 * ones] * 5), jnp.int32(0))
    search = jax.lax.while_loop(lambda search: search.pending.any(), one_round, search)
    cramped = search.cramped & (search.errors.total() > outline.target)
    return Refined(Layout(outline, search.effort, room), search.rows[1], search.errors, cramped)
