"""A forward-curve model, and how it acts on one contract."""

import functools
from typing import Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.shift import checked_shift
from jaxfwd.errors import InputError
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.clock import Clock, elapsed
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.loadings import AbstractLoadings, Basis, Scalar
from jaxfwd.models.marks import Marks
from jaxfwd.models.standard_form import standard_form
from jaxfwd.models.subclasses import checked_covariance, checked_loadings
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Matrix, Number
from jaxfwd.runtime.naming import is_user_code
from jaxfwd.runtime.sums import total

Drift = Literal["martingale", "fixed_lag"]


class Exposure(NamedTuple):
    """A contract's loading coefficients and price jumps at expiry, averaged over its delivery days."""

    coefficients: Float[Array, "factors terms"]
    jumps: Float[Array, " jumps"]


@final
class Model(eqx.Module):
    """`d log F(t, τ) = −½ ℓᵀ Y m dt + ℓᵀ √Y dW + compensated price jumps`, with `ℓ = loadings(τ − t)`.

    Args:
        loadings: `ℓ`, with N factors.
        covariance: The process of the N × N matrix `Y`.
        seasonality: Multiplies `ℓ` by the month of delivery. Shape N × 12, January first.
        drift: Under `"martingale"`, `m = ℓ`. Under the paper's `"fixed_lag"`, `m` is `ℓ` at the option's expiry.
        marks: Multiply `ℓ` and the price jumps by the date of delivery.
        fitted: What the model was fitted to.
        clock: Makes some days longer than others. Without one, each lasts 1/365 of a year.
        shift: `F + shift` follows the model in place of `F`, which may then fall to `−shift`. In units of price.

    Examples:
        >>> loadings = jaxfwd.ExponentialLoadings(level=[0.6], amplitude=[0.4], decay=[1.5])
        >>> covariance = jaxfwd.WishartCovariance([[0.16]], [[-1.0]], [[0.1]], degrees=3.0, leverage=[-0.3])
        >>> options = jaxfwd.Options(expiry=0.5, delivery=[0.5, 2.0], forward=70.0, strike=70.0)
        >>> print(jaxfwd.price(jaxfwd.Model(loadings, covariance), options).value.round(2))
        [6.62 4.75]
    """

    loadings: AbstractLoadings
    covariance: AbstractCovariance
    seasonality: Float[Array, "factors 12"] | None
    drift: Drift = eqx.field(static=True)
    marks: Marks | None
    fitted: Fitted | None = eqx.field(static=True)
    clock: Clock | None
    shift: float = eqx.field(static=True)
    # Further commodities of a joint model, for a product on several. A `Delivery` says which it is of.
    others: tuple["Model", ...] = eqx.field(repr=False)

    def __init__(
        self,
        loadings: AbstractLoadings,
        covariance: AbstractCovariance,
        seasonality: Matrix | None = None,
        drift: Drift = "martingale",
        marks: Marks | None = None,
        fitted: Fitted | None = None,
        clock: Clock | None = None,
        shift: float = 0.0,
    ) -> None:
        if not isinstance(loadings, AbstractLoadings) or not isinstance(covariance, AbstractCovariance):
            raise InputError("Model takes loadings, such as ExponentialLoadings, and then a covariance process")
        if drift not in ("martingale", "fixed_lag"):
            raise InputError(f'drift must be "martingale" or "fixed_lag", not {drift!r}')
        loadings = checked_loadings(loadings) if is_user_code(type(loadings)) else loadings
        covariance = checked_covariance(covariance) if is_user_code(type(covariance)) else covariance
        size = covariance.factors
        if loadings.factors != size:
            raise InputError(f"loadings has {loadings.factors} factors but covariance has {size}; they must agree")
        self.loadings = loadings
        self.covariance = covariance
        self.seasonality = None if seasonality is None else checks.parameter(seasonality, "seasonality", (size, 12))
        self.drift = drift
        if not (isinstance(marks, Marks | None) and isinstance(fitted, Fitted | None)):
            raise InputError("marks must be jaxfwd.Marks, and fitted must be jaxfwd.Fitted")
        if not isinstance(clock, Clock | None):
            raise InputError(f"clock must be jaxfwd.Clock, not {type(clock).__name__}")
        if marks is not None:
            _check_marks(marks, covariance)
        self.marks = marks
        self.fitted = fitted
        self.clock = clock
        self.shift = checked_shift(shift)
        self.others = ()


