"""How a model moves the part of the curve that a book covers."""

import numpy as np
from jaxtyping import Array

from jaxfwd.market.dates import calendar_month, date_after, day_numbers
from jaxfwd.market.schedule import Schedule
from jaxfwd.models.calendar import with_record
from jaxfwd.models.curve_statistics import correlation_of, return_covariance
from jaxfwd.models.model import Model
from jaxfwd.runtime.chunks import call

_POINTS = 96


def _today(model: Model, contracts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    covariance = return_covariance(model, model.covariance.initial, *contracts)
    return covariance.diagonal(), correlation_of(covariance)


def variance_and_correlation(
    model: Model, schedule: Schedule, lags: np.ndarray, months: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the returns on the valuation date of `schedule`."""
    return call(_today, with_record(model, None), (lags, months, day_numbers(schedule.today[0])))


def deliveries_covered(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Times to delivery from today to the last contract of a book, and their calendar months."""
    lags = np.linspace(0, max(schedule.last.max(), 0.25), _POINTS)
    return lags, calendar_month(date_after(schedule.today[0], lags)) if schedule.is_dated else np.zeros(_POINTS, int)
