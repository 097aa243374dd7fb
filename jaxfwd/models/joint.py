"""Several commodities on one covariance process and one clock."""

import functools
from collections.abc import Mapping
from typing import Literal, NamedTuple, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.shift import checked_shift
from jaxfwd.errors import InputError
from jaxfwd.market.commodities import name_among
from jaxfwd.models.clock import Clock
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.loadings import AbstractLoadings
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model
from jaxfwd.models.parameter_table import ShownAsParameters
from jaxfwd.models.standard_form import standard_form
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Matrix, Vector

_OF_STREAMS = "price_jump", "price_decay"


@final
class Commodity(eqx.Module):
    """How the covariance of a `JointModel` and its jumps move one commodity's forwards.

    Args:
        loadings: Its own `ℓ`, on all N factors.
        seasonality: As for `Model`.
        marks: As for `Model`.
        shift: As for `Model`, in the units of its own price.
        price_jump: That of each stream of jumps. By default the streams' own.
        price_decay: Likewise.

    Examples:
        >>> crude = jaxfwd.Commodity(jaxfwd.ExponentialLoadings([0.7], [0.3], [1.0]), price_jump=[-0.1])
        >>> print(crude.price_jump)
        [-0.1]
    """

    loadings: AbstractLoadings
    seasonality: Float[Array, "factors 12"] | None
    marks: Marks | None
    shift: float = eqx.field(static=True)
    price_jump: Float[Array, " streams"] | None
    price_decay: Float[Array, " streams"] | None

    def __init__(
        self,
        loadings: AbstractLoadings,
        seasonality: Matrix | None = None,
        marks: Marks | None = None,
        shift: float = 0.0,
        price_jump: Vector | None = None,
        price_decay: Vector | None = None,
    ) -> None:
        self.loadings, self.marks, self.shift = loadings, marks, checked_shift(shift)
        self.seasonality = None if seasonality is None else checks.parameter(seasonality, "seasonality", (None, 12))
        self.price_jump = checks.parameter(price_jump, "price_jump", (None,)) if _has_entries(price_jump) else None
        self.price_decay = (
            checks.non_negative(price_decay, "price_decay", (None,)) if _has_entries(price_decay) else None
        )


def _has_entries(values: object) -> bool:
    return values is not None and not (isinstance(values, list | tuple) and not values)


def _of_streams(field: str, covariance: AbstractCovariance) -> list[Array]:
    return [getattr(stream, field) for stream in covariance.streams]


def _with_price_jumps(covariance: AbstractCovariance, commodity: Commodity) -> AbstractCovariance:
    for field, values in ((field, getattr(commodity, field)) for field in _OF_STREAMS):
        if values is not None:
            covariance = eqx.tree_at(
                functools.partial(_of_streams, field),
                standard_form(covariance),
                [values[index, ...] for index in range(len(values))],
            )
    return covariance


def _check_price_jumps(covariance: AbstractCovariance, commodity: Commodity) -> None:
    for field, values in ((field, getattr(commodity, field)) for field in _OF_STREAMS):
        if values is not None and len(values) != len(covariance.streams):
            raise InputError(f"{field} has {len(values)} entries but covariance has {len(covariance.streams)} jumps")
    if commodity.price_jump is not None:
        is_exponential = np.array([stream.law == "exponential" for stream in covariance.streams])
        rule = "price_jump must be below 1 under the exponential law, or the forward has no mean"
        checks.require(commodity.price_jump * is_exponential, lambda jump: jump < 1, rule)


