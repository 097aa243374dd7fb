"""Early exercise by regression: a policy fitted backwards, followed on fresh paths, and its dual bound.

The underlying is a weighted sum of fixings, whose expected value `U` is a martingale. Exercise pays on `U` or, for an
average, on the average so far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfwd.runtime.sums import computed_once, total
from jaxfwd.simulation.engine import PathSpec, Point, Walk, walk_of
from jaxfwd.simulation.state import PathShape

Values = Float[Array, "options paths"]

# Each step of a dual path is drawn so many times, to say what was to be expected.
BRANCHES = 128


class Claim(NamedTuple):
    """Options on `Σ amounts · growth`, of which each time has a row. The `strike` is net of `past` fixings.

    If it `is_running`, exercise pays on what is fixed by then, over its `share`. With no share it is not allowed.
    """

    amounts: Float[Array | np.ndarray, "*times contracts"]
    share: Float[Array | np.ndarray, "*times"]
    discount: Float[Array | np.ndarray, "*times options 1"]
    is_running: Float[Array | np.ndarray, "*times"]
    strike: Float[Array | np.ndarray, "*times options 1"]
    past: Float[Array | np.ndarray, "*times options 1"]
    sign: Float[Array | np.ndarray, "*times options 1"]

    def gain(self, seen: "Seen") -> Values:
        read = jnp.where(self.is_running > 0, seen.fixed, seen.expected) + self.past
        return (
            self.sign * (read / jnp.where(self.share > 0, self.share, 1) - self.strike - self.past) * (self.share > 0)
        )

    def paid(self, seen: "Seen") -> Values:
        return self.discount * jnp.maximum(self.gain(seen), 0)


class Seen(NamedTuple):
    """`U`, the part of it that is `fixed`, and the `gross` size of the rest. Then 1 and the covariance's entries."""

    expected: Float[Array, "*times paths"]
    fixed: Float[Array, "*times paths"]
    gross: Float[Array, "*times paths"]
    entries: Float[Array, "*times entries paths"]


class Rule(NamedTuple):
    """At one time, the coefficients of the relative `variance` that `U` has left, and of the worth of `holding`."""

    variance: Float[Array, "*times entries"]
    mean_variance: Float[Array, "*times"]
    mean_gross: Float[Array, "*times"]
    holding: Float[Array, "*times options features"]


def _squeezed(ratio: Array) -> tuple[Array, Array, Array]:
    """A step from −1 to 1, a bump, and a smooth positive part."""
    inverse = computed_once(jax.lax.rsqrt(ratio**2 + 4))
    return ratio * inverse, 4 * inverse**2, (ratio + (ratio**2 + 4) * inverse) / 2


def _features(claim: Claim, rule: Rule, seen: Seen) -> tuple[list[Values], Values, Values, Values]:
    """Functions of the distances from the strike. They count in the deviation that is left, and one is a bump."""
    variance = jnp.maximum(rule.variance @ seen.entries / rule.mean_variance, 0.05)
    # A price moves in proportion to itself, so the distance is about that of the logarithms.
    at_strike = abs(seen.gross + claim.strike - seen.expected) + 0.02 * seen.gross
    deviation = computed_once(jnp.sqrt(variance * rule.mean_variance * seen.gross * at_strike) + 1e-6)
    far, gain = claim.sign * (seen.expected - claim.strike) / deviation, claim.gain(seen) / deviation
    volatile, level = (variance - 1) / (variance + 1), (seen.gross - rule.mean_gross) / (seen.gross + rule.mean_gross)
    (q, bump, rising), (r, wide, wide_rising) = _squeezed(far), _squeezed(0.4 * gain)
    sharp, (_, between, mixed) = bump**3, _squeezed(gain + far)
    of_moneyness = [rising, bump, bump * q, bump**2, bump**2 * q, sharp, sharp * q, sharp**2, sharp**2 * q]
    of_exercise = [jnp.maximum(gain, 0), wide_rising, wide, wide * r, wide * q, bump * r, mixed, between, between * r]
    of_state = [each * other for each in (volatile, level) for other in (bump, bump * q, sharp, wide)]
    return (
        [*of_moneyness, *of_exercise, *of_state, bump * volatile**2],
        deviation,
        sharp,
        rising + jnp.maximum(gain - jnp.maximum(far, 0), 0),
    )


