"""A call or a put that a settlement at or beyond a level ends, or begins."""

from typing import final

import equinox as eqx
import jax.numpy as jnp

from jaxfwd.contracts.products.path import AbstractPathProduct, Prices, Settlement
from jaxfwd.contracts.products.product import CHOICES, Column, IsCall


@final
class Barrier(AbstractPathProduct):
    """It keeps whether the `barrier` is yet untouched. There is no rebate."""

    name = "barrier"
    barrier: float
    barrier_type: float = eqx.field(metadata={CHOICES: ("up-and-out", "up-and-in", "down-and-out", "down-and-in")})

    def start(self, day: Settlement) -> Prices:
        return 1 - jnp.where(self.barrier_type < 2, day.above(self.barrier), day.below(self.barrier))

    def observe(self, kept: Prices, day: Settlement) -> Prices:
        return kept * self.start(day)

    def room(self, forward: Column) -> Column:
        return abs(self.barrier - forward)

    def payoff(self, kept: Prices, day: Settlement, strike: Prices, is_call: IsCall) -> Prices:
        is_alive = jnp.where(self.barrier_type % 2 == 0, kept, 1 - kept)
        return is_alive * jnp.maximum(jnp.where(is_call, day.price - strike, strike - day.price), 0)
