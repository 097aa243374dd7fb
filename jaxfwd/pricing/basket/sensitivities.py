"""The derivatives behind the Greeks and risk of sums of fixings. A forward also moves the weights in the sum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.fourier.inversion import sum_over_segments
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.models.exposure import exposure_of, loadings_at
from jaxfwd.pricing.basket import prices as basket
from jaxfwd.pricing.basket.exposures import Layout, parts_of, sum_of
from jaxfwd.pricing.basket.transform import SOLVER, Sum, basket_values
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.derivatives import Derivatives, Jacobian, ModelDerivatives, Slopes
from jaxfwd.pricing.payoffs import integrand_in, table_of
from jaxfwd.pricing.slices import SolvedSegments, segment_tasks
from jaxfwd.pricing.vanilla import prices as vanilla
from jaxfwd.riccati.problem import move_by_leverage
from jaxfwd.riccati.solver import Active, System, Tasks
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.tables import along_curve, flattened, taylor
from jaxfwd.runtime.tiles import map_active, row_of

# Moves of the two forwards, of the scale, of the time to the first fixing, and of the covariance by leverage. The
# last gives a mixed derivative.
_DIRECTIONS = np.vstack([np.eye(5), [1, 0, 1, 0, 0]])


@program
def _moved_sums(model: BareModel, layouts: Layout) -> tuple[Sum, Sum, Float[Array, "groups factors"]]:
    """Their first two derivatives in each direction, and today's loadings of each one's first contract."""

    def of_group(layout: Layout, direction: Array) -> tuple[Sum, Sum]:
        def moved(size: Array) -> Sum:
            forwards, (scale, delay) = size * direction[:2, None], size * direction[2:4]
            own = layout._replace(prices=layout.prices + jnp.sum(forwards * layout.moves, axis=0))
            ends, exposures, _ = parts = parts_of(model, own)
            exposures = jax.tree.map(lambda part: (1 + scale) * part, exposures)
            return sum_of(own, parts._replace(ends=ends + delay * (layout.ends > 0), exposures=exposures))

        return taylor(moved, jnp.zeros(()))[1:]

    first, second = jax.vmap(jax.vmap(of_group, (0, None)), (None, 0))(layouts, constant(_DIRECTIONS))
    exposures = jax.vmap(functools.partial(exposure_of, model))(take(layouts.delivery, np.s_[:, 0]))
    return first, second, loadings_at(model, exposures, jnp.zeros(()))


@program
def _moved_exponents(
    system: System, tasks: Tasks, in_use: Active, segments: SolvedSegments, wanted: Array, moves: tuple[Sum, Sum, Array]
) -> tuple[SplitComplex, ...]:
    """With their first two derivatives in each direction that is `wanted`."""
    owners, (*sums, loadings) = segments.refinement.layout.owners(len(in_use)), moves
    by_leverage = jax.vmap(move_by_leverage, (None, 0))(system.dynamics, loadings @ system.whitening.root)[owners]

    def along(direction: tuple[Array, Array, Sum, Sum]) -> tuple[SplitComplex, ...]:
        (is_wanted, size), (first, second), still = direction[:2], take(direction[2:], owners), 0 * by_leverage

        def exponents(at: tuple[Sum, Array]) -> SplitComplex:
            return basket_values(system, tasks._replace(contract=at[0], initial=at[1]), in_use & is_wanted).exponent  # type: ignore[arg-type]

        at = tasks.contract, system.dynamics.initial + still
        return along_curve(exponents, at, (first, size * by_leverage), (second, still))

    return jax.lax.map(along, (wanted, constant(_DIRECTIONS[:, 4]), *sums))


@program
def _moved_prices(batch: Batch, segments: SolvedSegments, result: Result, *exponents: SplitComplex) -> Derivatives:
    layouts, blocks, market = batch.groups, batch.blocks, batch.columns
    assert isinstance(layouts, Layout)

    def along(direction: Array, *curve: SplitComplex) -> Float[Array, "2 blocks width"]:
        rises = jnp.sum(direction[:2, None] * layouts.moves, axis=1)
        slopes = [
            jnp.sum(shares * rises, axis=1)[blocks.owner, None] for shares in (layouts.open_shares, -layouts.todays)
        ]
        prices, still = (market.forward, market.strike), jnp.zeros_like(market.forward)
        moving = prices, tuple(each + still for each in slopes), (still, still)

        def of_segment(block: Array, slot: Array) -> Array:
            def value(at: tuple[SplitComplex, tuple[Array, ...]]) -> Array:
                return vanilla.contribution(integrand_in(segments, slot, at[0]), at[1], row_of(market.payoff, block))

            return jnp.stack(along_curve(value, *zip(row_of(curve, slot), row_of(moving, block)))[1:])

        running = sum_over_segments(of_segment, segments.refinement.layout, blocks).swapaxes(0, 1)
        at_expiry = jnp.stack(along_curve(lambda at: market.payoff.at_expiry(*at), *moving)[1:])
        return market.discount * jnp.where(layouts.expiry[blocks.owner, None] > 0, running, at_expiry)

    first, second = jax.lax.map(lambda each: along(*each), (constant(_DIRECTIONS), *exponents)).swapaxes(0, 1)
    years = jax.vmap(Layout.variance_years)(layouts, jnp.diff(layouts.ends)[..., 0])
    deviation = jnp.sqrt(segments.refinement.layout.envelope.variance * layouts.expiry / jnp.maximum(years, 1e-30))
    mixed, deviation = (second[5] - second[0] - second[2]) / 2, deviation[blocks.owner, None] + 0 * market.forward
    to_model = ModelDerivatives(
        scale=first[2], scale_scale=second[2], forward_scale=mixed, expiry=first[3], by_leverage=first[4]
    )
    none = jnp.zeros_like(mixed)
    slopes = Slopes(forward=first[0], forward_forward=second[0], forward2=first[1], carry=none, to_model=to_model)
    return Derivatives(result, slopes, deviation)


def _derivatives(
    to_model: bool, pricing: vanilla.Pricing, batch: Batch, slots: int
) -> tuple[Derivatives, LimitsReached]:
    """Unless `to_model`, only those to the forwards mean anything."""
    solved = (sums := basket.solve_for(pricing, batch, slots)).solved
    tasks, _, in_use = segment_tasks(solved.slices, solved.last, lanes=pricing.lanes)
    wanted, curves = to_model | ~_DIRECTIONS[:, 2:].any(axis=1), _moved_sums(pricing.model, batch.groups)  # type: ignore[arg-type]
    exponents = _moved_exponents(solved.system, tasks, in_use, solved.segments, wanted, curves)
    return _moved_prices(sums.batch, solved.segments, sums.with_all_errors(), *exponents), sums.limits_reached


to_forwards, to_forwards_and_model = (functools.partial(_derivatives, to_model) for to_model in (False, True))


@program
def _to_model_and_contracts(model: BareModel, batch: Batch, table: Array) -> tuple[Array, Array]:
    """From a `table` to the solver's coefficients and to the forward and strike. A strike is one pass backwards."""
    leaves, to_model = flattened(model, 0)
    to_dynamics = jax.jacrev(lambda at: flattened(basket.inputs_of(to_model(at), None).dynamics, 0)[0])(leaves)  # type: ignore[arg-type]

    def of_block(block: Array) -> tuple[Array, Array]:
        layout, market = row_of(batch.groups, row_of(batch.blocks.owner, block)), row_of(batch.columns, block)

        def coefficients(leaves: Array, prices: Array) -> Array:
            own = layout._replace(prices=prices)
            return flattened(sum_of(own, parts_of(to_model(leaves), own)), 0)[0]

        own = jnp.where(layout.expiry > 0, row_of(table, block), 0)
        shared, grouped, to_prices = jnp.split(own, [len(to_dynamics), own.shape[-1] - 2], axis=-1)
        to_leaves, to_contracts = jax.vmap(jax.vjp(coefficients, leaves, layout.prices)[1])(grouped)
        at_expiry = taylor(lambda forward: market.payoff.at_expiry(forward, market.strike), market.forward)[1]
        to_forward, to_strike = to_prices.T + (layout.expiry <= 0) * jnp.stack([at_expiry, -at_expiry])
        to_contracts += to_forward[:, None] * layout.open_shares - to_strike[:, None] * layout.todays
        return market.discount[:, None] * (shared @ to_dynamics + to_leaves), market.discount[:, None] * to_contracts

    return map_active(of_block, batch.blocks.active)


def _with_jacobian(
    has_method_error: bool, pricing: vanilla.Pricing, batch: Batch, slots: int
) -> tuple[Jacobian, LimitsReached]:
    """Its legs are the contracts."""
    sums, terms = basket.solve_for(pricing, batch, slots), vanilla.terms_of(batch)
    table = table_of(vanilla.contribution, terms, sums.solved, pricing.lanes, True, (True, True), SOLVER)
    result = sums.with_all_errors() if has_method_error else sums.result
    return Jacobian(result, *_to_model_and_contracts(pricing.model, batch, table)), sums.limits_reached


for_fit, for_risk = (functools.partial(_with_jacobian, has_method_error) for has_method_error in (False, True))