def _holding(claim: Claim, rule: Rule, seen: Seen) -> Values:
    features, deviation, _, most = _features(claim, rule, seen)
    fitted = total(each * weight for each, weight in zip(features, rule.holding.T[..., None]))
    # Far from the fitted paths it could be anything, but no law of twice the deviation is worth more than this.
    return computed_once(deviation * jnp.clip(fitted, 0, claim.discount * most))


def _worth(claim: Claim, rule: Rule, seen: Seen) -> Values:
    return jnp.maximum(claim.paid(seen), _holding(claim, rule, seen))


def _is_exercised(claim: Claim, rule: Rule, seen: Seen) -> Array:
    return claim.paid(seen) > _holding(claim, rule, seen)


def _delta(claim: Claim, rule: Rule, earlier: Seen) -> Values:
    """Of the worth at the rule's time, from what was known a step before."""
    move = 0.15 * jnp.sqrt(rule.mean_variance + 1e-4) * earlier.gross
    up, down = (
        _worth(claim, rule, earlier._replace(expected=earlier.expected + each, gross=earlier.gross + each))
        for each in (move, -move)
    )
    return claim.sign * jnp.clip(claim.sign * (up - down) / (2 * move + 1e-30), 0, claim.discount)


def _seen(walk: Walk, point: Point, before: Array, amounts: Array, later: Array) -> Seen:
    """So much was fixed `before`. The `amounts` are fixed now, and the rest `later`."""
    growth, covariance = jnp.exp(point.forwards.log_growth()), walk.covariance_at(point)
    entries, fixed = covariance[np.triu_indices(len(covariance))], before + amounts @ growth
    return Seen(
        fixed + later @ growth, fixed, abs(later) @ growth, jnp.concatenate([jnp.ones_like(entries[:1]), entries])
    )


def _started(spec: PathSpec, key: PRNGKeyArray, shape: PathShape, claim: Claim) -> tuple[Walk, Seen, Array]:
    """With what is seen today, and what is still to be fixed after each time."""
    walk, whole = walk_of(spec, key, shape), claim.amounts.sum(axis=0)
    return walk, _seen(walk, walk.first, jnp.zeros(shape.paths), 0 * whole, whole), whole - jnp.cumsum(claim.amounts, 0)


def seen_on_paths(spec: PathSpec, key: PRNGKeyArray, shape: PathShape, claim: Claim) -> Seen:
    walk, first, later = _started(spec, key, shape, claim)

    def to_next(carry: tuple[Point, Seen], inputs: tuple) -> tuple[tuple[Point, Seen], Seen]:
        point = walk.advance(carry[0], inputs[0])
        return (point, seen := _seen(walk, point, carry[1].fixed, *inputs[1:])), seen

    return jax.lax.scan(to_next, (walk.first, first), (walk.steps, claim.amounts, later))[1]


def _least_squares(features: Float[Array, "features paths"], target: Array) -> Float[Array, " features"]:
    gram = features @ features.T
    ridge = max(1e-9, 300 * float(jnp.finfo(gram.dtype).eps)) * jnp.diag(gram) + 1e-18
    return jnp.linalg.solve(gram + jnp.diag(ridge), features @ target)


