"""Adaptive refinement: every slice is solved once, and again at a finer resolution if its error is too large.

Segments are kept in a fixed number of slots, of which each slice owns `max_segments` in a row. That is a value and
not a shape, so one program can give many slices a few segments each, or one slice them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier.grid import MAX_TIGHTENING, Envelope, Resolution, Segment
from jaxfwd.fourier.integrand import Errors
from jaxfwd.runtime.sums import computed_once
from jaxfwd.runtime.tiles import row_of

_MAX_ROUNDS = 12


class SlotLayout(NamedTuple):
    """Which slot holds which segment."""

    envelope: Envelope
    resolution: Resolution
    max_segments: Int[Array, ""]

    def cutoffs(self) -> Float[Array, " slices"]:
        return self.envelope.cutoff() * self.resolution.cutoff_factor

    def owners(self, slots: int) -> Int[Array, " slots"]:
        return jnp.minimum(jnp.arange(slots, dtype=jnp.int32) // self.max_segments, len(self.resolution.segments) - 1)

    def in_use(self, slots: int) -> Bool[Array, " slots"]:
        owners = self.owners(slots)
        return jnp.arange(slots) - owners * self.max_segments < self.resolution.segments[owners]

    def segment_in(self, slot: Int[Array, ""]) -> tuple[Int[Array, ""], Segment]:
        """The slot's slice, and its segment."""
        owner = jax.lax.div(slot, self.max_segments)
        return owner, Segment(
            row_of(self.envelope, owner), row_of(self.resolution, owner), slot - owner * self.max_segments
        )

    def summed(self, of_slot: Callable[[Int[Array, ""]], PyTree], owner: Int[Array, ""]) -> PyTree:
        """Over the slots of one slice."""
        first, of_slot = owner * self.max_segments, jax.jit(of_slot)
        return jax.lax.fori_loop(
            first,
            first + row_of(self.resolution.segments, owner),
            lambda slot, sums: jax.tree.map(jnp.add, sums, of_slot(slot)),
            jax.tree.map(jnp.zeros_like, of_slot.eval_shape(first)),
        )


def _refined_resolution(layout: SlotLayout, errors: Errors) -> tuple[Resolution, Array, Array]:
    """The next resolution, whether it is any finer, and whether the slice needs more segments than it may have."""
    resolution, solved = layout.resolution, jnp.isfinite(errors.solver)
    threshold = jnp.maximum(layout.envelope.target, 4 * errors.rounding) / 5
    needs_nodes = solved & (errors.interpolation > threshold)
    # A poor interpolant inflates the solver's estimate, so that one is judged once the nodes suffice.
    needs_smaller_steps = solved & (errors.solver + errors.mean > jnp.maximum(threshold, errors.interpolation))
    needs_range = solved & (errors.tail > threshold)
    # A solve may have failed only because one node drifted off its solution, so it is retried with small steps.
    needs_smaller_steps |= ~solved & (resolution.tightening < MAX_TIGHTENING)
    finer = jnp.where(errors.interpolation > 1e3 * threshold, 3, 2)
    excess = (errors.solver + errors.mean) / threshold
    more = Resolution(
        jnp.minimum(jnp.where(needs_nodes, finer, 1) * resolution.segments, layout.max_segments).astype(jnp.int32),
        resolution.cutoff_factor * jnp.where(needs_range, jnp.where(errors.tail > 100 * threshold, 2, 1.3), 1),
        resolution.tightening
        * jnp.where(needs_smaller_steps, jnp.where(solved, jnp.clip(excess, 2, MAX_TIGHTENING), MAX_TIGHTENING), 1),
    )
    return (
        more,
        needs_smaller_steps | needs_range | (more.segments > resolution.segments),
        needs_nodes & (resolution.segments == layout.max_segments),
    )


class Refinement(NamedTuple):
    """A slice that is `reverted` has gone back to its `best` resolution, because a finer one was worse."""

    layout: SlotLayout
    errors: Errors
    pending: Bool[Array, " slices"]
    reverted: Bool[Array, " slices"]
    max_segments_reached: Bool[Array, " slices"]
    best: Resolution
    least_error: Float[Array, " slices"]
    rounds: Int[Array, ""]

    def pending_slots(self, slots: int) -> Bool[Array, " slots"]:
        """The slots that the next round solves."""
        return self.layout.in_use(slots) & self.pending[self.layout.owners(slots)]

    def needs_more_segments(self) -> Bool[Array, " slices"]:
        return self.max_segments_reached & (self.errors.total() > self.layout.envelope.target)


def first_refinement(envelope: Envelope, active: Bool[Array, " slices"], max_segments: Int[Array, ""]) -> Refinement:
    ones, none_yet = jnp.ones_like(envelope.target), jnp.zeros_like(active)
    resolution, errors = Resolution(active.astype(jnp.int32), ones, ones), Errors(*[0 * ones] * 5)
    return Refinement(
        SlotLayout(envelope, resolution, max_segments),
        errors,
        active,
        none_yet,
        none_yet,
        resolution,
        jnp.inf * ones,
        jnp.int32(0),
    )


def refined(refinement: Refinement, errors: Errors) -> Refinement:
    """After a round that left each slice with these `errors`."""

    def either(first: Array, one: Resolution, other: Resolution) -> Resolution:
        return Resolution(*(jnp.where(first, a, b) for a, b in zip(one, other)))

    layout, total = refinement.layout, errors.total()
    more, can_improve, max_segments_reached = computed_once(_refined_resolution(layout, errors))
    is_open, better = refinement.pending & ~refinement.reverted, total <= refinement.least_error
    unfinished = is_open & (total > layout.envelope.target) & can_improve & (refinement.rounds < _MAX_ROUNDS)
    unfinished, reverts = computed_once((unfinished, is_open & ~unfinished & ~better))
    best = either(better, layout.resolution, refinement.best)
    layout = layout._replace(resolution=either(unfinished, more, either(reverts, best, layout.resolution)))
    least_error, max_segments_reached = (
        jnp.minimum(total, refinement.least_error),
        max_segments_reached | refinement.max_segments_reached,
    )
    return Refinement(
        layout, errors, unfinished | reverts, reverts, max_segments_reached, best, least_error, refinement.rounds + 1
    )
