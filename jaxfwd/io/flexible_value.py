"""`value`: a storage or a swing contract in the market that its files give."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfwd.analytics.flexible_value import Setting, Valuation, flexible_value
from jaxfwd.contracts.flexible import AbstractFlexible, Storage, Swing
from jaxfwd.contracts.in_market import MAX_RATE
from jaxfwd.errors import InputError
from jaxfwd.fitting.fit import Fit
from jaxfwd.flexibility.bounds import Progress
from jaxfwd.io.book_curve import Curve
from jaxfwd.io.contract_file import located, read_contract
from jaxfwd.io.curve_file import curve_of_its_day, read_curves
from jaxfwd.io.fit_folder import FitMarket, curves_in, market_of, read_fit_folder
from jaxfwd.io.model_file import load_model
from jaxfwd.io.options_file import Interest, interest_of
from jaxfwd.io.rates_file import read_rates
from jaxfwd.io.symbols import Symbols, wanted_of
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.text import notes
from jaxfwd.market.commodities import CommodityId, commodity_named
from jaxfwd.market.curves import AbstractCurve, FuturesCurve
from jaxfwd.market.dates import NO_DATE, Day, as_dates
from jaxfwd.market.listed_table import read_listed
from jaxfwd.market.rates import Rates, rates_of
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.models.model import Model
from jaxfwd.runtime.agreement import require_agreement, spans_processes
from jaxfwd.runtime.annotations import Date, FilePath, Frame
from jaxfwd.runtime.arrays import floats, is_transforming
from jaxfwd.simulation.engine import DEFAULT_PATHS, sampling_of


class Given(NamedTuple):
    """What is said of the market. A `fit` supplies whatever is `None`."""

    fit: FitMarket | None
    curve: Curve
    date: Date | None
    interest: Interest
    dialect: Dialect
    symbol: Symbols


class Job(NamedTuple):
    """The `source` is the contract's file, or else itself."""

    model: Model
    contract: AbstractFlexible
    setting: Setting
    source: FilePath | AbstractFlexible

    def valued(self, paths: int | None, seed: int, progress: Progress) -> Valuation:
        sampling_of(DEFAULT_PATHS if paths is None else paths, seed)
        if spans_processes():
            require_agreement(
                self.model,
                repr(self.contract),
                self.setting.curve,
                str(self.setting.today),
                self.setting.rates,
                paths,
                seed,
            )
        with located(self.source):
            return flexible_value(self.model, self.contract, self.setting, paths, seed, progress)


def _member(model: AnyModel, contract: AbstractFlexible, dialect: Dialect) -> tuple[Model, CommodityId]:
    listed, (models, fitted) = read_listed(dialect.products), commodities_of(model)
    stated = commodity_named(contract.commodity or "", listed)
    if isinstance(model, Model):
        own = commodity_named((fitted and fitted.commodity) or "", listed)
        if stated.differs_from(own):
            raise InputError(f"commodity is {stated.name}, but the model was fitted to {own.key}; use a fit to that")
        return model, own or stated
    if (name := stated.name_among(models) if stated or len(models) > 1 else next(iter(models))) is None:
        problem = f"is {stated.name!r}, which the model lacks" if stated else "is missing, and the model has several"
        raise InputError(f"commodity {problem}; choose from {', '.join(models)}")
    return models[name], commodity_named(name, listed)


def _curve(given: Given, commodity: CommodityId, day: Day, is_joint: bool) -> FuturesCurve:
    if given.curve is None:
        if not (curves := curves_in(given.fit, given.dialect) if given.fit else {}):
            raise InputError("there is no curve; give one with --curve, or name the folder of a fit as the model")
        return curves.get(commodity.key) or curves[""]
    if isinstance(given.curve, FuturesCurve):
        return given.curve
    if isinstance(given.curve, AbstractCurve):
        raise InputError("storage and swing need a curve of futures prices, to whose pillars the deltas are")
    source, known = Source(given.curve, given.dialect), [commodity.key] * bool(commodity.futures)  # type: ignore[arg-type]
    if is_joint and (own := read_curves(source, day, known).get(commodity.key)):
        return own
    return curve_of_its_day(source, day, wanted_of(given.symbol) or wanted_of(known))


