"""The derivatives behind the Greeks and risk of spreads."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.fourier.inversion import Blocks
from jaxfwd.fourier.moments import moments_of
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model, exposure_of
from jaxfwd.models.survey import mean_covariance
from jaxfwd.products import spread
from jaxfwd.products.batch import Batch, Unmet
from jaxfwd.products.exposures import ModelSlopes, model_slopes
from jaxfwd.products.pairs import Derivation, Marched, Pairs, Panels, Solved, outcomes_of, solve_pairs
from jaxfwd.products.sensitivities import TIGHTENING, Derivatives, Slopes
from jaxfwd.riccati.solver import riccati_tangents
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import Split, concatenate
from jaxfwd.runtime.tiles import row_of


def _changes(pair: Pairs, panel: Panels, solved: Solved) -> Split:
    """The moments, their derivatives along each field, and then the derivatives of those along the first and third.

    The fields move the log of the first forward and of the second; and with `tangents`, then the scale to first and to
    second order, and the expiry.
    """
    z, exponents, tangents = solved
    fields = z.paired() if tangents is None else jnp.concatenate([z.paired(), tangents[:, 1:].paired()], axis=1)

    def changes(exponents: Split) -> Split:
        return panel.changes(
            moments_of(panel.placement.tensor, panel.rule, exponents), functools.partial(row_of, fields)
        )

    def along(field: Float[Array, "tiles 2 nodes"]) -> tuple[Split, Split]:
        return jax.jvp(changes, (panel.placement.on_grid(exponents),), (Split(field[:, 0], field[:, 1]),))

    first, second = jax.lax.map(along, panel.placement.on_grid(fields[:, :3:2]).swapaxes(0, 1))
    return concatenate([panel.moments.value[None], first[0], jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), second)])


def _two_fields_twice(*_: object) -> int:
    return 4


def _five_fields_thrice(*_: object) -> int:
    return 15


_TO_FORWARDS = Derivation(None, _changes, _two_fields_twice)
_TO_FORWARDS_AND_MODEL = Derivation(riccati_tangents, _changes, _five_fields_thrice)


def _discounted(batch: Batch, calls: Array) -> Float[Array, "blocks width changes"]:
    running, market = batch.groups.expiry[batch.blocks.owner, None, None] > 0, batch.columns
    return jnp.where(running, calls[..., 1:] * (market.discount * market.unit())[..., None], 0)


def _deltas(batch: Batch, to_first: Array, to_second: Array) -> tuple[Array, Array]:
    """From the derivatives of the discounted calls to the log forwards."""
    market, running = batch.columns, batch.groups.expiry[batch.blocks.owner, None] > 0
    gain = market.forward - market.forward2 - market.strike
    # What parity adds to the delta or, at expiry, the whole of it.
    linear = market.discount * (market.is_call - jnp.where(running, ~market.swapped, (1 - jnp.sign(gain)) / 2))
    return to_first / market.forward + linear, to_second / market.forward2 - linear


@program
def _spread_derivatives(tolerance: Array, batch: Batch, blocks: Blocks, marched: Marched) -> tuple[Derivatives, Unmet]:
    outcomes = outcomes_of(marched)
    calls, forward = spread.calls_of(outcomes, blocks, batch.columns), batch.columns.forward
    result, unmet = spread.settled(tolerance, batch, blocks, outcomes, calls)
    changes = jnp.unstack(_discounted(batch, calls), axis=-1)
    to_model, (delta, delta2) = len(changes) > 4, _deltas(batch, *changes[:2])
    raw = Derivatives(result, delta, (changes[5 if to_model else 2] - changes[0]) / forward**2, delta2)
    if to_model:
        scale, second_order, expiry, _, _, cross = changes[2:8]
        raw = raw._replace(
            scale=scale, scale_scale=changes[12] + second_order, forward_scale=cross / forward, expiry=expiry
        )
    return raw, unmet


def _derivatives(derivation: Derivation, shared: spread.Shared, batch: Batch, slots: int) -> tuple[Derivatives, Unmet]:
    system, pairs, first, blocks = spread.pairs_of(shared.model, batch, TIGHTENING)
    marched = solve_pairs(system, pairs, first, shared.model.covariance.factors, derivation)
    return _spread_derivatives(shared.tolerance, batch, blocks, marched)


to_forwards = functools.partial(_derivatives, _TO_FORWARDS)
to_forwards_and_model = functools.partial(_derivatives, _TO_FORWARDS_AND_MODEL)


@program
def _spread_slopes(
    tolerance: Array, batch: Batch, blocks: Blocks, marched: Marched
) -> tuple[tuple[Result, Slopes], Unmet]:
    outcomes = outcomes_of(marched)
    calls = spread.calls_of(outcomes, blocks, batch.columns)
    result, unmet = spread.settled(tolerance, batch, blocks, outcomes, calls)
    changes = _discounted(batch, calls)
    deltas = jnp.stack(_deltas(batch, changes[..., -2], changes[..., -1]), axis=-1)
    return (result, Slopes(changes[..., :-2], deltas)), unmet


def with_jacobian(shared: spread.Shared, batch: Batch, slots: int) -> tuple[tuple[Result, Slopes], Unmet, ModelSlopes]:
    system, pairs, first, blocks = spread.pairs_of(shared.model, batch, 1.0)
    marched = solve_pairs(system, pairs, first, shared.model.covariance.factors, spread.TO_INPUTS)
    return *_spread_slopes(shared.tolerance, batch, blocks, marched), model_slopes(shared.model, batch.groups)


def typical_deviations(model: Model, batch: Batch, slots: int) -> tuple[Float[Array, "groups 1"], Unmet]:
    """About `σ √T` of each group's one contract."""
    return _typical_deviations(model, batch)


@program
def _typical_deviations(model: Model, batch: Batch) -> tuple[Float[Array, "groups 1"], Unmet]:
    def variance(expiry: Array, delivery: Delivery) -> Array:
        return mean_covariance(model, jax.tree.map(lambda part: part[None], exposure_of(model, delivery)), expiry)

    variances = jax.vmap(variance)(jnp.maximum(batch.groups.expiry, 0), batch.groups.delivery)
    return jnp.sqrt(jnp.maximum(variances[:, 0], 1e-24)), Unmet(*[jnp.zeros_like(batch.live)] * 2)
