"""A book on the next business day, once for each day of a history."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from jaxfwd.analytics.historical_moves import FLOOR, HistoricalMoves, of_commodity
from jaxfwd.analytics.moved_forwards import Growth, as_it_stands, grown
from jaxfwd.analytics.next_covariance import Matrices, NextCovariance, moves_on, uniforms_of
from jaxfwd.analytics.rolling import fixed_averages, has_settled, rolled
from jaxfwd.analytics.scenarios import Revaluation, in_scenarios, revalued
from jaxfwd.contracts import placement
from jaxfwd.contracts.options import Options, names_of
from jaxfwd.contracts.shift import shifted
from jaxfwd.contracts.underlyings import FUTURE
from jaxfwd.contracts.volatility import flat_terms, implied_vol
from jaxfwd.errors import InputError
from jaxfwd.market import columns, holidays
from jaxfwd.market.commodities import name_among
from jaxfwd.market.dates import ONE_DAY
from jaxfwd.market.history import History
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.joint import Commodities
from jaxfwd.models.legs import commodity_books, leg_numbers
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.position_risk import without_closed
from jaxfwd.pricing.scenarios import whole
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.engine import sampling_of

Histories = History | Mapping[str, History]

# The standard deviation of a day's relative change in volatility, for each deviation that a strike is from the money.
# It is what the covariance leaves unexplained in WTI and Henry Hub; the manual has the method.
SKEW_MOVE = 0.01
# As a share of the forward. It is far finer than a few hundred days can tell a tail.
_TOLERANCE = 1e-6
# The contracts whose returns tell the factors' moves, in years to delivery.
_LAGS = np.arange(1, 13) / 12


class AfterADay(NamedTuple):
    """Each option's `prices` today, each group's value `today`, and what is `found` in each scenario."""

    prices: Result
    today: Float[np.ndarray, " groups"]
    found: Revaluation

    def changes(self) -> Float[np.ndarray, "days groups"]:
        return self.found.value - self.today


class NextDay(NamedTuple):
    """On each of the `dates`: the `book`, and the relative moves of the nearest contract and of its volatility."""

    dates: np.ndarray
    book: AfterADay
    moves: dict[str, Float[np.ndarray, " days"]]
    warnings: list[str]


def next_day_accuracy(tolerance: Number | None, paths: int, seed: int) -> Accuracy:
    accuracy = accuracy_of(tolerance, None, sampling_of(paths, seed))
    return accuracy._replace(tolerance=max(accuracy.tolerance, _TOLERANCE)) if accuracy.is_default else accuracy  # type: ignore[type-var]


def _by_name(commodities: Commodities, options: Options, given: Histories) -> dict[str, History]:
    """For each of the model's commodities that the book is on."""
    histories, names = dict(given) if isinstance(given, Mapping) else {"": given}, list(commodities.models)
    if not (histories and all(isinstance(each, History) for each in histories.values())):
        raise InputError("history must be a jaxfwd.History, such as read_history returns, or a dictionary of them")
    used, firsts = np.unique(leg_numbers(commodities, options), return_index=True)
    found = {}
    for number, (leg, row) in zip(used, (divmod(first, len(options)) for first in firsts)):
        name, commodity = names[number], options.terms.legs[leg].commodity.at(row)
        own = commodity.name_among(histories) if commodity else name_among(name, histories)
        if (own := "" if own is None and len(used) == 1 and "" in histories else own) is None:
            raise InputError(f"there is no history of {name or commodity.name}; give a dictionary of them by commodity")
        record = fitted.commodity if (fitted := commodities.models[name].fitted) else None
        known = [commodity] if commodity else placement.commodities_in_record(record)
        found[name] = of_commodity(histories[own], known[0]) if known else histories[own]
    return found


def days_to_next(commodities: Commodities, today: np.datetime64) -> int:
    if np.isnat(today):
        return 1
    clock = next(iter(commodities.models.values())).clock
    shut = holidays.weekday_holidays(clock.calendar.lower()) if clock and clock.calendar else ()
    return int((np.busday_offset(today, 1, "backward", holidays=shut) - today) / ONE_DAY)


@np.errstate(all="ignore")
def _to_skew(options: Options, prices: Result) -> Float[np.ndarray, " options"]:
    """Each price's slope to the skew, if it has a volatility of Black's."""
    terms = flat_terms(options)
    deviation = np.asarray(implied_vol(options, prices)) * np.sqrt(terms.years)
    away = np.log(terms.strike / terms.forward) / deviation
    vega = (
        np.asarray(options.discount) * terms.forward * np.exp(-((deviation / 2 - away) ** 2) / 2) / np.sqrt(2 * np.pi)
    )
    return np.where(terms.has_black, np.nan_to_num(vega * deviation * away), 0)


def _skew_slopes(commodities: Commodities, options: Options, prices: Result) -> Float[np.ndarray, " options"]:
    found = np.zeros(len(options))
    for book in commodity_books(commodities, options):
        found[book.rows] = _to_skew(shifted(book.options, *book.shifts()), take(prices, book.rows))
    return found