def fitted_rules(claim: Claim, seen: Seen) -> Rule:
    """What is regressed is the fitted worth a step later, less the gain of its delta hedge."""

    def to_earlier(later: Values, inputs: tuple[Claim, Seen, Seen, Array]) -> tuple[Values, Rule]:
        claim, now, earlier, is_last = inputs
        moved = seen.expected[-1] - now.expected
        squares = (moved / (now.gross + abs(moved) / 2 + 1e-9)) ** 2
        variance = _least_squares(now.entries, squares)
        rule = Rule(variance, squares.mean() + 1e-12, now.gross.mean() + 1e-9, jnp.zeros(()))
        features, deviation, bump, _ = _features(claim, rule, now)
        # Hedged worth is quiet far from the strike, which is where exercise is decided.
        noise = (bump + 0.15) * deviation + 0.1 * deviation.mean(axis=1, keepdims=True)
        scaled = jnp.stack([each * computed_once(deviation / noise) for each in features], axis=1)
        holding = jax.lax.map(lambda own: _least_squares(*own), (scaled, later / noise))
        rule = rule._replace(holding=jnp.where(is_last, 0, holding))
        return _worth(claim, rule, now) - _delta(claim, rule, earlier) * (now.expected - earlier.expected), rule

    earlier = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[:-1]]), seen)
    inputs = claim, seen, earlier, jnp.arange(len(claim.share))[::-1] == 0
    return jax.lax.scan(to_earlier, 0 * claim.strike[0] * seen.gross[0], inputs, reverse=True)[1]


def followed(
    spec: PathSpec, key: PRNGKeyArray, shape: PathShape, terms: tuple[Claim, Rule, Array]
) -> Float[Array, "2 options paths"]:
    """What the policy earns above the European payoff, at the last of the `terms` for a discount factor.

    Then what `U` has gained since exercise, on the steps that it began in the money. The mean of that is 0.
    """
    (claim, rules, discount), seen = terms, seen_on_paths(spec, key, shape, terms[0])

    def to_earlier(
        carry: tuple[Values, ...], inputs: tuple[Claim, Rule, Seen, Array]
    ) -> tuple[tuple[Values, ...], None]:
        (cash, since, hedge), (claim, rule, now, move) = carry, inputs
        hedge += (claim.sign * (now.expected - claim.strike) > 0) * move
        stops = _is_exercised(claim, rule, now)
        return (jnp.where(stops, claim.paid(now), cash), jnp.where(stops, hedge, since), hedge), None

    european = discount * jnp.maximum(claim.sign[-1] * (seen.expected[-1] - claim.strike[-1]), 0)
    inputs = claim, rules, seen, jnp.diff(seen.expected, axis=0, append=seen.expected[-1:])
    last: tuple[Values, ...] = (0 * european,) * 3
    cash, since, _ = jax.lax.scan(to_earlier, last, inputs, reverse=True)[0]
    return jnp.stack([cash - european, since])


def duality_gaps(spec: PathSpec, key: PRNGKeyArray, shape: PathShape, terms: tuple[Claim, Rule]) -> Values:
    """What perfect foresight keeps above the policy, if both are charged the surprises in the fitted worth.

    Only the first of each path's `BRANCHES` goes on.
    """
    (claim, rules), paths = terms, shape.paths // BRANCHES
    walk, first, later = _started(spec, key, shape, claim)

    def own(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[..., :paths], tree)

    def branched(leaf: Array) -> Array:
        return jnp.tile(own(leaf), BRANCHES) if leaf.shape[-1] == shape.paths else leaf

    def to_next(carry: tuple[Point, Seen], inputs: tuple) -> tuple[tuple[Point, Seen], tuple[Values, ...]]:
        (point, earlier), (step, later, claim, rule) = carry, inputs
        point = walk.advance(point, step)
        now = _seen(walk, point, earlier.fixed, claim.amounts, later)
        worth, hedge = _worth(claim, rule, now), jnp.tile(_delta(claim, rule, own(earlier)), BRANCHES)
        unhedged = (worth - hedge * (now.expected - earlier.expected)).reshape(-1, BRANCHES, paths)
        found = own(worth) - unhedged[:, 1:].mean(axis=1), claim.paid(own(now)), _is_exercised(claim, rule, own(now))
        return jax.tree.map(branched, (point, now)), found

    surprises, paid, exercised = jax.lax.scan(to_next, (walk.first, first), (walk.steps, later, claim, rules))[1]
    kept, stops = paid - jnp.cumsum(surprises, axis=0), exercised.at[-1].set(True)
    # Nobody need stop before the expiry for nothing.
    best = jnp.max(jnp.where((paid > 0) | stops, kept, -jnp.inf), axis=0)
    return best - jnp.take_along_axis(kept, jnp.argmax(stops, axis=0)[None], 0)[0]
