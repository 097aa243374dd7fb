"""Swaps on the days of a period, and swaptions on a strip of a curve's contracts, each weighed by what it delivers."""

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.fixings import Contracts, Dated, Fixings, all_at_expiry
from jaxfwd.errors import RowError
from jaxfwd.market.curves import FuturesCurve, days_from
from jaxfwd.market.dates import (
    DAYS_A_YEAR,
    NO_MONTH,
    ONE_DAY,
    ONE_MONTH,
    SAME_DAY,
    Month,
    first_day,
    last_day,
    month_of,
    years_to,
)
from jaxfwd.market.listed import MONTH_CODES

# Monthly futures last trade at most this far apart.
LONGEST_GAP = 36 / DAYS_A_YEAR


def futures_on_axis(curve: FuturesCurve, dated: Dated) -> Float[np.ndarray, " pillars"]:
    """The date that stands for each of the curve's futures in the model."""
    if not (dated.axis and curve.month):
        return np.array(curve.delivery)
    return years_to(first_day(curve.months), curve.dates(0.0)) if dated.axis.on_month_starts else curve.last_trades


def _held(curve: FuturesCurve, month: Month, first: float, last: float) -> np.ndarray:
    """The futures of a strip that is named by its first `month`, or else those dated from `first` to `last`."""
    if np.isnat(month):
        return (np.array(curve.delivery) > first - SAME_DAY) & (np.array(curve.delivery) < last + SAME_DAY)
    return (curve.months >= month) & (curve.months <= month_of(curve.dates(last)))


def strip_weights(curve: FuturesCurve, month: Month, first: float, last: float) -> Float[np.ndarray, " pillars"]:
    """Futures of one size count equally, and those that flow at a rate by their days or hours."""
    if not curve.lists_futures:
        return curve.weights(np.array([first]), np.array([last]))[0]
    volumes, future = _held(curve, month, first, last).astype(float), curve.commodity.future
    if future and future.flow and curve.month:
        volumes *= [future.volumes(np.arange(first_day(each), last_day(each) + ONE_DAY)).sum() for each in curve.months]
    return volumes / volumes.sum() if volumes.any() else np.full(len(volumes), np.nan)


def check_strip(curve: FuturesCurve, month: Month, first: float, last: float) -> None:
    """The curve must have every future of it, and its dates must leave no doubt which those are."""
    if not curve.lists_futures:
        return
    if not (np.isnat(month) or curve.month):
        raise RowError(
            0, "contract", "is a strip, but the curve does not say its futures' months; add a contract column there"
        )
    if not (held := _held(curve, month, first, last)).any():
        raise RowError(
            0, "delivery_end", "leaves no future of the curve in the strip; correct the dates, or add futures"
        )
    start, end = curve.dates(np.array([first, last]))
    is_whole = curve.month and start == month_of(start) and end == last_day(month_of(end))
    if np.isnat(month) and is_whole and (held != _held(curve, month_of(start), first, last)).any():
        doubt = "spans whole months, so the swaption could be on their futures or on those that last trade in them"
        raise RowError(0, "delivery", f"{doubt}; name the strip under contract, as Q1 27, or give last trading days")
    future = curve.commodity.future
    if np.isnat(month):
        gaps = np.diff([first, *np.sort(np.array(curve.delivery)[held]), last])
        lacks = gaps.max() > LONGEST_GAP and (future.months == MONTH_CODES if future else is_monthly(curve))
    else:
        months = np.arange(month, month_of(end) + ONE_MONTH)
        lacks = any(each not in curve.months for each in months if not future or future.listed_from(each) == each)
    if lacks:
        raise RowError(0, "delivery_end", "spans a month that the curve skips; add its future to the curve")


def is_monthly(curve: FuturesCurve) -> bool:
    return bool((np.diff(np.sort(curve.delivery)) < LONGEST_GAP).any())


def swap_fixings(dated: Dated, curve: FuturesCurve | None) -> Fixings:
    """Every day starts at the period's price."""
    days, prices = days_from(dated.first, dated.last), 2 + len(curve.delivery if curve else ())
    first, last = (np.full(len(days), each) for each in (dated.first, dated.last))
    axis = dated.axis if dated.axis and dated.axis.future and len(days) > 1 else None
    contracts = Contracts(days, first, last, np.eye(1, prices).repeat(len(days), axis=0), axis)
    return all_at_expiry(contracts, dated.expiry, np.ones(len(days)))


def swaption_fixings(dated: Dated, curve: FuturesCurve) -> Fixings:
    """The contracts keep their distances from their mean, which is the forward. A period fixes on each of its days."""
    month = NO_MONTH if dated.month is None else np.datetime64(dated.month, "M")
    weights = strip_weights(curve, month, dated.first, dated.last)
    if curve.lists_futures:
        held = np.flatnonzero(weights)[np.argsort(np.array(curve.delivery)[weights > 0])]
        days, volumes = np.maximum(futures_on_axis(curve, dated)[held], dated.expiry), weights[held]
        first = last = np.array(curve.delivery)[held]
        own = np.eye(len(weights))[held]
    else:
        days = days_from(dated.first, dated.last)
        days, volumes = days[curve.volumes(days) > 0], curve.volumes(days)[curve.volumes(days) > 0]
        own = curve.weights(days, days)
        run = np.cumsum(np.append(0, np.diff(own, axis=0).any(axis=1)))
        first, last = days[np.searchsorted(run, run)], days[np.searchsorted(run, run, "right") - 1]
    pricing = np.hstack([np.eye(1, 2).repeat(len(days), axis=0), own - weights])
    return all_at_expiry(Contracts(days, first, last, pricing), dated.expiry, volumes)