@final
class JointModel(ShownAsParameters, eqx.Module):
    """Several commodities that share `Y`, `W`, the streams of jumps and the clock. It serves wherever a book is valued.

    Args:
        commodities: Each by its name, which the `commodity` of a book's rows gives.
        covariance: The process of the N × N matrix `Y`.
        drift: Only the martingale one.
        fitted: What the model was fitted to.
        clock: As for `Model`.

    Examples:
        >>> def along(*level):
        ...     return jaxfwd.Commodity(jaxfwd.ExponentialLoadings(level, [0.0, 0.0], [1.0, 1.0]))
        >>> still = jaxfwd.JumpCovariance([[0.09, 0.0], [0.0, 0.09]], [[0.0, 0.0], [0.0, 0.0]])
        >>> model = jaxfwd.JointModel({"CL": along(1.0, 0.0), "HO": along(0.96, 0.28)}, still)
        >>> legs = dict(commodity="HO", forward=2.0, ratio=42, commodity2="CL", forward2=84.0, delivery2=1.0)
        >>> f"{jaxfwd.price(model, jaxfwd.Options(expiry=1.0, strike=0.0, **legs)).value[0]:.3f}"
        '2.843'
    """

    commodities: dict[str, Commodity]
    covariance: AbstractCovariance
    drift: Literal["martingale"] = eqx.field(static=True)
    fitted: Fitted | None = eqx.field(static=True)
    clock: Clock | None

    def __init__(
        self,
        commodities: Mapping[str, Commodity],
        covariance: AbstractCovariance,
        drift: Literal["martingale"] = "martingale",
        fitted: Fitted | None = None,
        clock: Clock | None = None,
    ) -> None:
        named = commodities.items() if isinstance(commodities, Mapping) else ()
        if not (named and all(isinstance(name, str) and name and isinstance(each, Commodity) for name, each in named)):
            raise InputError("commodities must hold at least one jaxfwd.Commodity, each under its name")
        if drift != "martingale":
            raise InputError(f'drift must be "martingale" for several commodities, not {drift!r}')
        if not (isinstance(covariance, AbstractCovariance) and isinstance(fitted, Fitted | None)):
            raise InputError("covariance must be a covariance process, and fitted must be jaxfwd.Fitted")
        self.commodities, self.covariance, self.drift, self.fitted, self.clock = (
            dict(named),
            covariance,
            drift,
            fitted,
            clock,
        )

    def __check_init__(self) -> None:
        for name, commodity in self.commodities.items():
            try:
                _check_price_jumps(self.covariance, commodity)
                self.of(name)
            except InputError as error:
                raise InputError(f"commodities.{name}: {error}") from None

    def of(self, name: str) -> Model:
        """One commodity alone.

        Args:
            name: Its name.

        Returns:
            The model that gives the same prices for it.
        """
        if (own := name_among(name, self.commodities)) is None:
            raise InputError(f"the model has no commodity {name!r}; choose from {', '.join(self.commodities)}")
        each, fitted = self.commodities[own], self.fitted and self.fitted.commodities.get(own, self.fitted)
        covariance = _with_price_jumps(self.covariance, each)
        return Model(
            each.loadings, covariance, each.seasonality, self.drift, each.marks, fitted, self.clock, each.shift
        )


AnyModel = Model | JointModel


class Commodities(NamedTuple):
    """Any model as the package takes it: the `Model` of each commodity, by name. A lone `Model` has a blank one."""

    models: dict[str, Model]
    fitted: Fitted | None

    @property
    def are_named(self) -> bool:
        return "" not in self.models


def commodities_of(model: AnyModel) -> Commodities:
    if isinstance(model, Model):
        return Commodities({"": model}, model.fitted)
    return Commodities({name: model.of(name) for name in model.commodities}, model.fitted)


def joined_models(models: Mapping[str, Model], fitted: Fitted | None = None) -> JointModel:
    """Of some that differ in neither their clock nor their covariance, apart from its price jumps."""
    first, commodities = next(iter(models.values())), {}
    for name, model in models.items():
        jumps = (_of_streams(field, model.covariance) for field in _OF_STREAMS)
        commodities[name] = Commodity(model.loadings, model.seasonality, model.marks, model.shift, *jumps)
    none = np.zeros(len(first.covariance.streams))
    shared = _with_price_jumps(first.covariance, Commodity(first.loadings, price_jump=none, price_decay=none))
    return JointModel(commodities, shared, fitted=fitted, clock=first.clock)
