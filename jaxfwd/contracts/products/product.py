"""What a product provides."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfwd.contracts.underlyings import UNDERLYINGS, Underlying
from jaxfwd.errors import InputError
from jaxfwd.runtime.naming import is_user_code

Column = Float[Array, " options"]
IsCall = Bool[Array, " options"]
VanillaPrices = Callable[[Column | float, IsCall | bool], Column]

PRODUCTS: dict[str, type["AbstractProduct"]] = {}
# A field with this in its metadata is written as one of those words, and holds that word's number.
CHOICES = "choices"


class AbstractProduct(eqx.Module):
    """A European payoff, stated by the calls, puts and cash that replicate it.

    A subclass gives its `name` and its `value`. That one method then serves Fourier pricing with its error control,
    simulation, Greeks, risk and the fit. Pass an instance to `Options(product=...)`.

    Its fields are its further terms, each one number. Once the class is defined, the `product` column of a frame or
    a file may hold its name, and its fields are then read from the columns of the same names.

    Attributes:
        name: What the `product` column calls it, in lower case.
        underlying: What the calls and puts are written on: `"forward"`, `"spread"`, `"average"`, `"swap"` or
            `"swaption"`.
        is_call_or_put: Whether `value` is just `vanilla(strike, is_call)`. Only then is the product quoted in
            volatility, and only then is early exercise on a forward priced.

    Examples:
        >>> class Straddle(jaxfwd.AbstractProduct):
        ...     name = "straddle"
        ...     def value(self, vanilla, strike, is_call):
        ...         return vanilla(strike, True) + vanilla(strike, False)
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0, product=Straddle())
        >>> f"{jaxfwd.price(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options).value[0]:.2f}"
        '33.69'
    """

    name: eqx.AbstractClassVar[str]
    underlying: ClassVar[Literal["forward", "spread", "average", "swap", "swaption", "future"]] = "forward"
    is_call_or_put: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        choices = [name for name, each in UNDERLYINGS.items() if not (each.is_outright and is_user_code(cls))]
        if cls.underlying not in choices:
            raise InputError(f"{cls.__name__}.underlying is {cls.underlying!r}; choose from {', '.join(choices)}")
        if "name" in vars(cls):
            if not isinstance(cls.name, str) or cls.name != cls.name.strip().lower() or not cls.name:
                raise InputError(f"{cls.__name__}.name must be text in lower case, not {cls.name!r}")
            if cls.name in PRODUCTS and not is_user_code(PRODUCTS[cls.name]):
                raise InputError(f"{cls.__name__}.name is {cls.name!r}, which is a built-in product; choose another")
            PRODUCTS[cls.name] = cls

    @abc.abstractmethod
    def value(self, vanilla: VanillaPrices, strike: Column, is_call: IsCall) -> Column:
        """The undiscounted value, written in `jax.numpy`, option by option.

        It must be linear in the results of `vanilla`, plus any cash. On a forward it may also differentiate
        `vanilla` to its strike with `jax.jvp`, which makes a step in the payoff.

        Args:
            vanilla: `vanilla(strike, is_call)` is the undiscounted price of a call or a put on the underlying.
                Each argument is one value, or one for each option. A call struck at 0 is the underlying itself.
            strike: Each option's strike, in units of price.
            is_call: Whether each option's `type` is a call.

        Returns:
            One value for each option.
        """

    def bounds(self, mean: Column, strike: Column, is_call: IsCall) -> tuple[Column | float, Column | float]:
        """What the undiscounted value lies between under any model. A price is held within them.

        Args:
            mean: The mean of the underlying at expiry, in units of price.
            strike: As for `value`.
            is_call: As for `value`.

        Returns:
            The lower and the upper bound. By default they are infinite.
        """
        return -jnp.inf, jnp.inf

    def unit(self, forward: Column) -> Column | float:
        """The size of a payout. A `tolerance` is a share of it.

        Args:
            forward: Today's price of each option's first contract.

        Returns:
            By default the forward.
        """
        return forward


def underlying_of(product: AbstractProduct) -> Underlying:
    return UNDERLYINGS[product.underlying]


def quotation_of(product: AbstractProduct) -> Literal["black", "normal", "price"]:
    """What a fit compares."""
    return underlying_of(product).volatility if product.is_call_or_put else "price"


def prices_early_exercise(product: AbstractProduct) -> bool:
    return product.is_call_or_put and underlying_of(product).prices_early_exercise


def exercise_changes_payoff(product: AbstractProduct) -> bool:
    """Whether early exercise could gain anything besides interest."""
    return not product.is_call_or_put or underlying_of(product).exercise_changes_payoff


def required_fields(product: type[AbstractProduct]) -> list[str]:
    fields = dataclasses.fields(product)
    return [each.name for each in fields if each.default is each.default_factory is dataclasses.MISSING]
