"""Calendar spread options, `(F₁ − F₂ − K)⁺`, by one-dimensional Fourier inversion of the joint transform.

At `K = 0` the option is exercised when `log F₁ − log F₂` passes a threshold, so one inversion is exact. At other
strikes it is exercised on the nearest straight line, as Caldana and Fusai do: three digitals, under the measures
of each leg and of cash. That is a lower bound. Its shortfall in the Gaussian model of the same covariance is
added. The error reported is the shortfall at a higher covariance, or after one large jump, whichever is more.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.errors import InputError
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery, delivery_days
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.model import Model, exposure_of
from jaxfwd.pricing import gaussian_spread
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.inversion import capped_share
from jaxfwd.pricing.refinement import Solved, fresh_effort, solve_once, solve_refined, total_error
from jaxfwd.pricing.spectrum import Line, Spectrum
from jaxfwd.pricing.survey import mean_covariance, single_jumps
from jaxfwd.runtime.arrays import active_namespace, is_traced, is_transforming, sum_by, working_dtype
from jaxfwd.runtime.chunks import chunk_rows, map_rows, take

# The default tolerance at strikes other than zero, as a share of the first forward.
BOUND_TOLERANCE = 1e-4
# Digitals are taken on this multiple of the line's variable, so that the moments that they need are low.
_SHRINK = 0.25
_DIGITAL_TOLERANCE = 3e-6
# Stochastic covariance costs the line no more than this many times the variance does in the Gaussian model.
_STRESS = 2.5
# Jumps go one way and come in clusters. On random models they cost up to twice what a Gaussian move does.
_JUMP_MARGIN = 4
_MEASURES = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])


class Spreads(NamedTuple):
    """`delivery` has an axis for the two legs."""

    expiry: Any
    delivery: Delivery
    forward: Any
    forward2: Any
    strike: Any


class _Bound(NamedTuple):
    """For a negative strike the legs change places, which turns calls into puts."""

    direction: Any
    threshold: Any
    shortfall: Any
    doubt: Any
    deviation: Any
    first_deviation: Any


def spreads_of(options: Options) -> Spreads:
    xp, expiry = active_namespace(), np.maximum(options.expiry, 0)
    first, last = (np.fmax(np.stack(times, axis=1).ravel(), 0) for times in zip(*options.contracts))
    legs = delivery_days(expiry.repeat(2), first, last, options.valuation_date.repeat(2))
    delivery = jax.tree.map(lambda part: part.reshape(len(expiry), 2, *part.shape[1:]), legs)
    return Spreads(expiry, delivery, *(xp.asarray(x) for x in (options.forward, options.forward2, options.strike)))


def _bounds(model: Model, spreads: Spreads) -> _Bound:
    is_gaussian = isinstance(model.covariance, JumpCovariance) and not model.covariance.jumps

    def one(spread: Spreads) -> _Bound:
        exposure = jax.vmap(functools.partial(exposure_of, model))(spread.delivery)
        covariance = mean_covariance(model, exposure, spread.expiry)
        swapped, legs = spread.strike < 0, jnp.stack([spread.forward, spread.forward2])

        def ordered(values: Array) -> Array:
            return jnp.where(swapped, jnp.flip(values), values)

        market = (ordered(legs)[0], ordered(legs)[1], jnp.abs(spread.strike))
        slope, threshold = gaussian_spread.exercise_line(ordered(covariance), market)
        shortfall = gaussian_spread.shortfall(ordered(covariance), market, slope, threshold)
        doubt = 0.1 * jnp.abs(shortfall)
        if not is_gaussian:
            usual, line = jax.lax.stop_gradient((covariance, (market, slope, threshold)))
            jumps = single_jumps(*jax.lax.stop_gradient((model, exposure, spread.expiry)))
            chances, added = zip((1.0, (_STRESS - 1) * usual), *jumps)
            stressed = jax.vmap(lambda extra: gaussian_spread.shortfall(ordered(usual + extra), *line))
            losses = jnp.array(chances) * jnp.abs(stressed(jnp.stack(added)))
            doubt = jnp.maximum(jnp.abs(shortfall), jnp.maximum(losses[0], _JUMP_MARGIN * jnp.sum(losses[1:])))
        direction = ordered(jnp.stack([jnp.ones_like(slope), -slope]))
        deviations = jnp.sqrt(jnp.maximum(jnp.stack([direction @ covariance @ direction, covariance[0, 0]]), 1e-24))
        return _Bound(direction, threshold, shortfall, *jax.lax.stop_gradient((doubt, *deviations)))

    return jax.vmap(one)(spreads)


def _capped_and_digital(_: None, rows: tuple[Spectrum, Array]) -> Array:
    def one(spectrum: Spectrum, strike: Array) -> Array:
        return jnp.concatenate(
            jax.jvp(lambda k: capped_share(spectrum, jnp.ones(1), k, False), (strike,), (jnp.ones(1),))
        )

    return jax.vmap(one)(rows[0], rows[1][:, None])


def _solved_lines(
    model: Model, spreads: Spreads, option: np.ndarray, line: Line, target: Any, accuracy: Accuracy
) -> Solved:
    effort = fresh_effort(spreads.expiry[option], take(spreads.delivery, option), 0.5, target)._replace(line=line)
    if not is_transforming():
        return solve_refined(model, effort)
    return solve_once(model, accuracy.budget.applied(effort), accuracy.budget.steps, accuracy.mode)


def price_on(model: Model, options: Options, spreads: Spreads, accuracy: Accuracy) -> Result:
    if model.drift != "martingale":
        raise InputError("the joint transform of a spread needs the martingale drift; use it, or the mc method")
    xp, count = active_namespace(), len(options)
    # Unknown strikes get the three digitals, which are exact at zero as well.
    exact = np.zeros(count, dtype=bool) if is_traced(options.strike) else np.asarray(options.strike) == 0
    option = np.repeat(np.arange(count), np.where(exact, 1, 3))
    measure = np.where(exact[option], 1, np.arange(len(option)) - np.searchsorted(option, option))
    bound = map_rows(_bounds, model, spreads, chunk_rows(64))
    forward, forward2, strike = spreads[2:]
    tolerance = accuracy.tolerance
    if accuracy.is_default:
        tolerance = xp.where(strike == 0, tolerance, max(tolerance, BOUND_TOLERANCE))

    single, width = exact[option], _SHRINK * bound.deviation[option]
    line = Line(_MEASURES[measure], bound.direction[option] * np.where(single, 1, _SHRINK)[:, None])
    wanted = (xp.zeros(count) + tolerance)[option]
    target = xp.where(
        single,
        wanted * xp.minimum(forward / forward2, 1)[option] / 2,
        xp.minimum(wanted / 20, _DIGITAL_TOLERANCE) * width,
    )
    target = xp.maximum(target, 50 * np.finfo(working_dtype()).eps)
    solved = _solved_lines(
        model, spreads, option, line, jax.lax.stop_gradient(target) if xp is jnp else target, accuracy
    )
    level = xp.where(single, (forward2 / forward)[option], xp.exp(_SHRINK * bound.threshold[option]))
    shares = map_rows(_capped_and_digital, None, (solved.spectra, level[solved.owner]), chunk_rows(256))
    capped, digital = sum_by(solved.owner, shares, len(option)).T

    payment = xp.stack([forward, -forward2, -strike], axis=1)[option, measure]
    exercised = xp.where((strike < 0)[option], 1 - digital, digital)
    call = sum_by(option, xp.where(single, forward[option] * (1 - capped), payment * exercised), count)
    gain = forward - forward2 - strike
    call = xp.where(spreads.expiry > 0, call + xp.where(exact, 0, bound.shortfall), xp.maximum(gain, 0))
    floor = xp.maximum(xp.maximum(gain, 0) - call, 0)
    value = call + (jax.lax.stop_gradient(floor) if xp is jnp else floor) - xp.where(options.is_call, 0, gain)

    # A digital is the slope of a price, so it feels an error about one frequency, 1 / width, more.
    reach = xp.where(single, xp.sqrt(forward * forward2)[option], xp.abs(payment) / xp.maximum(width, 1e-6))
    error = sum_by(option, reach * total_error(solved.errors), count) + xp.where(
        exact | (spreads.expiry == 0), 0, bound.doubt
    )
    failure = xp.where(
        sum_by(option, solved.errors.collapsed, count) > 0, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value
    )
    status = xp.where(
        xp.isfinite(error + value), xp.where(error <= tolerance * forward, 0, Status.TOLERANCE_NOT_MET.value), failure
    )
    status = xp.where(options.expiry < 0, Status.EXPIRED.value, status).astype(np.int32)
    priced, discount = status <= Status.TOLERANCE_NOT_MET.value, xp.asarray(options.discount)
    return Result(xp.where(priced, discount * value, xp.nan), xp.where(priced, discount * error, xp.inf), status)


def price_spreads(model: Model, options: Options, accuracy: Accuracy) -> Result:
    with np.errstate(invalid="ignore"):
        return price_on(model, options, spreads_of(options), accuracy)


def typical_deviation(model: Model, options: Options) -> Any:
    """About `σ √T` of each option's first contract."""
    spreads = spreads_of(options)
    twice = jax.tree.map(lambda part: part[:, [0, 0]], spreads.delivery)
    return map_rows(_bounds, model, spreads._replace(delivery=twice), chunk_rows(64)).first_deviation