def _rates(given: Given, commodity: CommodityId, today: Day) -> Rates:
    if isinstance(interest := given.interest, Source):
        curves = read_rates(interest, np.array([today]))
    elif interest is None and given.fit and given.fit.rates:
        curves = given.fit.rates
    elif (rate := floats(interest or 0, "rate")).ndim or not abs(rate) < MAX_RATE:
        raise InputError(f"rate must be a fraction a year below {MAX_RATE}, such as 0.03 for 3%, not {interest!r}")
    else:
        return Rates(np.zeros(1), rate[None])
    return rates_of(curves, commodity)


def job_of(model: AnyModel, source: FilePath | AbstractFlexible, given: Given) -> Job:
    contract = source if isinstance(source, AbstractFlexible) else read_contract(source)
    with located(source):
        own, commodity = _member(model, contract, given.dialect)
    stated = as_dates(given.date, "the valuation date").flat[0]
    usual = np.datetime64(own.fitted.date) if own.fitted and np.isnat(stated) else stated
    curve = _curve(given, commodity, usual, own is not model)
    if curve.commodity.differs_from(commodity):
        raise InputError(f"the curve is of {curve.commodity.key}, but the contract of {commodity.key}; give its own")
    of_curve = np.datetime64(curve.valuation_date, "D") if curve.valuation_date else NO_DATE
    if np.isnat(today := next((day for day in (stated, of_curve) if not np.isnat(day)), usual)):
        raise InputError("there is no valuation date; give --date, or a curve with a valuation_date")
    if np.isnat(of_curve):
        curve, of_curve = FuturesCurve(curve.delivery, curve.price, curve.delivery_end, today), today
    if of_curve != today:
        notes.warning("The curve is of %s, but the valuation of %s; its prices are used as they are", of_curve, today)
    curve, commodity = curve.of(commodity).seen_from(today), commodity or curve.commodity
    return Job(
        own, contract, Setting(today, commodity, curve, today - of_curve, _rates(given, commodity, today)), source
    )


def value(
    model: AnyModel | Fit | FilePath,
    contract: Storage | Swing | FilePath,
    curve: FuturesCurve | FilePath | Frame | None = None,
    *,
    date: Date | None = None,
    rate: float | None = None,
    rates: FilePath | Frame | None = None,
    paths: int | None = None,
    seed: int = 0,
    dialect: Dialect | None = None,
) -> Valuation:
    """The value of a storage or a swing contract, between two bounds, with its deltas and its vega.

    Args:
        model: A model or its file. A `Fit`, or the folder of one, also gives the date, the curve and the rates.
        contract: The contract, or its TOML file.
        curve: Today's futures prices, or a file or a frame of them.
        date: The valuation date. By default that of the curve.
        rate: The continuously compounded interest rate, as a fraction a year.
        rates: In place of that, a file or a frame with `date` or `years`, and `rate` or `discount`.
        paths: How many the value is the mean of. By default at least 16,384, and more to bring its error to 0.2%.
        seed: That of the random numbers, from 0 to 2³² − 1.
        dialect: What a file cannot say for itself.

    Returns:
        The value, with its status.

    Examples:
        >>> months = ["2026-04-01", "2026-05-01"], [20.0, 22.0], ["2026-04-30", "2026-05-31"]
        >>> curve = jaxfwd.FuturesCurve(*months, valuation_date="2026-03-31")
        >>> storage = jaxfwd.Storage(start="2026-04-26", end="2026-05-05", capacity=30, injection=6, withdrawal=6)
        >>> jaxfwd.value(jaxfwd.heston(0.25, 4.0, 0.25, 1.0, 0.3), storage, curve).intrinsic
        60.0
    """
    if is_transforming():
        raise InputError("value returns plain numbers, so it cannot run inside a JAX transformation")
    if not isinstance(contract, AbstractFlexible | str | os.PathLike):
        raise InputError(f"contract must be a Storage, a Swing or a TOML file, not {type(contract).__name__}")
    fit = None
    if isinstance(model, Fit):
        fit, model = market_of(model, [model.quotes.options.curve]), model.model
    elif isinstance(model, str | os.PathLike):
        fit, model = read_fit_folder(model) if Path(model).is_dir() else None, load_model(model)
    elif not isinstance(model, AnyModel):
        raise InputError(f"model must be a jaxfwd.Model, a Fit or a fit's folder, not {type(model).__name__}")
    given = Given(fit, curve, date, interest_of(rate, rates, dialect), dialect or Dialect(), None)
    found = job_of(model, contract, given).valued(paths, seed, lambda *_: None)
    for warning in found.warnings:
        notes.warning("%s", warning)
    return found