def _check_marks(marks: Marks, covariance: AbstractCovariance) -> None:
    wanted = (("factors", marks.factors, covariance.factors), ("jumps", marks.jumps, len(covariance.streams)))
    for name, rows, count in wanted:
        if rows is not None and len(rows) != count:
            raise InputError(f"marks.{name} has {len(rows)} rows but covariance has {count} {name}; they must agree")
    for index, stream in enumerate(covariance.streams):
        if marks.jumps is not None and stream.law == "exponential":
            checks.if_known(functools.partial(_check_marked_jump, index), stream.price_jump, marks.jumps)


def _check_marked_jump(index: int, price_jump: np.ndarray, marks: np.ndarray) -> None:
    rule = (
        f"marks.jumps[{index}] times price_jump must be below 1 under the exponential law, or the forward has no mean"
    )
    checks.require(price_jump * marks[index], lambda jump: jump < 1, rule)


def exposure_of(model: Model, delivery: Delivery) -> Exposure:
    """With `others`, each commodity's terms and streams lie end to end, and all but the contract's are zero."""
    if not model.others:
        return _own_exposure(model, model.clock, delivery)
    own = 0 if delivery.commodity is None else delivery.commodity
    parts = [_own_exposure(each, model.clock, delivery) for each in (model, *model.others)]
    return jax.tree.map(lambda *each: jnp.concatenate([(own == at) * part for at, part in enumerate(each)], -1), *parts)


def _own_exposure(model: Model, clock: Clock | None, delivery: Delivery) -> Exposure:
    sizes, decays = model.covariance.price_jumps()

    days = jnp.arange(len(delivery.months))
    offsets = jnp.minimum(days, delivery.days - 1) * delivery.spacing
    lags = delivery.lag + offsets
    if clock is not None:
        first = (delivery.day - delivery.today) / DAYS_A_YEAR
        times = elapsed(clock, delivery.today, first + jnp.append(-delivery.lag, offsets))
        lags = times[1:] - times[0]
    weights = (days < delivery.days).astype(float) / delivery.days
    season = (
        jnp.ones((model.covariance.factors, 1))
        if model.seasonality is None
        else jnp.asarray(model.seasonality)[:, delivery.months]
    )
    scales, jump_scales = jnp.ones((2, 1, 1))
    if model.marks is not None:
        marked = offsets * DAYS_A_YEAR if delivery.marked is None else delivery.marked
        scales, jump_scales = model.marks.at(delivery.day + marked)
    jumps = sizes * ((jump_scales * jnp.exp(-decays[:, None] * lags)) @ weights)
    return Exposure(model.loadings.mean_coefficients(lags, season * scales * weights), jumps)


@final
class _Bases(eqx.Module):
    bases: tuple[Basis, ...]
    factors: int = eqx.field(static=True)

    def __call__(self, time: Scalar) -> Float[Array, "factors terms"]:
        return jnp.concatenate([jnp.ones((self.factors, 1)) * basis(time) for basis in self.bases], axis=1)


def basis_of(model: Model) -> Basis:
    bases = tuple(each.loadings.basis_function() for each in (model, *model.others))
    return _Bases(bases, model.covariance.factors) if model.others else bases[0]


def price_decays_of(model: Model) -> Float[Array, " jumps"]:
    return jnp.concatenate([each.covariance.price_jumps()[1] for each in (model, *model.others)])


def by_stream(jumps: Float[Array, "*legs jumps"], streams: int) -> Float[Array, "*legs streams"]:
    """The sum over the commodities, whose streams lie end to end."""
    return jumps if jumps.shape[-1] == streams else total(jnp.split(jumps, jumps.shape[-1] // streams, axis=-1))


def loadings_at(model: Model, exposure: Exposure, time: Scalar) -> Float[Array, "*legs factors"]:
    """`ℓ` of the contract, `time` years before expiry."""
    return jnp.sum(exposure.coefficients * basis_of(model)(time), axis=-1)


def price_jumps_at(model: Model, exposure: Exposure, time: Scalar) -> Float[Array, "*legs streams"]:
    """`η` of the contract, `time` years before expiry."""
    return by_stream(exposure.jumps * jnp.exp(-price_decays_of(model) * time), len(model.covariance.streams))


def scaled(model: Model, factor: Number) -> Model:
    """The model with every loading and price jump multiplied by `factor`."""
    covariance = standard_form(model.covariance)
    if covariance.streams:
        jumps = [factor * stream.price_jump for stream in covariance.streams]
        covariance = eqx.tree_at(lambda each: [stream.price_jump for stream in each.streams], covariance, jumps)
    ones = jnp.ones((model.covariance.factors, 12))
    seasonality = factor * (ones if model.seasonality is None else model.seasonality)
    return Model(model.loadings, covariance, seasonality, model.drift, model.marks, clock=model.clock)


def in_standard_form(model: Model) -> Model:
    return eqx.tree_at(lambda model: model.covariance, model, standard_form(model.covariance))
