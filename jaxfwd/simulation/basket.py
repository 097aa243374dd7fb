"""Options on `forward · growth + forward2 · growth2 + known`, which spreads, averages and swaps all are."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfwd.market.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model
from jaxfwd.simulation.engine import Sampling, estimate, padded, scene_of, shape_of
from jaxfwd.simulation.state import Forwards
from jaxfwd.simulation.vanilla import conditional_price

_STRIKES = (1, 8, 32)
_GAMMA_BUMP = 0.005


class Control(NamedTuple):
    """The logarithm of a geometric average on each path, and its mean and variance given the covariance path."""

    logarithm: Float[Array, " paths"]
    mean: Float[Array, " paths"]
    variance: Float[Array, " paths"]


class Basket(NamedTuple):
    """What to simulate for options that share their dates.

    `growths(forwards, weights)` gives both legs' weighted growth on each path, and the control variate.
    `shares` are the legs' weights in all, and `fixed_share` the weight of `fixed_average`.
    """

    stop: np.ndarray
    delivery: Delivery
    times: np.ndarray
    growths: Callable[[Forwards, PyTree], tuple[Array, Array, Control | None]]
    weights: PyTree
    shares: tuple[float, float]
    fixed_share: float = 0.0
    needs_cross: bool = False


class Variant(NamedTuple):
    """`days_passed` and the model can change while the time steps and random numbers stay."""

    model: Model
    days_passed: float = 0.0


BasketOf = Callable[[Options, int], Basket]


@dataclasses.dataclass(frozen=True, repr=False)
class _Payoff:
    """Price, both deltas and gamma. Without `whole`, the price leaves out the control variate's own value."""

    growths: Callable
    whole: bool

    def __call__(self, forwards: Forwards, covariance: Array, terms: PyTree, /) -> Array:
        weights, shares, (forward, forward2, strike, sign) = (terms[0], terms[1], (x[:, None] for x in terms[2]))
        growth, growth2, control = self.growths(forwards, weights)

        def gain(forward: Array) -> Array:
            return sign * (forward * growth + forward2 * growth2 - strike)

        value = jnp.maximum(gain(forward), 0)
        if control is not None:
            level = forward * shares[0] + forward2 * shares[1]
            value -= jnp.maximum(sign * (level * jnp.exp(control.logarithm) - strike), 0)
            if self.whole:
                value += level * conditional_price(control.mean, control.variance, strike / level, sign > 0)
        exercised = sign * (gain(forward) > 0)
        switched = (gain(forward * (1 + _GAMMA_BUMP)) > 0) ^ (gain(forward * (1 - _GAMMA_BUMP)) > 0)
        return jnp.stack(
            [value, exercised * growth, exercised * growth2, switched * growth / (2 * _GAMMA_BUMP * forward)]
        )

    def __repr__(self) -> str:
        return f"{self.growths.__module__}.{self.growths.__name__}, {self.whole}"


def simulate_baskets(
    basket_of: BasketOf,
    model: Model,
    options: Options,
    sampling: Sampling,
    variant: Variant | None = None,
    whole: bool = True,
) -> tuple[Result, np.ndarray]:
    """Prices, and rows of pathwise deltas to both legs and of gammas."""
    members, group = options.underlyings()
    forward, forward2, strike, fixed, discount = (
        np.asarray(x)
        for x in (options.forward, options.forward2, options.strike, options.fixed_average, options.discount)
    )
    values, error = np.full((4, len(options)), np.nan), np.full(len(options), np.inf)
    status = np.full(len(options), Status.EXPIRED.value, dtype=np.int32)
    for index, member in enumerate(members):
        if options.expiry[member] < 0:
            continue
        basket = basket_of(options, member)
        scene = scene_of(model, basket.stop, basket.delivery, basket.times, sampling)
        shape = shape_of(model, len(basket.stop), noise=True, cross=basket.needs_cross)
        if variant is not None:
            stop, times = (np.maximum(years - variant.days_passed / 365, 0) for years in (basket.stop, basket.times))
            scene, shape = scene._replace(model=variant.model, stop=stop, times=times), shape._replace(rows=0)
        together = np.flatnonzero(group == index)
        for first in range(0, len(together), _STRIKES[-1]):
            rows = padded(together[first : first + _STRIKES[-1]], _STRIKES)
            sign = np.where(np.asarray(options.is_call)[rows], 1.0, -1.0)
            columns: Any = (forward[rows], forward2[rows], strike[rows] - basket.fixed_share * fixed[rows], sign)
            found = estimate(
                scene,
                (basket.weights, np.array(basket.shares), columns),
                _Payoff(basket.growths, whole),
                shape,
                sampling,
            )
            # The delta counts the paths that pay, even where the control variate takes the price's own spread away.
            values[:, rows], error[rows], status[rows] = (
                found.value,
                found.error[0],
                found.status[1 if basket.shares[0] else 2],
            )
    status = np.where(options.expiry == 0, 0, status).astype(np.int32)
    return Result(discount * values[0], discount * (error + 1e-14 * forward), status), discount * values[1:]
