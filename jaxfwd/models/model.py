"""A forward-curve model of one commodity."""

import functools
from typing import Literal, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.shift import checked_shift
from jaxfwd.errors import InputError
from jaxfwd.models.clock import Clock
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.loadings import AbstractLoadings
from jaxfwd.models.marks import Marks
from jaxfwd.models.parameter_table import ShownAsParameters
from jaxfwd.models.subclasses import checked_covariance, checked_loadings
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Matrix
from jaxfwd.runtime.naming import is_user_code

Drift = Literal["martingale", "fixed_lag"]


@final
class Model(ShownAsParameters, eqx.Module):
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
