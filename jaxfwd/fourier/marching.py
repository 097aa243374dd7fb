"""Solving a spread to its target: panel after panel of `t`, each refined on its own, until the rest is negligible.

Jumps and thin covariances put sharp ridges into the transform at high frequencies, where little accuracy is needed.
One interpolant over all frequencies would spread their errors to the low ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier import gamma, mellin
from jaxfwd.fourier.mellin import MOST_PANELS, Control, Ruler
from jaxfwd.fourier.moments import Moments, Rule, moments_of
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.plane import Plane, Sources, eased, errors_of, first_effort, importance, raised, rule_of, tensor_of
from jaxfwd.fourier.tensor import TILES, Tensor
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import total
from jaxfwd.runtime.tiles import blank_rows, fused, map_live, with_row

Scalar = Float[Array, ""]

_ATTEMPTS = 7
# A panel costs in proportion to its `t`, and only the moments of a law with atoms last this long.
_LAST_START = 3e4
# A panel may spend this share of the error that is left, since later ones count for ever less.
_SHARE = 0.6
# The tail is judged by so many of a panel's last points, as if the integrand went on falling like 1 / t².
_LAST_POINTS = 4


class Tile(NamedTuple):
    """`log Φ` at the nodes and its error, which is infinite if the solve failed, with whatever else is `kept`."""

    exponent: Split
    error: Float[Array, " nodes"]
    kept: PyTree


class Attempt(NamedTuple):
    """One panel, as it was solved. `tiles` has a row for each."""

    tensor: Tensor
    rule: Rule
    tiles: Tile
    moments: Moments
    panel: Ruler
    control: Control
    errors: Sources
    tail: Scalar


class March(NamedTuple):
    """`found` has a row for each panel of the `ruler`, and `last` holds the tiles of the last."""

    ruler: Ruler
    found: PyTree
    error: Scalar
    last: Tile


# From the lanes of a tile, and the error that each is allowed in one step, inverted.
TileSolver = Callable[[Split, Float[Array, " nodes"]], Tile]


class _Trying(NamedTuple):
    """`last` was made with `effort`. The next gets `more`, and solves anew only if that `is_due`."""

    last: Attempt
    effort: Sources
    more: Sources
    is_due: Bool[Array, ""]
    attempts: Int[Array, ""]
    onwards: Bool[Array, ""]


class _Marching(NamedTuple):
    """So many `panels` are done, at an error of `spent`. Their results are in `rows`."""

    last: Attempt
    effort: Sources
    spent: Scalar
    rows: tuple[Ruler, PyTree]
    panels: Int[Array, ""]
    onwards: Bool[Array, ""]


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
    return Attempt(tensor, rule, Tile(exponents, error, None), moments, panel, control, errors, tail)


def _solved(
    solve: TileSolver, plane: Plane, before: tuple[Ruler, Control], effort: Sources, tiles: Tile, is_due: Array
) -> Attempt:
    tensor = fused(tensor_of, plane, effort, before[0].end())
    due = tensor.in_use() & is_due
    tiles = map_live(lambda tile: solve(tensor.lanes(tile), importance(plane, effort, tensor, tile)), due, tiles)
    return fused(_attempt, plane, before, effort, tensor, tiles.exponent, tiles.error)._replace(tiles=tiles)


def _budget(plane: Plane, spent: Scalar) -> Scalar:
    """The error that the next panel may add. Once the target is missed, more accuracy is of little use."""
    target = plane.gap.target
    share = jnp.where(spent > target, spent / 2, jnp.maximum(target - spent, target / 20)) * _SHARE
    return jnp.where(plane.has_strikes, share, target)


def march(solve: TileSolver, plane: Plane, derive: Callable[[Attempt], PyTree]) -> March:
    """`derive` takes from each finished panel what is to be `found`."""
    solve, derive = jax.jit(solve), jax.jit(derive)
    attempt = jax.jit(functools.partial(_solved, solve, plane))

    def one_panel(done: _Marching) -> _Marching:
        budget = _budget(plane, done.spent)

        def one_attempt(trying: _Trying) -> _Trying:
            last = attempt((done.last.panel, done.last.control), trying.more, trying.last.tiles, trying.is_due)
            more = fused(raised, trying.more, last.errors, budget)
            grew = Sources(*map(jnp.greater, more, trying.more))
            is_due = grew.solver | grew.rows | grew.columns | grew.ends | grew.width
            onwards = (total(last.errors) > budget) & (is_due | grew.rule) & (trying.attempts + 1 < _ATTEMPTS)
            return _Trying(last, trying.more, more, is_due, trying.attempts + 1, onwards)

        first = _Trying(done.last, done.effort, done.effort, yes, none, yes)
        last, effort = jax.lax.while_loop(lambda trying: trying.onwards, one_attempt, first)[:2]
        spent, rows = done.spent + total(last.errors), with_row(done.rows, done.panels, (last.panel, derive(last)))
        onwards = (spent + last.tail > plane.gap.target) & (last.tail > spent / 10) & (done.panels + 1 < MOST_PANELS)
        onwards &= last.panel.end() < _LAST_START
        return _Marching(last, eased(effort, last.errors, budget), spent, rows, done.panels + 1, onwards)

    zero, none, yes, effort = jnp.zeros_like(plane.size), jnp.int32(0), jnp.array(True), first_effort(plane)
    before, lanes = (Ruler(zero, zero, jnp.log(plane.size)), Control(zero, zero)), jnp.zeros((2, NODES), zero.dtype)
    tiles = blank_rows(solve.eval_shape(Split(lanes, lanes), lanes[0]), TILES)
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(before, effort, tiles, yes))._replace(panel=before[0])
    start = _Marching(blank, effort, zero, blank_rows((blank.panel, derive.eval_shape(blank)), MOST_PANELS), none, yes)
    end = jax.lax.while_loop(lambda done: done.onwards, one_panel, start)
    return March(*end.rows, end.spent + end.last.tail + gamma.ERROR, end.last.tiles)
