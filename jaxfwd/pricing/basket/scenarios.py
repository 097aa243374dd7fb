"""Sums of fixings under many curves and covariances. `G` keeps today's weights, so its chains need no new solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.fourier.grid import grid_of
from jaxfwd.market.result import Result
from jaxfwd.pricing.basket import prices as basket
from jaxfwd.pricing.basket.exposures import Layout
from jaxfwd.pricing.basket.method_error import MethodError
from jaxfwd.pricing.basket.transform import CHAINS, basket_chains, combined
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.replay import Moved, todays
from jaxfwd.pricing.slices import Round, segment_tasks
from jaxfwd.pricing.vanilla import prices as vanilla
from jaxfwd.pricing.vanilla.scenarios import Numbers, moved_by, prices_in_scenarios
from jaxfwd.riccati.solver import System, initial_moves
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.tiles import row_of


def _weights(layout: Layout, prices: Float[Array, " contracts"]) -> tuple[Float[Array, " chains"], Array, Array]:
    """At those `prices`, with the mean square of their relative moves between the groups, and within them."""

    def mean_square(before: Array, after: Array) -> Array:
        return jnp.sum((after - before) ** 2 / jnp.where(before > 0, before, 1))

    before, after = (each.group_weights() for each in (layout, layout._replace(prices=prices)))
    values = (layout.open_shares * each for each in (layout.prices, prices))
    between, whole = mean_square(before[:CHAINS], after[:CHAINS]), mean_square(*(each / each.sum() for each in values))
    # Pairs of groups measure the scatter about `G`, so they keep its weights.
    return jnp.append(after[:CHAINS], before[CHAINS:]), between, jnp.maximum(whole - between, 0)


@program
def _in_scenarios(
    shared: Moved, batch: Batch, system: System, last: Round, estimates: MethodError, *solved: SplitComplex
) -> Result:
    (layouts, prices), (markets, (forwards, strikes)), layout = batch.groups, batch.columns, last.refinement.layout
    assert isinstance(layouts, Layout)
    weights, *shifts = jax.vmap(jax.vmap(_weights, (None, 1)))(layouts, prices)  # type: ignore[arg-type]
    moves = None if (initial := shared.moves.initial) is None else initial_moves(system, initial)

    def exponents_of(slot: Array, numbers: Numbers) -> SplitComplex:
        (owner, segment), (chains, slopes) = layout.segment_in(slot), row_of(solved, slot)
        if moves is not None:
            chains = moved_by(slopes.transposed(), moves[:, numbers]) + chains
        of_each = jax.vmap(combined, (None, 0, None if moves is None else 0))
        return of_each(grid_of(segment).node_z, weights[owner, numbers], chains).exponent

    def market_of(block: Array, scenario: Array) -> vanilla.Market:
        return row_of(markets, block)._replace(forward=forwards[block, :, scenario], strike=strikes[block, :, scenario])

    found = prices_in_scenarios(shared, batch, last, exponents_of, market_of)
    # At the lowest node, the exponent of `G` is in proportion to its variance.
    chains, slopes = take(solved, (jnp.arange(len(weights)) * layout.max_segments, 0, ..., 0))
    rise = 0 if moves is None else slopes.re @ moves / jnp.minimum(chains.re, -1e-30)[:, None]
    own = take(basket.with_last_terms(estimates, layouts, last), (slice(None), None)).in_scenario(1 + rise, *shifts)
    moved = take(markets, (..., None))._replace(forward=forwards, strike=strikes)
    return basket.with_method_error(moved, take(own, batch.blocks.owner[:, None]), found)


def replayed_prices(shared: Moved, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    """The moves of a group are its contracts' prices, and those of the columns their forwards and strikes."""
    solved = (sums := basket.solve_for(shared.today, todays(batch), slots)).solved
    tasks, _, in_use = segment_tasks(solved.slices, solved.last, lanes=shared.today.lanes)
    chains = basket_chains(solved.system, tasks, in_use)
    return _in_scenarios(shared, batch, solved.system, solved.last, sums.method_errors, *chains), sums.limits_reached
