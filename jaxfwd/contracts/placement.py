"""Putting a book's futures on the dates that stand for them in a model."""

import datetime
from collections.abc import Callable, Iterable

import numpy as np

from jaxfwd.contracts.in_market import of_commodity
from jaxfwd.contracts.options import Options, changed
from jaxfwd.contracts.terms import Leg, Terms, Years
from jaxfwd.contracts.underlyings import AVERAGE, SWAPTION
from jaxfwd.errors import RowError
from jaxfwd.market.commodities import CommodityId, commodity_named
from jaxfwd.market.curves import CommodityCurves
from jaxfwd.market.dates import date_after, first_day, last_day, month_of, years_to
from jaxfwd.market.labels import Labels
from jaxfwd.market.listed import Axis, Future
from jaxfwd.market.listed_table import read_listed
from jaxfwd.runtime.arrays import with_static

# Some marks may be elsewhere, such as those of a month whose last trade was moved.
_MOST = 2 / 3


def commodities_in_record(record: str | None) -> list[CommodityId]:
    """Those that a fit says that its quotes were of."""
    return [commodity_named(name, read_listed()) for name in record.split(", ")] if record else []


def are_month_starts(dates: np.ndarray) -> bool:
    return bool(len(dates) and np.mean(dates == month_of(dates)) > _MOST)


def fitted_future(commodity: CommodityId, last_delivery: datetime.date | None, is_recorded: bool) -> Future | None:
    """That whose contracts a fit's marks stand for. A fit to delivery periods ends on a month's last day instead."""
    if not (last_delivery and (future := commodity.future) and future.last_trade):
        return None
    month = future.month_on(day := np.datetime64(last_delivery))
    if day == last_day(month_of(day)):
        return future if not np.isnat(month) and future.delivery(month) == day else None
    return future if is_recorded or not np.isnat(month) else None


def require_commodity(terms: Terms, record: str) -> None:
    """That of a fit's `record`. Two labels that are not listed are of two commodities."""
    if not any(stated := terms.legs[0].commodity.values):
        return
    own = commodities_in_record(record)

    def is_other(each: CommodityId, fitted: CommodityId) -> bool:
        is_unlisted = bool(each) and not (each.futures or fitted.futures)
        return each.key.upper() != fitted.key.upper() and (is_unlisted or each.differs_from(fitted))

    for each in (each for each in stated if all(is_other(each, fitted) for fitted in own)):
        problem = f"is {each.key}, but the model was fitted to {', '.join(fitted.key for fitted in own)}"
        fix = "use a fit to that commodity, pick rows with --symbol, or say under commodity that they are the same"
        raise RowError(int(terms.legs[0].commodity.facts(each.__eq__).argmax()), "commodity", f"{problem}; {fix}")


def renamed(options: Options, names: Iterable[str]) -> Options:
    """Each commodity that goes by one of these `names` takes it, and so does its curve."""
    terms, names, curve = options.terms, [*names], options.curve
    new = {each.name: each.name_among(names) or each.name for leg in terms.legs for each in leg.commodity.values}
    if [*new] == [*new.values()]:
        return options
    if isinstance(curve, CommodityCurves):
        curve = CommodityCurves(tuple(new.get(name, name) for name in curve.names), curve.curves)
    legs = (
        leg._replace(commodity=leg.commodity.mapped(lambda each: each.called(new[each.name]))) for leg in terms.legs
    )
    return with_static(options, terms=terms.replace(legs=tuple(legs)), curve=curve)


def as_one_commodity(options: Options, keys: Iterable[str]) -> Options:
    """Those of these `keys`, at most one of which is listed, taken as the same."""
    known = [each for name in keys if (each := commodity_named(name, read_listed())).futures]
    one = Labels.same(known[0] if known else CommodityId(key := ", ".join(sorted(keys)), key), len(options))
    return changed(
        options, options.terms.replace(legs=tuple(leg._replace(commodity=one) for leg in options.terms.legs))
    )


def depends_on_axis(terms: Terms) -> tuple[bool, bool]:
    """Whether any row names a future or takes some from a curve, and whether any delivers over a period."""
    legs = terms.legs[: 1 if terms.are_plain else 2]
    has_futures = any(not np.isnat(leg.month).all() for leg in legs) or terms.is_on(SWAPTION).any()
    return bool(has_futures or terms.is_on(AVERAGE).any()), any((leg.last > leg.first).any() for leg in legs)


def placed(terms: Terms, axis_for: Callable[[CommodityId], Axis | None]) -> Terms:
    """An option cannot outlive the date of its contract, though an average can."""
    earliest = np.where(terms.is_on(AVERAGE), -np.inf, terms.payoff.expiry)

    def on_axis(leg: Leg) -> Leg:
        axes = leg.commodity.mapped(axis_for)
        on_starts, has_axis = axes.facts(lambda axis: bool(axis and axis.on_month_starts)), axes.facts(bool)
        years = np.maximum(np.where(on_starts, years_to(first_day(leg.month), terms.today), leg.last_trade), earliest)
        is_moved = has_axis & leg.names_a_future & ~np.isnan(years)
        first, last = (np.where(is_moved, years, each) for each in (leg.first, leg.last))
        return leg._replace(first=first, last=last, axis=axes)

    return terms.replace(legs=tuple(map(on_axis, terms.legs)))


def placed_for_new_marks(terms: Terms) -> Terms:
    """Futures go on their last trading days, unless the quotes date them by the first of the month."""
    named = [each for each in terms.legs[0].commodity.values if each]
    terms = of_commodity(terms, named[0]) if len(named) == 1 else terms
    if np.isnat(terms.today).any() or not any(depends_on_axis(terms)):
        return terms

    def axis_for(commodity: CommodityId) -> Axis:
        leg, future = terms.legs[0], commodity.future
        has_date = (
            leg.commodity.facts(commodity.__eq__) & (leg.first == leg.last) & (leg.is_stated | np.isnan(leg.last_trade))
        )
        dates = np.unique(date_after(terms.today, leg.first)[has_date])
        return Axis(are_month_starts(dates), future if future and future.last_trade else None)

    return placed(terms, axis_for)


def last_deliveries(terms: Terms) -> Years:
    """Of each option's later leg. A period on an axis ends with the future that delivers its last day."""
    found = [np.array(leg.last) for leg in terms.legs]
    for years, leg in zip(found, terms.legs):
        for axis, rows in leg.period_axis.groups():
            if axis:
                years[rows] = years_to(axis.dates_for(date_after(terms.today[rows], years[rows])), terms.today[rows])
    return np.fmax(*found)
