"""Prices and sensitivities of the products that only simulation can value.

Deltas are pathwise. The rest are central differences on common random numbers, because a payoff's kink has no
pathwise second derivative, and jump times have no derivative to their rate.
"""

import jax
import numpy as np

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.spreads import typical_deviation
from jaxfwd.book.vanillas import price_vanillas
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model, scaled
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.simulation.basket import BasketOf, Variant, simulate_baskets
from jaxfwd.simulation.engine import Sampling
from jaxfwd.simulation.swap import swap_basket

_BUMP = 0.02
_SYMMETRIC = ("initial", "diffusion", "constant_drift", "size", "feedback")


def price_swaps(model: Model, options: Options, accuracy: Accuracy, sampling: Sampling) -> Result:
    """The geometric swap's Fourier price, plus the simulated difference to the arithmetic one."""
    gap, _ = simulate_baskets(swap_basket, model, options, sampling, whole=False)
    geometric = price_vanillas(model, options, accuracy)
    return Result(
        np.maximum(geometric.value + gap.value, 0),
        geometric.error + gap.error,
        np.maximum(geometric.status, gap.status),
    )


def simulated_derivatives(
    basket_of: BasketOf, model: Model, options: Options, result: Result, sampling: Sampling, to_model: bool
) -> Derivatives:
    _, (delta, delta2, gamma) = simulate_baskets(basket_of, model, options, sampling)
    derivatives = Derivatives(result, delta, gamma, delta2)
    if not to_model:
        return derivatives
    variants = [Variant(scaled(model, 1 + side * _BUMP)) for side in (-1, 0, 1)] + [Variant(scaled(model, 1.0), 1.0)]
    results, deltas = zip(*(simulate_baskets(basket_of, model, options, sampling, variant) for variant in variants))
    down, middle, up, tomorrow = (each.value for each in results)
    return derivatives._replace(
        scale=(up - down) / (2 * _BUMP),
        scale_scale=(up - 2 * middle + down) / _BUMP**2,
        forward_scale=(deltas[2][0] - deltas[0][0]) / (2 * _BUMP),
        expiry=(middle - tomorrow) * DAYS_A_YEAR,
        typical_deviation=typical_deviation(model, options),
    )


def simulated_gradient(basket_of: BasketOf, model: Model, options: Options, sampling: Sampling) -> Model:
    """Two simulations for each parameter."""
    paths, structure = jax.tree.flatten_with_path(model)
    leaves, gradients = [np.asarray(leaf) for _, leaf in paths], []

    def value(index: int, change: np.ndarray) -> float:
        moved = jax.tree.unflatten(
            structure, [leaf + change if at == index else leaf for at, leaf in enumerate(leaves)]
        )
        return float(
            np.asarray(options.quantity)
            @ simulate_baskets(basket_of, model, options, sampling, Variant(moved))[0].value
        )

    for index, ((path, _), leaf) in enumerate(zip(paths, leaves)):
        gradient, name = np.zeros(leaf.shape), path[-1].name
        size = _BUMP * (np.abs(leaf).max() or 0.1)
        for place in () if name == "days" else np.ndindex(leaf.shape):
            if name in _SYMMETRIC and place[0] > place[1]:
                gradient[place] = gradient[place[::-1]]
                continue
            change = np.zeros(leaf.shape)
            change[place] = size
            change = (change + change.T) / 2 if name in _SYMMETRIC else change
            # A parameter that sits on zero is moved one way only.
            lower = 1 if leaf.any() else 0
            gradient[place] = (value(index, change) - value(index, -lower * change)) / ((1 + lower) * size)
        gradients.append(gradient)
    return jax.tree.unflatten(structure, gradients)
