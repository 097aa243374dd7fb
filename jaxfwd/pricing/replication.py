"""Any payoff on a spread, an average or a swap, as the calls and puts that its `value` asks for."""

import functools
from typing import NamedTuple, final

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.options import Options, changed, part_of, payoff_of, with_product
from jaxfwd.contracts.products.calls_and_puts import CALL_OR_PUT
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.derivatives import Derivatives, Jacobian
from jaxfwd.pricing.position_risk import PositionRisk
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.runtime.arrays import active_namespace


class _Portfolio(NamedTuple):
    """`vanillas` holds the whole book once for each row of `weights`. The `cash` is discounted."""

    vanillas: Options
    weights: Float[Array, "vanillas options"]
    cash: Float[Array, " options"]

    def summed(self, column: Array | np.ndarray, is_error: bool = False) -> Array:
        weights = abs(self.weights) if is_error else self.weights
        return active_namespace().einsum("vo,vo...->o...", weights, column.reshape(*weights.shape, *column.shape[1:]))

    def result(self, parts: Result) -> Result:
        """The errors add up in full, and the status is the worst."""
        status = parts.status.reshape(self.weights.shape).max(axis=0)
        return Result(self.summed(parts.value) + self.cash, self.summed(parts.error, is_error=True), status)


def _portfolio(options: Options) -> _Portfolio:
    xp, payoff, count = active_namespace(), payoff_of(options), len(options)
    terms: list[tuple] = []

    def value_with_a_unit_in(place: int) -> Array:
        def vanilla(strike: Array, is_call: Array) -> Array:
            terms.append((xp.asarray(strike), xp.broadcast_to(is_call, count)))
            return xp.full(count, float(len(terms) == place))

        terms.clear()
        return xp.asarray(payoff.value(vanilla, xp.asarray(options.strike)))  # type: ignore[arg-type]

    cash = value_with_a_unit_in(0)
    weights = xp.stack([value_with_a_unit_in(place + 1) - cash for place in range(len(terms))])
    (strike, is_call), repeated = (
        map(xp.concatenate, zip(*terms)),
        part_of(options, np.tile(np.arange(count), len(terms))),
    )
    quantity = xp.asarray(repeated.quantity) * weights.ravel()
    product = CALL_OR_PUT[payoff.product.underlying]
    vanillas = changed(with_product(repeated, product), is_call=is_call, strike=strike, quantity=quantity)
    return _Portfolio(vanillas, weights, xp.asarray(options.discount) * cash)


@final
class ReplicatingPricer(AbstractPricer):
    """From the pricer of calls and puts on the same underlying. Each of those meets the tolerance by itself."""

    def __init__(self, vanilla: AbstractPricer) -> None:
        self._vanilla, self.may_simulate = vanilla, vanilla.may_simulate

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        portfolio = _portfolio(options)
        return portfolio.result(self._vanilla.price(model, portfolio.vanillas, accuracy))

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        portfolio = _portfolio(options)
        return portfolio.result(self._vanilla.simulate(model, portfolio.vanillas, accuracy))

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        portfolio = _portfolio(options)
        found = self._vanilla.derivatives(model, portfolio.vanillas, accuracy, to_model)
        return Derivatives(
            portfolio.result(found.result),
            jax.tree.map(portfolio.summed, found.slopes),
            jax.tree.map(lambda column: column[: len(options)], found.typical_deviation),
            jax.tree.map(functools.partial(portfolio.summed, is_error=True), found.standard_errors),
        )

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        portfolio = _portfolio(options)
        found = self._vanilla.position_risk(model, portfolio.vanillas, accuracy)
        return found._replace(result=portfolio.result(found.result))

    def jacobian(self, model: BareModel, options: Options, accuracy: Accuracy) -> Jacobian:
        portfolio = _portfolio(options)
        found = self._vanilla.jacobian(model, portfolio.vanillas, accuracy)
        return Jacobian(portfolio.result(found.result), portfolio.summed(found.to_model))
