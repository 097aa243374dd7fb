"""What a payoff of a whole path provides."""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfwd.contracts.products.product import AbstractProduct, Column, IsCall, VanillaPrices
from jaxfwd.contracts.underlyings import ONE_FORWARD
from jaxfwd.errors import InputError

Prices = Float[Array, "options paths"]


@jax.custom_jvp
def _step(distance: Prices, blur: Prices) -> Prices:
    return (distance >= 0).astype(distance.dtype)


@_step.defjvp
def _narrow_ramp(given: tuple[Prices, Prices], moves: tuple[Prices, Prices]) -> tuple[Prices, Prices]:
    distance, blur = given
    return _step(distance, blur), jnp.exp(-((distance / blur) ** 2) / 2) / (math.sqrt(2 * math.pi) * blur) * moves[0]


class Settlement(NamedTuple):
    """The option's contract at the end of one day.

    Attributes:
        price: On each path.
        watched: The same, but for today, when a move that a Greek makes comes after the settlement.
        blur: The distance over which a derivative spreads a step.
    """

    price: Prices
    watched: Prices
    blur: Prices

    def above(self, level: Prices | float) -> Prices:
        """1 where the price is at or above the `level`, and otherwise 0."""
        return _step(self.watched - level, self.blur)

    def below(self, level: Prices | float) -> Prices:
        """1 where the price is at or below the `level`, and otherwise 0."""
        return _step(level - self.watched, self.blur)


class AbstractPathProduct(AbstractProduct):
    """A payoff at expiry that depends on every business day's settlement of the option's contract, from today on.

    A subclass gives its `name`, and says what it keeps from day to day. It is priced by simulation, with standard
    errors. Its fields are further terms, as for `AbstractProduct`.

    Each method is written in `jax.numpy`, path by path. A `day` has a `price`. Write a step in the payoff with
    `day.above(level)` or `day.below(level)`, which are 1 or 0: `risk` refuses a comparison, which has no derivative.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Lookback(jaxfwd.AbstractPathProduct):
        ...     name = "highest_call"
        ...     def start(self, day):
        ...         return day.price
        ...     def observe(self, highest, day):
        ...         return jnp.maximum(highest, day.price)
        ...     def payoff(self, highest, day, strike, is_call):
        ...         return jnp.maximum(highest - strike, 0)
        >>> terms = dict(valuation_date="2026-03-31", expiry="2026-04-14", forward=70.0, strike=70.0)
        >>> options = jaxfwd.Options(**terms, product=Lookback())
        >>> f"{jaxfwd.price(jaxfwd.heston(0.25, 4.0, 0.25, 1.0, 0.3), options, paths=10_000).value[0]:.0f}"
        '4'
    """

    def __init_subclass__(cls) -> None:
        if cls.underlying != ONE_FORWARD.name or cls.is_call_or_put:
            raise InputError(f"{cls.__name__} follows the path of one forward; leave underlying and is_call_or_put out")
        super().__init_subclass__()

    @abc.abstractmethod
    def start(self, day: Settlement) -> PyTree:
        """What is kept after today.

        Args:
            day: Today, at the option's `forward`.

        Returns:
            An array like the price, or any tuple of those.
        """

    @abc.abstractmethod
    def observe(self, kept: PyTree, day: Settlement) -> PyTree:
        """What is kept after one more day.

        Args:
            kept: What was kept until then.
            day: That day. The last is the expiry.

        Returns:
            The same kind of thing.
        """

    @abc.abstractmethod
    def payoff(self, kept: PyTree, day: Settlement, strike: Prices, is_call: IsCall) -> Prices:
        """What is paid.

        Args:
            kept: What was kept after the expiry.
            day: The expiry.
            strike: Each option's strike.
            is_call: Whether each option's `type` is a call.

        Returns:
            The payment on each path.
        """

    def room(self, forward: Column) -> Column | float:
        """How far the forward is from any level that is watched. With more room, Greeks take a wider and quieter step.

        Args:
            forward: Today's price of each option's contract, as a NumPy array.

        Returns:
            By default 0.
        """
        return 0.0

    def value(self, vanilla: VanillaPrices, strike: Column, is_call: IsCall) -> Column:
        """A European payoff that is like this one. Its exact price takes noise off the simulation.

        Args:
            vanilla: As for `AbstractProduct.value`.
            strike: Likewise.
            is_call: Likewise.

        Returns:
            By default the call or the put.
        """
        return vanilla(strike, is_call)
