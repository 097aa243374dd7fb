"""Payoffs of one contract's daily settlements, on each path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfwd.contracts.products.path import AbstractPathProduct, Prices, Settlement
from jaxfwd.contracts.products.payoff import Payoff
from jaxfwd.models.bare import BareModel
from jaxfwd.simulation.engine import PathSpec, observe
from jaxfwd.simulation.sensitivities import with_symmetric_gradient
from jaxfwd.simulation.state import PathShape

Column = Float[Array, "options 1"]

# A step is spread over this share of a day's mean move.
_BLUR = 0.2


class PathTerms(NamedTuple):
    """Options on one contract, whose paths start from `moved` in place of the `forward`. Days are padded at the end.

    `deviation` is about `σ √T`. The paths start so many years of the model's clock earlier as the `delay`.
    """

    forward: Column
    moved: Column
    strike: Column
    payoff: Payoff
    is_watched: Bool[Array | np.ndarray, " days"]
    deviation: Float[Array | np.ndarray, ""]
    delay: Float[Array | np.ndarray, ""]


def _paid(terms: PathTerms, growth: Float[Array, "days paths"]) -> Float[Array, "4 options paths"]:
    """The payoff, and its European one. Then the gains of a rough daily hedge of each, whose means are 0."""
    product, is_call, shift = terms.payoff.product, terms.payoff.is_call, terms.payoff.shift
    assert isinstance(product, AbstractPathProduct)
    shift, ones = 0 * terms.strike if shift is None else shift, jnp.ones((len(terms.strike), growth.shape[1]))
    earlier, days_left = jnp.concatenate([ones[:1], growth[:-1]]), jnp.cumsum(terms.is_watched[::-1])[::-1]
    blurs = _BLUR * jnp.maximum(jnp.mean(abs(growth / earlier - 1), axis=1), 1e-6)

    def settlement(growth: Array, blur: Array) -> Settlement:
        price = terms.moved * growth * ones
        return Settlement(price - shift, price - shift, jax.lax.stop_gradient(blur * price))

    def both(kept: PyTree, day: Settlement) -> list[Prices]:
        own = product.payoff(kept, day, terms.strike - shift, is_call)
        return [own * ones, terms.payoff.at_expiry(day.price + shift, terms.strike) * ones]

    def like_prices(kept: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf * ones, kept)

    def to_next(carry: tuple[PyTree, list[Prices]], day: tuple[Array, ...]) -> tuple[tuple[PyTree, list[Prices]], None]:
        (kept, gains), (before, now, blur, left) = carry, day
        reach = jnp.maximum(terms.deviation * jnp.sqrt(left / jnp.maximum(days_left[0], 1)), 1e-4)
        ends = (settlement(before * jnp.exp(side * reach), blur) for side in (1, -1))
        higher, lower = (both(product.observe(kept, end), end) for end in ends)
        held = (now / before - 1) / (2 * jnp.sinh(reach))
        gains = [gain + held * (high - low) for gain, high, low in zip(gains, higher, lower)]
        observed = like_prices(product.observe(kept, settlement(now, blur)))
        return (jax.tree.map(lambda new, old: jnp.where(left > 0, new, old), observed, kept), gains), None

    today = Settlement(terms.moved * ones - shift, terms.forward * ones - shift, jnp.inf * ones)
    first = like_prices(product.start(today)), [0 * ones] * 2
    (kept, gains), _ = jax.lax.scan(jax.checkpoint(to_next), first, (earlier, growth, blurs, days_left))
    return jnp.stack([*both(kept, settlement(growth[-1], blurs[jnp.maximum(days_left[0] - 1, 0)])), *gains])


def path_payoffs(
    spec: PathSpec, key: PRNGKeyArray, shape: PathShape, terms: PathTerms
) -> Float[Array, "4 options paths"]:
    found = _paid(terms, jnp.exp(observe(spec, key, shape, terms.delay)[0].log_growth()[:, 0]))
    return found if spec.model.drift == "martingale" else found.at[2:].set(0)


def path_gradient(
    spec: PathSpec, key: PRNGKeyArray, shape: PathShape, given: tuple[PathTerms, Column, Float[Array, " options"]]
) -> tuple[BareModel, Column]:
    """Of what is held of some options: to the model, and to the forward of each."""
    terms, price, held = given

    def values(model: BareModel, moved: Column) -> Float[Array, " options"]:
        forwards = observe(spec._replace(model=with_symmetric_gradient(model)), key, shape)[0]
        assert forwards.likelihood is not None
        paid = _paid(terms._replace(moved=moved), jnp.exp(forwards.log_growth()[:, 0]))[0]
        return jnp.mean((paid - price) * forwards.likelihood[-1], axis=1)

    return jax.grad(lambda *inputs: held @ values(*inputs), (0, 1))(spec.model, terms.moved)
