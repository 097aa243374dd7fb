"""Payoffs on one forward by the paper's conditional-Gaussian estimator: Black's formula on each covariance path."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfwd.contracts.options import Options, payoff_of
from jaxfwd.contracts.products.payoff import Payoff
from jaxfwd.market import black
from jaxfwd.market.dates import day_numbers
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Schedule
from jaxfwd.models.bare import BareModel
from jaxfwd.runtime.chunks import call, take
from jaxfwd.runtime.programs import unoptimised_on_cpu
from jaxfwd.simulation.engine import PathSpec, Sampling, estimate, observe, padded, path_spec, shape_of
from jaxfwd.simulation.state import PathShape

_GROUP_SIZES = (1, 4, 12)


class _Terms(NamedTuple):
    """Under the martingale drift only the out-of-the-money side is simulated, which has much the smaller variance."""

    forward: Float[Array, "slices options 1"]
    strike: Float[Array, "slices options 1"]
    payoff: Payoff


def conditional_price(mean: Array, variance: Array, strike: Array, is_call: Array | np.ndarray) -> Array:
    """The expected payoff if the logarithm of the underlying is Gaussian."""
    forward = jnp.exp(mean + variance / 2)
    deviation = jnp.sqrt(jnp.maximum(variance, 1e-30))
    extra = jnp.where(strike > 0, black.time_value(forward, jnp.where(strike > 0, strike, 1), deviation), 0)
    return jnp.maximum(jnp.where(is_call, forward - strike, strike - forward), 0) + extra


def _simulated_part(spec: PathSpec, key: PRNGKeyArray, shape: PathShape, terms: _Terms) -> Array:
    forwards = observe(spec, key, shape)[0]

    def vanilla(strike: Array, is_call: Array) -> Array:
        side = strike >= terms.forward if spec.model.drift == "martingale" else is_call
        law = forwards.mean[-1, :, None], forwards.variance[-1, :, None]
        return terms.forward * conditional_price(*law, strike / terms.forward, side)

    return terms.payoff.value(vanilla, terms.strike) - terms.payoff.cash(terms.strike)  # type: ignore[arg-type]


@unoptimised_on_cpu
def _certain_parts(terms: _Terms, *, has_parity: bool) -> Array:
    """What the simulation leaves out, the value at expiry, and the product's unit."""
    forward, strike, payoff = terms

    def by_parity(strike: Array, is_call: Array) -> Array:
        gain = jnp.where(is_call, forward - strike, strike - forward)
        return jnp.where(has_parity & (is_call != (strike >= forward)), gain, 0)

    parts = payoff.value(by_parity, strike), payoff.at_expiry(forward, strike), payoff.product.unit(forward)  # type: ignore[arg-type]
    return jnp.stack(jnp.broadcast_arrays(*parts))[..., 0]


def _sharing_paths(model: BareModel, schedule: Schedule) -> Iterator[Int[np.ndarray, " blocks"]]:
    """Groups of blocks, padded. On a clock, time runs differently from each valuation date."""
    todays = day_numbers(schedule.today)[schedule.members.group] * (model.clock is not None)
    for today in np.unique(todays):
        blocks = np.flatnonzero(todays == today)
        for first in range(0, len(blocks), _GROUP_SIZES[-1]):
            yield padded(blocks[first : first + _GROUP_SIZES[-1]], _GROUP_SIZES)


def simulate_vanillas(model: BareModel, options: Options, sampling: Sampling) -> Result:
    schedule, blocks, has_parity = options.schedule, options.schedule.members, model.drift == "martingale"
    columns = jax.tree.map(np.asarray, _Terms(options.forward, options.strike, payoff_of(options)))
    (value, error, known, at_expiry, unit), status = np.zeros((5, len(options))), np.zeros(len(options), np.int32)
    width = next(size for size in (1, 8, 32) if size >= blocks.used.sum(axis=1).max())
    for rows in _sharing_paths(model, schedule):
        members, slices = blocks.options[rows, :width], blocks.group[rows]
        expiry, terms = np.maximum(schedule.expiry[slices], 0), take(columns, members[..., None])
        spec = path_spec(model, expiry, take(schedule.delivery, slices), expiry, sampling)
        result = estimate(spec, terms, _simulated_part, shape_of(model, len(rows)), sampling)
        value[members], error[members], status[members] = result.value, result.error, result.status
        known[members], at_expiry[members], unit[members] = call(_certain_parts, terms, has_parity=has_parity)

    forward, strike, (product, is_call, _) = columns
    expired, discount = options.expiry < 0, np.asarray(options.discount)
    certain = (options.expiry == 0) | (product.is_call_or_put & (strike == 0) & (has_parity | ~is_call))
    value = np.where(options.expiry == 0, at_expiry, known + value)
    error = np.maximum(error, 1e-14 * unit * np.maximum(strike / forward, 1))
    status = np.where(expired, Status.EXPIRED.value, np.where(certain, 0, status)).astype(np.int32)
    return Result(np.where(expired, np.nan, discount * value), np.where(expired, np.inf, discount * error), status)
