"""Warnings and statuses for a book that a model's quotes, or its curve, do not speak for."""

import functools
import logging

import numpy as np

from jaxfwd.contracts.options import Options, has_several_commodities, is_across, names_of, quoted_in
from jaxfwd.contracts.placement import last_deliveries
from jaxfwd.contracts.volatility import flat_terms, implied_vol
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, day_numbers
from jaxfwd.market.result import Result, Status
from jaxfwd.models.calendar import MAX_AGE, on_the_marks
from jaxfwd.models.fitted import is_guessed
from jaxfwd.models.joint import Commodities
from jaxfwd.models.legs import CommodityBook, commodity_books
from jaxfwd.runtime.arrays import namespace, with_static

# A book and the quotes may give one contract dates that are some days apart.
_SLACK_DAYS = 10
# In the logarithm of a spread's volatility. The first is about how far the prior missed real spread options. The second
# is a factor of two, by which a correlation of 0.8 differs from 0.95.
_PRIOR_WIDTH, _GUESS_WIDTH = 0.4, 0.7


def with_doubts(options: Options, result: Result, rows: np.ndarray | slice = np.s_[:]) -> Result:
    """A price of those `rows` that is otherwise ok takes the status of any doubt about its contract."""
    if not (doubt := options.terms.underlying.doubt[rows]).any():
        return result
    status = namespace(result.status).where(result.ok, doubt, result.status)
    return with_static(result, status=status.astype(np.int32))


def with_doubts_and_widths(options: Options, result: Result) -> Result:
    """Of the whole book today. A spread whose correlation is assumed gets the `error` that this could make."""
    if not (is_assumed := options.terms.underlying.doubt == Status.CORRELATION_ASSUMED).any():
        return with_doubts(options, result)
    xp, terms = namespace(result.value), flat_terms(options)
    deviation = xp.maximum(xp.asarray(implied_vol(options, result)) * np.sqrt(abs(terms.normal_years)), 1e-30)
    density = xp.exp(-(xp.minimum(abs(terms.forward - terms.strike) / deviation, 30) ** 2) / 2) / np.sqrt(2 * np.pi)
    slope = xp.where(
        quoted_in(options, "normal"), xp.asarray(options.discount) * deviation * density, abs(result.value)
    )
    width = xp.where(is_assumed, np.where(is_across(options), _GUESS_WIDTH, _PRIOR_WIDTH) * xp.nan_to_num(slope), 0)
    return with_doubts(options, with_static(result, error=result.error + width))


def reach_warnings(commodities: Commodities, options: Options) -> list[str]:
    """Of a model that is out of date, of rows beyond its quotes, and of commodities that it does not tell apart."""
    found, fitted = [], commodities.fitted
    if not (commodities.are_named or (fitted and fitted.commodity)) and has_several_commodities(options):
        names = filter(None, np.unique([names_of(options), names_of(options, 1)]))
        found.append(
            f"The book holds several commodities ({', '.join(names)[:200]}), but the model has one, which prices them "
            "all. Pick one with --symbol, or use a --joint fit."
        )
    if fitted is None or not len(options):
        return found
    for book in commodity_books(commodities, on_the_marks(commodities, options)):
        found += _of_commodity(book)
        if is_guessed(fitted, (*book.models,)):
            found.append(
                f"The correlation of {':'.join(book.models)} is a guess, and so is the price of their spreads. "
                "Fit again with a --history, quotes of such spreads, or a --correlation."
            )
    return list(dict.fromkeys(found))


def _of_commodity(book: CommodityBook) -> list[str]:
    (name, model), options = next(iter(book.models.items())), book.options
    if (fitted := model.fitted) is None:
        return []
    schedule, fitted_day, found = options.schedule, day_numbers(np.datetime64(fitted.date)), []
    today = np.where(np.isnat(schedule.today), fitted_day, day_numbers(schedule.today))
    if abs(age := (today - fitted_day)[np.abs(today - fitted_day).argmax()]) > MAX_AGE / ONE_DAY:
        found.append(
            f"The model was fitted on {fitted.date}, {abs(age):.0f} days {'before' if age > 0 else 'after'} the "
            "book's valuation date, so its prices are not ok. Fit it to the quotes of that day."
        )
    if fitted.last_expiry is None or fitted.last_delivery is None:
        return found
    last_expiry, last_delivery = day_numbers(np.array([fitted.last_expiry, fitted.last_delivery], "datetime64[D]"))
    deliveries = last_deliveries(options.terms)
    overshoot = np.maximum(options.expiry * DAYS_A_YEAR - last_expiry, deliveries * DAYS_A_YEAR - last_delivery)
    if beyond := int(np.count_nonzero(today[schedule.slice_of] + overshoot > _SLACK_DAYS)):
        found.append(
            f"The model's quotes{f' of {name}' * bool(name)} reach to an expiry of {fitted.last_expiry} and a "
            f"delivery of {fitted.last_delivery}, and {beyond:,} of {len(options):,} rows lie beyond them. "
            "Those prices are extrapolated."
        )
    return found


@functools.lru_cache(64)
def _warn_once(warning: str) -> None:
    logging.getLogger("jaxfwd").warning("%s", warning)


def warn_of_reach(commodities: Commodities, options: Options) -> None:
    """Once each, as a program may price in a loop."""
    for warning in reach_warnings(commodities, options):
        _warn_once(warning)
