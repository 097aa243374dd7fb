"""The one form in which a model reaches a compiled program."""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.models.clock import Clock
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.loadings import AbstractLoadings
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Drift, Model
from jaxfwd.models.padding import with_padded_dates
from jaxfwd.models.standard_form import standard_form
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.arrays import with_static
from jaxfwd.runtime.chunks import in_shared_shape


class Member(NamedTuple):
    """One commodity. Its `covariance` differs from the others' only in its price jumps."""

    loadings: AbstractLoadings
    covariance: AbstractCovariance
    seasonality: Float[Array, "factors 12"] | None
    marks: Marks | None


# An Equinox module would take a tenth of a small warm call to build.
@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BareModel:
    """The commodities of a product, with no record and no shift. A `Delivery` says which member it is of.

    With one member, its leaves are those of a `Model`, in the same order.
    """

    members: tuple[Member, ...]
    clock: Clock | None
    drift: Drift = dataclasses.field(metadata={"static": True})

    @property
    def covariance(self) -> AbstractCovariance:
        return self.members[0].covariance

    def without_clock(self) -> "BareModel":
        return BareModel(self.members, None, self.drift)

    def in_standard_form(self) -> "BareModel":
        members = (each._replace(covariance=standard_form(each.covariance)) for each in self.members)
        return BareModel(tuple(members), self.clock, self.drift)

    def with_initial(self, initial: Float[Array | np.ndarray, "factors factors"]) -> "BareModel":
        members = self.in_standard_form().members
        moved = (each._replace(covariance=with_static(each.covariance, initial=initial)) for each in members)
        return BareModel(tuple(moved), self.clock, self.drift)

    def scaled(self, factor: Number) -> "BareModel":
        """With every loading and price jump multiplied by `factor`."""

        def of_member(member: Member) -> Member:
            if (covariance := member.covariance).streams:
                jumps = [factor * stream.price_jump for stream in covariance.streams]
                covariance = eqx.tree_at(lambda each: [stream.price_jump for stream in each.streams], covariance, jumps)
            seasonality = np.ones((covariance.factors, 12)) if member.seasonality is None else member.seasonality
            return member._replace(covariance=covariance, seasonality=seasonality * factor)  # type: ignore[arg-type]

        return BareModel(tuple(map(of_member, self.in_standard_form().members)), self.clock, self.drift)


def is_admissible(member: Member | Model) -> bool:
    """An exponential jump, times its marks, must leave the forward a mean."""
    marks = (
        np.ones(len(member.covariance.streams))
        if member.marks is None or member.marks.jumps is None
        else member.marks.jumps
    )
    pairs = zip(member.covariance.streams, np.asarray(marks))
    return all((np.asarray(stream.price_jump) * row < 1).all() for stream, row in pairs if stream.law == "exponential")


def as_members(*models: Model) -> BareModel:
    """Of some that share their covariance process and their clock."""
    members = (Member(each.loadings, each.covariance, each.seasonality, each.marks) for each in models)
    return BareModel(tuple(members), models[0].clock, models[0].drift)


def bare(*models: Model) -> BareModel:
    return as_members(*(in_shared_shape(with_padded_dates, each) for each in models))
