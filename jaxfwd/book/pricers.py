"""Which functions value each product, and splitting a mixed book among them."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.baskets import basket_jacobian
from jaxfwd.book.exercise import (
    damped_with_exercise,
    derivatives_with_exercise,
    position_risk_with_exercise,
    price_with_exercise,
    with_premium,
    without_premium,
)
from jaxfwd.book.futures import future_derivatives, future_position_risk, price_futures
from jaxfwd.book.position_risk import PositionRisk
from jaxfwd.book.pricer import Jacobian, Pricer
from jaxfwd.book.replication import by_replication
from jaxfwd.book.simulated import price_sums, simulate_sums, sum_derivatives, sum_position_risk
from jaxfwd.book.spreads import price_spreads, spread_derivatives, spread_jacobian, spread_position_risk
from jaxfwd.book.vanillas import price_jacobian, price_vanillas, vanilla_derivatives, vanilla_position_risk
from jaxfwd.contracts.options import Options, part_of, products_in
from jaxfwd.contracts.products.product import AbstractProduct, prices_early_exercise, underlying_of
from jaxfwd.contracts.underlyings import ONE_FORWARD, UNDERLYINGS
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.simulation.basket import simulate_baskets
from jaxfwd.simulation.engine import Sampling
from jaxfwd.simulation.spread import spread_baskets
from jaxfwd.simulation.vanilla import simulate_vanillas


def _exact(
    price: Callable[[Model, Options, Accuracy], Result],
    simulate: Callable[[Model, Options, Sampling], Result],
    derivatives: Callable[[Model, Options, Accuracy, bool], Derivatives],
    position_risk: Callable[[Model, Options, Accuracy], tuple[Result, PositionRisk]],
    jacobian: Jacobian | None = None,
) -> Pricer:
    return Pricer(
        lambda model, options, accuracy, _: price(model, options, accuracy),
        simulate,
        lambda model, options, accuracy, _, to_model: (derivatives(model, options, accuracy, to_model), None),
        lambda model, options, accuracy, _: position_risk(model, options, accuracy),
        jacobian=jacobian,
    )


def _european_only(pricer: Pricer) -> Pricer:
    """With a status that says so for an American option."""

    def price(model: Model, options: Options, accuracy: Accuracy, sampling: Sampling) -> Result:
        return without_premium(options, pricer.price(model, options, accuracy, sampling))

    def simulate(model: Model, options: Options, sampling: Sampling) -> Result:
        return without_premium(options, pricer.simulate(model, options, sampling))

    def derivatives(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling, to_model: bool
    ) -> tuple[Derivatives, Derivatives | None]:
        raw, errors = pricer.derivatives(model, options, accuracy, sampling, to_model)
        return raw._replace(result=without_premium(options, raw.result)), errors

    def position_risk(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling
    ) -> tuple[Result, PositionRisk]:
        result, held = pricer.position_risk(model, options, accuracy, sampling)
        return without_premium(options, result), held

    return Pricer(price, simulate, derivatives, position_risk, pricer.is_simulated)


def _simulate_with_exercise(model: Model, options: Options, sampling: Sampling) -> Result:
    return with_premium(model, options, simulate_vanillas(model, options, sampling))


# For each underlying. Only that of one forward takes any payoff; the others take calls and puts.
_EUROPEAN = {
    "forward": _exact(price_vanillas, simulate_vanillas, vanilla_derivatives, vanilla_position_risk, price_jacobian),
    "spread": _exact(
        price_spreads,
        functools.partial(simulate_baskets, spread_baskets),
        spread_derivatives,
        spread_position_risk,
        spread_jacobian,
    ),
    "future": _exact(price_futures, price_futures, future_derivatives, future_position_risk),
} | dict.fromkeys(
    (name for name, underlying in UNDERLYINGS.items() if underlying.has_fixings),
    Pricer(price_sums, simulate_sums, sum_derivatives, sum_position_risk, True, basket_jacobian),
)
_AMERICAN = _exact(
    price_with_exercise, _simulate_with_exercise, derivatives_with_exercise, position_risk_with_exercise, price_jacobian
)._replace(damped=damped_with_exercise)


def european_pricer(product: AbstractProduct) -> Pricer:
    """It takes no notice of an option's `exercise`."""
    pricer = _EUROPEAN[product.underlying]
    underlying = underlying_of(product)
    is_direct = product.is_call_or_put or underlying is ONE_FORWARD or underlying.is_outright
    return pricer if is_direct else by_replication(pricer)


def _pricer_of(product: AbstractProduct) -> Pricer:
    return _AMERICAN if prices_early_exercise(product) else _european_only(european_pricer(product))


def is_simulated(options: Options) -> bool:
    return any(european_pricer(product).is_simulated for product, _ in products_in(options))


def sole_pricer(options: Options) -> Pricer | None:
    products = products_in(options)
    return _pricer_of(products[0][0]) if len(products) == 1 else None


def by_product(options: Options, function: Callable[[Pricer, Options], PyTree]) -> PyTree:
    """`function` of each product's pricer and options, joined again in the book's order."""
    if pricer := sole_pricer(options):
        return function(pricer, options)
    groups = [(_pricer_of(product), np.flatnonzero(rows)) for product, rows in products_in(options)]
    return in_book_order(
        [rows for _, rows in groups], [function(pricer, part_of(options, rows)) for pricer, rows in groups]
    )


def in_book_order(rows: list[Int[np.ndarray, " rows"]], parts: list[PyTree]) -> PyTree:
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(rows))
    return jax.tree.map(lambda *pieces: active_namespace().concatenate(pieces)[order], *parts)
