"""Giving a book the calendar dates that a model's seasonality and marks need."""

import copy
from typing import TypeVar

import equinox as eqx

from jaxfwd.errors import InputError
from jaxfwd.market.options import Options
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.model import Model

Module = TypeVar("Module", bound=eqx.Module)


def _with_static(module: Module, name: str, value: object) -> Module:
    changed = copy.copy(module)
    object.__setattr__(changed, name, value)
    return changed


def with_record(model: Model, fitted: Fitted | None) -> Model:
    return model if model.fitted == fitted else _with_static(model, "fitted", fitted)


def dated(model: Model, options: Options) -> tuple[Model, Options]:
    """The book with the dates that it needs, and the model without `fitted`, which must not cause a compilation."""
    if not options.schedule.is_dated and (model.seasonality is not None or model.marks is not None):
        if model.fitted is None:
            raise InputError(
                f"the model has {'seasonality' if model.marks is None else 'marks'}, which needs calendar dates: "
                "give a valuation_date (--date on the command line)"
            )
        options = _with_static(options, "schedule", options.schedule.dated(model.fitted.date))
    return with_record(model, None), options
