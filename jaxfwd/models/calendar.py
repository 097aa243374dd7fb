"""Giving a book the calendar dates that a model's seasonality, marks and clock need."""

import copy
from typing import TypeVar

import numpy as np

from jaxfwd.contracts import placement
from jaxfwd.contracts.in_market import of_commodity
from jaxfwd.contracts.options import Options, changed, of_underlying
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.contracts.underlyings import FUTURE
from jaxfwd.errors import InputError
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.dates import ONE_DAY
from jaxfwd.market.listed import Axis
from jaxfwd.market.result import Status
from jaxfwd.models.fitted import PRIOR, Fitted, is_guessed
from jaxfwd.models.joint import AnyModel, Commodities, commodities_of
from jaxfwd.models.legs import leg_numbers
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

SomeModel = TypeVar("SomeModel", bound=AnyModel)

MAX_AGE = 7 * ONE_DAY


def with_record(model: SomeModel, fitted: Fitted | None) -> SomeModel:
    return model if model.fitted is fitted else with_static(model, fitted=fitted)


def _axis(commodities: Commodities, commodity: CommodityId, has_periods: bool) -> Axis | None:
    models, fitted = commodities
    name = commodity.name_among(models) if commodity and commodities.are_named else next(iter(models))
    if name is None or not (marks := models[name].marks):
        return None
    if not (has_periods and (fitted := fitted and fitted.commodities.get(name) if name else fitted)):
        return Axis(marks.on_month_starts)
    return Axis(marks.on_month_starts, placement.fitted_future(commodity, fitted.last_delivery, bool(fitted.commodity)))


def period_axis(commodities: Commodities, commodity: CommodityId) -> Axis | None:
    """That on which each day of delivery belongs to a future, if the model was fitted to futures."""
    return axis if (axis := _axis(commodities, commodity, True)) and axis.future else None


def on_the_marks(commodities: Commodities, options: Options) -> Options:
    """With each future on the date that stands for it in the model. A book of another commodity is refused."""
    (models, fitted), record = commodities, None
    if commodities.are_named:
        options = placement.renamed(options, models)
    elif record := fitted.commodity if fitted else None:
        placement.require_commodity(options.terms, record)
    terms = options.terms
    # A model that has lost its record on the way has placed the book already.
    is_placed = fitted is None and any(terms.legs[0].axis.values)
    if is_placed or not any(each.marks for each in models.values()) or not any(placement.depends_on_axis(terms)):
        return options
    if len(own := placement.commodities_in_record(record)) == 1:
        terms = of_commodity(terms, own[0])
    has_periods = placement.depends_on_axis(terms)[1]
    return changed(options, placement.placed(terms, lambda each: _axis(commodities, each, has_periods)))


def with_even_clock(model: Model) -> Model:
    """As good as none, but for programs that were compiled for a model with one."""
    if model.clock is None:
        return model
    even = with_static(model.clock, rates=np.ones(len(model.clock.rates)), closed=np.ones(()))
    return with_static(model, clock=even)


def dated_part(*models: Model) -> str | None:
    """The name of one that goes by the calendar."""
    parts = {"marks": "marks", "seasonality": "seasonality", "clock": "a clock"}
    return next((words for name, words in parts.items() for each in models if getattr(each, name) is not None), None)


def _with_assumed_correlations(commodities: Commodities, options: Options) -> Options:
    models = commodities.models.items()

    def is_assumed(first: str, second: str, fitted: Fitted | None) -> bool:
        if first != second:
            return is_guessed(commodities.fitted, (first, second))
        return fitted is not None and fitted.correlation == PRIOR

    pairs = np.array([[is_assumed(first, second, own.fitted) for second, _ in models] for first, own in models])
    rows = pairs[*leg_numbers(commodities, options)] & of_underlying(options, lambda on: bool(on.second_weight))
    terms = options.terms.doubted(rows & (options.terms.underlying.doubt == 0), Status.CORRELATION_ASSUMED)
    return options if terms is options.terms else changed(options, terms)


def dated(commodities: Commodities, options: Options) -> Options:
    """The book with the dates that the model needs, and with a doubt on each row for which that is too old."""
    fitted = commodities.fitted
    if not options.schedule.is_dated and (part := dated_part(*commodities.models.values())):
        if fitted is None:
            raise InputError(
                f"the model has {part}, which needs calendar dates: give a valuation_date (--date on the command line)"
            )
        today = options.valuation_date
        options = changed(
            options, options.terms.replace(today=np.where(np.isnat(today), np.datetime64(fitted.date), today))
        )
    options = on_the_marks(commodities, options)
    if fitted and options.forward2 is not None:
        options = _with_assumed_correlations(commodities, options)
    if fitted and (abs(options.schedule.today - np.datetime64(fitted.date)) > MAX_AGE).any():
        is_stale = (abs(options.valuation_date - np.datetime64(fitted.date)) > MAX_AGE) & ~options.terms.is_on(FUTURE)
        options = changed(options, options.terms.doubted(is_stale, Status.STALE_MODEL))
    return options


def quotes_on_the_marks(model: AnyModel | None, quotes: Quotes) -> Quotes:
    """Without a `model`, on the marks that a fit is about to make."""
    options, moved = quotes.options, copy.copy(quotes)
    moved.options = (
        on_the_marks(commodities_of(model), options)
        if model
        else changed(options, placement.placed_for_new_marks(options.terms))
    )
    return quotes if moved.options.terms is options.terms else moved
