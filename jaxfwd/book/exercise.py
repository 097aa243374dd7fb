"""American calls and puts: the European price, plus Black's early-exercise premium at that price's own volatility."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import Accuracy, accuracy_of
from jaxfwd.book.position_risk import PositionRisk, exact_position_risk, no_position_risk, summed_position_risk
from jaxfwd.book.vanillas import (
    check_damping,
    price_vanillas,
    vanilla_derivatives,
    vanilla_position_risk,
)
from jaxfwd.contracts.options import Options, of_product
from jaxfwd.contracts.products.product import exercise_changes_payoff
from jaxfwd.contracts.volatility import carry, intrinsic_value, on_rows
from jaxfwd.market import american, black
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace, immutable, is_transforming

EuropeanPrice = Callable[[Model, Options, Accuracy], Result]

# Both are shares of the forward. The first is that of the premium under Black's own model.
_METHOD_ERROR, _TIMING_TOLERANCE = 2e-6, 1e-4


def _premium(forward: Array, value: Array, interest: Array, strike: Array, is_call: Array) -> Array:
    """Like the European `value`, it is divided by the discount factor."""
    eps = jnp.finfo(forward.dtype).eps
    # Time value has a kink at the money, where second derivatives would be lost.
    strike = jnp.where(strike == forward, strike * (1 + 4 * eps), strike)
    pays, costs = jnp.where(is_call, forward, strike), jnp.where(is_call, strike, forward)
    time_value, at_once = value - jnp.maximum(pays - costs, 0), american.floor(pays, costs, interest)
    is_open = (time_value > eps**0.7 * forward) & (time_value < (1 - 1e-5) * jnp.minimum(pays, costs))
    pays, costs = jnp.where(is_open, pays, 1), jnp.where(is_open, costs, 2)
    deviation = black.implied_deviation(jnp.where(is_open, time_value, 0.1), costs, pays)
    worth = jnp.where(is_open, american.excess(pays, costs, deviation, interest), jnp.maximum(at_once, time_value))
    return worth - time_value


def _premium_gradient(*arrays: Array) -> Float[Array, "options 3"]:
    """To the forward, the European value and the carry."""
    return jax.jacfwd(lambda move: _premium(*_moved(arrays, move)))(jnp.zeros(3))


def _premium_hessian(*arrays: Array) -> Float[Array, "options 2 2"]:
    return jax.jacfwd(jax.jacfwd(lambda move: _premium(*_moved(arrays, move))))(jnp.zeros(2))


def _moved(arrays: tuple[Array, ...], move: Float[Array, " moves"]) -> tuple[Array, ...]:
    return *(array + move[at] for at, array in enumerate(arrays[: len(move)])), *arrays[len(move) :]


def _of_american(function: Callable[..., Array], options: Options, european: Result) -> Array:
    """Zero for every other option."""
    xp = active_namespace()
    value = xp.asarray(european.value) / xp.asarray(options.discount)
    arrays = (options.forward, value, carry(options), options.strike, options.is_call)
    return on_rows(function, options.is_american, *arrays)


def _early_share(model: Model, options: Options, price: EuropeanPrice) -> Float[Array, " options"]:
    """The share of each option's variance that comes in the first half of its life."""
    schedule, xp = options.schedule, active_namespace()
    terms = {"delivery": schedule.first, "delivery_end": schedule.last, "valuation_date": schedule.today}
    twice: dict[str, Any] = {name: np.tile(column, 2) for name, column in terms.items()}
    at_the_money = Options(
        expiry=np.append(np.minimum(schedule.expiry / 2, schedule.expiry), schedule.expiry),
        forward=1.0,
        strike=1.0,
        **twice,
    )
    model = jax.lax.stop_gradient(model) if is_transforming() else model
    half, whole = xp.split(price(model, at_the_money, accuracy_of(_TIMING_TOLERANCE)).value, 2)
    return xp.nan_to_num(xp.clip(half / xp.maximum(whole, 1e-30), 0, 1) ** 2, nan=1)[schedule.slice_of]


