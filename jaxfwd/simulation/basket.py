"""Options on a weighted sum of forwards' growths, which spreads, averages and swaps all are."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery, distinct_rows
from jaxfwd.models.bare import BareModel
from jaxfwd.simulation.engine import PathSpec, Sampling, estimate, observe, padded, path_spec, shape_of
from jaxfwd.simulation.state import Derivative, Forwards, PathShape
from jaxfwd.simulation.vanilla import conditional_price

_STRIKES = (1, 8, 32)


class Control(NamedTuple):
    """The logarithm of a geometric average on each path, and its mean and variance given the covariance path."""

    logarithm: Float[Array, " paths"]
    mean: Float[Array, " paths"]
    variance: Float[Array, " paths"]


# The weight of each contract at each time, and the leg that each contract counts in.
Weights = tuple[Float[Array | np.ndarray, "times contracts"], Float[Array | np.ndarray, "legs contracts"]]
# Each leg's weighted growth on each path, and any control variate.
Growths = Callable[[Forwards, Weights], tuple[Float[Array, "legs paths"], Control | None]]


class Legs(NamedTuple):
    """Contracts that deliver from `first` to `last`. Their `prices` rise by `moves` with each of the two forwards."""

    first: Float[np.ndarray, " legs"]
    last: Float[np.ndarray, " legs"]
    moves: Float[np.ndarray, "2 legs"]
    prices: Float[np.ndarray, "options legs"]


class Basket(NamedTuple):
    """What to simulate for options that share their dates.

    `shares` are the legs' weights in all, `todays_shares` the part of those that is fixed today, and `fixed_share`
    the weight of `fixed_average`. The rest is as in a `PathSpec`.
    """

    stop: Float[np.ndarray, " contracts"]
    delivery: Delivery
    times: Float[np.ndarray, " times"]
    growths: Growths
    weights: Weights
    shares: Float[np.ndarray, " legs"]
    legs: Legs
    blend: Float[np.ndarray, "times contracts"] | None = None
    fixed_share: float = 0.0
    todays_shares: Float[np.ndarray, " legs"] | float = 0.0

    def setting(
        self, model: BareModel, sampling: Sampling, derivative: Derivative = None
    ) -> tuple[PathSpec, PathShape]:
        spec = path_spec(model, self.stop, self.delivery, self.times, sampling)._replace(blend=self.blend)
        return spec, shape_of(model, len(self.stop), len(self.times), noise=True, derivative=derivative)


# Each basket of a book, with its rows.
BasketOf = Callable[[Options], list[tuple[Basket, Int[np.ndarray, " options"]]]]


class Strikes(NamedTuple):
    """Options on one basket. `strike` is net of past fixings, and `sign` is −1 for a put. Paths come last."""

    forwards: Float[Array | np.ndarray, "legs options 1"]
    strike: Float[Array | np.ndarray, "options 1"]
    sign: Float[Array | np.ndarray, "options 1"]
    shares: Float[Array | np.ndarray, "legs 1 1"]
    moves: Float[Array | np.ndarray, "2 legs 1 1"]

    def gains(self, growths: Float[Array, "legs paths"]) -> Float[Array, "options paths"]:
        return self.sign * (jnp.sum(self.forwards * growths[:, None], axis=0) - self.strike)

    def payoffs(self, growths: Array, control: Control | None) -> Float[Array, "options paths"]:
        value = jnp.maximum(self.gains(growths), 0)
        if control is not None:
            level = jnp.sum(self.forwards * self.shares, axis=0)
            value -= jnp.maximum(self.sign * (level * jnp.exp(control.logarithm) - self.strike), 0)
            value += level * conditional_price(control.mean, control.variance, self.strike / level, self.sign > 0)
        return value


class Part(NamedTuple):
    """Some `rows` of a book, all on one `basket`. Those that are `certain` need no simulation; others are padded."""

    basket: Basket
    rows: Int[np.ndarray, " options"]
    strikes: Strikes
    certain: bool

    def certain_gains(self) -> Float[np.ndarray, " options"]:
        return self.strikes.sign[:, 0] * (
            self.basket.shares @ self.strikes.forwards[..., 0] - self.strikes.strike[:, 0]
        )

    def certain_deltas(self) -> Float[np.ndarray, "legs options"]:
        return np.outer(self.basket.shares, self.strikes.sign[:, 0] * (self.certain_gains() > 0))


def _strikes(basket: Basket, options: Options, rows: np.ndarray, places: np.ndarray) -> Strikes:
    """Of those at these `places` among the basket's `rows`."""
    strike, fixed, is_call = (
        np.asarray(column)[rows[places], None] for column in (options.strike, options.fixed_average, options.is_call)
    )
    forwards, net = basket.legs.prices[places].T[..., None], strike - basket.fixed_share * fixed
    shares, moves = basket.shares[:, None, None], basket.legs.moves[..., None, None]
    return Strikes(forwards, net, np.where(is_call, 1.0, -1.0), shares, moves)


