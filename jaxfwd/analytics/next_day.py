"""A book on the next business day, once for each day of a history, and the losses at the tail of those."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from jaxfwd.analytics.historical_moves import FLOOR, HistoricalMoves, of_commodity
from jaxfwd.analytics.moved_forwards import as_it_stands, grown
from jaxfwd.analytics.next_covariance import curve_moves, draws_needed, next_covariances, uniforms_of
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
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.position_risk import without_closed
from jaxfwd.pricing.scenarios import whole

Histories = History | Mapping[str, History]

# The standard deviation of a day's relative change in volatility, for each deviation that a strike is from the money.
# It is what the covariance leaves unexplained in WTI and Henry Hub; the manual has the method.
SKEW_MOVE = 0.01
# As a share of the forward. It is far finer than a few hundred days can tell a tail.
_TOLERANCE = 1e-6
DEFAULT_LEVEL = 0.99


class NextDay(NamedTuple):
    """The book's values on each of the `dates`, and its value `today`, for each group of positions."""

    dates: np.ndarray
    today: Float[np.ndarray, " groups"]
    found: Revaluation
    warnings: list[str]

    def changes(self) -> Float[np.ndarray, "days groups"]:
        return self.found.value - self.today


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


def _days_to_next(commodities: Commodities, today: np.datetime64) -> int:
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
        own = Result(prices.value[book.rows], prices.error[book.rows], prices.status[book.rows])
        found[book.rows] = _to_skew(shifted(book.options, *book.shifts()), own)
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


def next_day(
    commodities: Commodities,
    options: Options,
    history: Histories,
    group: Int[np.ndarray, " options"],
    accuracy: Accuracy,
) -> NextDay:
    """Of a book that is `dated`. The day passes, the curve moves as it did, and the covariance and the skew follow."""
    today, shifts = options.valuation_date[0], {name: each.shift for name, each in commodities.models.items()}
    moves, days = (
        HistoricalMoves(_by_name(commodities, options, history), shifts, today),
        _days_to_next(commodities, today),
    )
    if accuracy.is_default:
        accuracy = accuracy._replace(tolerance=max(float(accuracy.tolerance), _TOLERANCE))  # type: ignore[arg-type]
    quantity, count = np.asarray(options.quantity, float), group.max() + 1
    prices = whole(in_scenarios(commodities, options, as_it_stands(options), accuracy), 1, len(options))
    prices = without_closed(Result(prices.value[0], prices.error[0], prices.status[0]), quantity)
    scenarios, is_open = grown(commodities, options, moves), ~has_settled(options)
    value, error = np.zeros((2, len(moves.dates), count))
    if (is_open & ~options.terms.is_on(FUTURE)).any():
        uniforms = uniforms_of(moves.dates, 1 + draws_needed(commodities))
        initial = next_covariances(commodities, curve_moves(commodities, moves, today, days), uniforms[:, 1:])
        scenarios, to_skew = scenarios._replace(initial=initial), _skew_slopes(commodities, options, prices)
        value += np.outer(SKEW_MOVE * ndtri(uniforms[:, 0]), np.bincount(group, quantity * to_skew, count))
    value += np.bincount(group[~is_open], (quantity * prices.value)[~is_open], count)
    status, worst = np.array(prices.status), np.full(len(moves.dates), prices.status.max())
    for rows, later in rolled(options, days, fixed_averages(options, days), is_open):
        with columns.among(rows):
            own = revalued(commodities, later, scenarios.of(rows), group[rows], count, accuracy)
        value, error, worst = value + own.value, error + own.error, np.maximum(worst, own.scenario_status)
        status[rows] = np.maximum(status[rows], own.status)
    found, now = Revaluation(value, error, status, worst), np.bincount(group, quantity * prices.value, count)
    return NextDay(moves.dates, now, found, _warnings(moves, options, is_open))


class Tail(NamedTuple):
    """Both are losses, and so positive. The `worst` days come first."""

    value_at_risk: float
    expected_shortfall: float
    worst: Int[np.ndarray, " days"]


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, such as 0.99 for 99%, not {level:g}")
    return level


def tail_of(changes: Float[np.ndarray, " days"], level: float) -> Tail:
    """Of n days, the `⌈(1 − level) n⌉`-th worst, and the mean over just the worst `1 − level`."""
    # 1 − 0.99 is a little above 0.01.
    days = max(round((1 - level) * len(changes), 9), 1)
    worst, unknown = np.argsort(changes, kind="stable")[: math.ceil(days)], 0 * changes.sum()
    shares = np.minimum(days - np.arange(len(worst)), 1) / days
    return Tail(float(unknown - changes[worst[-1]]), float(unknown - changes[worst] @ shares), worst)


def too_few_days(days: int, level: float) -> list[str]:
    is_short = round((1 - level) * days, 9) < 1
    return [f"{days} days are too few for a level of {level:g}, so the loss is the worst day's."] * is_short
