"""Calls and puts by Fourier inversion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier.inversion import capped_share
from jaxfwd.fourier.spectrum import Spectrum
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.products.payoffs import Payoff, value_of
from jaxfwd.products.slices import Plan, Slices, Solved, solve_slices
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


class Dates(NamedTuple):
    expiry: Float[Array, " slices"]
    delivery: Delivery


class Market(NamedTuple):
    forward: Column
    strike: Column
    discount: Column
    is_call: Bool[Array, "*blocks width"]


def _amplification(market: Market, damping: Array | None) -> Column:
    """An error in a slice's integral reaches an option times this and its forward."""
    ratio = market.strike / market.forward
    return jnp.sqrt(ratio) if damping is None else jnp.where(ratio > 0, ratio, 1) ** (1 - damping) * (ratio > 0)


def solve_for(pricing: Pricing, batch: Batch, capacity: Capacity, tightening: float = 1) -> Solved:
    """Each slice as accurately as its most demanding strike needs."""
    (expiry, delivery), blocks = batch.groups, batch.blocks
    market, damping = jax.lax.stop_gradient((batch.columns, pricing.damping))
    worst = map_live(lambda block: jnp.max(_amplification(row_of(market, block), damping)), blocks.live)
    worst = jnp.clip(jax.ops.segment_max(worst, blocks.owner, len(expiry)), 1, _MOST_AMPLIFICATION)
    target = jnp.maximum(0.9 * pricing.tolerance / (tightening * worst), jnp.finfo(worst.dtype).eps)
    slices = Slices(jnp.maximum(expiry, 0), delivery, target, batch.live, damping=pricing.damping)
    return solve_slices(pricing.model, slices, batch.limits, capacity)


def share(spectrum: Spectrum, prices: tuple[Array, ...], is_call: Array) -> Float[Array, " width"]:
    """One segment's share of the undiscounted price. `prices` are the forward and the strike."""
    forward, strike = prices
    cap = jnp.where(is_call, forward * jnp.exp(spectrum.log_mean), strike)
    return jnp.where(spectrum.opens, cap, 0) - capped_share(spectrum, forward, strike)


def payoff_of(market: Market) -> Payoff:
    return Payoff(share, (market.forward, market.strike), market.is_call)


def intrinsic(market: Market) -> Column:
    return jnp.where(market.is_call, market.forward, market.strike) - jnp.minimum(market.forward, market.strike)


class _Outcome(NamedTuple):
    """What the solve of a slice means for its options. The errors are per unit of the forward."""

    status: Int[Array, "*slices"]
    mean: Float[Array, "*slices"]
    integral_error: Float[Array, "*slices"]
    mean_error: Float[Array, "*slices"]


def _outcomes(pricing: Pricing, expiry: Float[Array, " slices"], plan: Plan) -> _Outcome:
    # A martingale has every moment between 0 and 1, so there a collapsed step is the solver's own failure.
    may_explode = pricing.damping is not None or pricing.model.drift == "fixed_lag"
    failure = jnp.where(plan.collapsed & may_explode, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    status = jnp.where(expiry < 0, Status.EXPIRED.value, jnp.where(plan.failed(), failure, 0))
    running = ~plan.failed() & (expiry > 0)
    mean, *errors = (jnp.where(running, x, 0) for x in (plan.log_mean(), plan.errors.in_integral(), plan.errors.mean))
    return _Outcome(status, jnp.exp(mean), errors[0], jnp.where(status, jnp.inf, errors[1]))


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


def settle(pricing: Pricing, batch: Batch, solved: Solved, value: Column) -> Result:
    """Discounted prices, held within the no-arbitrage bounds, with their errors and statuses."""
    expiring, owner = batch.groups.expiry == 0, batch.blocks.owner
    outcomes = _outcomes(pricing, batch.groups.expiry, solved.plan)
    fixed = jax.lax.stop_gradient(((batch.columns, value), (outcomes, expiring), pricing[1:]))

    def of_block(block: Array) -> Result:
        (market, value), (outcome, expires) = row_of(fixed[0], block), row_of(fixed[1], row_of(owner, block))
        return _settled(market, jnp.where(expires, intrinsic(market), value), outcome, *fixed[2])

    result = map_live(of_block, batch.blocks.live)
    # The bounds move the value by no more than its error, and must not flatten its derivatives.
    unbounded = batch.columns.discount * jnp.where(expiring[owner, None], intrinsic(batch.columns), value)
    return Result(with_slope_of(result.value, unbounded), result.error, result.status)


def prices(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[Result, Wants]:
    """`batch` holds `Dates` and a `Market`."""
    solved = solve_for(pricing, batch, capacity)
    return settle(pricing, batch, solved, value_of(payoff_of(batch.columns), solved, batch.blocks)), solved.plan.wants
