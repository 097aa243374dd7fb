"""How much more than a policy anyone could earn, by duality.

One who knows the whole path is charged the surprise in the fitted worth of the level held. That charge has a mean of 0
for anyone who does not, so what the best such schedule keeps bounds every policy.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.flexibility.lattice import Decision, Size, between_rows
from jaxfwd.flexibility.policy import Rule, acted, observed
from jaxfwd.flexibility.regression import Features
from jaxfwd.flexibility.signals import Market, MarketState, Watch, opening_state
from jaxfwd.simulation.state import PathShape

_REFINEMENT = 3


def _foreseen(
    decisions: Decision, rules: Rule, growth: Array, surprises: Features, size: Size, times: int
) -> Float[Array, " paths"]:
    """What is kept, on a grid that is so many `times` as fine as the policy's."""
    size = size.refined(times)

    def to_earlier(later: Array, inputs: tuple[Decision, Array, Array, Features]) -> tuple[Array, None]:
        decision, coefficients, growth, surprise = inputs
        levels = (fine := decision.refined(times)).before.at(jnp.arange(size.levels))
        charge = jax.vmap(between_rows, (None, 0, 0))(coefficients, *decision.before.located(levels, len(coefficients)))
        return fine.earned(growth, later, later, size) - charge @ surprise, None

    last = jnp.zeros((size.levels, growth.shape[1]))
    return jax.lax.scan(to_earlier, last, (decisions, rules.before, growth, surprises), reverse=True)[0][0]


def duality_gaps(
    market: Market,
    watches: Watch,
    decisions: Decision,
    rules: Rule,
    keys: PRNGKeyArray,
    shape: PathShape,
    size: Size,
    branches: int,
) -> Float[Array, " paths"]:
    """On each of a `branches`-th of the shape's paths. The other branches of a step say what was to be expected."""
    paths = shape.paths // branches

    def branched(leaf: Array) -> Array:
        return leaf if leaf.shape[-1] == 1 else jnp.tile(leaf[..., :paths], branches)

    def to_next(carry: tuple[MarketState, Array, Array], inputs: tuple) -> tuple[tuple, tuple[Array, Features]]:
        (state, levels, cash), (watch, decision, rule, key) = carry, inputs
        later, (now, earlier) = observed(market, state, watch, key, shape)
        features = rule.basis.features(now)
        unhedged = (features - rule.basis.hedge(earlier, now)).reshape(-1, branches, paths)
        surprise = features[:, :paths] - unhedged[:, 1:].mean(axis=1)
        levels, paid = acted(decision, rule, levels, now[:, :paths], surprise, size)
        return (jax.tree.map(branched, later), levels, cash + paid), (jnp.exp(now[0, :paths]), surprise)

    first = opening_state(market, shape), jnp.full(paths, decisions.before.low[0]), jnp.zeros(paths)
    (_, _, cash), (growth, surprises) = jax.lax.scan(to_next, first, (watches, decisions, rules, keys))
    coarse, fine = (_foreseen(decisions, rules, growth, surprises, size, times) for times in (1, _REFINEMENT))
    # What a grid misses falls at least in proportion to its step.
    return fine + abs(fine - coarse) / (_REFINEMENT - 1) - cash
