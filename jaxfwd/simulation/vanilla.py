"""Calls and puts by the paper's conditional-Gaussian estimator: Black's formula on each covariance path."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfwd.market import black
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.market.volatility import intrinsic_value
from jaxfwd.models.model import Model
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.engine import PathSpec, Sampling, estimate, observe, padded, path_spec, shape_of
from jaxfwd.simulation.state import PathShape

_GROUP_SIZES = (1, 4, 12)


def conditional_price(mean: Array, variance: Array, strike: Array, is_call: Array | np.ndarray) -> Array:
    """The expected payoff if the logarithm of the underlying is Gaussian."""
    forward = jnp.exp(mean + variance / 2)
    deviation = jnp.sqrt(jnp.maximum(variance, 1e-30))
    extra = jnp.where(strike > 0, black.time_value(forward, jnp.where(strike > 0, strike, 1), deviation), 0)
    return jnp.maximum(jnp.where(is_call, forward - strike, strike - forward), 0) + extra


def conditional_payoffs(spec: PathSpec, key: PRNGKeyArray, shape: PathShape, terms: tuple[Array, Array]) -> Array:
    forwards, (moneyness, is_call) = observe(spec, key, shape)[0], terms
    return conditional_price(
        forwards.mean[-1, :, None], forwards.variance[-1, :, None], moneyness[..., None], is_call[..., None]
    )


def simulate_vanillas(model: Model, options: Options, sampling: Sampling) -> Result:
    schedule = options.schedule
    forward, strike, discount = (np.asarray(x) for x in (options.forward, options.strike, options.discount))
    is_call, known = np.asarray(options.is_call), np.zeros(len(options))
    if model.drift == "martingale":
        # Put-call parity holds, and the out-of-the-money side has much the smaller variance.
        is_call, known = strike >= forward, intrinsic_value(options)
    value, error, status = (np.zeros(len(options)), np.zeros(len(options)), np.zeros(len(options), dtype=np.int32))

    blocks = schedule.members
    width = next(size for size in (1, 8, 32) if size >= blocks.used.sum(axis=1).max())
    for first in range(0, len(blocks.group), _GROUP_SIZES[-1]):
        rows = padded(np.arange(first, min(first + _GROUP_SIZES[-1], len(blocks.group))), _GROUP_SIZES)
        members, slices = blocks.options[rows, :width], blocks.group[rows]
        expiry = np.maximum(schedule.expiry[slices], 0)
        spec = path_spec(model, expiry, take(schedule.delivery, slices), expiry, sampling)
        terms = (strike[members] / forward[members], is_call[members])
        result = estimate(spec, terms, conditional_payoffs, shape_of(model, len(rows)), sampling)
        value[members], error[members], status[members] = result.value, result.error, result.status

    expired, certain = options.expiry < 0, (options.expiry == 0) | ((strike == 0) & ~is_call)
    value = np.where(options.expiry == 0, intrinsic_value(options), known + forward * value)
    error = np.maximum(error, 1e-14 * np.maximum(strike / forward, 1))
    status = np.where(expired, Status.EXPIRED.value, np.where(certain, 0, status)).astype(np.int32)
    return Result(
        np.where(expired, np.nan, discount * value), np.where(expired, np.inf, discount * forward * error), status
    )
