"""A cash-or-nothing option."""

from typing import final

import jax
import jax.numpy as jnp

from jaxfwd.contracts.products.product import AbstractProduct, Column, IsCall, VanillaPrices


@final
class Digital(AbstractProduct):
    """Pays 1 at expiry if the forward is above the strike (a call) or below it (a put)."""

    name = "digital"

    def value(self, vanilla: VanillaPrices, strike: Column, is_call: IsCall) -> Column:
        slope = jax.jvp(lambda strike: vanilla(strike, is_call), (strike,), (jnp.ones_like(strike),))[1]
        return jnp.where(is_call, -slope, slope)

    def bounds(self, mean: Column, strike: Column, is_call: IsCall) -> tuple[float, float]:
        return 0.0, 1.0

    def unit(self, forward: Column) -> float:
        return 1.0
