"""Two bounds on American calls and puts of any underlying, from `simulation.stopping`."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfwd.contracts.options import Options, of_underlying
from jaxfwd.contracts.volatility import carry
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery, distinct_rows
from jaxfwd.models.bare import BareModel
from jaxfwd.runtime.chunks import run_each, take
from jaxfwd.runtime.programs import program
from jaxfwd.simulation import stopping
from jaxfwd.simulation.engine import Sampler, Sampling, batches, padded, path_spec, sample_batch, shape_of
from jaxfwd.simulation.fixings import fixings_baskets
from jaxfwd.simulation.moments import Controlled, Moments
from jaxfwd.simulation.spread import spread_baskets

Rows = Int[np.ndarray, " rows"]

_DATES, _STRIKES, _FITTED_PATHS = 64, (2, 8), 8192
# The premium is far less noisy than the price, and takes a share of its paths.
_FOLLOWED_SHARE = 3
# Bounds are apart if they differ by this share of the value, and by this one of the forward.
_OF_VALUE, _OF_FORWARD = 0.03, 1e-3


class _Sum(NamedTuple):
    """The underlying of some `rows`, in units of each one's forward: so much of each contract at each time."""

    rows: Rows
    stop: Float[np.ndarray, " contracts"]
    delivery: Delivery
    times: Float[np.ndarray, " times"]
    amounts: Float[np.ndarray, "times contracts"]
    weights: Float[np.ndarray, " times"]
    fixed_share: float


def _sums(options: Options) -> Iterator[_Sum]:
    schedule, forward = options.schedule, np.asarray(options.forward)
    has_fixings = of_underlying(options, lambda each: each.has_fixings).any()
    if not (has_fixings or of_underlying(options, lambda each: each.has_second_contract).any()):
        for at in np.arange(len(schedule))[:, None]:
            rows, expiry = np.flatnonzero(schedule.slice_of == at), schedule.expiry[at]
            yield _Sum(rows, expiry, take(schedule.delivery, at), expiry, np.ones((1, 1)), np.ones(1), 0.0)
        return
    for basket, rows in (fixings_baskets if has_fixings else spread_baskets)(options):
        (weights, in_leg), prices = map(np.asarray, basket.weights), basket.legs.prices / forward[rows, None]
        firsts, group = distinct_rows(*prices.T)
        for number, first in enumerate(firsts):
            amounts, own = weights * (prices[first] @ in_leg), rows[group == number]
            yield _Sum(
                own, basket.stop, basket.delivery, basket.times, amounts, weights.sum(axis=1), basket.fixed_share
            )


def _claim(options: Options, own: _Sum, rows: Rows) -> tuple[Float[np.ndarray, " dates"], stopping.Claim]:
    """Its dates are today, the fixings, and even ones up to a round number. An average is not exercised at those."""
    fixings = np.unique(own.times)
    count = _DATES * -(-(len(fixings) + _DATES // 4) // _DATES)
    times = np.sort(np.append(fixings, np.linspace(0, fixings[-1], count - len(fixings), endpoint=False)))
    is_running = of_underlying(options, lambda each: each.exercise_changes_payoff).any()
    amounts, weights = np.zeros((count, len(own.stop))), np.zeros(count)
    np.add.at(amounts, places := np.searchsorted(times, own.times), own.amounts)
    np.add.at(weights, places, own.weights)
    share = (own.fixed_share + np.cumsum(weights)) * ((weights > 0) | (times == 0)) if is_running else np.ones(count)
    fixed = options.fixed_average if own.fixed_share else np.zeros(len(options))
    columns = options.forward, options.strike, fixed, options.discount, carry(options), options.expiry
    forward, strike, fixed, discount, interest, expiry = (np.asarray(each)[rows, None] for each in columns)
    past, sign = own.fixed_share * fixed / forward, np.where(np.asarray(options.is_call)[rows, None], 1.0, -1.0)
    terms = np.broadcast_arrays(
        discount * np.exp(interest * (1 - times[:, None, None] / expiry)), strike / forward - past, past, sign
    )
    return times, stopping.Claim(amounts, share, terms[0], np.full(count, float(is_running)), *terms[1:])


def _premiums(
    model: BareModel, options: Options, own: _Sum, rows: Rows, sampling: Sampling
) -> Float[np.ndarray, "4 rows"]:
    """In units of the forward: the policy's premium, its standard error, the dual's gap, and today's payoff."""
    times, claim = _claim(options, own, rows)
    spec, shape = path_spec(model, own.stop, own.delivery, times, sampling), shape_of(model, len(own.stop), noise=True)
    spec = spec._replace(longest_step=np.full(len(times), spec.longest_step[-1]))

    def samples(stage: int, sampler: Sampler, terms: object, paths: int) -> Iterator:
        """Each stage has draws of its own."""
        draws = sampling._replace(paths=max(paths, 2 * shape.paths), seed=(sampling.seed + (stage << 28)) % 2**32)
        return (take(found, 0) for _, found in batches(sample_batch, spec, terms, sampler, shape, draws))

    seen = jax.tree.map(
        lambda *each: np.concatenate(each, -1), *samples(1, stopping.seen_on_paths, claim, _FITTED_PATHS)
    )
    rules = next(run_each(program(stopping.fitted_rules), tuple, [(claim, seen)]))
    premiums, gaps, discount = Controlled(), Moments(), np.asarray(options.discount)[rows, None]
    for found in samples(2, stopping.followed, (claim, rules, discount), sampling.paths // _FOLLOWED_SHARE):
        premiums.add(found)
    for found in samples(3, stopping.duality_gaps, (claim, rules), sampling.paths):
        gaps.add(found)
    (premium, error), (gap, gap_error) = premiums.estimate(), gaps.estimate()
    at_once = np.asarray(take(claim, 0).paid(take(seen, np.s_[0, ..., :1])))[:, 0]
    return np.array([premium, error, gap + 2 * gap_error, at_once])


def with_simulated_premium(model: BareModel, options: Options, european: Result, sampling: Sampling) -> Result:
    """`value` becomes what a policy earns, and `upper_bound` what none could beat."""
    value, upper, error = map(np.array, (european.value, european.value, european.error))
    forward = np.asarray(options.forward)
    for own in (each for each in _sums(options) if each.times[-1] > 0 and options.expiry[each.rows[0]] > 0):
        for rows in np.split(own.rows, range(_STRIKES[-1], len(own.rows), _STRIKES[-1])):
            found = _premiums(model, options, own, padded(rows, _STRIKES), sampling)
            premium, noise, gap, at_once = found[:, : len(rows)] * forward[rows]
            # Exercise between two dates could gain at most the interest until the next.
            upper[rows] = np.maximum(value[rows] + premium + gap, at_once) * np.exp(carry(options)[rows] / (_DATES - 1))
            value[rows], error[rows] = np.maximum(value[rows] + premium.clip(0), at_once), np.hypot(error[rows], noise)
    is_apart = ~(upper - value <= np.maximum(_OF_VALUE * value, _OF_FORWARD * forward))
    status = np.where(european.ok & is_apart, Status.BOUNDS_APART.value, european.status).astype(np.int32)
    return Result(value, error, status, np.maximum(upper, value))
