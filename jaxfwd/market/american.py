"""Early exercise under Black's model of a future, by the method of Andersen, Lake and Offengenden (2016).

Prices are divided by the discount factor. Time enters only through the total deviation `σ √T` and the `carry`, `r T`.
A call is a put with the forward and the strike swapped, so the functions take what exercise `pays` and what it `costs`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market import black
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.precision import precisely

Column = Float[Array, " options"]

_TIMES, _BOUNDARY_POINTS, _SWEEPS, _PRICE_POINTS = 8, 10, 6, 40
_MAX_SECANTS = 40
_MIN_CARRY = 1e-12


def _quadrature(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `∫₀¹ du`: `√u`, `√(1 − u)` and the weights. With `u = sin² θ`, both roots are smooth."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    angle = np.pi / 4 * (nodes + 1)
    return np.sin(angle), np.cos(angle), np.pi / 4 * weights * np.sin(2 * angle)


# The roots of the times to expiry at which the boundary is solved for, as shares of the whole.
_ROOTS = (1 - np.cos(np.pi * np.arange(1, _TIMES + 1) / _TIMES)) / 2


def _interpolation(roots: np.ndarray) -> np.ndarray:
    """From values at `_ROOTS` of a function that starts at zero, to its values at `roots`."""
    at_nodes, wanted = (np.polynomial.chebyshev.chebvander(2 * x - 1, _TIMES) for x in (np.append(0, _ROOTS), roots))
    return (wanted @ np.linalg.inv(at_nodes))[..., 1:]


def _between(depth: Float[Array, "times options"], roots: np.ndarray) -> Float[Array, "*roots options"]:
    """The square of the depth is what a polynomial follows well."""
    return jnp.sqrt(jnp.maximum(constant(_interpolation(roots)) @ depth**2, 1e-30))


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def _boundary(deviation: Column, carry: Column) -> Float[Array, "times options"]:
    """The depth `log(pays / costs)` beyond which it is best to exercise, as the fixed point of smooth pasting."""
    early, late, weights = _quadrature(_BOUNDARY_POINTS)
    roots = constant(_ROOTS)[:, None]
    whole, interest = roots * deviation, roots**2 * carry
    spread = whole[:, None] * constant(late)[:, None]
    earned = interest[:, None] * jnp.exp(interest[:, None] * constant(early**2)[:, None]) * constant(weights)[:, None]

    def sweep(_: int, depth: Array) -> Array:
        now = whole / 2 - depth / whole
        then = spread / 2 - (depth[:, None] - _between(depth, np.outer(_ROOTS, early))) / spread
        cash = _density(now - whole) / whole + jnp.sum(earned * _density(then - spread) / spread, axis=1)
        held = _density(now) / whole + black.normal_cdf(now)
        held += jnp.sum(earned * (_density(then) / spread + black.normal_cdf(then)), axis=1)
        return jnp.log(held / cash)

    return jax.lax.fori_loop(0, _SWEEPS, sweep, _first_depth(whole, interest))


def _first_depth(deviation: Array, carry: Array) -> Array:
    """The boundary of the quadratic approximation, from three of Newton's steps on its logarithm."""
    share = -jnp.expm1(-carry)
    power = (jnp.sqrt(1 + 8 * carry / (share * deviation**2)) - 1) / 2

    def imbalance(depth: Array) -> Array:
        distance, discount = deviation / 2 - depth / deviation, 1 - share
        held = (1 + 1 / power) * (share + discount * black.normal_cdf(distance))
        return jnp.log(held / (share + discount * black.normal_cdf(distance - deviation))) - depth

    def step(_: int, depth: Array) -> Array:
        value, slope = jax.jvp(imbalance, (depth,), (jnp.ones_like(depth),))
        return depth - value / slope

    return jax.lax.fori_loop(0, 3, step, deviation * jnp.sqrt(2 * jnp.log1p(0.2 / carry) + 0.2 / (1 + carry)))


