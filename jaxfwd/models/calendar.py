"""Giving a book the calendar dates that a model's seasonality, marks and clock need."""

import copy
from typing import TypeVar

import numpy as np

from jaxfwd.contracts import placement
from jaxfwd.contracts.in_market import of_commodity
from jaxfwd.contracts.options import Options, changed
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.contracts.shift import shifted
from jaxfwd.contracts.underlyings import FUTURE
from jaxfwd.errors import InputError
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.dates import ONE_DAY
from jaxfwd.market.listed import Axis
from jaxfwd.market.result import Status
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.joint import AnyModel, JointModel, commodities_of
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

SomeModel = TypeVar("SomeModel", bound=AnyModel)

MAX_AGE = 7 * ONE_DAY


def with_record(model: SomeModel, fitted: Fitted | None) -> SomeModel:
    return model if model.fitted is fitted else with_static(model, fitted=fitted)


def _axis(model: AnyModel, commodity: CommodityId, has_periods: bool) -> Axis | None:
    if isinstance(model, JointModel):
        name = commodity.name_among(model.commodities) if commodity else next(iter(model.commodities))
        marks, fitted = (
            name and model.commodities[name].marks,
            model.fitted and model.fitted.commodities.get(name or ""),
        )
    else:
        marks, fitted = model.marks, model.fitted
    if not marks:
        return None
    if not (has_periods and fitted):
        return Axis(marks.on_month_starts)
    return Axis(marks.on_month_starts, placement.fitted_future(commodity, fitted.last_delivery, bool(fitted.commodity)))


def on_the_marks(model: AnyModel, options: Options) -> Options:
    """With each future on the date that stands for it in the model. A book of another commodity is refused."""
    terms, record = options.terms, model.fitted.commodity if model.fitted and isinstance(model, Model) else None
    if isinstance(model, JointModel):
        options = placement.renamed(options, model.commodities)
        terms = options.terms
    elif record and not model.others:
        placement.require_commodity(terms, record)
    # A model that has lost its record on the way has placed the book already.
    is_placed = model.fitted is None and any(terms.legs[0].axis.values)
    if is_placed or not any(each.marks for each in commodities_of(model)) or not any(placement.depends_on_axis(terms)):
        return options
    if len(own := placement.commodities_in_record(record)) == 1:
        terms = of_commodity(terms, own[0])
    has_periods = placement.depends_on_axis(terms)[1]
    return changed(options, placement.placed(terms, lambda each: _axis(model, each, has_periods)))


def without_clock(model: Model) -> Model:
    return with_static(model, clock=None)


def with_even_clock(model: Model) -> Model:
    """The same as `without_clock`, but for programs that were compiled for a model with one."""
    if model.clock is None:
        return model
    even = with_static(model.clock, rates=np.ones(len(model.clock.rates)), closed=np.ones(()))
    return with_static(model, clock=even)


def dated_part(model: AnyModel) -> str | None:
    """The name of one that goes by the calendar."""
    parts = [(name, getattr(each, name)) for name in ("marks", "seasonality") for each in commodities_of(model)]
    return next((name for name, part in (*parts, ("a clock", model.clock)) if part is not None), None)


def dated(model: SomeModel, options: Options) -> tuple[SomeModel, Options]:
    """The book with the dates that it needs, and the model without `fitted`, which must not cause a compilation."""
    if not options.schedule.is_dated and (part := dated_part(model)):
        if model.fitted is None:
            raise InputError(
                f"the model has {part}, which needs calendar dates: give a valuation_date (--date on the command line)"
            )
        today = options.valuation_date
        options = changed(
            options, options.terms.replace(today=np.where(np.isnat(today), np.datetime64(model.fitted.date), today))
        )
    options = on_the_marks(model, options)
    if model.fitted and (abs(options.schedule.today - np.datetime64(model.fitted.date)) > MAX_AGE).any():
        is_stale = (abs(options.valuation_date - np.datetime64(model.fitted.date)) > MAX_AGE) & ~options.terms.is_on(
            FUTURE
        )
        options = changed(options, options.terms.doubted(is_stale, Status.STALE_MODEL))
    return with_record(model, None), options


def without_shift(model: SomeModel) -> SomeModel:
    if not any(each.shift for each in commodities_of(model)):
        return model
    if isinstance(model, JointModel):
        return with_static(
            model, commodities={name: with_static(each, shift=0.0) for name, each in model.commodities.items()}
        )
    return with_static(model, shift=0.0, others=tuple(map(without_shift, model.others)))


def in_model_terms(model: Model, options: Options) -> tuple[Model, Options]:
    """As `dated`, and with any shift moved from the model into the book."""
    if isinstance(model, JointModel):
        raise InputError(f"this takes a model of one commodity, such as model.of({next(iter(model.commodities))!r})")
    model, options = dated(model, options)
    return without_shift(model), shifted(options, model.shift, *(each.shift for each in model.others))


def quotes_on_the_marks(model: AnyModel | None, quotes: Quotes) -> Quotes:
    """Without a `model`, on the marks that a fit is about to make."""
    options, moved = quotes.options, copy.copy(quotes)
    moved.options = (
        on_the_marks(model, options) if model else changed(options, placement.placed_for_new_marks(options.terms))
    )
    return quotes if moved.options.terms is options.terms else moved
