"""Calendar spread options, `(F₁ − F₂ − K)⁺`, by one-dimensional Fourier inversion of the joint transform.

At `K = 0` the option is exercised when `log F₁ − log F₂` passes a threshold, so one inversion is exact. At other
strikes it is exercised on the nearest straight line, as Caldana and Fusai do: three digitals, under the measures
of each leg and of cash. That is a lower bound. Its shortfall in the Gaussian model of the same covariance is
added. The error reported is the shortfall at a higher covariance, or after one large jump, whichever is more.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.fourier.inversion import Blocks, capped_share
from jaxfwd.fourier.spectrum import Spectrum
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.model import Model, exposure_of, scaled
from jaxfwd.models.survey import mean_covariance, single_jumps
from jaxfwd.products import gaussian_spread
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.products.payoffs import Payoff, replayed_value_of, value_of
from jaxfwd.products.sensitivities import with_jacobian
from jaxfwd.products.slices import Line, Slices, Solved, solve_slices
from jaxfwd.products.vanilla import Pricing
from jaxfwd.runtime.tables import taylor

Column = Float[Array, "*options"]

# Digitals are taken on this multiple of the line's variable, so that the moments that they need are low.
_SHRINK = 0.25
_DIGITAL_TOLERANCE = 3e-6
# Stochastic covariance costs the line no more than this many times the variance does in the Gaussian model.
_STRESS = 2.5
# Jumps go one way and come in clusters. On random models they cost up to twice what a Gaussian move does.
_JUMP_MARGIN = 4
LINES = 3
_MEASURES = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])


class Market(NamedTuple):
    """Each spread is a group and a block of its own, and its `Dates` have an axis for the two legs.

    Where the strike is `exact`ly zero one inversion will do. `tolerance` is each option's own.
    """

    forward: Column
    forward2: Column
    strike: Column
    discount: Column
    is_call: Bool[Array, "*options"]
    exact: Bool[Array, "*options"]
    tolerance: Column


class _Bound(NamedTuple):
    """For a negative strike the legs change places, which turns calls into puts."""

    direction: Float[Array, "*options 2"]
    threshold: Column
    shortfall: Column
    doubt: Column
    deviation: Column


def _bounds(model: Model, expiry: Column, delivery: Delivery, market: Market) -> _Bound:
    is_gaussian = not model.covariance.streams and model.covariance.diffusive_noise() is None

    def one(expiry: Array, delivery: Delivery, spread: Market) -> _Bound:
        exposure = jax.vmap(functools.partial(exposure_of, model))(delivery)
        covariance = mean_covariance(model, exposure, expiry)
        swapped, legs = spread.strike < 0, jnp.stack([spread.forward, spread.forward2])

        def ordered(values: Array) -> Array:
            return jnp.where(swapped, jnp.flip(values), values)

        market = (ordered(legs)[0], ordered(legs)[1], jnp.abs(spread.strike))
        slope, threshold = gaussian_spread.exercise_line(ordered(covariance), market)
        shortfall = gaussian_spread.shortfall(ordered(covariance), market, slope, threshold)
        doubt = 0.1 * jnp.abs(shortfall)
        if not is_gaussian:
            usual, line = jax.lax.stop_gradient((covariance, (market, slope, threshold)))
            jumps = single_jumps(*jax.lax.stop_gradient((model, exposure, expiry)))
            chances, added = zip((1.0, (_STRESS - 1) * usual), *jumps)
            stressed = jax.vmap(lambda extra: gaussian_spread.shortfall(ordered(usual + extra), *line))
            losses = jnp.array(chances) * jnp.abs(stressed(jnp.stack(added)))
            doubt = jnp.maximum(jnp.abs(shortfall), jnp.maximum(losses[0], _JUMP_MARGIN * jnp.sum(losses[1:])))
        direction = ordered(jnp.stack([jnp.ones_like(slope), -slope]))
        deviation = jnp.sqrt(jnp.maximum(direction @ covariance @ direction, 1e-24))
        return _Bound(direction, threshold, shortfall, *jax.lax.stop_gradient((doubt, deviation)))

    return jax.vmap(one)(expiry, delivery, market)


def _capped_or_digital(spectrum: Spectrum, level: tuple[Float[Array, "1"], ...], exact: Array) -> Array:
    capped, digital = jax.jvp(lambda k: capped_share(spectrum, jnp.ones(1), k), level, (jnp.ones(1),))
    return jnp.where(exact, capped, digital)


def prices(
    pricing: Pricing, batch: Batch, capacity: Capacity, evaluate: Callable[[Payoff, Solved, Blocks], Array] = value_of
) -> tuple[Result, Wants]:
    market = jax.tree.map(lambda column: column[:, 0], batch.columns)
    expiry = jnp.maximum(batch.groups.expiry, 0)
    bound = _bounds(pricing.model, expiry, batch.groups.delivery, market)

    # From here on the first axis is the option, and the second the measure.
    forward, forward2, strike, _, _, exact, tolerance = batch.columns
    # A digital is the slope of a price, so it feels an error about three frequencies, `1 / width`, more.
    used, width = ~exact | (np.arange(LINES) == 1), _SHRINK * bound.deviation[:, None] / 3
    target = jnp.where(
        exact,
        tolerance * jnp.minimum(forward / forward2, 1) / 2,
        jnp.minimum(tolerance / 20, _DIGITAL_TOLERANCE) * width,
    )
    level = jnp.where(exact, forward2 / forward, jnp.exp(_SHRINK * bound.threshold[:, None]))

    def of_lines(values: Array) -> Array:
        return jnp.repeat(values, LINES, axis=0)

    slices = Slices(
        of_lines(expiry),
        jax.tree.map(of_lines, batch.groups.delivery),
        of_lines(jnp.maximum(target[:, 0], 50 * jnp.finfo(target.dtype).eps)),
        (used & batch.live[:, None]).ravel(),
        Line(
            jnp.asarray(np.tile(_MEASURES, (len(expiry), 1))), of_lines(bound.direction * jnp.where(exact, 1, _SHRINK))
        ),
    )
    solved = solve_slices(pricing.model, slices, batch.limits, capacity)
    payoff = Payoff(_capped_or_digital, (of_lines(level),), of_lines(exact))
    found = evaluate(payoff, solved, Blocks(jnp.arange(len(slices.live), dtype=jnp.int32), slices.live))
    found, errors, collapsed, wants = jax.tree.map(
        lambda values: values.reshape(used.shape),
        (found, solved.plan.errors.total(), solved.plan.collapsed, solved.plan.wants),
    )

    def summed(values: Array) -> Array:
        return jnp.sum(jnp.where(used, values, 0), axis=1, keepdims=True)

    payment = jnp.concatenate([forward, -forward2, -strike], axis=1)
    call = summed(jnp.where(exact, forward * (1 - found), payment * jnp.where(strike < 0, 1 - found, found)))
    gain, running = forward - forward2 - strike, expiry[:, None] > 0
    call = jnp.where(running, call + jnp.where(exact, 0, bound.shortfall[:, None]), jnp.maximum(gain, 0))
    floor = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(gain, 0) - call, 0))
    value = call + floor - jnp.where(batch.columns.is_call, 0, gain)

    reach = jnp.where(exact, jnp.sqrt(forward * forward2), jnp.abs(payment) / jnp.maximum(width, 1e-6))
    error = summed(reach * errors) + jnp.where(exact | ~running, 0, bound.doubt[:, None])
    failure = jnp.where(summed(collapsed), Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    missed = jnp.where(error <= tolerance * forward, 0, Status.TOLERANCE_NOT_MET.value)
    status = jnp.where(jnp.isfinite(error + value), missed, failure)
    status = jnp.where(batch.groups.expiry[:, None] < 0, Status.EXPIRED.value, status).astype(jnp.int32)
    priced, discount = status <= Status.TOLERANCE_NOT_MET.value, batch.columns.discount
    error = jax.lax.stop_gradient(jnp.where(priced, discount * error, jnp.inf))
    result = Result(jnp.where(priced, discount * value, jnp.nan), error, status)
    return result, Wants(*(wish.any(axis=1) for wish in wants))


def along(
    asked: tuple[Pricing, Float[Array, "directions 4"]], batch: Batch, capacity: Capacity
) -> tuple[tuple[Result, Array, Array], Wants]:
    """Prices, and two derivatives along each direction in (relative forward, relative forward2, scale, expiry).

    The exercise line moves with every input, so the whole pricer is differentiated.
    """
    pricing, directions = asked
    market, dates = batch.columns, batch.groups

    def derivatives(direction: Array) -> tuple[tuple[Result, Wants], Array, Array]:
        def moved_by(distance: Array) -> tuple[Result, Wants]:
            move = distance * direction
            moved = batch._replace(
                columns=market._replace(
                    forward=market.forward * (1 + move[0]), forward2=market.forward2 * (1 + move[1])
                ),
                groups=dates._replace(expiry=dates.expiry + move[3] * (dates.expiry > 0)),
            )
            return prices(
                pricing._replace(model=scaled(pricing.model, 1 + move[2])), moved, capacity, replayed_value_of
            )

        found, first, second = taylor(moved_by, jnp.zeros(()))
        return found, first[0].value, second[0].value

    found, first, second = jax.lax.map(derivatives, directions)
    result, wants = jax.tree.map(lambda leaf: leaf[0], found)
    return (result, jnp.moveaxis(first, 0, -1), jnp.moveaxis(second, 0, -1)), wants


def jacobian(pricing: Pricing, batch: Batch, capacity: Capacity) -> tuple[tuple[Result, Array], Wants]:
    return with_jacobian(prices, ("forward", "forward2"), pricing, batch, capacity)


def typical_deviations(model: Model, batch: Batch, capacity: Capacity) -> tuple[Column, Wants]:
    """About `σ √T` of each group's one contract."""

    def variance(expiry: Array, delivery: Delivery) -> Array:
        return mean_covariance(model, jax.tree.map(lambda part: part[None], exposure_of(model, delivery)), expiry)

    variances = jax.vmap(variance)(jnp.maximum(batch.groups.expiry, 0), batch.groups.delivery)
    return jnp.sqrt(jnp.maximum(variances[:, 0], 1e-24)), Wants(*[jnp.zeros_like(batch.live)] * 2)