def excess(pays: Column, costs: Column, deviation: Column, carry: Column) -> Column:
    """What an American option is worth above the discounted intrinsic value."""
    interest = jnp.maximum(carry, _MIN_CARRY)
    early, late, weights = _quadrature(_PRICE_POINTS)
    depth, moneyness = _boundary(deviation, interest), jnp.log(pays / costs)
    spread = deviation * constant(late)[:, None]
    distance = (moneyness - _between(depth, early)) / spread + spread / 2
    gain = pays * black.normal_cdf(distance) - costs * black.normal_cdf(distance - spread)
    premium = interest * (constant(weights) @ (jnp.exp(interest * constant(early**2)[:, None]) * gain))
    european, at_once = black.time_value(costs, pays, deviation), floor(pays, costs, carry)
    american = jnp.where(moneyness < depth[-1], jnp.maximum(european + premium, at_once), at_once)
    return jnp.where(carry > _MIN_CARRY, american, european)


def floor(pays: Column, costs: Column, carry: Column) -> Column:
    """The `excess` of exercising today."""
    return jnp.maximum(pays - costs, 0) * jnp.expm1(jnp.maximum(carry, 0))


@jax.custom_jvp
def implied_deviation(value: Column, pays: Column, costs: Column, carry: Column) -> Column:
    """The total deviation at which `excess` is `value`; NaN if there is none, as at the value of exercising today."""
    least = floor(pays, costs, carry)
    exists = (value > least) & (value + jnp.maximum(pays - costs, 0) < pays * jnp.exp(jnp.maximum(carry, 0)))
    pays, costs = jnp.where(exists, pays, 1), jnp.where(exists, costs, 1)
    value, least = jnp.where(exists, value, 0.1), jnp.where(exists, least, 0)
    close = jnp.finfo(value.dtype).eps ** 0.45

    def improve(state: tuple) -> tuple:
        at, before, missed, low, high, active, steps = state
        # The price leaves its floor as a square, so secants follow its root.
        miss = jnp.sqrt(jnp.maximum(excess(pays, costs, at, carry) - least, 0)) - jnp.sqrt(value - least)
        low, high = jnp.where(miss < 0, at, low), jnp.where(miss < 0, high, at)
        secant = jnp.where(steps == 0, 0.99 * at, at - miss * (at - before) / (miss - missed))
        following = jnp.where((low < secant) & (secant <= high), secant, jnp.minimum((low + high) / 2, 2 * at))
        following = jnp.where(active, following, at)
        return following, at, miss, low, high, jnp.abs(following - at) > close * at, steps + 1

    # The European deviation is a little too large.
    start = black.implied_deviation(jnp.minimum(value, 0.9 * jnp.minimum(pays, costs)), costs, pays)
    deviation, *_, active, _ = jax.lax.while_loop(
        lambda state: state[5].any() & (state[6] < _MAX_SECANTS),
        improve,
        (start, start, 0 * start, 0 * start, jnp.full_like(start, jnp.inf), exists, 0),
    )
    return jnp.where(exists & ~active, deviation, jnp.nan)


@implied_deviation.defjvp
@precisely
def _implied_deviation_jvp(primals: tuple[Column, ...], tangents: tuple[Column, ...]) -> tuple[Column, Column]:
    deviation = implied_deviation(*primals)
    exists = jnp.isfinite(deviation)
    pays, costs, carry, safe = (jnp.where(exists, part, 1) for part in (*primals[1:], deviation))
    _, drift = jax.jvp(lambda p, c, x: excess(p, c, safe, x), (pays, costs, carry), tangents[1:])
    _, vega = jax.jvp(lambda at: excess(pays, costs, at, carry), (safe,), (jnp.ones_like(safe),))
    return deviation, (tangents[0] - drift) * jnp.where(exists, 1 / vega, 0)
