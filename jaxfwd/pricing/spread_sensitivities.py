"""Derivatives of spread prices. The exercise line moves with every input, so the whole pricer is differentiated."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.market.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model, scaled
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.sensitivities import Derivatives, taylor
from jaxfwd.pricing.spread import price_on, price_spreads, spreads_of, typical_deviation
from jaxfwd.runtime.arrays import active_namespace

# The differentiated price has a fixed budget. Further than this share of the forward from the refined one,
# its derivatives are in doubt.
_LARGEST_GAP = 1e-5


def _checked(result: Result, differentiated: Any, options: Options) -> Result:
    xp = active_namespace()
    close = xp.abs(xp.asarray(differentiated) - result.value) <= _LARGEST_GAP * xp.asarray(options.forward)
    status = xp.where(close, result.status, xp.maximum(result.status, Status.TOLERANCE_NOT_MET.value))
    return Result(result.value, result.error, status)


@eqx.filter_jit
def _along(model: Model, options: Options, accuracy: Accuracy, direction: np.ndarray) -> tuple[Array, Array, Array]:
    """The price and two derivatives along a direction in (relative forward, relative forward2, scale, expiry)."""

    def value(distance: Array) -> Any:
        spreads, move = spreads_of(options), distance * direction
        moved = spreads._replace(
            forward=spreads.forward * (1 + move[0]),
            forward2=spreads.forward2 * (1 + move[1]),
            expiry=spreads.expiry + move[3] * (spreads.expiry > 0),
        )
        return price_on(scaled(model, 1 + move[2]), options, moved, accuracy).value

    return taylor(value, jnp.zeros(()))


def spread_derivatives(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    xp = active_namespace()
    forward, forward2 = xp.asarray(options.forward), xp.asarray(options.forward2)

    def along(*direction: float) -> list[Any]:
        parts = _along(model, options, accuracy._replace(mode="forward"), np.array(direction, dtype=float))
        return [xp.asarray(part) for part in parts]

    value, slope, bend = along(1, 0, 0, 0)
    result = _checked(price_spreads(model, options, accuracy), value, options)
    found = Derivatives(result, slope / forward, bend / forward**2, along(0, 1, 0, 0)[1] / forward2)
    if not to_model:
        return found
    _, scale, scale_scale = along(0, 0, 1, 0)
    return found._replace(
        scale=scale,
        scale_scale=scale_scale,
        forward_scale=(along(1, 0, 1, 0)[2] - bend - scale_scale) / (2 * forward),
        expiry=along(0, 0, 0, 1)[1],
        typical_deviation=typical_deviation(model, options),
    )


@eqx.filter_jit
def _pulled_back(model: Model, options: Options, accuracy: Accuracy) -> tuple[tuple[Model, Array, Array], Array]:
    def total(inputs: tuple[Model, Any, Any]) -> tuple[Array, Any]:
        spreads = spreads_of(options)._replace(forward=inputs[1], forward2=inputs[2])
        value = price_on(inputs[0], options, spreads, accuracy).value
        return options.quantity @ value, value

    return eqx.filter_grad(total, has_aux=True)((model, options.forward, options.forward2))


def spread_gradient(model: Model, options: Options, accuracy: Accuracy) -> tuple[Derivatives, Model]:
    """The gradient of `Σ quantity · price`, and from the same pass the deltas of the options that are held."""
    (gradient, *legs), value = _pulled_back(model, options, accuracy)
    quantity = np.asarray(options.quantity)
    delta, delta2 = (np.asarray(leg) / np.where(quantity == 0, 1, quantity) for leg in legs)
    result = _checked(price_spreads(model, options, accuracy), value, options)
    return Derivatives(result, delta, np.full(len(options), np.nan), delta2), gradient
