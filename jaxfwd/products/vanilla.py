"""Calls and puts by Fourier inversion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier.integrand import Integrand
from jaxfwd.fourier.inversion import capped_mean_contribution
from jaxfwd.fourier.nodes import NODES
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, LimitsReached
from jaxfwd.products.exposures import lane_count
from jaxfwd.products.payoffs import Terms, payoff_values, with_derivatives
from jaxfwd.products.slices import Lanes, Round, Slices, Solved, SolvedSegments, first_round, slices_of, solve_slices
from jaxfwd.riccati.solver import System
from jaxfwd.runtime.programs import attach_derivatives, program
from jaxfwd.runtime.tables import with_derivative_of
from jaxfwd.runtime.tiles import map_active, row_of

Column = Float[Array, "*blocks width"]

# Beyond this, a strike's own no-arbitrage bounds are soon tighter than any integral.
_MAX_AMPLIFICATION = 1e5


class Pricing(NamedTuple):
    """Without `damping`, the integral runs along the central contour."""

    model: Model
    tolerance: Float[Array, ""]
    damping: Float[Array, ""] | None = None

    @property
    def lanes(self) -> Lanes:
        return Lanes(lane_count(self.model), self.damping is not None)


class Market(NamedTuple):
    forward: Column
    strike: Column
    discount: Column
    is_call: Bool[Array, "*blocks width"]


def _amplification(market: Market, damping: Array | None) -> Column:
    """An error in a slice's integral reaches an option times this and its forward."""
    ratio = market.strike / market.forward
    return jnp.sqrt(ratio) if damping is None else jnp.where(ratio > 0, ratio, 1) ** (1 - damping) * (ratio > 0)


@program
def _set_up(pricing: Pricing, batch: Batch, *, slots: int, tightening: float) -> tuple[System, Slices, Round, tuple]:
    """Each slice is solved as accurately as its most demanding strike needs. The last result is for `_finish`."""
    system, slices = slices_of(pricing.model, batch.groups, batch.active, batch.limits.steps)
    blocks, market, tolerance, damping = batch.blocks, *jax.lax.stop_gradient((batch.columns, *pricing[1:]))
    worst = map_active(lambda block: jnp.max(_amplification(row_of(market, block), damping)), blocks.active)
    worst = jnp.clip(jax.ops.segment_max(worst, blocks.owner, len(batch.active)), 1, _MAX_AMPLIFICATION)
    target = jnp.maximum(0.9 * tolerance / (tightening * worst), jnp.finfo(worst.dtype).eps)
    first = first_round(slices, target, damping, batch.active, batch.limits.segments, (slots, sum(pricing.lanes)))
    return system, slices, first, (blocks, market, batch.groups.expiry, (tolerance, damping))


def contribution(integrand: Integrand, prices: tuple[Array, ...], is_call: Array) -> Float[Array, " width"]:
    """One segment's share of the undiscounted price. `prices` are the forward and the strike."""
    forward, strike = prices
    cap = jnp.where(is_call, forward * jnp.exp(integrand.log_mean), strike)
    return jnp.where(integrand.is_first, cap, 0) - capped_mean_contribution(integrand, forward, strike)


def terms_of(batch: Batch) -> Terms:
    return Terms(batch.blocks, (batch.columns.forward, batch.columns.strike), batch.columns.is_call)


def intrinsic(market: Market) -> Column:
    return jnp.where(market.is_call, market.forward, market.strike) - jnp.minimum(market.forward, market.strike)


class _Outcome(NamedTuple):
    """What the solve of a slice means for its options. The errors are per unit of the forward."""

    status: Int[Array, "*slices"]
    mean: Float[Array, "*slices"]
    integral_error: Float[Array, "*slices"]
    mean_error: Float[Array, "*slices"]


def _outcomes(expiry: Float[Array, " slices"], segments: SolvedSegments, exploded: Bool[Array, " slices"]) -> _Outcome:
    errors, failure = (
        segments.refinement.errors,
        jnp.where(exploded, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value),
    )
    status = jnp.where(expiry < 0, Status.EXPIRED.value, jnp.where(segments.failed(), failure, 0))
    running = ~segments.failed() & (expiry > 0)
    mean, *parts = (jnp.where(running, x, 0) for x in (segments.log_mean(), errors.in_integral(), errors.mean))
    return _Outcome(status, jnp.exp(mean), parts[0], jnp.where(status, jnp.inf, parts[1]))


def _to_result(market: Market, value: Column, outcome: _Outcome, tolerance: Array, damping: Array | None) -> Result:
    forward, strike, discount, is_call = market
    mean = forward * outcome.mean
    cap, ceiling = jnp.where(is_call, mean, strike), jnp.minimum(mean, strike)
    value = jnp.where(outcome.status, jnp.nan, discount * jnp.clip(value, cap - ceiling, cap))
    error = jnp.minimum(forward * _amplification(market, damping) * outcome.integral_error, ceiling)
    error = discount * (error + forward * outcome.mean_error + 4 * jnp.finfo(error.dtype).eps * cap)
    met = (error <= tolerance * forward) & jnp.isfinite(value)
    status = jnp.where(met, 0, jnp.maximum(outcome.status, Status.TOLERANCE_NOT_MET.value))
    return Result(value, error, status.astype(jnp.int32))


def _finish(
    segments: SolvedSegments, is_last: Array, given: tuple, lanes: Lanes
) -> tuple[Result, LimitsReached, Column]:
    """With the undiscounted values, before any bound."""
    blocks, columns, expiry, accuracy = given
    blocks, (dt_min_reached, limits_reached) = blocks._replace(active=blocks.active & is_last), segments.failures()
    values = payoff_values(
        segments, Terms(blocks, (columns.forward, columns.strike), columns.is_call), contribution=contribution
    )
    # A martingale has every moment between 0 and 1, so there a collapsed step is the solver's own failure.
    of_slices = _outcomes(expiry, segments, dt_min_reached & (sum(lanes) > NODES)), expiry == 0

    def of_block(block: Array) -> Result:
        market, value = row_of((columns, values), block)
        outcome, expires = row_of(of_slices, row_of(blocks.owner, block))
        return _to_result(market, jnp.where(expires, intrinsic(market), value), outcome, *accuracy)

    return map_active(of_block, blocks.active), limits_reached, values


def solve_for(
    pricing: Pricing, batch: Batch, slots: int, tightening: float = 1.0
) -> tuple[Solved, Result, LimitsReached]:
    """With discounted prices, held within the no-arbitrage bounds, and their errors and statuses."""
    lanes, market = pricing.lanes, batch.columns
    system, slices, first, given = _set_up(pricing, batch, slots=slots, tightening=tightening)
    solved, (result, limits_reached, values) = solve_slices(system, slices, first, lanes, _finish, given)

    def attach(result: Result) -> Result:
        # The bounds move the value by no more than its error, and must not flatten its derivatives.
        running = with_derivatives(values, contribution, terms_of(batch), solved, lanes)
        unbounded = jnp.where(batch.groups.expiry[batch.blocks.owner, None] == 0, intrinsic(market), running)
        return Result(with_derivative_of(result.value, market.discount * unbounded), result.error, result.status)

    return solved, attach_derivatives(result, attach), limits_reached


def prices(pricing: Pricing, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    """The columns of `batch` are a `Market`, and the solver gets so many `slots`."""
    return solve_for(pricing, batch, slots)[1:]
