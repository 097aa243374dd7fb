"""A position in a future."""

from typing import final

from jaxfwd.contracts.products.product import AbstractProduct, Column, IsCall, VanillaPrices


@final
class Future(AbstractProduct):
    """Its price is its forward."""

    name = "future"
    underlying = "future"

    def value(self, vanilla: VanillaPrices, strike: Column, is_call: IsCall) -> Column:
        return vanilla(0.0, True)
