"""A forward-curve model, and how it acts on one contract."""

from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.loadings import AbstractLoadings, Scalar
from jaxfwd.runtime import checks

Drift = Literal["martingale", "fixed_lag"]


class Exposure(NamedTuple):
    """A contract's loading coefficients and price jumps at expiry, averaged over its delivery days."""

    coefficients: Float[Array, "factors terms"]
    jumps: Float[Array, " streams"]


@final
class Model(eqx.Module):
    """`d log F(t, τ) = −½ ℓᵀ Y m dt + ℓᵀ √Y dW + compensated price jumps`, with `ℓ = loadings(τ − t)`.

    `Y` follows `covariance`. `seasonality` (N × 12, January first) scales `ℓ` by the month of delivery. Under
    the `"martingale"` drift `m = ℓ`; under the paper's `"fixed_lag"` drift `m` is `ℓ` at the option's expiry.
    """

    loadings: AbstractLoadings
    covariance: AbstractCovariance
    seasonality: Float[Array, "factors 12"] | None
    drift: Drift = eqx.field(static=True)

    def __init__(
        self,
        loadings: AbstractLoadings,
        covariance: AbstractCovariance,
        seasonality: Any = None,
        drift: Drift = "martingale",
    ) -> None:
        if not isinstance(loadings, AbstractLoadings) or not isinstance(covariance, AbstractCovariance):
            raise InputError("Model takes loadings, such as ExponentialLoadings, and then a covariance process")
        if drift not in ("martingale", "fixed_lag"):
            raise InputError(f'drift must be "martingale" or "fixed_lag", not {drift!r}')
        size = covariance.factors
        if loadings.factors != size:
            raise InputError(f"loadings has {loadings.factors} factors but covariance has {size}; they must agree")
        self.loadings = loadings
        self.covariance = covariance
        self.seasonality = None if seasonality is None else checks.parameter(seasonality, "seasonality", (size, 12))
        self.drift = drift


def exposure_of(model: Model, delivery: Delivery) -> Exposure:
    sizes, decays = model.covariance.price_jumps()

    days = jnp.arange(len(delivery.months))
    lags = delivery.lag + jnp.minimum(days, delivery.days - 1) * delivery.spacing
    weights = (days < delivery.days).astype(float) / delivery.days
    season = (
        jnp.ones((model.covariance.factors, 1))
        if model.seasonality is None
        else jnp.asarray(model.seasonality)[:, delivery.months]
    )
    features = (season * weights) @ jax.vmap(model.loadings.features, out_axes=1)(lags).T
    return Exposure(model.loadings.coefficients(features), sizes * (jnp.exp(-decays[:, None] * lags) @ weights))


def loadings_at(model: Model, exposure: Exposure, time: Scalar) -> Float[Array, "*legs factors"]:
    """`ℓ` of the contract, `time` years before expiry."""
    return jnp.sum(exposure.coefficients * model.loadings.basis(time), axis=-1)


def price_jumps_at(model: Model, exposure: Exposure, time: Scalar) -> Float[Array, "*legs streams"]:
    """`η` of the contract, `time` years before expiry."""
    return exposure.jumps * jnp.exp(-model.covariance.price_jumps()[1] * time)


def scaled(model: Model, factor: Any) -> Model:
    """The model with every loading multiplied by `factor`."""
    ones = jnp.ones((model.covariance.factors, 12))
    seasonality = factor * (ones if model.seasonality is None else model.seasonality)
    return Model(model.loadings, model.covariance, seasonality, model.drift)


def require_dates(model: Model, is_dated: bool) -> None:
    if model.seasonality is not None and not is_dated:
        raise InputError(
            "the model has seasonality, which needs calendar dates: give a valuation_date (--date on the command line)"
        )
