"""How the forwards for different deliveries move, at one instant."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.exposure import Exposure, exposure_of, loadings_at, price_jumps_at


def todays_moves(
    model: BareModel,
    lags: Float[Array, " lags"],
    months: Int[Array, " lags"],
    today: Float[Array, ""],
    commodities: Int[Array, " lags"] | None = None,
) -> tuple[Float[Array, "lags factors"], Float[Array, "lags streams"]]:
    """The loadings and the price jumps at these times to delivery."""

    def delivered(lag: Array, month: Array, commodity: Array | None) -> Exposure:
        return exposure_of(model, Delivery(lag, 0.0, 1, month[None], today + lag * DAYS_A_YEAR, today, commodity))

    exposure = jax.vmap(delivered)(lags, months, commodities)
    return loadings_at(model, exposure, jnp.zeros(())), price_jumps_at(model, exposure, jnp.zeros(()))


def return_covariance(
    model: BareModel, state: Float[Array, "factors factors"], *contracts: Array
) -> Float[Array, "lags lags"]:
    """The covariance a year of the log returns of those `contracts`, with `Y = state` and price jumps counted."""
    loadings, jumps = todays_moves(model, *contracts)
    return loadings @ state @ loadings.T + (jumps * model.covariance.price_jump_rates(state)) @ jumps.T


def correlation_of(covariance: Float[Array, "lags lags"]) -> Float[Array, "lags lags"]:
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diagonal(covariance), 1e-30))
    return covariance * scale * scale[:, None]
