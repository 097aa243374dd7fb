"""Derivatives of simulated prices, with their standard errors.

First derivatives are automatic, along each path. The times of jumps have none, so those stay where they are, and
the likelihood of the path carries the derivative to their rate. A payoff's kink has no second derivative on a
path, so those are differences of the first ones.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfwd.contracts.options import Options
from jaxfwd.models.bare import BareModel
from jaxfwd.models.symmetric import symmetrised
from jaxfwd.simulation.basket import BasketOf, BasketSampler, Control, Growths, Part, Strikes, parts_of
from jaxfwd.simulation.engine import PathSpec, Sampling, estimate, mean_of_batches, observe
from jaxfwd.simulation.state import Forwards, PathShape

_FORWARD_BUMP, _SCALE_BUMP = 0.005, 0.02
# The rows that `_greeks` gives.
_TO_FORWARDS, _TO_MODEL = (
    ("forward", "forward_forward", "forward2"),
    ("scale", "scale_scale", "forward_scale", "expiry"),
)
_SYMMETRIC = ("initial", "diffusion", "constant_drift", "size", "feedback")
# The scale, the direction in it and the direction in the expiry, of each derivative that the Greeks need.
_DIRECTIONS = np.array([[1, 1, 0], [1 - _SCALE_BUMP, 1, 0], [1 + _SCALE_BUMP, 1, 0], [1, 0, 1]])


class Position(NamedTuple):
    """Of some options on one basket, by quantity: the gradient to the model, and the delta to each leg."""

    gradient: BareModel
    deltas: Float[np.ndarray, " legs"]


def _deltas(
    strikes: Strikes, grown: Array, control: Control | None, bump: float = 0
) -> Float[Array, "2 options paths"]:
    """To each of the two forwards, with the first raised by the share `bump` of its first leg."""

    def total(forwards: Array) -> Array:
        return jnp.sum(strikes._replace(forwards=forwards).payoffs(grown, control))

    forwards = strikes.forwards + bump * strikes.forwards[0] * strikes.moves[0]
    to_legs = jax.grad(total)(jnp.broadcast_to(forwards, (*forwards.shape[:2], grown.shape[-1])))
    return jnp.sum(strikes.moves * to_legs, axis=1)


def _weighted(payoffs: Array, forwards: Forwards, price: Float[Array, "options 1"]) -> Array:
    """A likelihood has a mean of 1, so taking off the `price` changes no derivative, but removes most of its noise."""
    assert forwards.likelihood is not None
    return (payoffs - price) * forwards.likelihood[-1]


def _to_forwards(strikes: Strikes, grown: Array, control: Control | None) -> list[Float[Array, "options paths"]]:
    """Delta, gamma, and the delta to the second forward."""
    deltas, up, down = (_deltas(strikes, grown, control, side * _FORWARD_BUMP) for side in (0, 1, -1))
    return [deltas[0], (up[0] - down[0]) / (2 * _FORWARD_BUMP * strikes.forwards[0]), deltas[1]]


def _greeks(
    growths: Growths,
    to_model: bool,
    spec: PathSpec,
    key: PRNGKeyArray,
    shape: PathShape,
    weights: PyTree,
    strikes: Strikes,
    price: Float[Array, "options 1"],
) -> Float[Array, "derivatives options paths"]:
    if not to_model:
        return jnp.stack(_to_forwards(strikes, *growths(observe(spec, key, shape)[0], weights)))

    def moved(scale: Array, delay: Array) -> tuple[Array, list[Array]]:
        forwards = observe(spec._replace(model=spec.model.scaled(scale)), key, shape, delay)[0]
        grown = growths(forwards, weights)
        return _weighted(strikes.payoffs(*grown), forwards, price), _to_forwards(strikes, *grown)

    def along(direction: Array) -> tuple[Array, list[Array]]:
        return jax.jvp(moved, (direction[0], jnp.zeros(())), (direction[1], direction[2]), has_aux=True)[1:]

    (scale, lower, higher, expiry), to_forwards = jax.vmap(along)(jnp.asarray(_DIRECTIONS.copy()))
    differences = (higher - lower, to_forwards[0][2] - to_forwards[0][1])
    return jnp.stack(
        [*(each[0] for each in to_forwards), scale, *(each / (2 * _SCALE_BUMP) for each in differences), expiry]
    )


def simulated_greeks(
    basket_of: BasketOf,
    model: BareModel,
    options: Options,
    prices: Float[np.ndarray, " options"],
    sampling: Sampling,
    to_model: bool,
) -> list[dict[str, Float[np.ndarray, " options"]]]:
    """By what they are derivatives to, and then their standard errors."""
    names = (*_TO_FORWARDS, *_TO_MODEL) if to_model else _TO_FORWARDS
    found, discount = np.zeros((2, len(names), len(options))), np.asarray(options.discount)
    for part in parts_of(basket_of, model, options):
        basket, rows, strikes, certain = part
        if certain:
            found[0, 0, rows], found[0, 2, rows] = basket.legs.moves @ part.certain_deltas()
            continue
        spec, shape = basket.setting(model, sampling, "forward" if to_model else None)
        terms = (basket.weights, strikes, (prices / discount)[rows, None])
        sampled = estimate(spec, terms, BasketSampler(_greeks, basket.growths, to_model), shape, sampling)
        found[..., rows] = sampled.value, sampled.error
    return [dict(zip(names, each)) for each in found * discount]


def with_symmetric_gradient(model: BareModel) -> BareModel:
    """The same numbers, through which the gradient to a symmetric matrix comes out symmetric."""
    model = model.in_standard_form()
    covariance = jax.tree.map_with_path(
        lambda path, leaf: symmetrised(leaf) if path[-1].name in _SYMMETRIC else leaf, model.covariance
    )
    return eqx.tree_at(lambda model: model.members[0].covariance, model, covariance)


def _position(
    growths: Growths,
    _: bool,
    spec: PathSpec,
    key: PRNGKeyArray,
    shape: PathShape,
    weights: PyTree,
    strikes: Strikes,
    price: Float[Array, "options 1"],
    held: Float[Array, " options"],
) -> Position:
    def value(model: BareModel, moves: Float[Array, " legs"]) -> Array:
        forwards = observe(spec._replace(model=with_symmetric_gradient(model)), key, shape)[0]
        payoffs = strikes._replace(forwards=strikes.forwards + moves[:, None, None]).payoffs(
            *growths(forwards, weights)
        )
        return held @ jnp.mean(_weighted(payoffs, forwards, price), axis=1)

    return Position(*jax.grad(value, (0, 1))(spec.model, jnp.zeros(len(strikes.forwards))))


def position_of(
    part: Part, model: BareModel, options: Options, prices: Float[np.ndarray, " options"], sampling: Sampling
) -> tuple[Position, Position]:
    """From one backward sweep of the paths, with its standard errors."""
    basket, rows, strikes, certain = part
    discount = np.asarray(options.discount)[rows]
    held = np.asarray(options.quantity)[rows] * discount * (np.diff(rows, prepend=-1) > 0)
    if certain:
        nothing = Position(jax.tree.map(np.zeros_like, model), np.zeros(len(basket.shares)))
        return nothing._replace(deltas=part.certain_deltas() @ held), nothing
    spec, shape = basket.setting(model, sampling, "reverse")
    terms = (basket.weights, strikes, (prices[rows] / discount)[:, None], held)
    return mean_of_batches(spec, terms, BasketSampler(_position, basket.growths), shape, sampling)
