"""A contract and its market as the arrays that programs take."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfwd.contracts.flexible import AbstractFlexible, UnitCost
from jaxfwd.errors import InputError
from jaxfwd.flexibility.lattice import Decision, Size, grids_for
from jaxfwd.flexibility.limits import Limits
from jaxfwd.flexibility.signals import WATCHED, Market, Watch, watches
from jaxfwd.market.dates import Day, years_to
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed import Axis
from jaxfwd.market.schedule import delivery_days
from jaxfwd.models.bare import BareModel, Member, bare
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.model import Model
from jaxfwd.runtime.chunks import call, take
from jaxfwd.simulation.curve import curve_stream

# Periods come in blocks, so that a contract keeps its programs as its days run out.
BLOCK = 16
_LARGEST_STATE = 1500


class Prices(NamedTuple):
    """For each period, today's `forward` and the `discount` factor to its decision. Days belong to any `axis`."""

    today: Day
    forward: Float[np.ndarray, " periods"]
    discount: Float[np.ndarray, " periods"]
    axis: Axis | None


class Problem(NamedTuple):
    """The first so many periods are `padding`, in which nothing happens."""

    market: Market
    watches: Watch
    decisions: Decision
    size: Size
    padding: int
    is_monthly: bool


def _padded(periods: PyTree, padding: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.concatenate([np.repeat(leaf[:1], padding, 0), leaf]), periods)


def _decisions(contract: AbstractFlexible, limits: Limits, prices: Prices, shift: float, padding: int) -> tuple:
    def in_growth(cost: UnitCost) -> Float[np.ndarray, "periods 2"]:
        parts = np.broadcast_arrays(cost.share * (prices.forward + shift), cost.fixed - cost.share * shift)
        return prices.discount[:, None] * np.stack(parts, axis=1)

    (grids, size), terms = grids_for(limits), contract.level_terms()
    grids, knots = _padded(grids, padding), np.broadcast_to(limits.knots, limits.least.shape)
    own = _padded((knots, limits.least, limits.most, in_growth(terms.rise), in_growth(terms.fall)), padding)
    return Decision(take(grids, np.s_[:-1]), take(grids, np.s_[1:]), *own), size


def _watches(model: Model, contract: AbstractFlexible, prices: Prices, padding: int) -> Watch:
    first, last, decided = _padded([years_to(days, prices.today) for days in contract.periods()], padding)
    decided[:padding], own = 0, np.arange(len(first))[:, None]
    watched = own + np.ceil(WATCHED * (len(first) - 1 - own)).astype(int)
    read_at = np.stack([decided, np.append(0, decided[:-1])])[..., None]
    read_at, first, last = (each.ravel() for each in np.broadcast_arrays(read_at, first[watched], last[watched]))
    deliveries = delivery_days(
        read_at, first, last, np.full(len(last), prices.today), Labels.same(prices.axis, len(last))
    )
    deliveries = jax.tree.map(lambda leaf: leaf.reshape(2, *watched.shape, *leaf.shape[1:]), deliveries)
    loadings = ExponentialLoadings([0.0], [contract.spot_volatility], [contract.spot_reversion])
    spot = Model(loadings, JumpCovariance([[1.0]], [[0.0]]), clock=model.clock)
    return call(watches, bare(model), bare(spot), deliveries, decided)


def problem_of(model: Model, contract: AbstractFlexible, limits: Limits, prices: Prices) -> Problem:
    if model.drift != "martingale":
        raise InputError("storage and swing need forwards that are martingales; use a model with that drift")
    padding = -len(prices.forward) % BLOCK
    found = _watches(model, contract, prices, padding)
    factors, terms = found.now.exposure.coefficients.shape[-2:]
    if (numbers := factors * (factors + 1) // 2 * terms**2) > _LARGEST_STATE:
        raise InputError(
            f"the model's state has {numbers:,} numbers, and the limit is {_LARGEST_STATE:,}; use fewer factors"
        )
    # Marks, seasons and the clock are all in the watches.
    dynamics = BareModel((Member(model.loadings, model.covariance, None, None),), None, model.drift).in_standard_form()
    stream = call(curve_stream, dynamics, found.length.sum())
    decisions, size = _decisions(contract, limits, prices, model.shift, padding)
    return Problem(
        Market(stream, np.array(float(contract.spot_reversion))),
        found,
        decisions,
        size,
        padding,
        contract.period == "month",
    )
