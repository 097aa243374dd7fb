"""Which functions value each product, and splitting a mixed book among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.simulated import price_swaps, simulated_derivatives, simulated_gradient
from jaxfwd.book.spreads import price_spreads, spread_derivatives, spread_gradient
from jaxfwd.book.vanillas import price_vanillas, vanilla_derivatives, vanilla_gradient
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.simulation.average import average_basket
from jaxfwd.simulation.basket import BasketOf, simulate_baskets
from jaxfwd.simulation.engine import Sampling
from jaxfwd.simulation.spread import spread_basket
from jaxfwd.simulation.swap import swap_basket
from jaxfwd.simulation.vanilla import simulate_vanillas


class Product(NamedTuple):
    price: Callable[[Model, Options, Accuracy, Sampling], Result]
    simulate: Callable[[Model, Options, Sampling], Result]
    derivatives: Callable[[Model, Options, Accuracy, Sampling, bool], Derivatives]
    gradient: Callable[[Model, Options, Accuracy, Sampling], tuple[Derivatives, Model]]


def _exact(function: Callable[..., Any]) -> Callable[..., Any]:
    """For functions that simulate nothing."""
    return lambda model, options, accuracy, sampling, *rest: function(model, options, accuracy, *rest)


def _simulate(basket_of: BasketOf) -> Callable[[Model, Options, Sampling], Result]:
    return lambda model, options, sampling: simulate_baskets(basket_of, model, options, sampling)[0]


def _simulated(
    basket_of: BasketOf, price: Callable[[Model, Options, Accuracy, Sampling], Result] | None = None
) -> Product:
    simulate = _simulate(basket_of)
    priced = price or (lambda model, options, accuracy, sampling: simulate(model, options, sampling))

    def derivatives(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling, to_model: bool
    ) -> Derivatives:
        return simulated_derivatives(
            basket_of, model, options, priced(model, options, accuracy, sampling), sampling, to_model
        )

    def gradient(model: Model, options: Options, accuracy: Accuracy, sampling: Sampling) -> tuple[Derivatives, Model]:
        return derivatives(model, options, accuracy, sampling, False), simulated_gradient(
            basket_of, model, options, sampling
        )

    return Product(priced, simulate, derivatives, gradient)


PRODUCTS = {
    "vanilla": Product(
        _exact(price_vanillas), simulate_vanillas, _exact(vanilla_derivatives), _exact(vanilla_gradient)
    ),
    "spread": Product(
        _exact(price_spreads), _simulate(spread_basket), _exact(spread_derivatives), _exact(spread_gradient)
    ),
    "average": _simulated(average_basket),
    "swap": _simulated(swap_basket, price_swaps),
}


def by_product(options: Options, function: Callable[[Product, Options], PyTree]) -> PyTree:
    """`function` of each product's options, joined again in the book's order."""
    if options.is_vanilla:
        return function(PRODUCTS["vanilla"], options)
    groups = {name: rows for name in PRODUCTS if len(rows := np.flatnonzero(options.product == name))}
    parts = [function(PRODUCTS[name], options[rows]) for name, rows in groups.items()]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *pieces: active_namespace().concatenate(pieces)[order], *parts)
