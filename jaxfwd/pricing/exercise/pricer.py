"""American options: the European price, and an early-exercise premium on top."""

import functools
from typing import final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options, as_european, of_product
from jaxfwd.contracts.products.product import exercise_changes_payoff
from jaxfwd.contracts.volatility import among_zeros, carry
from jaxfwd.market.result import Result, Status
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.across_strikes import across_strikes
from jaxfwd.pricing.derivatives import Derivatives
from jaxfwd.pricing.exercise.blocks import Column
from jaxfwd.pricing.exercise.premium import Exercisable, exercisable, gradient_of, premium_of
from jaxfwd.pricing.exercise.simulated import with_simulated_premium
from jaxfwd.pricing.exercise.slopes import partial_slopes, slopes_of_premium
from jaxfwd.pricing.packing import in_book_order
from jaxfwd.pricing.position_risk import PositionRisk, exact_position_risk, summed_position_risk
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.pricing.scenarios import Blocks, MovedBook, repriced, whole
from jaxfwd.pricing.tabulated import read_off_tables, tables_for
from jaxfwd.runtime.arrays import active_namespace, immutable, is_transforming, with_static
from jaxfwd.runtime.chunks import take

# The error that a premium may have, as a share of the forward.
_PREMIUM_TOLERANCE = 1e-3
_PRICES_AT_ONCE = 1 << 22


def _in_book(book: Exercisable, options: Options, values: Column) -> Column:
    """With zeros for the other options."""
    return among_zeros(values, np.bincount(book.rows, minlength=len(options)) > 0)


def _with_premium(model: BareModel, options: Options, european: Result) -> Result:
    if not options.is_american.any() or not len((book := exercisable(model, options, european.value)).rows):
        return european
    xp = active_namespace()
    premium, error = (_in_book(book, options, each) for each in premium_of(model, book)[:2])
    status = xp.where(european.ok & (error > _PREMIUM_TOLERANCE), Status.TOLERANCE_NOT_MET.value, european.status)
    error = european.error * xp.exp(carry(options)) + xp.nan_to_num(error) * xp.asarray(options.forward)
    return Result(european.value + xp.asarray(options.discount) * premium, error, status)


def _exercise_matters(model: BareModel, options: Options) -> Bool[Array | np.ndarray, " options"]:
    """With no interest to earn, early exercise gains nothing, unless it changes the payoff or the forward drifts."""
    gains_otherwise = of_product(options, exercise_changes_payoff) | (model.drift != "martingale")
    return (carry(options) > 0) | (options.is_american & gains_otherwise)


def _without_premium(model: BareModel, options: Options, european: Result) -> Result:
    if not options.is_american.any():
        return european
    xp, interest = active_namespace(), carry(options)
    matters = _exercise_matters(model, options)
    status = xp.where(matters & european.ok, Status.EARLY_EXERCISE_NOT_PRICED.value, european.status)
    return Result(european.value, european.error + xp.expm1(interest) * abs(european.value), status)


def _simulated(pricer: AbstractPricer, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
    """Only the premium of an American option is simulated, which leaves its bounds little noise."""
    found, rows = pricer.simulate(model, options, accuracy), np.flatnonzero(_exercise_matters(model, options))
    # The hedges that the bounds rest on need martingales.
    if not len(rows) or model.drift != "martingale" or not of_product(options, lambda each: each.is_call_or_put).all():
        return _without_premium(model, options, found)
    exact = pricer.price(model, part := options[rows], accuracy)
    european = jax.tree.map(lambda *both: np.where(exact.ok, *both), exact, take(found, rows))
    own = with_simulated_premium(model, part, european, accuracy.sampling)
    others = np.delete(np.arange(len(options)), rows)
    return in_book_order([(rows, own), (others, take(with_static(found, upper_bound=found.value), others))])


@final
class AmericanPricer(AbstractPricer):
    """Calls and puts on one forward, of which any may be American."""

    def __init__(self, european: AbstractPricer) -> None:
        self._european = european

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _with_premium(model, options, self._european.price(model, options, accuracy))

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _simulated(self._european, model, options, accuracy)

    def price_on_contour(self, model: BareModel, options: Options, accuracy: Accuracy, damping: float) -> Result:
        found = self._european.price_on_contour(model, options, accuracy, damping)
        return _with_premium(model, options, found)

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
        """The premium stays that of the model's own covariance, or each scenario would need lattices of its own."""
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
        if not options.is_american.any() or not len((book := exercisable(model, options, found.result.value)).rows):
            return found
        discount = active_namespace().asarray(options.discount)
        own = slopes_of_premium(
            model, book, take(jax.tree.map(lambda slope: slope / discount, found.slopes), book.rows)
        )
        slopes = jax.tree.map(lambda slope, more: slope + discount * _in_book(book, options, more), found.slopes, own)
        return found._replace(result=_with_premium(model, options, found.result), slopes=slopes)

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        if not options.is_american.any() or not len(
            (book := exercisable(model, options, self._european.price(model, options, accuracy).value)).rows
        ):
            return self._european.position_risk(model, options, accuracy)
        quantity, discount = np.asarray(options.quantity), np.asarray(options.discount)
        to_forward, to_value = (_in_book(book, options, np.nan_to_num(each)) for each in partial_slopes(model, book))
        weighted = eqx.tree_at(lambda each: each.quantity, options, immutable(quantity * (1 + to_value)))
        through_price = self._european.position_risk(model, weighted, accuracy)
        result = _with_premium(model, options, through_price.result)
        dates, deltas = np.array(curve_dates(options)[:1]), (discount * to_forward)[None]
        gradient = gradient_of(model, book, (quantity * discount)[book.rows])
        direct = exact_position_risk(result, quantity, dates, deltas, gradient)
        return summed_position_risk(result, [through_price, direct])


@final
class EuropeanOnlyPricer(AbstractPricer):
    """Any other product. Unless it is simulated, an American option's status says that it has no premium."""

    def __init__(self, european: AbstractPricer) -> None:
        self._european, self.may_simulate = european, european.may_simulate

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _without_premium(model, options, self._european.price(model, options, accuracy))

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _simulated(self._european, model, options, accuracy)

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        for rows, found in self._european.in_scenarios(model, book, accuracy):
            yield rows, _without_premium(model, book.options[rows], found)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        found = self._european.derivatives(model, options, accuracy, to_model)
        return found._replace(result=_without_premium(model, options, found.result))

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        found = self._european.position_risk(model, options, accuracy)
        return found._replace(result=_without_premium(model, options, found.result))
