"""American calls and puts: the European price, plus Black's early-exercise premium at that price's own volatility."""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options, as_european, of_product
from jaxfwd.contracts.products.product import exercise_changes_payoff
from jaxfwd.contracts.volatility import carry, intrinsic_value, on_rows
from jaxfwd.market import american, black
from jaxfwd.market.result import Result, Status
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.across_strikes import across_strikes
from jaxfwd.pricing.derivatives import Derivatives, ModelDerivatives, Slopes
from jaxfwd.pricing.position_risk import PositionRisk, exact_position_risk, summed_position_risk, zero_gradient
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.pricing.scenarios import Blocks, MovedBook, repriced, whole
from jaxfwd.pricing.tabulated import read_off_tables, tables_for
from jaxfwd.runtime.arrays import active_namespace, immutable, is_transforming

# Both are shares of the forward. The first is that of the premium under Black's own model.
_METHOD_ERROR, _TIMING_TOLERANCE = 2e-6, 1e-4
_PRICES_AT_ONCE = 1 << 22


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


def _early_share(model: BareModel, options: Options, pricer: AbstractPricer) -> Float[Array, " options"]:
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
    half, whole = xp.split(pricer.price(model, at_the_money, accuracy_of(_TIMING_TOLERANCE)).value, 2)
    return xp.nan_to_num(xp.clip(half / xp.maximum(whole, 1e-30), 0, 1) ** 2, nan=1)[schedule.slice_of]


def _with_premium(model: BareModel, options: Options, european: Result, pricer: AbstractPricer) -> Result:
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
    lead = 2 * _early_share(model, options, pricer) - 1
    # A smile may move a premium by all of itself, but by less as the price turns into intrinsic value.
    open_share = xp.clip(1 - discount * intrinsic_value(options) / xp.maximum(value, 1e-30), 0, 1)
    model_error = premium * xp.sqrt(open_share) + xp.where(lead > 0, lead * above, -lead * below)
    # Price jumps can take it to either bound.
    has_price_jumps = xp.any(xp.asarray([stream.price_jump for stream in model.covariance.streams]) != 0)
    bound = xp.maximum(above, below)
    error = european.error * growth + xp.where(has_price_jumps, bound, xp.minimum(model_error, bound))
    error += _METHOD_ERROR * xp.asarray(options.forward) * (interest > 0)
    return Result(value + premium, error, european.status)


def _without_premium(options: Options, european: Result) -> Result:
    """With no interest to earn, early exercise gains nothing, unless it changes the payoff."""
    if not options.is_american.any():
        return european
    xp, interest = active_namespace(), carry(options)
    matters = (interest > 0) | (options.is_american & of_product(options, exercise_changes_payoff))
    status = xp.where(matters & european.ok, Status.EARLY_EXERCISE_NOT_PRICED.value, european.status)
    return Result(european.value, european.error + xp.expm1(interest) * abs(european.value), status)


def _slopes_with_premium(options: Options, european: Derivatives) -> Slopes:
    """By the chain rule, since the premium moves with the forward, the European price and the carry."""
    discount, own = active_namespace().asarray(options.discount), european.slopes
    to_forward, to_value, to_carry = _of_american(_premium_gradient, options, european.result).T
    hessian = _of_american(_premium_hessian, options, european.result)
    (curvature, cross), (_, value_curvature) = hessian.transpose(1, 2, 0)
    gain, value_curvature = 1 + to_value, value_curvature / discount
    slopes = own._replace(
        forward=gain * own.forward + discount * to_forward,
        forward_forward=gain * own.forward_forward
        + discount * curvature
        + own.forward * (2 * cross + value_curvature * own.forward),
        carry=discount * to_carry,
    )
    if (to_model := own.to_model) is None:
        return slopes
    to_model = ModelDerivatives(
        scale=gain * to_model.scale,
        scale_scale=gain * to_model.scale_scale + value_curvature * to_model.scale**2,
        forward_scale=gain * to_model.forward_scale + to_model.scale * (cross + value_curvature * own.forward),
        expiry=gain * to_model.expiry,
        by_leverage=gain * to_model.by_leverage,
    )
    return slopes._replace(to_model=to_model)


