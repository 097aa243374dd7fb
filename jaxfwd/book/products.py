"""Which functions value each product, and splitting a mixed book among them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.exercise import (
    damped_with_exercise,
    derivatives_with_exercise,
    position_risk_with_exercise,
    price_with_exercise,
    scenarios_with_exercise,
    with_premium,
    without_premium,
)
from jaxfwd.book.position_risk import PositionRisk
from jaxfwd.book.simulated import price_swaps, simulated_derivatives, simulated_position_risk
from jaxfwd.book.spreads import price_spreads, spread_derivatives, spread_position_risk
from jaxfwd.market.options import Options, kinds_in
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
    """`derivatives` come with their standard errors if it `is_simulated`. Only some products have the last two."""

    price: Callable[[Model, Options, Accuracy, Sampling], Result]
    simulate: Callable[[Model, Options, Sampling], Result]
    derivatives: Callable[[Model, Options, Accuracy, Sampling, bool], tuple[Derivatives, Derivatives | None]]
    position_risk: Callable[[Model, Options, Accuracy, Sampling], tuple[Result, PositionRisk]]
    is_simulated: bool = False
    damped: Callable[[Model, Options, Accuracy, float], Result] | None = None
    scenarios: Callable[[Model, list[Options], Accuracy], Result] | None = None


def _exact(
    price: Callable[[Model, Options, Accuracy], Result],
    simulate: Callable[[Model, Options, Sampling], Result],
    derivatives: Callable[[Model, Options, Accuracy, bool], Derivatives],
    position_risk: Callable[[Model, Options, Accuracy], tuple[Result, PositionRisk]],
) -> Product:
    return Product(
        lambda model, options, accuracy, _: price(model, options, accuracy),
        simulate,
        lambda model, options, accuracy, _, to_model: (derivatives(model, options, accuracy, to_model), None),
        lambda model, options, accuracy, _: position_risk(model, options, accuracy),
    )


def _simulated(
    basket_of: BasketOf, price: Callable[[Model, Options, Accuracy, Sampling], Result] | None = None
) -> Product:
    simulate = functools.partial(simulate_baskets, basket_of)
    priced = price or (lambda model, options, accuracy, sampling: simulate(model, options, sampling))

    def derivatives(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling, to_model: bool
    ) -> tuple[Derivatives, Derivatives]:
        result = priced(model, options, accuracy, sampling)
        return simulated_derivatives(basket_of, model, options, result, sampling, to_model)

    def position_risk(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling
    ) -> tuple[Result, PositionRisk]:
        result = priced(model, options, accuracy, sampling)
        return result, simulated_position_risk(basket_of, model, options, result, sampling)

    return Product(priced, simulate, derivatives, position_risk, is_simulated=True)


def _european_only(product: Product) -> Product:
    """With a status that says so for an American option."""

    def price(model: Model, options: Options, accuracy: Accuracy, sampling: Sampling) -> Result:
        return without_premium(options, product.price(model, options, accuracy, sampling))

    def simulate(model: Model, options: Options, sampling: Sampling) -> Result:
        return without_premium(options, product.simulate(model, options, sampling))

    def derivatives(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling, to_model: bool
    ) -> tuple[Derivatives, Derivatives | None]:
        raw, errors = product.derivatives(model, options, accuracy, sampling, to_model)
        return raw._replace(result=without_premium(options, raw.result)), errors

    def position_risk(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling
    ) -> tuple[Result, PositionRisk]:
        result, held = product.position_risk(model, options, accuracy, sampling)
        return without_premium(options, result), held

    return Product(price, simulate, derivatives, position_risk, product.is_simulated)


def _simulate_with_exercise(model: Model, options: Options, sampling: Sampling) -> Result:
    return with_premium(model, options, simulate_vanillas(model, options, sampling))


PRODUCTS = {
    "vanilla": _exact(
        price_with_exercise, _simulate_with_exercise, derivatives_with_exercise, position_risk_with_exercise
    )._replace(damped=damped_with_exercise, scenarios=scenarios_with_exercise),
    "spread": _european_only(
        _exact(
            price_spreads, functools.partial(simulate_baskets, spread_basket), spread_derivatives, spread_position_risk
        )
    ),
    "average": _european_only(_simulated(average_basket)),
    "swap": _european_only(_simulated(swap_basket, price_swaps)),
}


def is_simulated(options: Options) -> bool:
    return any(PRODUCTS[kind.name].is_simulated for kind, _ in kinds_in(options))


def sole_product(options: Options) -> Product | None:
    kinds = kinds_in(options)
    return PRODUCTS[kinds[0][0].name] if len(kinds) == 1 else None


def by_product(options: Options, function: Callable[[Product, Options], PyTree]) -> PyTree:
    """`function` of each product's options, joined again in the book's order."""
    if product := sole_product(options):
        return function(product, options)
    groups = [(PRODUCTS[kind.name], np.flatnonzero(rows)) for kind, rows in kinds_in(options)]
    parts = [function(product, options[rows]) for product, rows in groups]
    order = np.argsort(np.concatenate([rows for _, rows in groups]))
    return jax.tree.map(lambda *pieces: active_namespace().concatenate(pieces)[order], *parts)
