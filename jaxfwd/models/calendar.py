"""Giving a book the calendar dates that a model's seasonality, marks and clock need."""

import copy
from typing import TypeVar

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.options import Options
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.schedule import Schedule
from jaxfwd.market.shift import shifted
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.joint import AnyModel, JointModel, commodities_of
from jaxfwd.models.legs import of_legs
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

SomeModel = TypeVar("SomeModel", bound=AnyModel)


def with_record(model: SomeModel, fitted: Fitted | None) -> SomeModel:
    return model if model.fitted is fitted else with_static(model, fitted=fitted)


def on_the_marks(model: AnyModel, options: Options) -> Options:
    """With each future that is known only by its month on the kind of day that the model's marks are on."""
    if options.last_trades is None:
        return options
    if not (
        is_moved := of_legs(model, options, lambda each: not (each.marks is None or each.marks.on_month_starts))
    ).any():
        return options
    own, second = np.where(is_moved, np.maximum(options.last_trades.years, options.expiry), np.nan)
    first, last = (columns.or_default(own, days) for days in options.contracts[0])
    schedule = Schedule(options.expiry, first, last, options.valuation_date)
    terms = options.terms and options.terms.with_second_delivery(second)
    return with_static(options, schedule=schedule, terms=terms, last_trades=None)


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
        options = with_static(options, schedule=options.schedule.dated(model.fitted.date))
    return with_record(model, None), on_the_marks(model, options)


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


def quotes_on_the_marks(model: AnyModel, quotes: Quotes) -> Quotes:
    if (options := on_the_marks(model, quotes.options)) is quotes.options:
        return quotes
    moved = copy.copy(quotes)
    moved.options = options
    return moved