@final
class AmericanPricer(AbstractPricer):
    """Calls and puts on one forward, of which any may be American."""

    def __init__(self, european: AbstractPricer) -> None:
        self._european = european

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _with_premium(model, options, self._european.price(model, options, accuracy), self._european)

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _with_premium(model, options, self._european.simulate(model, options, accuracy), self._european)

    def price_on_contour(self, model: BareModel, options: Options, accuracy: Accuracy, damping: float) -> Result:
        found = self._european.price_on_contour(model, options, accuracy, damping)
        return _with_premium(model, options, found, self._european)

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        rest = np.arange(len(book.options))
        if book.scenarios.initial is not None:
            rest, step = np.argsort(book.options.schedule.slice_of), max(_PRICES_AT_ONCE // book.scenarios.size, 1)
            for rows in (np.sort(rest[start : start + step]) for start in range(0, len(rest), step)):
                yield from ((rows[own], found) for own, found in self._in_covariances(model, book.of(rows), accuracy))
            return
        if not is_transforming() and (tables := tables_for(functools.partial(self.price, model), book, accuracy)):
            rest = np.delete(rest, tables.rows)
            yield from read_off_tables(tables, book)
        yield from repriced(functools.partial(self.price, accuracy=accuracy), model, book, rest)

    def _in_covariances(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        """The premium is that under the model's own covariance. Its response would be well within its error."""
        european, size = book._replace(options=as_european(options := book.options)), book.scenarios.size
        moved = across_strikes(functools.partial(self._european.in_scenarios, model), european, accuracy)
        if not len(rows := np.flatnonzero(interest := carry(options))):
            yield from moved
            return
        found, still = whole(moved, size, len(options)), book.scenarios._replace(initial=None)
        early, late = (
            whole(self.in_scenarios(model, each._replace(scenarios=still).of(rows), accuracy), size, len(rows))
            for each in (book, european)
        )
        change, gain = found.value[:, rows] - late.value, still.forwards(rows) - np.asarray(options.strike)[rows]
        value, error, status = map(np.asarray, (found.value, found.error, found.status))
        value[:, rows] = np.maximum(early.value + change, np.where(np.asarray(options.is_call)[rows], gain, -gain))
        error[:, rows] += early.error + late.error + abs(change) * np.expm1(interest[rows])
        status[:, rows] = np.maximum(status[:, rows], early.status)
        yield np.arange(len(options)), Result(value, error, status)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        found = self._european.derivatives(model, options, accuracy, to_model)
        if not options.is_american.any():
            return found
        result = _with_premium(model, options, found.result, self._european)
        return found._replace(result=result, slopes=_slopes_with_premium(options, found))

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        if not options.is_american.any():
            return self._european.position_risk(model, options, accuracy)
        european, quantity = self._european.price(model, options, accuracy), np.asarray(options.quantity)
        to_forward, to_value, _ = np.nan_to_num(_of_american(_premium_gradient, options, european)).T
        weighted = eqx.tree_at(lambda each: each.quantity, options, immutable(quantity * (1 + to_value)))
        through_price = self._european.position_risk(model, weighted, accuracy)
        result = _with_premium(model, options, through_price.result, self._european)
        dates, deltas = np.array(curve_dates(options)[:1]), (np.asarray(options.discount) * to_forward)[None]
        direct = exact_position_risk(result, quantity, dates, deltas, zero_gradient(model))
        return summed_position_risk(result, [through_price, direct])


@final
class EuropeanOnlyPricer(AbstractPricer):
    """Any other product. An American option's status says that it has no premium."""

    def __init__(self, european: AbstractPricer) -> None:
        self._european, self.may_simulate = european, european.may_simulate

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _without_premium(options, self._european.price(model, options, accuracy))

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _without_premium(options, self._european.simulate(model, options, accuracy))

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        for rows, found in self._european.in_scenarios(model, book, accuracy):
            yield rows, _without_premium(book.options[rows], found)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        found = self._european.derivatives(model, options, accuracy, to_model)
        return found._replace(result=_without_premium(options, found.result))

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        found = self._european.position_risk(model, options, accuracy)
        return found._replace(result=_without_premium(options, found.result))