def with_premium(model: Model, options: Options, european: Result, price: EuropeanPrice = price_vanillas) -> Result:
    """The error covers the smile, price jumps, and variance that comes earlier or later than in Black's model."""
    if not options.is_american.any():
        return european
    xp = active_namespace()
    discount, value, interest = xp.asarray(options.discount), xp.asarray(european.value), carry(options)
    premium = discount * _of_american(_premium, options, european)
    # In any model, the premium is at most the interest on the price, and makes the price up to intrinsic.
    growth = xp.exp(interest)
    above = xp.maximum(value * (growth - 1) - premium, 0)
    below = premium - xp.maximum(discount * growth * intrinsic_value(options) - value, 0)
    lead = 2 * _early_share(model, options, price) - 1
    # A smile may move a premium by all of itself, but by less as the price turns into intrinsic value.
    open_share = xp.clip(1 - discount * intrinsic_value(options) / xp.maximum(value, 1e-30), 0, 1)
    model_error = premium * xp.sqrt(open_share) + xp.where(lead > 0, lead * above, -lead * below)
    # Price jumps can take it to either bound.
    has_price_jumps = xp.any(xp.asarray([stream.price_jump for stream in model.covariance.streams]) != 0)
    bound = xp.maximum(above, below)
    error = european.error * growth + xp.where(has_price_jumps, bound, xp.minimum(model_error, bound))
    error += _METHOD_ERROR * xp.asarray(options.forward) * (interest > 0)
    return Result(value + premium, error, european.status)


def without_premium(options: Options, european: Result) -> Result:
    """For the other products. With no interest to earn, early exercise gains nothing, unless it changes the payoff."""
    if not options.is_american.any():
        return european
    xp, interest = active_namespace(), carry(options)
    matters = (interest > 0) | (options.is_american & of_product(options, exercise_changes_payoff))
    status = xp.where(matters & european.ok, Status.EARLY_EXERCISE_NOT_PRICED.value, european.status)
    return Result(european.value, european.error + xp.expm1(interest) * abs(european.value), status)


def price_with_exercise(model: Model, options: Options, accuracy: Accuracy) -> Result:
    return with_premium(model, options, price_vanillas(model, options, accuracy))


def damped_with_exercise(model: Model, options: Options, accuracy: Accuracy, damping: float) -> Result:
    check_damping(options, damping)
    return with_premium(model, options, price_vanillas(model, options, accuracy, float(damping)))


def derivatives_with_exercise(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    """By the chain rule, since the premium moves with the forward, the European price and the carry."""
    raw = vanilla_derivatives(model, options, accuracy, to_model)
    if not options.is_american.any():
        return raw
    discount = active_namespace().asarray(options.discount)
    to_forward, to_value, to_carry = _of_american(_premium_gradient, options, raw.result).T
    (curvature, cross), (_, value_curvature) = _of_american(_premium_hessian, options, raw.result).transpose(1, 2, 0)
    gain, value_curvature = 1 + to_value, value_curvature / discount
    found = raw._replace(
        result=with_premium(model, options, raw.result),
        forward=gain * raw.forward + discount * to_forward,
        forward_forward=gain * raw.forward_forward
        + discount * curvature
        + raw.forward * (2 * cross + value_curvature * raw.forward),
        carry=discount * to_carry,
    )
    if raw.scale is None or raw.scale_scale is None or raw.forward_scale is None or raw.expiry is None:
        return found
    return found._replace(
        scale=gain * raw.scale,
        scale_scale=gain * raw.scale_scale + value_curvature * raw.scale**2,
        forward_scale=gain * raw.forward_scale + raw.scale * (cross + value_curvature * raw.forward),
        expiry=gain * raw.expiry,
    )


def position_risk_with_exercise(model: Model, options: Options, accuracy: Accuracy) -> tuple[Result, PositionRisk]:
    if not options.is_american.any():
        return vanilla_position_risk(model, options, accuracy)
    to_forward, to_value, _ = np.nan_to_num(
        _of_american(_premium_gradient, options, price_vanillas(model, options, accuracy))
    ).T
    weighted = eqx.tree_at(lambda o: o.quantity, options, immutable(np.asarray(options.quantity) * (1 + to_value)))
    european, held = vanilla_position_risk(model, weighted, accuracy)
    no_gradient = no_position_risk(held.gradient).gradient_error
    direct = exact_position_risk(options, (np.asarray(options.discount) * to_forward)[None], no_gradient)
    return with_premium(model, options, european), summed_position_risk([held, direct])
