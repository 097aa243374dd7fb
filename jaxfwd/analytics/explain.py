"""Why a book's value changed from one day's fit to another's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.greeks import Greeks, greeks
from jaxfwd.analytics.rolling import days_lived, fixed_averages, has_settled, rolled
from jaxfwd.analytics.valuation import price
from jaxfwd.contracts.baskets import baskets_in, contract_prices
from jaxfwd.contracts.options import Options
from jaxfwd.contracts.positions import require_sizes
from jaxfwd.contracts.rates import rate_to_payment
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers
from jaxfwd.models.calendar import on_the_marks, with_record
from jaxfwd.models.clock import next_day
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.runtime.chunks import call

Column = Float[np.ndarray, " options"]

_POINT = 0.01


class Explanation(NamedTuple):
    """For each position: its first `value`, the three parts of its change, and what its Greeks predicted."""

    value: Column
    time: Column
    curve: Column
    volatility: Column
    predicted_time: Column
    predicted_curve: Column
    error: Column
    status: Int[np.ndarray, " options"]


def _predicted_time(model: AnyModel, options: Options, found: Greeks, days: int) -> Column:
    """Theta is for the next day. Its interest runs by the calendar, and the rest by the model's clock."""
    lived, lengths = days_lived(options, days), np.ones(days + 1)
    if model.clock is not None:
        lengths = call(next_day, model.clock, day_numbers(options.valuation_date[0]) + np.arange(days + 1))
    interest = rate_to_payment(options) * np.asarray(found.price.value) / DAYS_A_YEAR
    return (
        interest * lived + (np.asarray(found.theta) - interest) * np.append(0, np.cumsum(lengths))[lived] / lengths[0]
    )


def _second_move(before: Options, after: Options) -> Column:
    """That of the second leg, or the mean of all the contracts that an average rolls to."""
    if before.forward2 is None:
        return np.zeros(len(before))
    move = np.where(np.isnan(before.contracts[1][0]), 0, np.asarray(after.forward2) - before.forward2)
    for earlier, later in zip(baskets_in(before), baskets_in(after)):
        shares = [each.fixings.shares().sum(axis=0) * each.fixings.contracts.pricing[:, 1] for each in (earlier, later)]
        if all(map(np.any, shares)) and np.array_equal(earlier.rows, later.rows):
            old, new = (
                contract_prices(*each) @ own / own.sum()
                for each, own in zip([(before, earlier), (after, later)], shares)
            )
            move[earlier.rows] = new - old
    return move


def _predicted_curve(before: Options, after: Options, found: Greeks) -> Column:
    """Gamma is to the first leg, so the second counts as the move of the first that is worth as much."""
    delta, gamma, delta2, rho = (np.asarray(each) for each in (found.delta, found.gamma, found.delta2, found.rho))
    linear = delta * (np.asarray(after.forward) - before.forward) + delta2 * _second_move(before, after)
    move = np.where(
        delta2 == 0, np.asarray(after.forward) - before.forward, linear / np.where(delta == 0, np.inf, delta)
    )
    return linear + gamma * move**2 / 2 + rho * (rate_to_payment(after) - rate_to_payment(before)) / _POINT


def explained(
    models: tuple[AnyModel, AnyModel],
    books: tuple[Options, Options],
    days: int,
    *,
    tolerance: float | None,
    paths: int,
    seed: int,
) -> Explanation:
    """Both `books` are of the first day, and the second has the forwards and the rates of so many `days` later."""
    (model, later_model), (before, after) = models, books
    require_sizes(before.terms, np.asarray(before.quantity))
    fixed, is_open = fixed_averages(before, days), ~has_settled(before)

    def valued(model: AnyModel, options: Options) -> Float[np.ndarray, "3 options"]:
        # Each model is meant to serve on the other day too.
        result = price(
            with_record(model, None),
            on_the_marks(commodities_of(model), options),
            tolerance=tolerance,
            paths=paths,
            seed=seed,
        )
        return np.array([result.value, result.error, result.status], float)

    def later(model: AnyModel, options: Options) -> Float[np.ndarray, "3 options"]:
        found = first.copy()
        for rows, part in rolled(options, days, fixed, is_open):
            found[:, rows] = valued(model, part)
        return found

    first = valued(model, before)
    steps = first, later(model, before), later(model, after), later(later_model, after)
    (value, error, status), quantity = np.stack(steps, 1), np.asarray(before.quantity)
    names = ["delta", "gamma", "theta", "rho", "delta2"]
    found = greeks(
        with_record(model, None),
        on_the_marks(commodities_of(model), before),
        names,
        tolerance=tolerance,
        paths=paths,
        seed=seed,
    )
    predicted = _predicted_time(model, before, found, days), is_open * _predicted_curve(before, after, found)
    parts = quantity * np.vstack([value[0], np.diff(value, axis=0), *predicted])
    columns = [*parts, abs(quantity) * (error[0] + error[-1]), status.max(axis=0).astype(int)]
    return Explanation._make(np.where(quantity == 0, 0, column) for column in columns)
