"""Calls and puts on a sum of fixings: averages, swaps and swaptions. They are inverted as those on one forward are.

The columns of a batch are a `vanilla.Market`, whose forward is what is still to be fixed and whose strike is net of
the rest. Its groups are `Layout`s.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfwd.fourier.integrand import influence_of
from jaxfwd.market.result import Result
from jaxfwd.models.decay_estimate import estimate_decay
from jaxfwd.pricing.basket.exposures import Layout, parts_of, sum_of
from jaxfwd.pricing.basket.method_error import MethodError, method_error_of
from jaxfwd.pricing.basket.transform import SOLVER
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.exposures import inputs_of
from jaxfwd.pricing.slices import Round, Slices, Solved
from jaxfwd.pricing.vanilla import prices as vanilla
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.tiles import map_active, row_of


@program
def _set_up(pricing: vanilla.Pricing, batch: Batch, *, slots: int) -> tuple:
    """What `vanilla.solve_from` takes, and then the `batch` and the `method_errors` of `SolvedSums`."""
    layouts, numbers = batch.groups, jnp.arange(len(batch.active), dtype=jnp.int32)
    assert isinstance(layouts, Layout)
    parts = jax.vmap(parts_of, (None, 0))(pricing.model, layouts)
    found = inputs_of(pricing.model, jax.vmap(sum_of)(layouts, parts))
    model, (noise, whitening, _, sums), fixed = jax.lax.stop_gradient((pricing.model, found, (layouts, parts)))

    def estimated(group: Array) -> tuple:
        (layout, own), ((lengths, legs), bounds) = row_of(fixed, group), row_of(sums.chains, group)  # type: ignore[attr-defined]
        earliest, years = row_of(legs, bounds[1].astype(jnp.int32) - 1), layout.variance_years(lengths)
        rough = estimate_decay(model, noise, take(earliest, 0), years)
        return whitening.state_scale(rough.means), rough[:-1], method_error_of(model, layout, own, rough)

    active = batch.active & (layouts.duplicate_offset == 0)
    blocks = batch.blocks._replace(owner=(numbers - layouts.duplicate_offset)[batch.blocks.owner])
    batch, (*estimates, errors) = batch._replace(active=active, blocks=blocks), map_active(estimated, active)
    slices = Slices(found.contracts, *estimates)
    first, given = vanilla.first_round_of(pricing, batch, slices, slots, 1.0)
    first = first._replace(solutions=first.solutions._replace(last_term=first.solutions.error))
    return found.system(batch.limits.steps), slices, first, given, batch, errors


def with_last_terms(estimates: MethodError, layouts: Layout, last: Round) -> MethodError:
    if not layouts.has_pairs:
        return estimates
    layout = last.refinement.layout

    def of_slot(slot: Array) -> Array:
        solution = row_of(last.solutions, slot)
        return jnp.sum(influence_of(layout.segment_in(slot)[1], solution.exponent) * solution.last_term)

    bounds = map_active(functools.partial(layout.summed, of_slot), layout.resolution.segments > 0)
    return estimates.with_last_term(jnp.nan_to_num(bounds))


def with_method_error(market: vanilla.Market, estimate: MethodError, result: Result) -> Result:
    market, value = jax.lax.stop_gradient((market, result.value))
    time_value = value / market.discount - vanilla.intrinsic(market)
    share = estimate.at(time_value / market.forward)
    error = jnp.where((market.strike > 0) & jnp.isfinite(value), market.discount * market.forward * share, 0)
    return Result(result.value, result.error + error, result.status)


@program
def _with_method_errors(batch: Batch, estimates: MethodError, last: Round, result: Result) -> Result:
    own = take(with_last_terms(estimates, batch.groups, last), batch.blocks.owner[:, None])  # type: ignore[arg-type]
    return with_method_error(batch.columns, own, result)


class SolvedSums(NamedTuple):
    """In this `batch` only the first of equal groups is active. The `result` does not count the `method_errors`."""

    solved: Solved
    batch: Batch
    result: Result
    method_errors: MethodError
    limits_reached: LimitsReached

    def with_all_errors(self) -> Result:
        return _with_method_errors(self.batch, self.method_errors, self.solved.last, self.result)


def solve_for(pricing: vanilla.Pricing, batch: Batch, slots: int) -> SolvedSums:
    *set_up, shared, method_errors = _set_up(pricing, batch, slots=slots)
    solved, result, limits_reached = vanilla.solve_from(
        tuple(set_up), pricing.lanes, shared, SOLVER, batch.blocks.owner
    )
    return SolvedSums(solved, shared, result, method_errors, limits_reached)


def prices(pricing: vanilla.Pricing, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    sums = solve_for(pricing, batch, slots)
    return sums.with_all_errors(), sums.limits_reached
