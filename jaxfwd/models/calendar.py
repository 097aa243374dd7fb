"""Giving a book the calendar dates that a model's seasonality, marks and clock need."""

import copy
from typing import TypeVar

import equinox as eqx
import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.options import Options
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.schedule import Schedule
from jaxfwd.market.shift import shifted
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.model import Model

Module = TypeVar("Module", bound=eqx.Module)


def with_static(module: Module, **values: object) -> Module:
    changed = copy.copy(module)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed


def with_record(model: Model, fitted: Fitted | None) -> Model:
    return model if model.fitted is fitted else with_static(model, fitted=fitted)


def on_the_marks(model: Model, options: Options) -> Options:
    """With each future that is known only by its month on the kind of day that the model's marks are on."""
    if options.last_trades is None or model.marks is None or model.marks.on_month_starts:
        return options
    own, second = np.maximum(options.last_trades.years, options.expiry)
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


def dated_part(model: Model) -> str | None:
    """The name of one that goes by the calendar."""
    parts = {"marks": model.marks, "seasonality": model.seasonality, "a clock": model.clock}
    return next((name for name, part in parts.items() if part is not None), None)


def dated(model: Model, options: Options) -> tuple[Model, Options]:
    """The book with the dates that it needs, and the model without `fitted`, which must not cause a compilation."""
    if not options.schedule.is_dated and (part := dated_part(model)):
        if model.fitted is None:
            raise InputError(
                f"the model has {part}, which needs calendar dates: give a valuation_date (--date on the command line)"
            )
        options = with_static(options, schedule=options.schedule.dated(model.fitted.date))
    return with_record(model, None), on_the_marks(model, options)


def in_model_terms(model: Model, options: Options) -> tuple[Model, Options]:
    """As `dated`, and with any shift moved from the model into the book."""
    model, options = dated(model, options)
    return with_static(model, shift=0.0) if model.shift else model, shifted(options, model.shift)


def quotes_on_the_marks(model: Model, quotes: Quotes) -> Quotes:
    if (options := on_the_marks(model, quotes.options)) is quotes.options:
        return quotes
    moved = copy.copy(quotes)
    moved.options = options
    return moved
