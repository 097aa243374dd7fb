"""`transform` and `forward_moment`: the model's transform at any argument."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from jaxfwd.analytics.valuation import in_model_terms
from jaxfwd.contracts.options import Options
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Schedule, each_alone
from jaxfwd.models.bare import BareModel
from jaxfwd.models.model import Model
from jaxfwd.pricing import batch
from jaxfwd.pricing.accuracy import Accuracy, Budget, accuracy_of
from jaxfwd.pricing.batches import Pipeline, for_each_option
from jaxfwd.pricing.packing import PricingJob
from jaxfwd.pricing.transform import Request, transforms
from jaxfwd.runtime.annotations import ComplexNumbers, Dates, Number, Times
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.runtime.chunks import take

_TRANSFORMS = Pipeline(transforms, blocks=256, rows=1)


def _evaluate(
    model: BareModel,
    schedule: Schedule,
    slices: Int[np.ndarray, " points"],
    z: ArrayLike,
    u2: ArrayLike | None,
    accuracy: Accuracy,
) -> Result:
    dates = take(batch.Dates(schedule.expiry, schedule.delivery), slices)
    request = Request(model, accuracy.tolerance, u2)  # type: ignore[arg-type]
    job = PricingJob(request, dates, z + 0j, each_alone(len(slices)), model.covariance.factors)
    return for_each_option(_TRANSFORMS, job, accuracy)


def transform(
    model: Model,
    z: ComplexNumbers,
    expiry: Times,
    delivery: Times | None = None,
    *,
    u2: ComplexNumbers | None = None,
    delivery_end: Times | None = None,
    valuation_date: Dates | None = None,
    tolerance: Number | None = None,
    budget: Budget | None = None,
) -> Result:
    """The joint transform `E[(F(T, τ) / F(0, τ))^z · exp(−tr(u2 Y(T)))]`.

    Under a shift, `F` is the shifted forward.

    `z` and the times broadcast against each other. A time is a date or a number of years, as in `Options`.

    Args:
        model: The model.
        z: Complex exponents, of any shape.
        expiry: `T`.
        delivery: `τ`. By default the expiry.
        u2: A complex symmetric matrix of shape N × N. Zero by default.
        delivery_end: The last day, for a contract that delivers over a period.
        valuation_date: Today's date.
        tolerance: The error allowed: absolute up to a value of 1, and relative above.
        budget: As for `price`.

    Returns:
        Complex values of the broadcast shape. Where the expectation is infinite, the value is NaN and the status is
            `MOMENT_EXPLOSION`.

    Examples:
        >>> found = jaxfwd.transform(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), z=[1.0, 50.0], expiry=1.0)
        >>> f"{found.value[0].real:.6f}", found.reasons.tolist()
        ('1.000000', ['ok', 'moment_explosion'])
    """
    xp = active_namespace()
    z = xp.asarray(z)
    dates: dict[str, Any] = {
        "expiry": expiry,
        "delivery": delivery,
        "delivery_end": delivery_end,
        "valuation_date": valuation_date,
    }
    dates = {name: value for name, value in dates.items() if value is not None}
    shape = np.broadcast_shapes(z.shape, *map(np.shape, dates.values()))
    flat: dict[str, Any] = {name: np.broadcast_to(value, shape).ravel() for name, value in dates.items()}
    bare, options = in_model_terms(model, Options(forward=1.0, strike=1.0, **flat))
    schedule = options.schedule
    if (schedule.expiry < 0).any():
        raise InputError(f"expiry must not be in the past, but is {schedule.expiry.min():g} years")
    if xp is np and not np.isfinite(z).all():
        raise InputError("z must be finite")
    if u2 is not None:
        u2, size = xp.asarray(u2) + 0j, model.covariance.factors
        if u2.shape != (size, size):
            raise InputError(f"u2 must be {size} × {size} like the covariance, but has shape {u2.shape}")
    accuracy = accuracy_of(tolerance, budget)
    result = _evaluate(bare, schedule, schedule.slice_of, xp.broadcast_to(z, shape).ravel(), u2, accuracy)
    return jax.device_put(jax.tree.map(lambda values: values.reshape(shape), result))


def forward_moment(
    model: Model,
    options: Options,
    *,
    tolerance: Number | None = None,
    budget: Budget | None = None,
) -> Result:
    """The mean of each option's contract at its expiry. Under the martingale drift that is today's forward.

    Args:
        model: The model.
        options: The book. Its strikes play no part.
        tolerance: The error allowed, as a share of the forward.
        budget: As for `price`.

    Returns:
        `E F(T, τ)` for each option, in units of price.

    Examples:
        >>> options = jaxfwd.Options(expiry=1.0, forward=70.0, strike=70.0)
        >>> print(jaxfwd.forward_moment(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options).value.round(6))
        [70.]
    """
    bare, options = in_model_terms(model, options)
    schedule, xp = options.schedule, active_namespace()
    slices, accuracy = np.arange(len(schedule)), accuracy_of(tolerance, budget)
    unit = take(_evaluate(bare, schedule, slices, np.ones(len(slices)), None, accuracy), schedule.slice_of)
    forward = xp.where(options.expiry < 0, xp.nan, xp.asarray(options.forward))
    status = xp.where(options.expiry < 0, Status.EXPIRED.value, unit.status)
    return jax.device_put(Result(forward * xp.real(unit.value) - options.shifts[0], forward * unit.error, status))
