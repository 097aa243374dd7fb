"""Solving a spread to its target: panel after panel of `t`, each refined on its own, until the rest is negligible.

Jumps and thin covariances put sharp ridges into the transform at high frequencies, where little accuracy is needed.
One interpolant over all frequencies would spread their errors to the low ones.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier import filon, gamma, mellin
from jaxfwd.fourier.mellin import MAX_PANELS, ControlVariate, PanelGrid
from jaxfwd.fourier.moments import Moments, TrapezoidRule, moments_of
from jaxfwd.fourier.spread_panel import (
    ByErrorSource,
    SpreadEnvelope,
    coarsened_resolution,
    errors_of,
    first_resolution,
    refined_resolution,
    rule_of,
    tensor_of,
)
from jaxfwd.fourier.tensor import TensorGrid
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import total
from jaxfwd.runtime.tiles import blank_rows, with_row

Scalar = Float[Array, ""]

_MAX_ATTEMPTS = 7
# A panel costs in proportion to its `t`, and only the moments of a law with atoms last this long.
_MAX_T = 3e4
# A panel may spend this share of the error that is left, since later ones count for ever less.
_PANEL_ERROR_SHARE = 0.6
# The tail is judged by so many of a panel's last points, as if the integrand went on falling like 1 / t².
_TAIL_POINTS = 4


class SolvedPanel(NamedTuple):
    """One panel, as it was solved."""

    rule: TrapezoidRule
    moments: Moments
    panel: PanelGrid
    control: ControlVariate
    errors: ByErrorSource
    tail: Scalar


class MarchState(NamedTuple):
    """So many `panels` are done, with the error `panels_error`. `panel_grid` and `moments` have a row for each.

    The next attempt has this `resolution`, and comes after the `last` panel.
    """

    spread_envelope: SpreadEnvelope
    panel_grid: PanelGrid
    moments: SplitComplex
    panels: Int[Array, ""]
    panels_error: Scalar
    tail: Scalar
    last: tuple[PanelGrid, ControlVariate]
    resolution: ByErrorSource
    attempts: Int[Array, ""]
    unfinished: Bool[Array, ""]
    max_steps_reached: Bool[Array, ""]

    def error(self) -> Scalar:
        return self.panels_error + self.tail + gamma.ERROR


def following_panel(
    spread_envelope: SpreadEnvelope, before: tuple[PanelGrid, ControlVariate], tensor: TensorGrid, moments: SplitComplex
) -> tuple[PanelGrid, ControlVariate, SplitComplex, Scalar]:
    """With its integrand, and the error of ending there."""
    panel = mellin.with_frequency(PanelGrid(tensor.t.centre, tensor.t.half_width, before[0].frequency), moments)
    own = mellin.control_of(panel, moments)
    control = ControlVariate(*(jnp.where(before[0].end() > 0, *both) for both in zip(before[1], own)))
    integrand = mellin.integrand_of(panel, control, moments).computed_once()
    tail = jnp.where(spread_envelope.has_strikes, jnp.max(integrand.magnitude()[-_TAIL_POINTS:]) * panel.end(), 0)
    return panel, control, integrand, tail


def _solved_panel(
    spread_envelope: SpreadEnvelope,
    before: tuple[PanelGrid, ControlVariate],
    resolution: ByErrorSource,
    tensor: TensorGrid,
    exponents: SplitComplex,
    error: Array,
) -> SolvedPanel:
    """For the panel after that `before`."""
    rule = rule_of(spread_envelope, resolution, tensor, exponents)
    moments = moments_of(tensor, rule, exponents)
    panel, control, integrand, tail = following_panel(spread_envelope, before, tensor, moments.value)
    errors = errors_of(spread_envelope, tensor, panel, moments, integrand, exponents, error)
    return SolvedPanel(rule, moments, panel, control, errors, tail)


def _error_budget(spread_envelope: SpreadEnvelope, panels_error: Scalar) -> Scalar:
    """The error that the next panel may add. Once the target is missed, more accuracy is of little use."""
    target = spread_envelope.along_y.target
    share = (
        jnp.where(panels_error > target, panels_error / 2, jnp.maximum(target - panels_error, target / 20))
        * _PANEL_ERROR_SHARE
    )
    return jnp.where(spread_envelope.has_strikes, share, target)


def initial_march_state(spread_envelope: SpreadEnvelope, active: Bool[Array, ""]) -> MarchState:
    zero, none = jnp.zeros_like(spread_envelope.size), jnp.int32(0)
    points, last = (
        jnp.zeros(filon.POINTS, zero.dtype),
        (PanelGrid(zero, zero, jnp.log(spread_envelope.size)), ControlVariate(zero, zero)),
    )
    panel_grid, moments = blank_rows((last[0], SplitComplex(points, points)), MAX_PANELS)
    return MarchState(
        spread_envelope,
        panel_grid,
        moments,
        none,
        zero,
        zero,
        last,
        first_resolution(spread_envelope),
        none,
        active,
        jnp.array(False),
    )


def next_tensor(march: MarchState) -> TensorGrid:
    return tensor_of(march.spread_envelope, march.resolution, march.last[0].end())


def after_attempt(
    march: MarchState, tensor: TensorGrid, exponents: SplitComplex, error: Float[Array, "tiles nodes"]
) -> tuple[MarchState, SolvedPanel, Bool[Array, ""]]:
    """After an attempt that gave `log Φ` with this `error`, infinite where it failed; and whether that is kept."""
    spread_envelope, resolution, budget = (
        march.spread_envelope,
        march.resolution,
        _error_budget(march.spread_envelope, march.panels_error),
    )
    attempt = _solved_panel(spread_envelope, march.last, resolution, tensor, exponents, error)
    more, missed = refined_resolution(resolution, attempt.errors, budget), total(attempt.errors)
    grew = jnp.any(jnp.stack(more) > jnp.stack(resolution))
    is_kept = ~((missed > budget) & grew & (march.attempts + 1 < _MAX_ATTEMPTS))
    panels_error, tail, panels = march.panels_error + missed, attempt.tail, march.panels + 1
    unfinished = (
        (panels_error + tail > spread_envelope.along_y.target) & (tail > panels_error / 10) & (panels < MAX_PANELS)
    )
    unfinished &= attempt.panel.end() < _MAX_T
    panel_grid, moments = with_row(
        (march.panel_grid, march.moments), march.panels, (attempt.panel, attempt.moments.value)
    )
    last, less = (attempt.panel, attempt.control), coarsened_resolution(resolution, attempt.errors, budget)
    after = MarchState(
        spread_envelope,
        panel_grid,
        moments,
        panels,
        panels_error,
        tail,
        last,
        less,
        jnp.int32(0),
        unfinished,
        march.max_steps_reached,
    )
    again = march._replace(resolution=more, attempts=march.attempts + 1)
    return jax.tree.map(functools.partial(jnp.where, is_kept), after, again), attempt, is_kept
