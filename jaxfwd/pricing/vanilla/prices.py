"""Payoffs on one forward by Fourier inversion: calls, puts, and whatever those replicate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.contracts.products.payoff import Payoff
from jaxfwd.fourier.grid import Envelope
from jaxfwd.fourier.integrand import Integrand
from jaxfwd.fourier.inversion import capped_mean_contribution
from jaxfwd.fourier.nodes import NODES
from jaxfwd.market.result import Result, Status
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.exposures import lane_count
from jaxfwd.pricing.payoffs import Terms, payoff_values, with_derivatives
from jaxfwd.pricing.slices import (
    CENTRAL,
    Lanes,
    Round,
    Slices,
    Solved,
    SolvedSegments,
    first_round,
    slices_of,
    solve_slices,
)
from jaxfwd.riccati.solver import ONE_STRETCH, Solver, System
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.programs import attach_derivatives, program
from jaxfwd.runtime.split_complex import rotation
from jaxfwd.runtime.tables import with_derivative_of
from jaxfwd.runtime.tiles import map_active, row_of

Column = Float[Array, "*blocks width"]

# Beyond this, a strike's own no-arbitrage bounds are soon tighter than any integral.
_MAX_AMPLIFICATION = 1e5
# The shares of the cut-off at which a payoff's response is tried, in no simple ratio.
_FREQUENCIES = np.array([1, 0.79, 0.61, 0.43, 0.23, 0.11, 0.03, 0])
# A refinement may raise the cut-off, and with it what an error costs a payoff that has a step.
_CUTOFF_MARGIN = 2.0


class Pricing(NamedTuple):
    """Without `damping`, the integral runs along the central contour."""

    model: BareModel
    tolerance: Float[Array, ""]
    damping: Float[Array, ""] | None = None

    @property
    def lanes(self) -> Lanes:
        return Lanes(lane_count(self.model), self.damping is not None)


class Market(NamedTuple):
    forward: Column
    strike: Column
    discount: Column
    payoff: Payoff

    def unit(self) -> Column:
        return jnp.broadcast_to(self.payoff.product.unit(self.forward), self.forward.shape)


def _amplification(market: Market, damping: Array | None, cutoff: Float[Array, ""]) -> Column:
    """An error in a slice's integral, at any frequency up to the `cutoff`, reaches an option times this and its unit.

    That is the largest value that its payoff takes when the calls and puts are one wave in the log strike.
    """
    forward, strike, _, payoff = market

    def amplitude(strike: Column) -> Column:
        ratio = jnp.where(strike > 0, strike / forward, 1)
        return jnp.where(strike > 0, jnp.sqrt(ratio) if damping is None else ratio ** (1 - damping), 0)

    if payoff.product.is_call_or_put:
        return amplitude(strike)

    def response(frequency: Array, phase: Array) -> Column:
        def wave(strike: Column, _: Array) -> Column:
            angle = frequency * jnp.log(jnp.where(strike > 0, strike / forward, 1)) + phase
            return forward * amplitude(strike) * rotation(angle).re

        return payoff.value(wave, strike) - payoff.cash(strike)  # type: ignore[arg-type]

    frequencies = cutoff * constant(_FREQUENCIES)
    cosine, sine = jax.vmap(jax.vmap(response, (0, None)), (None, 0))(frequencies, jnp.array([0, jnp.pi / 2]))
    return jnp.sqrt(jnp.max(cosine**2 + sine**2, axis=0)) / market.unit()


def first_round_of(
    pricing: Pricing, batch: Batch, slices: Slices, slots: int, tightening: float
) -> tuple[Round, tuple]:
    """Each slice is solved as accurately as its most demanding strike needs. The last result is for `_finish`."""
    blocks, market, tolerance, damping = batch.blocks, *jax.lax.stop_gradient((batch.columns, *pricing[1:]))
    cutoffs = _CUTOFF_MARGIN * Envelope(CENTRAL, tolerance / _MAX_AMPLIFICATION, *slices.decay).cutoff()  # type: ignore[arg-type]

    def worst_in(block: Array) -> Array:
        return jnp.max(_amplification(row_of(market, block), damping, row_of(cutoffs, row_of(blocks.owner, block))))

    worst = jax.ops.segment_max(map_active(worst_in, blocks.active), blocks.owner, len(batch.active))
    target = 0.9 * tolerance / (tightening * jnp.clip(worst, 1, _MAX_AMPLIFICATION))
    target = jnp.maximum(target, jnp.finfo(target.dtype).eps)
    first = first_round(slices, target, damping, batch.active, batch.limits.segments, (slots, sum(pricing.lanes)))
    return first, (blocks, market, batch.groups.expiry, (tolerance, damping))


@program
def _set_up(pricing: Pricing, batch: Batch, tightening: float, *, slots: int) -> tuple[System, Slices, Round, tuple]:
    system, slices = slices_of(pricing.model, batch.groups, batch.active, batch.limits.steps)
    return system, slices, *first_round_of(pricing, batch, slices, slots, tightening)


def contribution(integrand: Integrand, prices: tuple[Array, ...], payoff: Payoff) -> Float[Array, " width"]:
    """What one segment adds to the undiscounted price. `prices` are the forward and the strike."""
    forward, strike = prices

    def vanilla(strike: Array, is_call: Array) -> Array:
        most = jnp.where(is_call, forward * jnp.exp(integrand.log_mean), strike)
        return jnp.where(integrand.is_first, most, 0) - capped_mean_contribution(integrand, forward, strike)

    return payoff.value(vanilla, strike) - jnp.where(integrand.is_first, 0, payoff.cash(strike))  # type: ignore[arg-type]


def terms_of(batch: Batch) -> Terms:
    return Terms(batch.blocks, (batch.columns.forward, batch.columns.strike), batch.columns.payoff)


def intrinsic(market: Market) -> Column:
    return market.payoff.at_expiry(market.forward, market.strike)


class Outcome(NamedTuple):
    """What the solve of a slice means for its options. The errors are per unit of the forward."""

    status: Int[Array, "*slices"]
    mean: Float[Array, "*slices"]
    integral_error: Float[Array, "*slices"]
    mean_error: Float[Array, "*slices"]
    cutoff: Float[Array, "*slices"]


def outcomes_of(expiry: Float[Array, " slices"], segments: SolvedSegments, exploded: Bool[Array, " slices"]) -> Outcome:
    errors, failure = (
        segments.refinement.errors,
        jnp.where(exploded, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value),
    )
    status = jnp.where(expiry < 0, Status.EXPIRED.value, jnp.where(segments.failed(), failure, 0))
    running = ~segments.failed() & (expiry > 0)
    mean, *parts = (jnp.where(running, x, 0) for x in (segments.log_mean(), errors.in_integral(), errors.mean))
    return Outcome(
        status, jnp.exp(mean), parts[0], jnp.where(status, jnp.inf, parts[1]), segments.refinement.layout.cutoffs()
    )


def to_result(market: Market, value: Column, outcome: Outcome, tolerance: Array, damping: Array | None) -> Result:
    (forward, strike, discount, payoff), unit = market, market.unit()
    low, high = payoff.bounds(forward * outcome.mean, strike)
    amplification = _amplification(market, damping, outcome.cutoff)
    error = jnp.minimum(unit * amplification * outcome.integral_error, high - low)
    error += unit * outcome.mean_error * (1 if payoff.product.is_call_or_put else jnp.maximum(amplification, 1))
    size = jnp.where(jnp.isfinite(high), jnp.abs(high), jnp.abs(jnp.nan_to_num(value)) + unit)
    error = discount * (error + 4 * jnp.finfo(error.dtype).eps * size)
    value = jnp.where(outcome.status, jnp.nan, discount * jnp.clip(value, low, high))
    met = (error <= tolerance * unit) & jnp.isfinite(value)
    status = jnp.where(met, 0, jnp.maximum(outcome.status, Status.TOLERANCE_NOT_MET.value))
    return Result(value, error, status.astype(jnp.int32))


def _finish(
    segments: SolvedSegments, is_last: Array, given: tuple, lanes: Lanes
) -> tuple[Result, LimitsReached, Column]:
    """With the undiscounted values, before any bound."""
    blocks, columns, expiry, accuracy = given
    blocks, (dt_min_reached, limits_reached) = blocks._replace(active=blocks.active & is_last), segments.failures()
    values = payoff_values(
        segments, Terms(blocks, (columns.forward, columns.strike), columns.payoff), contribution=contribution
    )
    # A martingale has every moment between 0 and 1, so there a collapsed step is the solver's own failure.
    of_slices = outcomes_of(expiry, segments, dt_min_reached & (sum(lanes) > NODES)), expiry == 0

    def of_block(block: Array) -> Result:
        market, value = row_of((columns, values), block)
        outcome, expires = row_of(of_slices, row_of(blocks.owner, block))
        return to_result(market, jnp.where(expires, intrinsic(market), value), outcome, *accuracy)

    return map_active(of_block, blocks.active), limits_reached, values


def solve_from(
    set_up: tuple, lanes: Lanes, batch: Batch, solver: Solver = ONE_STRETCH, owner: Int[Array, " blocks"] | None = None
) -> tuple[Solved, Result, LimitsReached]:
    """With discounted prices, held within the no-arbitrage bounds, and their errors and statuses."""
    system, slices, first, given = set_up
    solved, (result, limits_reached, values) = solve_slices(system, slices, first, lanes, _finish, given, solver)

    def attach(result: Result) -> Result:
        # The bounds move the value by no more than its error, and must not flatten its derivatives.
        market = batch.columns
        running = with_derivatives(values, contribution, terms_of(batch), solved, lanes, solver, owner)
        unbounded = jnp.where(batch.groups.expiry[batch.blocks.owner, None] == 0, intrinsic(market), running)
        return Result(with_derivative_of(result.value, market.discount * unbounded), result.error, result.status)

    return solved, attach_derivatives(result, attach), limits_reached


def solve_for(
    pricing: Pricing, batch: Batch, slots: int, tightening: float = 1.0
) -> tuple[Solved, Result, LimitsReached]:
    return solve_from(_set_up(pricing, batch, tightening, slots=slots), pricing.lanes, batch)


def prices(pricing: Pricing, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    """The columns of `batch` are a `Market`, and the solver gets so many `slots`."""
    return solve_for(pricing, batch, slots)[1:]
