"""The programs that solve a lattice for each block of options with one expiry, one contract and one rate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.exposure import exposure_of, loadings_at
from jaxfwd.pricing.exercise.lattice import Resolution, american_time_value, solved
from jaxfwd.pricing.exercise.projection import Projection, projection_of
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.tiles import map_rows
from jaxfwd.simulation.sensitivities import with_symmetric_gradient

Column = Float[Array | np.ndarray, "*blocks options"]
Number = Float[Array | np.ndarray, "*blocks"] | float

# Black's premium serves if it may miss by the first share of the forward, and gives way to the lattice by the second.
_BLACK_SERVES, _LATTICE_SERVES = 2.5e-4, 5e-4


class Move(NamedTuple):
    """The moves of `ModelDerivatives`: a relative `scale` and `time` to expiry, and a log return's `leverage`."""

    scale: Number = 0.0
    time: Number = 0.0
    leverage: Number = 0.0


class Terms(NamedTuple):
    """The `european` price is undiscounted."""

    forward: Column
    strike: Column
    is_call: Bool[Array | np.ndarray, "*blocks options"]
    european: Column


class Block(NamedTuple):
    expiry: Number
    delivery: Delivery
    carry: Number
    terms: Terms


class Found(NamedTuple):
    """The lattice's `premium`, undiscounted, and the `weight` that it is to have beside Black's.

    `error` is that of their mix, and `drifted` what a drift adds to it. Both are shares of the forward.
    """

    premium: Column
    weight: Column
    error: Column
    drifted: Column


def _projected(
    model: BareModel, move: Move, block: Block, size: Resolution
) -> tuple[Projection, Float[Array, " steps"]]:
    """With the share of the interest that is earned in each step."""
    edges, exposure = constant(size.edges()), exposure_of(model, block.delivery)
    passed = elapsed(model.clock, block.delivery.today, edges * block.expiry)
    if (noise := model.covariance.diffusive_noise()) is not None:
        initial, loadings = model.covariance.initial, loadings_at(model, exposure, passed[-1])
        turn = (initial @ loadings)[:, None] * noise.covariation / jnp.maximum(loadings @ initial @ loadings, 1e-12)
        model = model.with_initial(initial + move.leverage * (turn + turn.T))
    exposure = jax.tree.map(lambda part: part * (1 + move.scale), exposure)
    shares = edges[::2] if model.clock is None else jnp.interp(edges[::2], passed / passed[-1], edges)
    return projection_of(model, exposure, (passed[-1] + move.time * block.expiry) * jnp.diff(edges)), jnp.diff(shares)


def _doubt_in_black(projection: Projection, shares: Float[Array, " steps"], carry: Array) -> Float[Array, ""]:
    """How far Black's premium may be off, as a share of the forward. Under a flat volatility it is not."""
    deviation, jumps = projection.deviation(), projection.price_jumps(2)
    lead = jnp.cumsum((projection.variance + jumps).reshape(-1, 2).sum(axis=1) / deviation**2 - shares)
    departure = 8 * jnp.mean(lead**2) + projection.variance_of_level() + jumps.sum() / deviation**2 + 1e-18
    return carry * (2.5 * deviation * jnp.sqrt(departure / (1 + departure)) + 5 * projection.tail())


def _doubt_in_lattice(projection: Projection, shares: Float[Array, " steps"], size: Resolution, strike: Array) -> Array:
    """The same for the lattice, for each unit of carry. The factors are from its misses of other methods' prices."""
    of_steps = 0.13 / size.steps * jnp.minimum(projection.deviation(), 0.5) * jnp.sqrt(jnp.maximum(strike, 1))
    of_levels = 7e-4 * jnp.minimum(projection.variance_of_level(), 1)
    return of_steps + of_levels + 0.15 * shares @ abs(projection.skew_gap).reshape(-1, 2).mean(axis=1)


def _of_block(model: BareModel, move: Move, block: Block, size: Resolution, may_skip: bool = True) -> Found:
    projection, shares = _projected(model, move, block, size)
    forward, strike, is_call, european, carry = map(jnp.asarray, (*block.terms, block.carry))
    doubt, sign = _doubt_in_black(projection, shares, carry), jnp.where(is_call, 1, -1)
    rising = jnp.clip((doubt - _BLACK_SERVES) / (_LATTICE_SERVES - _BLACK_SERVES), 0, 1)
    weight, intrinsic = rising**2 * (3 - 2 * rising), jnp.maximum(sign * (forward - strike), 0)

    def on_the_lattice() -> tuple[Array, Array]:
        solution, x = solved(projection, carry * shares, size), jnp.log(forward / strike)
        time_value, miss = american_time_value(solution, x, is_call, (european - intrinsic) / strike)
        error = carry * _doubt_in_lattice(projection, shares, size, strike / forward)
        # A time value that is NaN must make its error NaN too.
        error += 0.3 * abs(miss) * strike / forward + 0 * time_value
        # Jumps widen the grid, which may then be coarse beside the diffusion.
        error += 0.006 * solution.spacing / (1 + projection.variance.sum() / (2 * solution.spacing) ** 2) ** 2
        return jnp.exp(carry) * (intrinsic + strike * time_value) - european, error

    blank = 0 * european, 0 * european
    premium, error = jax.lax.cond(weight > 0, on_the_lattice, lambda: blank) if may_skip else on_the_lattice()
    ones = jnp.ones_like(premium)
    return Found(premium, weight * ones, weight * error + (1 - weight) * doubt, abs(projection.drift).sum() * ones)


def of_blocks(model: BareModel, move: Move, blocks: Block, *, size: Resolution) -> Found:
    return map_rows(jax.checkpoint(lambda block: _of_block(model.in_standard_form(), move, block, size)), blocks)


def gradient_of_blocks(model: BareModel, blocks: Block, held: Column, black: Column, *, size: Resolution) -> BareModel:
    """Of the premiums that are `held`, at fixed European prices. Those fix the premiums of `black`."""

    def gradient(inputs: tuple[Block, Array, Array]) -> BareModel:
        def worth(model: BareModel) -> Array:
            # A branch would take half as long again to compile.
            found = _of_block(with_symmetric_gradient(model), Move(), inputs[0], size, may_skip=False)
            return inputs[1] @ (found.weight * (found.premium - inputs[2]))

        return jax.grad(worth)(model)

    return jax.tree.map(lambda leaf: leaf.sum(axis=0), map_rows(gradient, (blocks, held, black)))
