"""A book of calendar spread options, handed to the programs of `products.spread`."""

import jax
import numpy as np
from jaxtyping import Float

from jaxfwd.book.accuracy import Accuracy, Budget
from jaxfwd.book.batches import MOST_ADJOINT_STEPS, Program, for_each_option, weighted_gradient
from jaxfwd.book.packing import Work
from jaxfwd.errors import InputError
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import delivery_days, each_alone
from jaxfwd.models.model import Model
from jaxfwd.products import spread
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.products.vanilla import Dates, Pricing
from jaxfwd.runtime.arrays import active_namespace, is_traced
from jaxfwd.runtime.chunks import take

# The default tolerance at strikes other than zero, as a share of the first forward.
BOUND_TOLERANCE = 1e-4
# Of (relative forward, relative forward2, scale, expiry): each alone, and then forward and scale together.
_DIRECTIONS = np.vstack([np.eye(4), [1, 0, 1, 0]])

_PRICES = Program(spread.prices, groups=8, blocks=8, lines=spread.LINES)
_ALONG = _PRICES._replace(function=spread.along, differentiates=True)
_JACOBIAN = _PRICES._replace(function=spread.jacobian, differentiates=True, most_steps=MOST_ADJOINT_STEPS)
_DEVIATIONS = Program(spread.typical_deviations, groups=64, blocks=64)


def _dates(options: Options) -> Dates:
    first, last = (np.fmax(np.stack(times, axis=1).ravel(), 0) for times in zip(*options.contracts))
    legs = delivery_days(np.maximum(options.expiry, 0).repeat(2), first, last, options.valuation_date.repeat(2))
    return Dates(options.expiry, jax.tree.map(lambda part: part.reshape(len(options), 2, *part.shape[1:]), legs))  # type: ignore[arg-type]


def _work(model: Model, options: Options, accuracy: Accuracy) -> Work:
    if model.drift != "martingale":
        raise InputError("the joint transform of a spread needs the martingale drift; use it, or the mc method")
    xp, count = active_namespace(), len(options)
    # Unknown strikes get the three digitals, which are exact at zero as well.
    exact = np.zeros(count, dtype=bool) if is_traced(options.strike) else np.asarray(options.strike) == 0
    tolerance = xp.zeros(count) + xp.asarray(accuracy.tolerance)
    if accuracy.is_default:
        tolerance = xp.where(xp.asarray(options.strike) == 0, tolerance, xp.maximum(tolerance, BOUND_TOLERANCE))
    prices = (options.forward, options.forward2, options.strike, options.discount)
    market = spread.Market(*prices, options.is_call, exact, tolerance)  # type: ignore[arg-type]
    return Work(Pricing(model, accuracy.tolerance), _dates(options), market, each_alone(count))  # type: ignore[arg-type]


def price_spreads(model: Model, options: Options, accuracy: Accuracy) -> Result:
    return for_each_option(_PRICES, _work(model, options, accuracy), accuracy.budget)


def typical_deviation(model: Model, options: Options) -> Float[np.ndarray, " options"]:
    """About `σ √T` of each option's first contract."""
    expiry, legs = _dates(options)
    work = Work(model, Dates(expiry, take(legs, np.s_[:, 0])), expiry, each_alone(len(options)))
    return for_each_option(_DEVIATIONS, work, Budget())


def spread_derivatives(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    xp, work = active_namespace(), _work(model, options, accuracy)
    forward, forward2 = xp.asarray(options.forward), xp.asarray(options.forward2)
    asked = (work.shared, _DIRECTIONS[: None if to_model else 2].copy())
    result, first, second = for_each_option(_ALONG, work._replace(shared=asked), accuracy.budget)
    found = Derivatives(result, first[:, 0] / forward, second[:, 0] / forward**2, first[:, 1] / forward2)
    if not to_model:
        return found
    return found._replace(
        scale=first[:, 2],
        scale_scale=second[:, 2],
        forward_scale=(second[:, 4] - second[:, 0] - second[:, 2]) / (2 * forward),
        expiry=first[:, 3],
        typical_deviation=typical_deviation(model, options),
    )


def spread_gradient(model: Model, options: Options, accuracy: Accuracy) -> tuple[Derivatives, Model]:
    """Deltas, and the gradient of `Σ quantity · price` to the model."""
    work, quantity = _work(model, options, accuracy), np.asarray(options.quantity)
    result, (delta, delta2), gradient = weighted_gradient(_JACOBIAN, work, quantity)
    return Derivatives(result, delta, np.full(len(delta), np.nan), delta2), gradient
