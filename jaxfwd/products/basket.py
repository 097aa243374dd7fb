"""Calls and puts on a sum of fixings: averages, swaps and swaptions. They are inverted as those on one forward are.

The columns of a batch are a `vanilla.Market`, whose forward is what is still to be fixed and whose strike is net of
the rest. Its groups are `Layout`s.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.market.result import Result
from jaxfwd.models.decay_estimate import estimate_decay
from jaxfwd.models.model import Model
from jaxfwd.products import vanilla
from jaxfwd.products.basket_exposures import Layout, parts_of, sum_of
from jaxfwd.products.basket_miss import Miss, miss_of
from jaxfwd.products.basket_transform import SOLVER, Sum
from jaxfwd.products.batch import Batch, LimitsReached
from jaxfwd.products.exposures import SolverInputs
from jaxfwd.products.slices import Slices, Solved
from jaxfwd.riccati.problem import dynamics_of, whitening_of
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program, stop_gradient
from jaxfwd.runtime.tiles import map_active, row_of


def inputs_of(model: Model, contracts: Sum) -> SolverInputs:
    noise = model.covariance.diffusive_noise()
    whitening = whitening_of(noise, model.covariance.factors)
    return SolverInputs(noise, whitening, dynamics_of(model, noise, whitening), contracts)  # type: ignore[arg-type]


@program
def _set_up(pricing: vanilla.Pricing, batch: Batch, *, slots: int) -> tuple:
    """What `vanilla.solve_from` takes; the batch, in which only the first of equal groups is solved; and the misses."""
    layouts, numbers = batch.groups, jnp.arange(len(batch.active), dtype=jnp.int32)
    assert isinstance(layouts, Layout)
    parts = jax.vmap(parts_of, (None, 0))(pricing.model, layouts)
    found = inputs_of(pricing.model, jax.vmap(sum_of)(layouts, parts))
    model, (noise, whitening, _, sums), fixed = jax.lax.stop_gradient((pricing.model, found, (layouts, parts)))

    def estimated(group: Array) -> tuple:
        (layout, own), ((lengths, legs), bounds) = row_of(fixed, group), row_of(sums.chains, group)  # type: ignore[attr-defined]
        earliest, years = row_of(legs, bounds[1].astype(jnp.int32) - 1), layout.variance_years(lengths)
        rough = estimate_decay(model, noise, take(earliest, 0), years)
        return whitening.state_scale(rough.means), rough[:-1], miss_of(model, layout, own, rough)

    active = batch.active & (layouts.duplicate_offset == 0)
    blocks = batch.blocks._replace(owner=(numbers - layouts.duplicate_offset)[batch.blocks.owner])
    batch, (*estimates, misses) = batch._replace(active=active, blocks=blocks), map_active(estimated, active)
    slices = Slices(found.contracts, *estimates)
    return (
        found.system(batch.limits.steps),
        slices,
        *vanilla.first_round_of(pricing, batch, slices, slots, 1.0),
        batch,
        misses,
    )


@program
def _method_errors(batch: Batch, misses: Miss, result: Result) -> Float[Array, "blocks width"]:
    market = batch.columns
    time_value = result.value / market.discount - vanilla.intrinsic(market)
    miss = take(misses, batch.blocks.owner[:, None]).at(time_value / market.forward)
    return jnp.where((market.strike > 0) & jnp.isfinite(result.value), market.discount * market.forward * miss, 0)


def solve_for(pricing: vanilla.Pricing, batch: Batch, slots: int) -> tuple[Solved, Batch, tuple, LimitsReached]:
    """With the batch as it was solved, and then the prices and, apart from their errors, what the method misses."""
    *set_up, shared, misses = _set_up(pricing, batch, slots=slots)
    solved, result, limits_reached = vanilla.solve_from(
        tuple(set_up), pricing.lanes, shared, SOLVER, batch.blocks.owner
    )
    return solved, shared, (result, _method_errors(*stop_gradient((shared, misses, result)))), limits_reached


def prices(pricing: vanilla.Pricing, batch: Batch, slots: int) -> tuple[tuple[Result, Array], LimitsReached]:
    return solve_for(pricing, batch, slots)[2:]
