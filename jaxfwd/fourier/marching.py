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
from jaxfwd.fourier.mellin import MOST_PANELS, Control, Ruler
from jaxfwd.fourier.moments import Moments, Rule, moments_of
from jaxfwd.fourier.plane import Plane, Sources, eased, errors_of, first_effort, raised, rule_of, tensor_of
from jaxfwd.fourier.tensor import Tensor
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import total
from jaxfwd.runtime.tiles import blank_rows, with_row

Scalar = Float[Array, ""]

_ATTEMPTS = 7
# A panel costs in proportion to its `t`, and only the moments of a law with atoms last this long.
_LAST_START = 3e4
# A panel may spend this share of the error that is left, since later ones count for ever less.
_SHARE = 0.6
# The tail is judged by so many of a panel's last points, as if the integrand went on falling like 1 / t².
_LAST_POINTS = 4


class Attempt(NamedTuple):
    """One panel, as it was solved."""

    rule: Rule
    moments: Moments
    panel: Ruler
    control: Control
    errors: Sources
    tail: Scalar


class March(NamedTuple):
    """So many `panels` are done, at an error of `spent`. `ruler` and `moments` have a row for each.

    The next attempt has this `effort`, and comes after the `last` panel.
    """

    plane: Plane
    ruler: Ruler
    moments: Split
    panels: Int[Array, ""]
    spent: Scalar
    tail: Scalar
    last: tuple[Ruler, Control]
    effort: Sources
    attempts: Int[Array, ""]
    onwards: Bool[Array, ""]
    max_steps_reached: Bool[Array, ""]

    def error(self) -> Scalar:
        return self.spent + self.tail + gamma.ERROR


def _attempt(
    plane: Plane, before: tuple[Ruler, Control], effort: Sources, tensor: Tensor, exponents: Split, error: Array
) -> Attempt:
    """For the panel after that `before`."""
    rule = rule_of(plane, effort, tensor, exponents)
    moments = moments_of(tensor, rule, exponents)
    panel = mellin.tuned(Ruler(tensor.t.centre, tensor.t.half_width, before[0].frequency), moments.value)
    own = mellin.control_of(panel, moments.value)
    control = Control(*(jnp.where(before[0].end() > 0, *both) for both in zip(before[1], own)))
    integrand = mellin.integrand_of(panel, control, moments.value).computed_once()
    errors = errors_of(plane, tensor, panel, moments, integrand, exponents, error)
    tail = jnp.where(plane.has_strikes, jnp.max(integrand.magnitude()[-_LAST_POINTS:]) * panel.end(), 0)
    return Attempt(rule, moments, panel, control, errors, tail)


def _budget(plane: Plane, spent: Scalar) -> Scalar:
    """The error that the next panel may add. Once the target is missed, more accuracy is of little use."""
    target = plane.gap.target
    share = jnp.where(spent > target, spent / 2, jnp.maximum(target - spent, target / 20)) * _SHARE
    return jnp.where(plane.has_strikes, share, target)


def first_march(plane: Plane, live: Bool[Array, ""]) -> March:
    zero, none = jnp.zeros_like(plane.size), jnp.int32(0)
    points, last = jnp.zeros(filon.POINTS, zero.dtype), (Ruler(zero, zero, jnp.log(plane.size)), Control(zero, zero))
    ruler, moments = blank_rows((last[0], Split(points, points)), MOST_PANELS)
    return March(plane, ruler, moments, none, zero, zero, last, first_effort(plane), none, live, jnp.array(False))


def next_tensor(march: March) -> Tensor:
    return tensor_of(march.plane, march.effort, march.last[0].end())


def marched(
    march: March, tensor: Tensor, exponents: Split, error: Float[Array, "tiles nodes"]
) -> tuple[March, Attempt, Bool[Array, ""]]:
    """After an attempt that gave `log Φ` with this `error`, infinite where it failed; and whether that is kept."""
    plane, effort, budget = march.plane, march.effort, _budget(march.plane, march.spent)
    attempt = _attempt(plane, march.last, effort, tensor, exponents, error)
    more, missed = raised(effort, attempt.errors, budget), total(attempt.errors)
    grew = jnp.any(jnp.stack(more) > jnp.stack(effort))
    is_kept = ~((missed > budget) & grew & (march.attempts + 1 < _ATTEMPTS))
    spent, tail, panels = march.spent + missed, attempt.tail, march.panels + 1
    onwards = (spent + tail > plane.gap.target) & (tail > spent / 10) & (panels < MOST_PANELS)
    onwards &= attempt.panel.end() < _LAST_START
    ruler, moments = with_row((march.ruler, march.moments), march.panels, (attempt.panel, attempt.moments.value))
    last, less = (attempt.panel, attempt.control), eased(effort, attempt.errors, budget)
    after = March(
        plane, ruler, moments, panels, spent, tail, last, less, jnp.int32(0), onwards, march.max_steps_reached
    )
    again = march._replace(effort=more, attempts=march.attempts + 1)
    return jax.tree.map(functools.partial(jnp.where, is_kept), after, again), attempt, is_kept
