"""Which pricer values each product, and splitting a mixed book among them."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxfwd.contracts import underlyings
from jaxfwd.contracts.options import Options, part_of, products_in
from jaxfwd.contracts.products.path import AbstractPathProduct
from jaxfwd.contracts.products.product import AbstractProduct, prices_early_exercise, underlying_of
from jaxfwd.pricing.basket.simulated import SumPricer
from jaxfwd.pricing.exercise.pricer import AmericanPricer, EuropeanOnlyPricer
from jaxfwd.pricing.futures import FuturePricer
from jaxfwd.pricing.path_pricer import PathPricer
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.pricing.replication import ReplicatingPricer
from jaxfwd.pricing.spread.pricer import SpreadPricer, typical_deviation
from jaxfwd.pricing.vanilla.pricer import VanillaPricer

_OF_ANY_PAYOFF = {underlyings.ONE_FORWARD: VanillaPricer(), underlyings.FUTURE: FuturePricer()}
_OF_PATHS = PathPricer(_OF_ANY_PAYOFF[underlyings.ONE_FORWARD], typical_deviation)
_OF_CALLS_AND_PUTS = {
    underlyings.SPREAD: SpreadPricer(),
    **dict.fromkeys((underlyings.AVERAGE, underlyings.SWAP, underlyings.SWAPTION), SumPricer()),
}


def european_pricer(product: AbstractProduct) -> AbstractPricer:
    """It takes no notice of an option's `exercise`."""
    if isinstance(product, AbstractPathProduct):
        return _OF_PATHS
    if (underlying := underlying_of(product)) in _OF_ANY_PAYOFF:
        return _OF_ANY_PAYOFF[underlying]
    pricer = _OF_CALLS_AND_PUTS[underlying]
    return pricer if product.is_call_or_put else ReplicatingPricer(pricer)


def pricer_of(product: AbstractProduct) -> AbstractPricer:
    exercised = AmericanPricer if prices_early_exercise(product) else EuropeanOnlyPricer
    return exercised(european_pricer(product))


def may_simulate(options: Options) -> bool:
    return any(european_pricer(product).may_simulate for product, _ in products_in(options))


def by_product(options: Options) -> Iterator[tuple[Int[np.ndarray, " rows"], AbstractPricer, Options]]:
    """The rows of each product, with its pricer and its options."""
    for product, is_own in (products := products_in(options)):
        rows = np.flatnonzero(is_own)
        yield rows, pricer_of(product), options if len(products) == 1 else part_of(options, rows)
