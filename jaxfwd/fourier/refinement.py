"""Solving every slice to its target: a first pass, then more effort only where an error estimate asks for it.

Segments are kept in a fixed number of slots. Slice `i` owns the `room` slots from `i · room` on, and `room` is a
value and not a shape, so one program can give many slices a few segments each, or one slice them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier.grid import MOST_CAUTION, Effort, Outline, Segment
from jaxfwd.fourier.spectrum import Errors
from jaxfwd.runtime.sums import computed_once
from jaxfwd.runtime.tiles import row_of

_ROUNDS = 12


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

    def summed(self, of_slot: Callable[[Int[Array, ""]], PyTree], owner: Int[Array, ""]) -> PyTree:
        """Over the slots of one slice."""
        first, of_slot = owner * self.room, jax.jit(of_slot)
        return jax.lax.fori_loop(
            first,
            first + row_of(self.effort.segments, owner),
            lambda slot, sums: jax.tree.map(jnp.add, sums, of_slot(slot)),
            jax.tree.map(jnp.zeros_like, of_slot.eval_shape(first)),
        )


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


class Search(NamedTuple):
    """A slice that is `closing` has gone back to its `best` effort, because more made it worse."""

    layout: Layout
    errors: Errors
    pending: Bool[Array, " slices"]
    closing: Bool[Array, " slices"]
    room_reached: Bool[Array, " slices"]
    best: Effort
    least_error: Float[Array, " slices"]
    rounds: Int[Array, ""]

    def due(self, slots: int) -> Bool[Array, " slots"]:
        """The slots that the next round solves."""
        return self.layout.in_use(slots) & self.pending[self.layout.owners(slots)]

    def needs_room(self) -> Bool[Array, " slices"]:
        return self.room_reached & (self.errors.total() > self.layout.outline.target)


def first_search(outline: Outline, live: Bool[Array, " slices"], room: Int[Array, ""]) -> Search:
    ones, nobody = jnp.ones_like(outline.target), jnp.zeros_like(live)
    effort, errors = Effort(live.astype(jnp.int32), ones, ones), Errors(*[0 * ones] * 5)
    return Search(Layout(outline, effort, room), errors, live, nobody, nobody, effort, jnp.inf * ones, jnp.int32(0))


def refined(search: Search, errors: Errors) -> Search:
    """After a round that left each slice with these `errors`."""

    def either(first: Array, one: Effort, other: Effort) -> Effort:
        return Effort(*(jnp.where(first, a, b) for a, b in zip(one, other)))

    layout, total = search.layout, errors.total()
    more, hopeful, room_reached = computed_once(_raised(layout, errors))
    open_, better = search.pending & ~search.closing, total <= search.least_error
    onwards = open_ & (total > layout.outline.target) & hopeful & (search.rounds < _ROUNDS)
    onwards, back = computed_once((onwards, open_ & ~onwards & ~better))
    best = either(better, layout.effort, search.best)
    layout = layout._replace(effort=either(onwards, more, either(back, best, layout.effort)))
    least_error, room_reached = jnp.minimum(total, search.least_error), room_reached | search.room_reached
    return Search(layout, errors, onwards | back, back, room_reached, best, least_error, search.rounds + 1)
