"""The derivatives behind Greeks and risk."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfwd.fourier.inversion import sum_over_segments
from jaxfwd.fourier.spectrum import Spectrum
from jaxfwd.market.result import Result
from jaxfwd.products import vanilla
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.products.payoffs import along_trail, for_each_segment, spectrum_in, value_of
from jaxfwd.products.slices import Solved
from jaxfwd.products.vanilla import Pricing
from jaxfwd.riccati.tangents import scale_and_expiry
from jaxfwd.runtime.split_complex import stack
from jaxfwd.runtime.tables import along_curve, flattened, taylor
from jaxfwd.runtime.tiles import row_of

Column = Float[Array | np.ndarray, "*options"]
# What in a spectrum moves with the model: the panels' coefficients and the log of the mean.
_Moving = tuple[Array, Array]
# Derivatives to the model converge more slowly than the price, whose error alone is controlled.
TIGHTENING = 30


class Derivatives(NamedTuple):
    """Raw derivatives of prices: to the forward, to a relative `scale` of the loadings, and to the years to expiry.

    The discount factor is held fixed. `typical_deviation` stands in for `σ √T` where no price implies one.
    `carry` is the derivative of an early-exercise premium to the interest `r T` that exercise earns.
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
    carry: Column | None = None


def _moving(spectrum: Spectrum) -> _Moving:
    return spectrum.panels.legendre, spectrum.log_mean


def _moved(spectrum: Spectrum, moving: _Moving) -> Spectrum:
    return spectrum._replace(panels=spectrum.panels._replace(legendre=moving[0]), log_mean=moving[1])


def _share_and_slopes(spectrum: Spectrum, prices: tuple[Array, ...], is_call: Array) -> Float[Array, "width 3"]:
    return jnp.stack(taylor(lambda forward: vanilla.share(spectrum, (forward, prices[1]), is_call), prices[0]), axis=1)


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

    def of_segment(slot: Array) -> tuple[_Moving, _Moving, _Moving]:
        exponent, first, second, ageing = along_trail(scale_and_expiry, solved, slot)
        # Two curves: the scale's, and the expiry's, whose second derivative is not wanted.
        curves = stack([first, ageing]), stack([second, second])
        moving = functools.partial(along_curve, lambda at: _moving(spectrum_in(plan, slot, at)), exponent)
        return jax.vmap(moving, out_axes=(None, 0, 0))(*curves)

    changes = for_each_segment(of_segment, plan)

    def of_block(block: Array, slot: Array) -> Array:
        ((forward, strike), is_call), spectrum = row_of(payoff[1:], block), row_of(plan.spectra, slot)
        moving, first, second = row_of(changes, slot)

        def scale_and_age(forward: Array) -> tuple[Array, Array]:
            def share(moving: _Moving) -> Array:
                return vanilla.share(_moved(spectrum, moving), (forward, strike), is_call)

            return jax.vmap(functools.partial(along_curve, share, moving))(first, second)[1:]

        (slopes, bends), (crosses, _) = jax.jvp(scale_and_age, (forward,), (jnp.ones_like(forward),))
        return jnp.stack([slopes[0], bends[0], crosses[0], slopes[1]], axis=1)

    return sum_over_segments(of_block, plan.layout, batch.blocks)


def to_forward(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[Derivatives, Wants]:
    """The forward enters only the inversion, so no derivative of the Riccati system is taken."""
    solved = vanilla.solve_for(pricing, batch, capacity)
    return _to_forward(pricing, batch, solved), solved.plan.wants


def to_forward_and_model(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[Derivatives, Wants]:
    solved, owner = vanilla.solve_for(pricing, batch, capacity, TIGHTENING), batch.blocks.owner[:, None]
    found = _to_forward(pricing, batch, solved)
    weight = jnp.where(batch.groups.expiry[owner] > 0, batch.columns.discount, 0)
    slopes = jnp.unstack(_to_model(batch, solved) * weight[..., None], axis=-1)
    deviation = jnp.broadcast_to(jnp.sqrt(solved.plan.layout.outline.variance)[owner], weight.shape)
    return Derivatives._make([*found[:4], *slopes, deviation, None]), solved.plan.wants


def with_jacobian(
    prices: Callable[[PyTree, Batch, Capacity], tuple[Result, Wants]],
    legs: tuple[str, ...],
    pricing: PyTree,
    batch: Batch,
    capacity: Capacity,
) -> tuple[tuple[Result, Float[Array, "blocks width inputs"]], Wants]:
    """`prices`, and their derivatives to the model's leaves end to end, and then to the columns named in `legs`."""
    parameters, to_model = flattened(pricing.model, 0)

    def value(move: Array) -> tuple[Array, tuple[Result, Wants]]:
        moved = {leg: getattr(batch.columns, leg) + each for leg, each in zip(legs, move[len(parameters) :])}
        model, columns = to_model(parameters + move[: len(parameters)]), batch.columns._replace(**moved)
        found = prices(pricing._replace(model=model), batch._replace(columns=columns), capacity)
        return jnp.asarray(found[0].value), found

    table, (result, wants) = jax.jacfwd(value, has_aux=True)(jnp.zeros(len(parameters) + len(legs)))
    return (result, table), wants


def vanilla_jacobian(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[tuple[Result, Array], Wants]:
    return with_jacobian(vanilla.prices, ("forward",), pricing, batch, capacity)
