"""A product's payoff for some options, valued under any prices of calls and puts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfwd.contracts.products.product import AbstractProduct, Column, IsCall, VanillaPrices, underlying_of
from jaxfwd.contracts.underlyings import ONE_FORWARD
from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import outside_transformations


class Payoff(NamedTuple):
    """Each field of the `product` has an entry for each option.

    Under a `shift`, strikes and forwards here have had it added, but the product's own have not.
    """

    product: AbstractProduct
    is_call: IsCall
    shift: Column | None = None

    def value(self, vanilla: VanillaPrices, strike: Column) -> Column:
        def for_each_option(own_strike: Column | float, is_call: IsCall | bool) -> Column:
            own_strike = own_strike if self.shift is None else own_strike + self.shift
            return vanilla(jnp.broadcast_to(own_strike, strike.shape).astype(strike.dtype), is_call)

        return self.product.value(for_each_option, strike if self.shift is None else strike - self.shift, self.is_call)

    def bounds(self, mean: Column, strike: Column) -> tuple[Column | float, Column | float]:
        """A product's own may rest on a positive forward, so under a shift there are none."""
        return self.product.bounds(mean, strike, self.is_call) if self.shift is None else (-jnp.inf, jnp.inf)

    def cash(self, strike: Column) -> Column:
        """The part of the value that is in no call or put."""
        return self.value(lambda strike, _: jnp.zeros_like(strike), strike)

    def at_expiry(self, forward: Column, strike: Column) -> Column:
        def intrinsic(strike: Column | float, is_call: IsCall | bool) -> Column:
            sign = jnp.where(is_call, 1, -1)
            # At the money the delta is a half, but a step in the payoff is not reached.
            at_the_money = jnp.where(forward == strike, (forward - jax.lax.stop_gradient(forward)) / 2, 0)
            return jnp.where(sign * (forward - strike) > 0, sign * (forward - strike), sign * at_the_money + 0.0)

        return self.value(intrinsic, strike)


def _check_value(product: AbstractProduct) -> None:
    name, strike, is_call = type(product).__name__, jnp.array([0.7, 0.7, 60.0, 60.0]), jnp.array([True, False] * 2)
    asked = []

    def value_at(scale: float) -> np.ndarray:
        def vanilla(strike: Column | float, is_call: IsCall | bool) -> Column:
            asked.append(strike)
            return scale * (2 + is_call + jnp.sin(strike))

        return np.asarray(Payoff(product, is_call).value(vanilla, strike))

    low, cash, high, higher = map(value_at, (-50.0, 0.0, 50.0, 100.0))
    if not asked or cash.shape != strike.shape:
        raise InputError(f"{name}.value must call vanilla, and give one value for each option")
    bend = np.abs(low + high - 2 * cash) + np.abs(cash + higher - 2 * high)
    if not (bend <= 1e-4 * (np.abs(higher) + np.abs(cash) + 1)).all():
        raise InputError(f"{name}.value must be linear in the prices that vanilla gives, or it is no expected payoff")
    if underlying_of(product) is not ONE_FORWARD and any(isinstance(each, jax.core.Tracer) for each in asked):
        raise InputError(f"{name}.value transforms vanilla with JAX, which works only if the underlying is a forward")


_checked: set[type] = set()


def check_product(product: AbstractProduct) -> None:
    """Tries the `value` of one instance of each class on made-up prices."""
    if not product.is_call_or_put and type(product) not in _checked:
        outside_transformations(lambda: _check_value(product))
        _checked.add(type(product))
