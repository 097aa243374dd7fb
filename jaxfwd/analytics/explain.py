"""Why a book's value changed from one day's fit to another's."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.at_the_money import first_contracts_vols
from jaxfwd.analytics.greeks import Greeks, book_greeks
from jaxfwd.analytics.rolling import days_lived, fixed_averages, has_settled, rolled
from jaxfwd.analytics.valuation import price
from jaxfwd.contracts.baskets import baskets_in, contract_prices
from jaxfwd.contracts.options import Options
from jaxfwd.contracts.positions import require_sizes
from jaxfwd.contracts.rates import rate_to_payment
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers
from jaxfwd.market.frames import as_frame
from jaxfwd.market.result import status_names
from jaxfwd.models.calendar import on_the_marks, with_record
from jaxfwd.models.clock import next_day
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.chunks import call
from jaxfwd.simulation.engine import sampling_of

if TYPE_CHECKING:
    import polars as pl

Column = Float[np.ndarray, " options"]

_POINT = 0.01


class Explanation(NamedTuple):
    """Why each position's value changed between two days. All are in currency.

    Attributes:
        value: On the first day.
        time: The change as the date moves on.
        curve: Then as the forwards and the rates become the later day's.
        volatility: Then as the model does.
        predicted_time: By the first day's theta.
        predicted_curve: By its delta, gamma and rho.
        predicted_volatility: By its vega, and the relative change in its first contract's volatility at the money.
        error: That of the two days' values.
        status: The worst `Status` of any step.

    Examples:
        >>> jaxfwd.Explanation._fields[:4]
        ('value', 'time', 'curve', 'volatility')
    """

    value: Column
    time: Column
    curve: Column
    volatility: Column
    predicted_time: Column
    predicted_curve: Column
    predicted_volatility: Column
    error: Column
    status: Int[np.ndarray, " options"]

    @property
    def total(self) -> Column:
        """The whole change."""
        return self.time + self.curve + self.volatility

    @property
    def unexplained(self) -> Column:
        """What the Greeks did not predict."""
        return self.total - self.predicted_time - self.predicted_curve - self.predicted_volatility

    def to_frame(self) -> "pl.DataFrame":
        """The positions as a table.

        Returns:
            A Polars frame with a column for each attribute, and the `total` and the `unexplained`.
        """
        more = {"total": self.total, "unexplained": self.unexplained, "status": status_names(self.status)}
        return as_frame(self._asdict() | more)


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
    tolerance: Number | None,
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
    names = ["delta", "gamma", "theta", "rho", "delta2", "vega"]
    commodities, accuracy = commodities_of(model), accuracy_of(tolerance, None, sampling_of(paths, seed))
    found = book_greeks(commodities, before, names, accuracy, is_relative=True)
    rise = np.zeros(len(before))
    for rows, part in rolled(after, days, fixed, is_open):
        old, new = (first_contracts_vols(each, on_the_marks(each, part)) for each in map(commodities_of, models))
        rise[rows] = np.nan_to_num(new / old - 1)
    by_curve, by_vols = is_open * _predicted_curve(before, after, found), np.asarray(found.vega) * rise / _POINT
    predicted = _predicted_time(model, before, found, days), by_curve, by_vols
    parts = quantity * np.vstack([value[0], np.diff(value, axis=0), *predicted])
    columns = [
        *parts,
        abs(quantity) * (error[0] + error[-1]),
        np.maximum(status.max(axis=0).astype(int), found.price.status),
    ]
    return Explanation._make(np.where(quantity == 0, 0, column) for column in columns)
