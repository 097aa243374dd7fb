"""The derivatives behind Greeks and risk."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfwd.fourier.inversion import sum_over_segments
from jaxfwd.fourier.spectrum import Spectrum
from jaxfwd.market.result import Result
from jaxfwd.products import vanilla
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.products.payoffs import for_each_segment, replayed, spectrum_in, value_of
from jaxfwd.products.slices import Solved
from jaxfwd.products.vanilla import Pricing
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.tables import flattened, taylor
from jaxfwd.runtime.tiles import row_of

Column = Float[Array, "*options"]
# What in a spectrum moves with the model: the panels' coefficients and the log of the mean.
_Moving = tuple[Array, Array]
# Derivatives to the model converge more slowly than the price, whose error alone is controlled.
_TIGHTENING = 30


class Derivatives(NamedTuple):
    """Raw derivatives of prices: to the forward, to a relative `scale` of the loadings, and to the years to expiry.

    The discount factor is held fixed. `typical_deviation` stands in for `σ √T` where no price implies one.
    """

    result: Result
    forward: Column
    forward_forward: Column
    forward2: Column
    scale: Column | None = None
    scale_scale: Column | None = None
    forward_scale: Column | None = None
    expiry: Column | None = None
    typical_deviation: Column | None = None


def _moving(spectrum: Spectrum) -> _Moving:
    return spectrum.panels.legendre, spectrum.log_mean


def _moved(spectrum: Spectrum, moving: _Moving) -> Spectrum:
    return spectrum._replace(panels=spectrum.panels._replace(legendre=moving[0]), log_mean=moving[1])


def _share_at(forward: Array, spectrum: Spectrum, prices: Array, is_call: Array) -> Array:
    return vanilla.share(spectrum, jnp.stack([forward, prices[:, 1]], axis=1), is_call, False)


def _share_and_slopes(spectrum: Spectrum, prices: Array, is_call: Array, unroll: bool) -> Float[Array, "width 3"]:
    return jnp.stack(taylor(lambda forward: _share_at(forward, spectrum, prices, is_call), prices[:, 0]), axis=1)


def _to_forward(pricing: Pricing, batch: Batch, solved: Solved) -> Derivatives:
    market = batch.columns
    payoff = vanilla.payoff_of(market)._replace(share=_share_and_slopes)
    value, slope, bend = jnp.unstack(value_of(payoff, solved, batch.blocks), axis=-1)
    running = batch.groups.expiry[batch.blocks.owner, None] > 0
    slope = jnp.where(running, slope, market.is_call - (1 + jnp.sign(market.strike - market.forward)) / 2)
    result, bend = vanilla.settle(pricing, batch, solved, value), jnp.where(running, bend, 0)
    return Derivatives(result, market.discount * slope, market.discount * bend, jnp.zeros_like(slope))


def _to_model(batch: Batch, solved: Solved) -> Float[Array, "blocks width 4"]:
    """Of the undiscounted price: two derivatives to the scale, that of delta to it, and that to the expiry."""
    plan, payoff = solved.plan, vanilla.payoff_of(batch.columns)

    def of_segment(slot: Array) -> tuple[_Moving, _Moving, _Moving, _Moving]:
        def moving_at(exponents: Split) -> _Moving:
            return _moving(spectrum_in(plan, slot, exponents))

        def scaled(factor: Array) -> tuple[_Moving, PyTree]:
            exponents, ageing = replayed(solved, slot, factor)
            return moving_at(exponents), (exponents, ageing)

        (moving, (exponents, ageing)), (first, _), (second, _) = taylor(scaled, jnp.ones(()))
        return moving, first, second, jax.jvp(moving_at, (exponents,), (ageing,))[1]

    changes = for_each_segment(of_segment, plan)

    def of_block(block: Array, slot: Array) -> Array:
        (prices, is_call), spectrum = row_of(payoff[1:], block), row_of(plan.spectra, slot)
        moving, first, second, ageing = row_of(changes, slot)

        def share(moving: _Moving, forward: Array = prices[:, 0]) -> Array:
            return _share_at(forward, _moved(spectrum, moving), prices, is_call)

        def along(distance: Array, forward: Array = prices[:, 0]) -> Array:
            return share(jax.tree.map(lambda x, a, b: x + distance * (a + distance * b / 2), moving, first, second))

        def slope_at(forward: Array) -> Array:
            return jax.jvp(lambda moving: share(moving, forward), (moving,), (first,))[1]

        slope, cross = jax.jvp(slope_at, (prices[:, 0],), (jnp.ones_like(prices[:, 0]),))
        bend, aged = taylor(along, jnp.zeros(()))[2], jax.jvp(share, (moving,), (ageing,))[1]
        return jnp.stack([slope, bend, cross, aged], axis=1)

    return sum_over_segments(of_block, plan.layout, batch.blocks)


def to_forward(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[Derivatives, Wants]:
    """The forward enters only the inversion, so no derivative of the Riccati system is taken."""
    solved = vanilla.solve_for(pricing, batch, capacity)
    return _to_forward(pricing, batch, solved), solved.plan.wants


def to_forward_and_model(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[Derivatives, Wants]:
    solved, owner = vanilla.solve_for(pricing, batch, capacity, _TIGHTENING), batch.blocks.owner[:, None]
    found = _to_forward(pricing, batch, solved)
    weight = jnp.where(batch.groups.expiry[owner] > 0, batch.columns.discount, 0)
    slopes = jnp.unstack(_to_model(batch, solved) * weight[..., None], axis=-1)
    deviation = jnp.broadcast_to(jnp.sqrt(solved.plan.layout.outline.variance)[owner], weight.shape)
    return Derivatives(*found[:4], *slopes, deviation), solved.plan.wants


def with_jacobian(
    prices: Callable[[Pricing, Batch, Capacity], tuple[Result, Wants]],
    legs: tuple[str, ...],
    pricing: Pricing,
    batch: Batch,
    capacity: Capacity,
) -> tuple[tuple[Result, Float[Array, "blocks width inputs"]], Wants]:
    """`prices`, and their derivatives to the model's leaves end to end, and then to the columns named in `legs`."""
    parameters, to_model = flattened(pricing.model, 0)

    def value(move: Array) -> tuple[Array, tuple[Result, Wants]]:
        moved = {leg: getattr(batch.columns, leg) + each for leg, each in zip(legs, move[len(parameters) :])}
        model, columns = to_model(parameters + move[: len(parameters)]), batch.columns._replace(**moved)
        found = prices(pricing._replace(model=model), batch._replace(columns=columns), capacity)
        return found[0].value, found

    table, (result, wants) = jax.jacfwd(value, has_aux=True)(jnp.zeros(len(parameters) + len(legs)))
    return (result, table), wants


def vanilla_jacobian(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[tuple[Result, Array], Wants]:
    return with_jacobian(vanilla.prices, ("forward",), pricing, batch, capacity)
