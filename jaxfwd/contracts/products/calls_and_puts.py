"""A call or a put on each underlying."""

from typing import final

import jax.numpy as jnp

from jaxfwd.contracts.products.product import AbstractProduct, Column, IsCall, VanillaPrices


class _AbstractCallOrPut(AbstractProduct):
    is_call_or_put = True

    def value(self, vanilla: VanillaPrices, strike: Column, is_call: IsCall) -> Column:
        return vanilla(strike, is_call)


@final
class Vanilla(_AbstractCallOrPut):
    name = "vanilla"

    def bounds(self, mean: Column, strike: Column, is_call: IsCall) -> tuple[Column, Column]:
        most = jnp.where(is_call, mean, strike)
        return most - jnp.minimum(mean, strike), most - jnp.minimum(strike, 0)


@final
class SpreadOption(_AbstractCallOrPut):
    name = "spread"
    underlying = "spread"


@final
class AverageOption(_AbstractCallOrPut):
    name = "average"
    underlying = "average"


@final
class SwapOption(_AbstractCallOrPut):
    name = "swap"
    underlying = "swap"


@final
class Swaption(_AbstractCallOrPut):
    name = "swaption"
    underlying = "swaption"


CALL_OR_PUT: dict[str, AbstractProduct] = {
    each.underlying: each for each in (Vanilla(), SpreadOption(), AverageOption(), SwapOption(), Swaption())
}
VANILLA = CALL_OR_PUT[Vanilla.underlying]
