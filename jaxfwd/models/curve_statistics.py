"""How the forwards for different deliveries move, at one instant."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.market.dates import calendar_month, date_after
from jaxfwd.market.schedule import Delivery, Schedule
from jaxfwd.models.model import Model, exposure_of, loadings_at
from jaxfwd.models.moments import mean_path
from jaxfwd.runtime.chunks import call

_STEPS = 16
_POINTS = 96


def return_covariance(
    model: Model, state: Float[Array, "factors factors"], lags: Float[Array, " lags"], months: Int[Array, " lags"]
) -> Float[Array, "lags lags"]:
    """The covariance a year of the log returns at these times to delivery, with `Y = state` and price jumps counted."""
    exposure = jax.vmap(lambda lag, month: exposure_of(model, Delivery(lag, 0.0, 1, month[None])))(lags, months)
    loadings = loadings_at(model, exposure, jnp.zeros(()))
    return (
        loadings @ state @ loadings.T + (exposure.jumps * model.covariance.price_jump_rates(state)) @ exposure.jumps.T
    )


def mean_state(model: Model, horizon: float) -> Float[Array, "factors factors"]:
    """The mean of `Y` over the next `horizon` years, to about a per cent."""
    step = jnp.asarray(horizon / _STEPS)
    return jnp.mean(mean_path(model.covariance, model.covariance.mean_inflow, step, _STEPS), axis=0)


def correlation_of(covariance: Float[Array, "lags lags"]) -> Float[Array, "lags lags"]:
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diagonal(covariance), 1e-30))
    return covariance * scale * scale[:, None]


def _today(model: Model, contracts: tuple[Array, Array]) -> tuple[Array, Array]:
    covariance = return_covariance(model, model.covariance.initial, *contracts)
    return covariance.diagonal(), correlation_of(covariance)


def variance_and_correlation(model: Model, lags: np.ndarray, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of today's returns."""
    return call(_today, model, (lags, months))


def deliveries_covered(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Times to delivery from today to the last contract of a book, and their calendar months."""
    lags = np.linspace(0, max(schedule.last.max(), 0.25), _POINTS)
    return lags, calendar_month(date_after(schedule.today[0], lags)) if schedule.is_dated else np.zeros(_POINTS, int)