def _is_certain(basket: Basket, strikes: Strikes, model: BareModel) -> Bool[np.ndarray, " options"]:
    """Whether nothing is left to fix, or what is fixed already passes the strike."""
    known = np.sum(basket.todays_shares * strikes.forwards[..., 0].T, axis=1)
    is_passed = (basket.shares >= 0).all() & (known >= strikes.strike[:, 0])
    # The call is then a forward, whose value is known if forwards are martingales.
    return (basket.times[-1] == 0) | is_passed & ((model.drift == "martingale") | (strikes.sign[:, 0] < 0))


def parts_of(basket_of: BasketOf, model: BareModel, options: Options, by_prices: bool = False) -> Iterator[Part]:
    """Expired options are in none. Only if they go `by_prices` do those of a part share their forwards too."""
    for basket, rows in (each for each in basket_of(options) if options.expiry[each[1][0]] >= 0):
        strikes = functools.partial(_strikes, basket, options, rows)
        certain = _is_certain(basket, strikes(np.arange(len(rows))), model)
        if certain.any():
            yield Part(basket, rows[certain], strikes(certain), True)
        group = distinct_rows(*basket.legs.prices.T * by_prices)[1]
        for rest in (np.flatnonzero(~certain & (group == each)) for each in np.unique(group)):
            for first in range(0, len(rest), _STRIKES[-1]):
                some = padded(rest[first : first + _STRIKES[-1]], _STRIKES)
                yield Part(basket, rows[some], strikes(some), False)


@dataclasses.dataclass(frozen=True)
class BasketSampler:
    """A sampler for one kind of basket."""

    function: Callable[..., PyTree]
    growths: Growths
    flag: bool = True

    def __call__(self, spec: PathSpec, key: PRNGKeyArray, shape: PathShape, terms: PyTree, /) -> PyTree:
        return self.function(self.growths, self.flag, spec, key, shape, *terms)


def _payoffs(
    growths: Growths,
    _: bool,
    spec: PathSpec,
    key: PRNGKeyArray,
    shape: PathShape,
    weights: Weights,
    strikes: Strikes,
) -> Float[Array, "2 options paths"]:
    """With whether each path pays, which counts them even where the control variate takes all the noise away."""
    grown, control = growths(observe(spec, key, shape)[0], weights)
    return jnp.stack([strikes.payoffs(grown, control), strikes.gains(grown) > 0])


def simulate_baskets(basket_of: BasketOf, model: BareModel, options: Options, sampling: Sampling) -> Result:
    value, error = np.full(len(options), np.nan), np.full(len(options), np.inf)
    status = np.full(len(options), Status.EXPIRED.value, dtype=np.int32)
    for part in parts_of(basket_of, model, options):
        basket, rows, strikes, certain = part
        if certain:
            value[rows], error[rows], status[rows] = np.maximum(part.certain_gains(), 0), 0, 0
            continue
        spec, shape = basket.setting(model, sampling)
        found = estimate(spec, (basket.weights, strikes), BasketSampler(_payoffs, basket.growths), shape, sampling)
        status[rows] = np.where(np.isfinite(np.asarray(found.error)[0]), found.status[1], found.status[0])
        value[rows], error[rows] = found.value[0], found.error[0]
    discount = np.asarray(options.discount)
    return Result(discount * value, discount * (error + 1e-14 * np.asarray(options.forward)), status)
