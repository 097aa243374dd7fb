"""Fitting a policy backwards through time, and following it forwards on fresh paths.

Both take the gains of a delta hedge off the cash. That leaves its mean, and little of its noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.flexibility.lattice import Decision, Size
from jaxfwd.flexibility.regression import Basis, Features, basis_for, least_squares
from jaxfwd.flexibility.signals import (
    Market,
    MarketState,
    Signals,
    Watch,
    next_state,
    opening_state,
    signals,
    slope_to_scale,
)
from jaxfwd.simulation.state import PathShape


class Seen(NamedTuple):
    now: Float[Array, "*periods signals paths"]
    earlier: Float[Array, "*periods signals paths"]


class Rule(NamedTuple):
    """At one decision, the coefficients of each level's worth `before` it and `after` it, and the latter's `mean`."""

    basis: Basis
    before: Float[Array, "*periods levels features"]
    after: Float[Array, "*periods levels features"]
    mean: Float[Array, "*periods levels"]


class Followed(NamedTuple):
    """The hedged `cash` in all. In each period: the level reached, the price's `growth`, and its log's slope."""

    cash: Float[Array, " paths"]
    levels: Float[Array, "periods paths"]
    growth: Float[Array, "periods paths"]
    to_scale: Float[Array, "periods paths"]


def observed(
    market: Market, state: MarketState, watch: Watch, key: PRNGKeyArray, shape: PathShape
) -> tuple[MarketState, Seen]:
    later = next_state(market, state, watch, key, shape)
    return later, Seen(signals(market, later, watch.now, shape), signals(market, state, watch.earlier, shape))


def period_keys(seed: Array, stage: Array, batch: Array, periods: int) -> PRNGKeyArray:
    return jax.random.split(jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stage), batch), periods)


def signal_paths(market: Market, watches: Watch, keys: PRNGKeyArray, shape: PathShape) -> Seen:
    """In float32, as all are held at once."""

    def to_next(state: MarketState, inputs: tuple[Watch, PRNGKeyArray]) -> tuple[MarketState, Seen]:
        state, seen = observed(market, state, *inputs, shape)
        return state, jax.tree.map(lambda leaf: leaf.astype(jnp.float32), seen)

    return jax.lax.scan(to_next, opening_state(market, shape), (watches, keys))[1]


def fitted_rules(
    later: Float[Array, "levels paths"], decisions: Decision, seen: Seen, *, size: Size
) -> tuple[Float[Array, "levels paths"], Rule]:
    """For some periods. From the hedged cash that each level goes on to earn after them, to that before them."""

    def to_earlier(later: Array, inputs: tuple[Decision, Seen]) -> tuple[Array, Rule]:
        decision, (now, earlier) = inputs[0], (each.astype(float) for each in inputs[1])
        basis, growth = basis_for(now), jnp.exp(now[0])
        solver = least_squares(features := basis.features(now))
        after = later @ solver
        earned = decision.earned(growth, after @ features, later, size)
        before = earned @ solver
        return earned - before @ basis.hedge(earlier, now), Rule(basis, before, after, after @ features.mean(axis=1))

    return jax.lax.scan(to_earlier, later, (decisions, seen), reverse=True)


def acted(
    decision: Decision, rule: Rule, levels: Float[Array, " paths"], now: Signals, gains: Features, size: Size
) -> tuple[Float[Array, " paths"], Float[Array, " paths"]]:
    """The next levels, and the cash less what the worth of the present ones owes to the features' `gains`."""
    growth = jnp.exp(now[0])
    targets = decision.best_move(levels, growth, rule.after @ rule.basis.features(now), size.moves)
    return targets, decision.cash(targets - levels, growth) - decision.before.read(rule.before @ gains, levels)


def followed(
    market: Market, watches: Watch, decisions: Decision, rules: Rule, keys: PRNGKeyArray, shape: PathShape, size: Size
) -> Followed:
    def to_next(carry: tuple[MarketState, Array, Array], inputs: tuple) -> tuple[tuple, tuple[Array, ...]]:
        (state, levels, cash), (watch, decision, rule, key) = carry, inputs
        state, seen = observed(market, state, watch, key, shape)
        levels, paid = acted(decision, rule, levels, seen.now, rule.basis.hedge(seen.earlier, seen.now), size)
        return (state, levels, cash + paid), (levels, jnp.exp(seen.now[0]), slope_to_scale(market, state, watch.now))

    first = opening_state(market, shape), jnp.full(shape.paths, decisions.before.low[0]), jnp.zeros(shape.paths)
    (_, _, cash), each_period = jax.lax.scan(to_next, first, (watches, decisions, rules, keys))
    return Followed(cash, *each_period)
