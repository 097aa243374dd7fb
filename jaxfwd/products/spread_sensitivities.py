"""The derivatives behind the Greeks and risk of spreads."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.fourier.marching import Attempt
from jaxfwd.fourier.moments import changes_of, moments_of
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model, exposure_of
from jaxfwd.models.survey import mean_covariance
from jaxfwd.products import spread
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.products.pairs import Pair, Setting, for_each_tile
from jaxfwd.products.sensitivities import TIGHTENING, Derivatives, with_jacobian
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.stepper import Trail
from jaxfwd.riccati.tangents import scale_and_expiry
from jaxfwd.runtime.split_complex import Split, concatenate, stack
from jaxfwd.runtime.tiles import fused


def _changes(to_model: bool, setting: Setting, pair: Pair, panel: Attempt) -> Split:
    """The moments, their derivatives along each field, and then the derivatives of those along the first and third.

    The fields move the log of the option's first forward and of its second; and if `to_model`, then the scale to
    first and to second order, and the expiry.
    """

    def fields_of(problem: Problem, trail: Trail) -> Float[Array, "fields 2 nodes"]:
        legs = jnp.where(pair.swapped, problem.z.paired()[::-1], problem.z.paired())
        return jnp.concatenate([legs, stack(scale_and_expiry(problem, trail)[1:]).paired()]) if to_model else legs

    fields = for_each_tile(fields_of, setting, pair, panel)

    def changes(exponents: Split) -> Split:
        return changes_of(panel.tensor, moments_of(panel.tensor, panel.rule, exponents), fields)

    def along(field: Float[Array, "tiles 2 nodes"]) -> tuple[Split, Split]:
        return jax.jvp(changes, (panel.tiles.exponent,), (Split(field[:, 0], field[:, 1]),))

    first, second = fused(functools.partial(jax.lax.map, along), fields[:, :3:2].swapaxes(0, 1))
    return concatenate([panel.moments.value[None], first[0], jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), second)])


def derivatives(shared: spread.Shared, batch: Batch, capacity: Capacity, to_model: bool) -> tuple[Derivatives, Wants]:
    market, book = batch.columns, spread.book_of(shared.model, batch, TIGHTENING)
    outcomes = spread.outcomes_of(book, functools.partial(_changes, to_model), capacity.recorded)
    found = spread.calls_of(outcomes, batch.blocks, market.level())
    calls = found[..., 0]
    result, wants = spread.settle(shared.tolerance, batch, outcomes, calls)
    running = batch.groups.expiry[batch.blocks.owner, None] > 0
    changes = jnp.unstack(
        jnp.where(running[..., None], found[..., 1:] * (market.discount * market.unit())[..., None], 0), axis=-1
    )
    gain = market.forward - market.forward2 - market.strike
    # What parity adds to the delta or, at expiry, the whole of it.
    linear = market.discount * (market.is_call - jnp.where(running, ~market.swapped, (1 - jnp.sign(gain)) / 2))
    bend = changes[5 if to_model else 2] - changes[0]
    raw = Derivatives(
        result, changes[0] / market.forward + linear, bend / market.forward**2, changes[1] / market.forward2 - linear
    )
    if to_model:
        scale, second_order, expiry, _, _, cross = changes[2:8]
        raw = raw._replace(
            scale=scale, scale_scale=changes[12] + second_order, forward_scale=cross / market.forward, expiry=expiry
        )
    return raw, wants


def to_forwards(shared: spread.Shared, batch: Batch, capacity: Capacity) -> tuple[Derivatives, Wants]:
    return derivatives(shared, batch, capacity, to_model=False)


def to_forwards_and_model(shared: spread.Shared, batch: Batch, capacity: Capacity) -> tuple[Derivatives, Wants]:
    return derivatives(shared, batch, capacity, to_model=True)


def spread_jacobian(shared: spread.Shared, batch: Batch, capacity: Capacity) -> tuple[tuple[Result, Array], Wants]:
    prices = functools.partial(spread.prices, for_jacobian=True)
    return with_jacobian(prices, ("forward", "forward2"), shared, batch, capacity)


def typical_deviations(model: Model, batch: Batch, capacity: Capacity) -> tuple[Float[Array, "groups 1"], Wants]:
    """About `σ √T` of each group's one contract."""

    def variance(expiry: Array, delivery: Delivery) -> Array:
        return mean_covariance(model, jax.tree.map(lambda part: part[None], exposure_of(model, delivery)), expiry)

    variances = jax.vmap(variance)(jnp.maximum(batch.groups.expiry, 0), batch.groups.delivery)
    return jnp.sqrt(jnp.maximum(variances[:, 0], 1e-24)), Wants(*[jnp.zeros_like(batch.live)] * 2)
