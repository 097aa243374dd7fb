"""Spreads under many forwards and covariances. Each panel that today's march keeps is added to every scenario."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.fourier import filon, gamma, mellin
from jaxfwd.fourier.marching import MarchState, following_panel
from jaxfwd.fourier.mellin import ControlVariate, PanelGrid, Series
from jaxfwd.fourier.moments import PairMoves, moved_moments
from jaxfwd.fourier.spread_panel import integration_errors
from jaxfwd.market.result import Result
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.replay import SCENARIOS, Moved, Moves, todays
from jaxfwd.pricing.spread.pairs import Pairs, Panels, one_round
from jaxfwd.pricing.spread.prices import Market, bounded, pairs_of
from jaxfwd.riccati.solver import Solution, System, initial_moves, riccati_slopes
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program, repeat, unoptimised_on_cpu
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import total
from jaxfwd.runtime.tiles import map_active, row_of

# Today's march is so much tighter than a price needs. Its error then counts half as many times in a scenario.
_TIGHTENING = 6.0


class _SoFar(NamedTuple):
    """For each pair and scenario: its `last` panel, and the errors of its integrals and of ending there."""

    last: tuple[PanelGrid, ControlVariate]
    error: Float[Array, "pairs scenarios"]
    tail: Float[Array, "pairs scenarios"]


class _Sums(NamedTuple):
    pairs: _SoFar
    calls: Float[Array, "blocks scenarios width"]


def _markets(batch: Batch) -> Market:
    """Of shape blocks × scenarios × width."""
    today, (forward, forward2) = batch.columns
    return take(today, (slice(None), None))._replace(forward=forward.mT, forward2=forward2.mT)


@program
@unoptimised_on_cpu
def _first_sums(batch: Batch, march: MarchState) -> _Sums:
    last = jax.tree.map(lambda each: each[:, None].repeat(SCENARIOS, axis=1), march.last)
    zeros = jnp.zeros_like(last[0].centre)
    return _Sums(_SoFar(last, zeros, zeros), jnp.zeros_like(_markets(batch).forward))


@program
def _with_panels(
    sums: _Sums,
    moves: Moves,
    batch: Batch,
    system: System,
    pairs: Pairs,
    solved: tuple[Panels, Solution, SplitComplex | None],
) -> _Sums:
    (panels, solutions, slopes), owners = solved, batch.blocks.owner
    along_slopes = None if moves.initial is None else initial_moves(system, moves.initial)
    rises = jnp.where(pairs.swapped[:, None], -1, 1) * batch.groups.moves - pairs.spread_envelope.ratio[:, None]  # type: ignore[attr-defined]
    is_due = panels.is_kept[:, None] & (jnp.arange(SCENARIOS) < moves.used)

    def moments_in(pair: Array) -> tuple[SplitComplex, Array, Array]:
        placement, rule = row_of((panels.placement, panels.rule), pair)
        own = PairMoves(moves.used, row_of(rises, pair), along_slopes)
        exponents, on_grid = placement.on_grid((solutions.exponent, slopes))
        return moved_moments(placement.tensor, rule, exponents, on_grid, own)

    def flat(tree: _SoFar | tuple) -> _SoFar:
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), tree)

    moments, before = flat(map_active(moments_in, panels.is_kept)), flat(sums.pairs)

    def advanced(cell: Array) -> tuple[_SoFar, Series]:
        envelope, tensor, number = row_of(
            (pairs.spread_envelope, panels.placement.tensor, panels.number), cell // SCENARIOS
        )
        (value, coarse, edge), (last, error, _) = row_of((moments, before), cell)
        panel, control, integrand, tail = following_panel(envelope, last, tensor, value)
        error += total(integration_errors(envelope, panel, coarse, edge, integrand))
        series = Series(jnp.where(number == 0, control.mean, 0), filon.legendre_series(integrand[None]))
        return _SoFar((panel, control), error, tail), series

    after, series = map_active(advanced, is_due.ravel())
    levels = jax.lax.collapse(_markets(batch).level(), 0, 2)

    def calls_in(cell: Array) -> Array:
        panel, own = row_of((after.last[0], series), row_of(owners, cell // SCENARIOS) * SCENARIOS + cell % SCENARIOS)
        return mellin.call_of(take(panel, None), own, row_of(levels, cell))

    calls = map_active(calls_in, (batch.blocks.active[:, None] & is_due[owners]).ravel())
    found = jax.tree.map(lambda new, old: jnp.where(is_due, new.reshape(old.shape), old), after, sums.pairs)
    return _Sums(found, sums.calls + calls.reshape(sums.calls.shape))


@program
def _results(tolerance: Array, batch: Batch, march: MarchState, sums: _Sums) -> tuple[Result, LimitsReached]:
    error = _TIGHTENING / 2 * march.panels_error[:, None] + sums.pairs.error + sums.pairs.tail + gamma.ERROR
    expiry, own = take((batch.groups.expiry[:, None, None], error[..., None]), batch.blocks.owner)
    found = bounded(tolerance, _markets(batch), expiry, sums.calls, jnp.where(expiry > 0, own, 0))
    limits_reached = LimitsReached(jnp.zeros_like(batch.active), march.max_steps_reached & jnp.isinf(march.error()))
    return jax.tree.map(lambda leaf: leaf.mT, found), limits_reached


def replayed_prices(shared: Moved, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    """The moves of a group are its `log F₁ / F₂`, and those of the columns their two forwards."""
    (model, tolerance), moves = shared
    system, pairs, first, _ = pairs_of(model, todays(batch), _TIGHTENING)

    def advance(state: tuple[MarchState, _Sums]) -> tuple[tuple[MarchState, _Sums], None, Array]:
        march, attempt, again = one_round(system, pairs, state[0], model.covariance.factors)
        slopes = None if moves.initial is None else riccati_slopes(system, attempt.tasks, attempt.kept)
        solved = attempt.panels, attempt.solutions, slopes
        return (march, _with_panels(state[1], moves, batch, system, pairs, solved)), None, again

    return _results(tolerance, batch, *repeat(advance, (first, _first_sums(batch, first)))[0])
