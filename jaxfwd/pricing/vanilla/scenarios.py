"""Payoffs on one forward under many covariances, on the segments that today's solve ended with."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfwd.fourier.grid import grid_of
from jaxfwd.fourier.integrand import Errors, errors_of, integrand_of
from jaxfwd.market.result import Result, Status
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.replay import SCENARIOS, Moved, todays
from jaxfwd.pricing.slices import Round, segment_tasks
from jaxfwd.pricing.vanilla import prices as vanilla
from jaxfwd.riccati.solver import System, initial_moves, riccati_slopes
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import looped_product
from jaxfwd.runtime.tiles import map_active, row_of

Numbers = Int[Array, " together"]

# So many scenarios share the work on a segment's grid.
_TOGETHER = 4
# Today's solve is so much tighter than a price needs, which leaves room for a variance about a quarter lower.
_TIGHTENING = 30.0


def moved_by(slopes: SplitComplex, moves: Float[Array, "entries scenarios"]) -> SplitComplex:
    """With a row for each scenario in place of one for each entry of the initial covariance."""

    def of_part(part: Array) -> Array:
        return looped_product(moves, part.reshape(len(part), -1)).reshape(-1, *part.shape[1:])

    return jax.tree.map(of_part, slopes)


def prices_in_scenarios(
    shared: Moved,
    batch: Batch,
    last: Round,
    exponents_of: Callable[[Array, Numbers], SplitComplex],
    market_of: Callable[[Array, Array], vanilla.Market],
) -> Result:
    """Of shape blocks × width × scenarios, from `exponents_of(slot, scenarios)` and `market_of(block, scenario)`."""
    (pricing, moves), layout, tiles = shared, last.refinement.layout, SCENARIOS // _TOGETHER

    def of_tile(tile: Array) -> Result:
        block, numbers = tile // tiles, tile % tiles * _TOGETHER + jnp.arange(_TOGETHER, dtype=jnp.int32)
        owner, markets = row_of(batch.blocks.owner, block), jax.vmap(market_of, (None, 0))(block, numbers)

        def of_slot(slot: Array) -> tuple[Array, Errors, Array]:
            segment, today = layout.segment_in(slot)[1], row_of(last.solutions, slot)
            grid = grid_of(segment)

            def of_scenario(exponent: SplitComplex, market: vanilla.Market) -> tuple[Array, Errors, Array]:
                integrand = integrand_of(segment, grid, exponent)
                growth = jnp.maximum(exponent.magnitude()[0] / (today.exponent.magnitude()[0] + 1e-30), 1)
                errors = errors_of(segment, grid, exponent, growth * today.error, integrand)
                value = vanilla.contribution(integrand, (market.forward, market.strike), market.payoff)
                return value, errors, jnp.where(integrand.is_first, integrand.log_mean, 0)

            return jax.vmap(of_scenario)(exponents_of(slot, numbers), markets)

        def finished(market: vanilla.Market, value: Array, errors: Errors, log_mean: Array) -> Result:
            expiry, today, cutoff = row_of((batch.groups.expiry, last.refinement.errors, layout.cutoffs()), owner)
            failed = ~jnp.isfinite(today.total() + errors.total())
            status = jnp.where(expiry < 0, Status.EXPIRED.value, jnp.where(failed, Status.SOLVER_FAILED.value, 0))
            log_mean, *parts = (
                jnp.where(expiry > 0, each, 0) for each in (log_mean, errors.in_integral(), errors.mean)
            )
            outcome = vanilla.Outcome(status, jnp.exp(log_mean), parts[0], jnp.where(status, jnp.inf, parts[1]), cutoff)
            value = jnp.where(expiry == 0, vanilla.intrinsic(market), value)
            return vanilla.to_result(market, value, outcome, pricing.tolerance, None)

        return jax.vmap(finished)(markets, *layout.summed(of_slot, owner))

    is_due = batch.blocks.active[:, None] & (jnp.arange(tiles) * _TOGETHER < moves.used)
    found = map_active(of_tile, is_due.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(len(is_due), SCENARIOS, -1).mT, found)


@program
def _in_covariances(shared: Moved, batch: Batch, system: System, last: Round, slopes: SplitComplex) -> Result:
    moves, (markets, forwards) = initial_moves(system, shared.moves.initial), batch.columns

    def exponents_of(slot: Array, numbers: Numbers) -> SplitComplex:
        return moved_by(row_of(slopes, slot), moves[:, numbers]) + row_of(last.solutions.exponent, slot)

    def market_of(block: Array, scenario: Array) -> vanilla.Market:
        return row_of(markets, block)._replace(forward=forwards[block, :, scenario])

    return prices_in_scenarios(shared, batch, last, exponents_of, market_of)


def replayed_prices(shared: Moved, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    """The moves of the columns are their forwards."""
    solved, _, limits_reached = vanilla.solve_for(shared.today, todays(batch), slots, _TIGHTENING)
    tasks, _, in_use = segment_tasks(solved.slices, solved.last, lanes=shared.today.lanes)
    slopes = riccati_slopes(solved.system, tasks, in_use)
    return _in_covariances(shared, batch, solved.system, solved.last, slopes), limits_reached
