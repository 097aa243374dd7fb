"""The derivatives behind the Greeks and risk of spreads."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.fourier.inversion import Blocks
from jaxfwd.fourier.moments import moments_of
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.decay_estimate import mean_covariance
from jaxfwd.models.exposure import exposure_of
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.derivatives import TIGHTENING, Derivatives, Jacobian, ModelDerivatives, Slopes
from jaxfwd.pricing.exposures import ModelJacobian, model_jacobian
from jaxfwd.pricing.spread import prices as spread
from jaxfwd.pricing.spread.pairs import DerivativeRule, MarchResult, Pairs, Panels, Solved, outcomes_of, solve_pairs
from jaxfwd.riccati.solver import riccati_tangents
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex, concatenate
from jaxfwd.runtime.tiles import row_of


def _first_and_second_derivatives(pair: Pairs, panel: Panels, solved: Solved) -> SplitComplex:
    """The moments, their derivatives along each field, and then the derivatives of those along the first and third.

    The fields move the log of the first forward and of the second; and with `tangents`, then the scale to first and to
    second order, the expiry, and the covariance by leverage.
    """
    z, exponents, tangents = solved
    fields = z.paired() if tangents is None else jnp.concatenate([z.paired(), tangents[:, 1:].paired()], axis=1)

    def changes(exponents: SplitComplex) -> SplitComplex:
        return panel.changes(
            moments_of(panel.placement.tensor, panel.rule, exponents), functools.partial(row_of, fields)
        )

    def along(field: Float[Array, "tiles 2 nodes"]) -> tuple[SplitComplex, SplitComplex]:
        return jax.jvp(changes, (panel.placement.on_grid(exponents),), (SplitComplex(field[:, 0], field[:, 1]),))

    first, second = jax.lax.map(along, panel.placement.on_grid(fields[:, :3:2]).swapaxes(0, 1))
    return concatenate([panel.moments.value[None], first[0], jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), second)])


def _rows_to_forwards(*_: object) -> int:
    return 4


def _rows_to_forwards_and_model(*_: object) -> int:
    return 18


_TO_FORWARDS = DerivativeRule(None, _first_and_second_derivatives, _rows_to_forwards)
_TO_FORWARDS_AND_MODEL = DerivativeRule(riccati_tangents, _first_and_second_derivatives, _rows_to_forwards_and_model)


def _discounted(batch: Batch, calls: Array) -> Float[Array, "blocks width changes"]:
    running, market = batch.groups.expiry[batch.blocks.owner, None, None] > 0, batch.columns
    return jnp.where(running, calls[..., 1:] * (market.discount * market.unit())[..., None], 0)


def _deltas(batch: Batch, to_first: Array, to_second: Array) -> tuple[Array, Array]:
    """From the derivatives of the discounted calls to the log forwards."""
    market, running = batch.columns, batch.groups.expiry[batch.blocks.owner, None] > 0
    gain = market.forward - market.forward2 - market.strike
    # What parity adds to the delta or, at expiry, the whole of it.
    linear = market.discount * (market.is_call - jnp.where(running, ~market.swapped, (1 - jnp.sign(gain)) / 2))
    return market.ratio * (to_first / market.forward + linear), market.ratio2 * (to_second / market.forward2 - linear)


@program
def _spread_derivatives(
    tolerance: Array, batch: Batch, blocks: Blocks, march_result: MarchResult
) -> tuple[Derivatives, LimitsReached]:
    outcomes = outcomes_of(march_result)
    calls, forward = spread.calls_of(outcomes, blocks, batch.columns), batch.columns.forward / batch.columns.ratio
    result, limits_reached = spread.to_result(tolerance, batch, blocks, outcomes, calls)
    changes = jnp.unstack(_discounted(batch, calls), axis=-1)
    to_model, (delta, delta2) = len(changes) > 4, _deltas(batch, *changes[:2])
    gamma = (changes[6 if to_model else 2] - changes[0]) / forward**2
    slopes = Slopes(forward=delta, forward_forward=gamma, forward2=delta2, carry=jnp.zeros_like(delta))
    if to_model:
        scale, second_order, expiry, by_leverage, _, _, cross = changes[2:9]
        found = ModelDerivatives(
            scale=scale,
            scale_scale=changes[14] + second_order,
            forward_scale=cross / forward,
            expiry=expiry,
            by_leverage=by_leverage,
        )
        slopes = slopes._replace(to_model=found)
    return Derivatives(result, slopes), limits_reached


def _derivatives(
    derivative_rule: DerivativeRule, shared: spread.Shared, batch: Batch, slots: int
) -> tuple[Derivatives, LimitsReached]:
    system, pairs, first, blocks = spread.pairs_of(shared.model, batch, TIGHTENING)
    march_result = solve_pairs(system, pairs, first, shared.model.covariance.factors, derivative_rule)
    return _spread_derivatives(shared.tolerance, batch, blocks, march_result)


to_forwards = functools.partial(_derivatives, _TO_FORWARDS)
to_forwards_and_model = functools.partial(_derivatives, _TO_FORWARDS_AND_MODEL)


@program
def _spread_jacobian(
    tolerance: Array, batch: Batch, blocks: Blocks, march_result: MarchResult
) -> tuple[Jacobian, LimitsReached]:
    outcomes = outcomes_of(march_result)
    calls = spread.calls_of(outcomes, blocks, batch.columns)
    result, limits_reached = spread.to_result(tolerance, batch, blocks, outcomes, calls)
    changes = _discounted(batch, calls)
    deltas = jnp.stack(_deltas(batch, changes[..., -2], changes[..., -1]), axis=-1)
    return Jacobian(result, changes[..., :-2], deltas), limits_reached


def with_jacobian(shared: spread.Shared, batch: Batch, slots: int) -> tuple[Jacobian, LimitsReached, ModelJacobian]:
    system, pairs, first, blocks = spread.pairs_of(shared.model, batch, 1.0)
    march_result = solve_pairs(system, pairs, first, shared.model.covariance.factors, spread.TO_INPUTS)
    return *_spread_jacobian(shared.tolerance, batch, blocks, march_result), model_jacobian(shared.model, batch.groups)


def typical_deviations(model: BareModel, batch: Batch, slots: int) -> tuple[Float[Array, "groups 1"], LimitsReached]:
    """About `σ √T` of each group's one contract."""
    return _typical_deviations(model, batch)


@program
def _typical_deviations(model: BareModel, batch: Batch) -> tuple[Float[Array, "groups 1"], LimitsReached]:
    def variance(expiry: Array, delivery: Delivery) -> Array:
        legs = jax.tree.map(lambda part: part[None], exposure_of(model, delivery))
        return mean_covariance(model, legs, elapsed(model.clock, delivery.today, expiry))

    variances = jax.vmap(variance)(jnp.maximum(batch.groups.expiry, 0), batch.groups.delivery)
    return jnp.sqrt(jnp.maximum(variances[:, 0], 1e-24)), LimitsReached(*[jnp.zeros_like(batch.active)] * 2)
