"""Calls and puts by Fourier inversion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier.inversion import Blocks, capped_share
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.spectrum import Spectrum
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Limits, Unmet
from jaxfwd.products.exposures import lane_count
from jaxfwd.products.payoffs import Terms, value_of
from jaxfwd.products.slices import Lanes, Plan, Slices, Solved, first_plan, slices_of, solve_slices
from jaxfwd.runtime.programs import light, program, without_slopes
from jaxfwd.runtime.tables import with_slope_of
from jaxfwd.runtime.tiles import map_live, row_of

Column = Float[Array, "*blocks width"]

# Beyond this, a strike's own no-arbitrage bounds are soon tighter than any integral.
_MOST_AMPLIFICATION = 1e5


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
@light
def _first_plan(
    slices: Slices,
    book: tuple[Blocks, Market, Bool[Array, " slices"], Limits],
    accuracy: tuple[Array, Array | None, float],
    *,
    slots: int,
) -> Plan:
    (blocks, market, live, limits), (tolerance, damping, tightening) = book, accuracy
    worst = map_live(lambda block: jnp.max(_amplification(row_of(market, block), damping)), blocks.live)
    worst = jnp.clip(jax.ops.segment_max(worst, blocks.owner, len(live)), 1, _MOST_AMPLIFICATION)
    target = jnp.maximum(0.9 * tolerance / (tightening * worst), jnp.finfo(worst.dtype).eps)
    return first_plan(slices, target, damping, live, limits.room, slots)


def solve_for(pricing: Pricing, batch: Batch, slots: int, tightening: float = 1.0) -> Solved:
    """Each slice as accurately as its most demanding strike needs."""
    system, slices = slices_of(pricing.model, batch.groups, batch.live, batch.limits.steps, lanes=pricing.lanes)
    given = slices, (batch.blocks, batch.columns, batch.live, batch.limits), (*pricing[1:], tightening)
    return solve_slices(system, slices, _first_plan(*without_slopes(given), slots=slots), pricing.lanes)


def share(spectrum: Spectrum, prices: tuple[Array, ...], is_call: Array) -> Float[Array, " width"]:
    """One segment's share of the undiscounted price. `prices` are the forward and the strike."""
    forward, strike = prices
    cap = jnp.where(is_call, forward * jnp.exp(spectrum.log_mean), strike)
    return jnp.where(spectrum.opens, cap, 0) - capped_share(spectrum, forward, strike)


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


def _outcomes(expiry: Float[Array, " slices"], plan: Plan, exploded: Bool[Array, " slices"]) -> _Outcome:
    errors, failure = plan.search.errors, jnp.where(exploded, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    status = jnp.where(expiry < 0, Status.EXPIRED.value, jnp.where(plan.failed(), failure, 0))
    running = ~plan.failed() & (expiry > 0)
    mean, *parts = (jnp.where(running, x, 0) for x in (plan.log_mean(), errors.in_integral(), errors.mean))
    return _Outcome(status, jnp.exp(mean), parts[0], jnp.where(status, jnp.inf, parts[1]))


def _settled(market: Market, value: Column, outcome: _Outcome, tolerance: Array, damping: Array | None) -> Result:
    forward, strike, discount, is_call = market
    mean = forward * outcome.mean
    cap, ceiling = jnp.where(is_call, mean, strike), jnp.minimum(mean, strike)
    value = jnp.where(outcome.status, jnp.nan, discount * jnp.clip(value, cap - ceiling, cap))
    error = jnp.minimum(forward * _amplification(market, damping) * outcome.integral_error, ceiling)
    error = discount * (error + forward * outcome.mean_error + 4 * jnp.finfo(error.dtype).eps * cap)
    met = (error <= tolerance * forward) & jnp.isfinite(value)
    status = jnp.where(met, 0, jnp.maximum(outcome.status, Status.TOLERANCE_NOT_MET.value))
    return Result(value, error, status.astype(jnp.int32))


@program
def _settle(
    plan: Plan,
    value: Column,
    book: tuple[Blocks, Market, Float[Array, " slices"]],
    accuracy: tuple[Array, Array | None],
    *,
    lanes: Lanes,
) -> tuple[Result, Unmet]:
    (blocks, columns, expiry), (collapsed, unmet) = book, plan.failures()
    # A martingale has every moment between 0 and 1, so there a collapsed step is the solver's own failure.
    outcomes, expiring = _outcomes(expiry, plan, collapsed & (sum(lanes) > NODES)), expiry == 0
    fixed = jax.lax.stop_gradient(((columns, value), (outcomes, expiring), accuracy))

    def of_block(block: Array) -> Result:
        (market, value), (outcome, expires) = row_of(fixed[0], block), row_of(fixed[1], row_of(blocks.owner, block))
        return _settled(market, jnp.where(expires, intrinsic(market), value), outcome, *fixed[2])

    result = map_live(of_block, blocks.live)
    # The bounds move the value by no more than its error, and must not flatten its derivatives.
    unbounded = columns.discount * jnp.where(expiring[blocks.owner, None], intrinsic(columns), value)
    return Result(with_slope_of(result.value, unbounded), result.error, result.status), unmet


def settled_prices(pricing: Pricing, batch: Batch, solved: Solved) -> tuple[Result, Unmet]:
    """Discounted prices, held within the no-arbitrage bounds, with their errors and statuses."""
    value = value_of(share, terms_of(batch), solved, pricing.lanes)
    book = batch.blocks, batch.columns, batch.groups.expiry
    return _settle(solved.plan, value, book, pricing[1:], lanes=pricing.lanes)


def prices(pricing: Pricing, batch: Batch, slots: int) -> tuple[Result, Unmet]:
    """The columns of `batch` are a `Market`, and the solver gets so many `slots`."""
    return settled_prices(pricing, batch, solve_for(pricing, batch, slots))
