"""Any payoff on a spread, an average or a swap, as the calls and puts that its `value` asks for."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.position_risk import PositionRisk
from jaxfwd.book.pricer import Pricer
from jaxfwd.contracts.options import Options, changed, part_of, payoff_of, with_product
from jaxfwd.contracts.products.calls_and_puts import CALL_OR_PUT
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.simulation.engine import Sampling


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

    def derivatives(self, parts: Derivatives, is_error: bool) -> Derivatives:
        linear = parts._replace(result=None, typical_deviation=None)  # type: ignore[arg-type]
        found = jax.tree.map(lambda column: self.summed(column, is_error), linear)
        deviation = jax.tree.map(lambda column: column[: len(self.cash)], parts.typical_deviation)
        return found._replace(result=self.result(parts.result), typical_deviation=deviation)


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


def by_replication(base: Pricer) -> Pricer:
    """From the pricer of calls and puts on the same underlying. Each of those meets the tolerance by itself."""

    def priced_by(function: Callable[..., Result]) -> Callable[..., Result]:
        def price(model: Model, options: Options, *settings: Accuracy | Sampling) -> Result:
            portfolio = _portfolio(options)
            return portfolio.result(function(model, portfolio.vanillas, *settings))

        return price

    def derivatives(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling, to_model: bool
    ) -> tuple[Derivatives, Derivatives | None]:
        portfolio = _portfolio(options)
        raw, errors = base.derivatives(model, portfolio.vanillas, accuracy, sampling, to_model)
        return portfolio.derivatives(raw, False), errors and portfolio.derivatives(errors, True)

    def position_risk(
        model: Model, options: Options, accuracy: Accuracy, sampling: Sampling
    ) -> tuple[Result, PositionRisk]:
        portfolio = _portfolio(options)
        parts, risk = base.position_risk(model, portfolio.vanillas, accuracy, sampling)
        return portfolio.result(parts), risk

    def jacobian(model: Model, options: Options, accuracy: Accuracy, raise_limits: bool) -> tuple:
        assert base.jacobian is not None
        portfolio = _portfolio(options)
        parts, slopes = base.jacobian(model, portfolio.vanillas, accuracy, raise_limits)
        return portfolio.result(parts), portfolio.summed(slopes)

    has_jacobian = base.jacobian is not None
    price, simulate = priced_by(base.price), priced_by(base.simulate)
    return Pricer(price, simulate, derivatives, position_risk, base.is_simulated, jacobian if has_jacobian else None)
