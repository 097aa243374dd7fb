"""A book of one payoff on one forward, handed to the programs of `products.vanilla`."""

import functools

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.batches import MAX_ADJOINT_STEPS, Pipeline, for_each_option, weighted_gradient
from jaxfwd.book.packing import PricingJob
from jaxfwd.book.position_risk import PositionRisk, exact_position_risk
from jaxfwd.contracts.options import Options, payoff_of
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products import sensitivities, vanilla
from jaxfwd.products.batch import Dates
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import is_traced

_PRICES = Pipeline(vanilla.prices, blocks=32, for_many_strikes=256, widens=True)
_DELTAS = Pipeline(sensitivities.to_forward, blocks=32, for_many_strikes=256, widens=True)
_GREEKS = Pipeline(sensitivities.to_forward_and_model, blocks=32, widens=True)
_JACOBIAN = Pipeline(sensitivities.with_jacobian, blocks=32, max_steps=MAX_ADJOINT_STEPS)
_RISK = _JACOBIAN._replace(function=functools.partial(sensitivities.with_jacobian, deltas=True))


def job_of(model: Model, options: Options, tolerance: ArrayLike, damping: float | None = None) -> PricingJob:
    schedule = options.schedule
    market = vanilla.Market(options.forward, options.strike, options.discount, payoff_of(options))
    dates = Dates(schedule.expiry, schedule.delivery)
    return PricingJob(
        vanilla.Pricing(model, tolerance, damping),  # type: ignore[arg-type]
        dates,
        market,
        schedule.members,
        model.covariance.factors,
        model.covariance.factors**2,
        schedule,
    )


def price_vanillas(
    model: Model, options: Options, accuracy: Accuracy, damping: float | None = None, raise_limits: bool = True
) -> Result:
    return for_each_option(_PRICES, job_of(model, options, accuracy.tolerance, damping), accuracy.budget, raise_limits)


def check_damping(options: Options, damping: float) -> None:
    if not (np.isfinite(damping) and (damping > 1 or damping < 0)):
        raise InputError(f"damping must be above 1 for calls or below 0 for puts, but is {damping}")
    if not is_traced(options.is_call) and (np.asarray(options.is_call) != (damping > 1)).any():
        side, other = ("calls", "puts") if damping > 1 else ("puts", "calls")
        raise InputError(f"damping {damping} prices {side}, but the book holds {other}; price those separately")


def vanilla_derivatives(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    job = job_of(model, options, accuracy.tolerance)
    return for_each_option(_GREEKS if to_model else _DELTAS, job, accuracy.budget)


def vanilla_position_risk(model: Model, options: Options, accuracy: Accuracy) -> tuple[Result, PositionRisk]:
    job = job_of(model, options, accuracy.tolerance)
    result, deltas, gradient = weighted_gradient(_RISK, job, np.asarray(options.quantity))
    return result, exact_position_risk(options, deltas, gradient)


def price_jacobian(
    model: Model, options: Options, accuracy: Accuracy, raise_limits: bool
) -> tuple[Result, Float[np.ndarray, "options parameters"]]:
    """Prices, and their derivatives to the model's leaves laid end to end.

    A search has no use for a model that is hard to price, so only if `raise_limits` is a slice solved again.
    """
    return for_each_option(_JACOBIAN, job_of(model, options, accuracy.tolerance), accuracy.budget, raise_limits)[:2]