def _warnings(moves: HistoricalMoves, options: Options, is_open: Bool[np.ndarray, " options"]) -> list[str]:
    legs = [(*leg, names_of(options, at)) for at, leg in enumerate(options.contracts)]
    first, last, names = (np.concatenate([part[is_open] for part in parts]) for parts in zip(*legs))
    known = np.flatnonzero(~np.isnan(first))
    if not len(known := known[distinct_rows(first[known], last[known], names[known])[0]]):
        return []
    contracts, found = (first[known], last[known], names[known]), []
    if not moves.covers(*contracts).all():
        found.append(
            f"The book reaches {last[known].max():.1f} years out, past the history's last contract. "
            "Those beyond it move as that one did."
        )
    if len(fell := moves.dates[(moves(*contracts) <= FLOOR).any(axis=1)]):
        found.append(
            f"On {fell[0]} a price of the history fell below the lowest that the model allows, so there it falls to "
            "that floor. To let it fall further, fit with a larger --shift."
        )
    return found


def after_a_day(
    commodities: Commodities,
    options: Options,
    growth: Growth,
    covariances: Matrices | None,
    days: int,
    group: Int[np.ndarray, " options"],
    accuracy: Accuracy,
) -> AfterADay:
    """Of a book that is `dated`, so many calendar `days` later."""
    quantity, count, is_open = np.asarray(options.quantity, float), group.max() + 1, ~has_settled(options)
    prices = whole(in_scenarios(commodities, options, as_it_stands(options), accuracy), 1, len(options))
    prices = without_closed(take(prices, 0), quantity)
    scenarios = grown(commodities, options, growth)._replace(initial=covariances)
    value, error = np.zeros((2, scenarios.size, count))
    value += np.bincount(group[~is_open], (quantity * prices.value)[~is_open], count)
    status, worst = np.array(prices.status), np.full(scenarios.size, prices.status.max())
    for rows, later in rolled(options, days, fixed_averages(options, days), is_open):
        with columns.among(rows):
            own = revalued(commodities, later, scenarios.of(rows), group[rows], count, accuracy)
        value, error, worst = value + own.value, error + own.error, np.maximum(worst, own.scenario_status)
        status[rows] = np.maximum(status[rows], own.status)
    return AfterADay(
        prices, np.bincount(group, quantity * prices.value, count), Revaluation(value, error, status, worst)
    )


def _curves(commodities: Commodities, moves: HistoricalMoves, today: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
    """The returns of some contracts that the histories cover, and their loadings."""
    returns, loadings = [], []
    for name in moves.names:
        contracts = _LAGS, _LAGS, np.full(len(_LAGS), name)
        is_used = moves.covers(*contracts) | (np.arange(len(_LAGS)) == 0)
        returns.append(moves(*contracts)[:, is_used] - 1)
        loadings.append(moves_on(commodities.models[name], today, _LAGS)[0][is_used])
    return np.hstack(returns), np.vstack(loadings)


def next_day(
    commodities: Commodities,
    options: Options,
    history: Histories,
    group: Int[np.ndarray, " options"],
    accuracy: Accuracy,
) -> NextDay:
    """Of a book that is `dated`. The day passes, the curve moves as it did, and the covariance and the skew follow."""
    today, shifts = options.valuation_date[0], {name: each.shift for name, each in commodities.models.items()}
    moves = HistoricalMoves(_by_name(commodities, options, history), shifts, today)
    days, is_open = days_to_next(commodities, today), ~has_settled(options)
    nearest, warnings = [np.argmin(options.contracts[0][0])], _warnings(moves, options, is_open)
    first, last = (each[nearest] for each in options.contracts[0])
    moved = {"forward_move": np.asarray(moves(first, last, names_of(options)[nearest]))[:, 0] - 1}
    if not (is_open & ~options.terms.is_on(FUTURE)).any():
        book = after_a_day(commodities, options, moves, None, days, group, accuracy)
        return NextDay(moves.dates, book, moved, warnings)
    law, (returns, loadings) = NextCovariance(commodities, today, days), _curves(commodities, moves, today)
    uniforms = uniforms_of(moves.dates, 1 + law.draws)
    covariances = law.given(returns, loadings, uniforms[:, 1:])
    book = after_a_day(commodities, options, moves, covariances, days, group, accuracy)
    to_skew = np.bincount(group, options.quantity * _skew_slopes(commodities, options, book.prices))
    found = book.found._replace(value=book.found.value + np.outer(SKEW_MOVE * ndtri(uniforms[:, 0]), to_skew))
    variance = np.sum((law.root @ loadings[0]) ** 2) + 1e-300
    moved["vol_move"] = np.sqrt(np.maximum(covariances @ loadings[0] @ loadings[0], 0) / variance) - 1
    return NextDay(moves.dates, book._replace(found=found), moved, warnings)
