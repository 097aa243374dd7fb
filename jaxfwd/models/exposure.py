"""How a model acts on one contract."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel, Member
from jaxfwd.models.clock import Clock, elapsed
from jaxfwd.models.loadings import Basis, Scalar
from jaxfwd.runtime.sums import total


class Exposure(NamedTuple):
    """A contract's loading coefficients and price jumps at expiry, averaged over its delivery days."""

    coefficients: Float[Array, "factors terms"]
    jumps: Float[Array, " jumps"]


def exposure_of(model: BareModel, delivery: Delivery) -> Exposure:
    """The members' terms and streams lie end to end, and all but those of the contract's own are zero."""
    own = 0 if delivery.commodity is None else delivery.commodity
    parts = [_own_exposure(each, model.clock, delivery) for each in model.members]
    return jax.tree.map(lambda *each: jnp.concatenate([(own == at) * part for at, part in enumerate(each)], -1), *parts)


def _own_exposure(member: Member, clock: Clock | None, delivery: Delivery) -> Exposure:
    sizes, decays = member.covariance.price_jumps()

    days = jnp.arange(len(delivery.months))
    offsets = jnp.minimum(days, delivery.days - 1) * delivery.spacing
    lags = delivery.lag + offsets
    if clock is not None:
        first = (delivery.day - delivery.today) / DAYS_A_YEAR
        times = elapsed(clock, delivery.today, first + jnp.append(-delivery.lag, offsets))
        lags = times[1:] - times[0]
    weights = (days < delivery.days).astype(float) / delivery.days
    season = (
        jnp.ones((member.covariance.factors, 1))
        if member.seasonality is None
        else jnp.asarray(member.seasonality)[:, delivery.months]
    )
    scales, jump_scales = jnp.ones((2, 1, 1))
    if member.marks is not None:
        marked = offsets * DAYS_A_YEAR if delivery.marked is None else delivery.marked
        scales, jump_scales = member.marks.at(delivery.day + marked)
    jumps = sizes * ((jump_scales * jnp.exp(-decays[:, None] * lags)) @ weights)
    return Exposure(member.loadings.mean_coefficients(lags, season * scales * weights), jumps)


@final
class _Bases(eqx.Module):
    bases: tuple[Basis, ...]
    factors: int = eqx.field(static=True)

    def __call__(self, time: Scalar) -> Float[Array, "factors terms"]:
        return jnp.concatenate([jnp.ones((self.factors, 1)) * basis(time) for basis in self.bases], axis=1)


def basis_of(model: BareModel) -> Basis:
    bases = tuple(each.loadings.basis_function() for each in model.members)
    return _Bases(bases, model.covariance.factors) if bases[1:] else bases[0]


def price_decays_of(model: BareModel) -> Float[Array, " jumps"]:
    return jnp.concatenate([each.covariance.price_jumps()[1] for each in model.members])


def by_stream(jumps: Float[Array, "*legs jumps"], streams: int) -> Float[Array, "*legs streams"]:
    """The sum over the commodities, whose streams lie end to end."""
    return jumps if jumps.shape[-1] == streams else total(jnp.split(jumps, jumps.shape[-1] // streams, axis=-1))


def loadings_at(model: BareModel, exposure: Exposure, time: Scalar) -> Float[Array, "*legs factors"]:
    """`ℓ` of the contract, `time` years before expiry."""
    return jnp.sum(exposure.coefficients * basis_of(model)(time), axis=-1)


def price_jumps_at(model: BareModel, exposure: Exposure, time: Scalar) -> Float[Array, "*legs streams"]:
    """`η` of the contract, `time` years before expiry."""
    return by_stream(exposure.jumps * jnp.exp(-price_decays_of(model) * time), len(model.covariance.streams))
