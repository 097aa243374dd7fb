"""Calls and puts by Fourier inversion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfwd.fourier.inversion import capped_share
from jaxfwd.fourier.spectrum import Spectrum
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.products.payoffs import Payoff, value_of
from jaxfwd.products.slices import Slices, Solved, solve_slices

Column = Float[Array, "blocks width"]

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
    is_call: Bool[Array, "blocks width"]


def _amplification(market: Market, damping: Array | None) -> Column:
    """An error in a slice's integral reaches an option times this and its forward."""
    ratio = jax.lax.stop_gradient(market.strike / market.forward)
    return jnp.sqrt(ratio) if damping is None else jnp.where(ratio > 0, ratio, 1) ** (1 - damping) * (ratio > 0)


def solve_for(pricing: Pricing, batch: Batch, capacity: Capacity, tightening: float = 1) -> Solved:
    """Each slice as accurately as its most demanding strike needs."""
    (expiry, delivery), blocks = batch.groups, batch.blocks
    worst = jnp.where(blocks.live, jnp.max(_amplification(batch.columns, pricing.damping), axis=1), 0)
    worst = jnp.clip(jax.ops.segment_max(worst, blocks.owner, len(expiry)), 1, _MOST_AMPLIFICATION)
    target = jnp.maximum(0.9 * pricing.tolerance / (tightening * worst), jnp.finfo(worst.dtype).eps)
    slices = Slices(jnp.maximum(expiry, 0), delivery, target, batch.live, damping=pricing.damping)
    return solve_slices(pricing.model, slices, batch.limits, capacity)


def share(spectrum: Spectrum, prices: Float[Array, "width 2"], is_call: Array, unroll: bool) -> Float[Array, " width"]:
    """One segment's share of the undiscounted price. `prices` are the forward and the strike."""
    forward, strike = prices.T
    cap = jnp.where(is_call, forward * jnp.exp(spectrum.log_mean), strike)
    return jnp.where(spectrum.opens, cap, 0) - capped_share(spectrum, forward, strike, unroll)


def payoff_of(market: Market) -> Payoff:
    return Payoff(share, jnp.stack([market.forward, market.strike], axis=-1), market.is_call)


def intrinsic(market: Market) -> Column:
    return jnp.where(market.is_call, market.forward, market.strike) - jnp.minimum(market.forward, market.strike)


def settle(pricing: Pricing, batch: Batch, solved: Solved, value: Column) -> Result:
    """Discounted prices, held within the no-arbitrage bounds, with their errors and statuses."""
    market, expiry, plan = batch.columns, batch.groups.expiry, solved.plan

    def of_blocks(values: Array) -> Array:
        return values[batch.blocks.owner, None]

    # A martingale has every moment between 0 and 1, so there a collapsed step is the solver's own failure.
    may_explode = pricing.damping is not None or pricing.model.drift == "fixed_lag"
    failure = jnp.where(plan.collapsed & may_explode, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    status = of_blocks(jnp.where(expiry < 0, Status.EXPIRED.value, jnp.where(plan.failed(), failure, 0)))
    running = ~plan.failed() & (expiry > 0)

    forward, strike, discount = jax.lax.stop_gradient(market[:3])
    mean = forward * of_blocks(jnp.exp(jnp.where(running, plan.log_mean(), 0)))
    cap, ceiling = jnp.where(market.is_call, mean, strike), jnp.minimum(mean, strike)
    value = jnp.where(of_blocks(expiry == 0), intrinsic(market), value)
    # The bounds move the value by no more than its error, and must not flatten its derivatives.
    fixed = jax.lax.stop_gradient(value)
    value = market.discount * (jnp.clip(fixed, cap - ceiling, cap) + (value - fixed)) + jnp.where(status, jnp.nan, 0)

    integral_error = of_blocks(jnp.where(running, plan.errors.in_integral(), 0))
    error = jnp.minimum(forward * _amplification(market, pricing.damping) * integral_error, ceiling)
    error += forward * jnp.where(status, jnp.inf, of_blocks(jnp.where(running, plan.errors.mean, 0)))
    error = discount * (error + 4 * jnp.finfo(error.dtype).eps * cap)
    met = (error <= pricing.tolerance * forward) & jnp.isfinite(value)
    status = jnp.where(met, 0, jnp.maximum(status, Status.TOLERANCE_NOT_MET.value))
    return Result(value, error, status.astype(jnp.int32))


def prices(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[Result, Wants]:
    """`batch` holds `Dates` and a `Market`."""
    solved = solve_for(pricing, batch, capacity)
    return settle(pricing, batch, solved, value_of(payoff_of(batch.columns), solved, batch.blocks)), solved.plan.wants
