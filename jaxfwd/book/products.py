"""Which functions value each product, and splitting a mixed book among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.sensitivities import Derivatives, vanilla_derivatives, vanilla_gradient
from jaxfwd.pricing.vanilla import price_vanillas
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.simulation.engine import Sampling
from jaxfwd.simulation.vanilla import simulate_vanillas


class Product(NamedTuple):
    price: Callable[[Model, Options, Accuracy, Sampling], Result]
    simulate: Callable[[Model, Options, Sampling], Result]
    derivatives: Callable[[Model, Options, Accuracy, Sampling, bool], Derivatives]
    gradient: Callable[[Model, Options, Accuracy, Sampling], tuple[Derivatives, Model]]


def _exact(function: Callable[..., Any]) -> Callable[..., Any]:
    """For functions that simulate nothing."""
    return lambda model, options, accuracy, sampling, *rest: function(model, options, accuracy, *rest)


PRODUCTS = {
    "vanilla": Product(_exact(price_vanillas), simulate_vanillas, _exact(vanilla_derivatives), _exact(vanilla_gradient)),
}


def by_product(options: Options, function: Callable[[Product, Options], PyTree]) -> PyTree:
    """`function` of each product's options, joined again in the book's order."""
    if options.is_vanilla:
        return function(PRODUCTS["vanilla"], options)
    groups = {name: rows for name in PRODUCTS if len(rows := np.flatnonzero(options.product == name))}
    parts = [function(PRODUCTS[name], options[rows]) for name, rows in groups.items()]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *pieces: active_namespace().concatenate(pieces)[order], *parts)
