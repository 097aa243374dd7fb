"""How a model moves the part of the curve that a book covers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.analytics.valuation import check_types
from jaxfwd.contracts.options import Options
from jaxfwd.market.dates import DAYS_A_YEAR, calendar_month, date_after, day_numbers
from jaxfwd.market.schedule import Schedule
from jaxfwd.models.bare import BareModel, bare
from jaxfwd.models.calendar import dated
from jaxfwd.models.curve_statistics import correlation_of, return_covariance
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.models.legs import on_contracts
from jaxfwd.models.model import Model
from jaxfwd.models.moments import mean_path
from jaxfwd.runtime.annotations import Date, Times, Words
from jaxfwd.runtime.chunks import call
from jaxfwd.runtime.programs import unoptimised_on_cpu
from jaxfwd.runtime.transfer import on_device

_POINTS, _MONTHS = 96, 36


@unoptimised_on_cpu
def _todays_statistics(model: BareModel, contracts: tuple[Array, ...]) -> tuple[Array, Array]:
    covariance = return_covariance(model, model.covariance.initial, *contracts)
    return covariance.diagonal(), correlation_of(covariance)


def variance_and_correlation(
    model: Model, schedule: Schedule, lags: np.ndarray, months: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the returns on the valuation date of `schedule`."""
    return call(
        _todays_statistics, bare(model), (lags, months, day_numbers(schedule.today[0]), np.zeros(len(lags), int))
    )


@unoptimised_on_cpu
def _variance_paths(model: BareModel, contracts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    lags, months, today = contracts

    def of_contract(lag: Array, month: Array) -> tuple[Array, Array]:
        times = (jnp.arange(_POINTS) + 0.5) * lag / _POINTS
        states = mean_path(model.covariance, model.covariance.mean_inflow, lag / _POINTS, _POINTS)

        def variance(time: Array, state: Array) -> Array:
            return return_covariance(model, state, (lag - time)[None], month[None], today + time * DAYS_A_YEAR)[0, 0]

        return times, jax.vmap(variance)(times, states)

    return jax.vmap(of_contract)(lags, months)


def variance_paths(model: Model, today: np.datetime64, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times from today to each of the first few deliveries, and the mean variance of its forward then.

    Every day is as long as any other.
    """
    padded = np.resize(lags, _MONTHS)
    months = np.zeros(_MONTHS, int) if np.isnat(today) else calendar_month(date_after(today, padded))
    times, variances = call(_variance_paths, bare(model).without_clock(), (padded, months, day_numbers(today)))
    return times[: len(lags)], variances[: len(lags)]


def deliveries_covered(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Times to delivery from today to the last contract of a book, and their calendar months."""
    lags = np.linspace(0, max(schedule.last.max(), 0.25), _POINTS)
    return lags, calendar_month(date_after(schedule.today[0], lags)) if schedule.is_dated else np.zeros(_POINTS, int)


def correlation(
    model: AnyModel, deliveries: Times, *, valuation_date: Date | None = None, commodity: Words | None = None
) -> Float[Array, "deliveries deliveries"]:
    """The correlation of the forwards' returns today, with seasonality, marks and price jumps counted.

    It works under `jit`, `grad` and `vmap` over the model, and so in a term of the loss.

    Args:
        model: The model.
        deliveries: D delivery dates, or years from today.
        valuation_date: Today's date. By default that of the model's `fitted`, if it needs one.
        commodity: That of each delivery, under a `JointModel`.

    Returns:
        A matrix of shape D × D.

    Examples:
        >>> loadings = jaxfwd.ExponentialLoadings(level=[1.0, 0.0], amplitude=[0.0, 1.0], decay=[0.0, 2.0])
        >>> still = jaxfwd.JumpCovariance([[0.04, 0.0], [0.0, 0.04]], [[0.0, 0.0], [0.0, 0.0]])
        >>> f"{jaxfwd.correlation(jaxfwd.Model(loadings, still), [0.0, 5.0])[0, 1]:.3f}"
        '0.707'
    """
    contracts = Options(
        expiry=0.0, delivery=deliveries, valuation_date=valuation_date, forward=1.0, strike=1.0, commodity=commodity
    )
    check_types(model, contracts)
    contracts = dated(commodities := commodities_of(model), contracts)
    (models, member), schedule = on_contracts(commodities, contracts), contracts.schedule
    lags, months = (each[schedule.slice_of] for each in (schedule.first, schedule.delivery.months[:, 0]))
    return on_device(call(_todays_statistics, bare(*models), (lags, months, day_numbers(schedule.today[0]), member))[1])
