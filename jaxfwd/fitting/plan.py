"""One commodity's fit, from the user's arguments to its loss, and from the best point to its outcome."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxfwd.analytics.valuation import price
from jaxfwd.contracts.options import Options, as_european
from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.contracts.shift import checked_shift
from jaxfwd.contracts.volatility import implied_vol
from jaxfwd.errors import InputError
from jaxfwd.fitting.clock_rates import USUAL_CLOSED, events_at_expiries, with_rates_at_quotes
from jaxfwd.fitting.fit import Fit
from jaxfwd.fitting.marking import with_marks_at_quotes
from jaxfwd.fitting.memory import slopes_at, with_record_of
from jaxfwd.fitting.objective import Evaluation, Objective
from jaxfwd.fitting.plausibility import implausibility_warnings
from jaxfwd.fitting.price_quotes import missed_prices
from jaxfwd.fitting.problem import FitProblem, FitSettings, fit_problem
from jaxfwd.fitting.search import Ending
from jaxfwd.fitting.seasons import seasonal_marks_of
from jaxfwd.fitting.shifted_quotes import converted_vols, shifted_quotes
from jaxfwd.fitting.spread_quotes import missed_spreads, spread_rms
from jaxfwd.fitting.spread_ratios import SpreadRatios
from jaxfwd.fitting.terms import start_weight
from jaxfwd.market.history import History, correlation_target
from jaxfwd.market.result import Result
from jaxfwd.models.calendar import dated_part, quotes_on_the_marks, with_record
from jaxfwd.models.fitted import PRIOR
from jaxfwd.models.joint import AnyModel
from jaxfwd.models.model import Model
from jaxfwd.models.padding import without_padding
from jaxfwd.runtime.arrays import immutable, with_static

# A move of one unit (a factor e in a rate, say) that shifts the fit by less than this many points is not seen.
_MIN_SENSITIVITY = 0.01
_UNDATED = "The quotes have no valuation date, so the model has no marks or clock. Give one (--date) for a closer fit."
_SHORT_HISTORY = "The history has too few returns of contracts a whole number of months apart, and was not used."


class Inputs(NamedTuple):
    """The `quotes` and any model that is `given` are in shifted terms. `as_quoted` are the user's."""

    as_quoted: Quotes
    quotes: Quotes
    given: Model | None
    shift: float
    history: History | None


class Plan(NamedTuple):
    """The search starts from the `model`, which `start` describes."""

    inputs: Inputs
    model: Model
    start: str
    settings: FitSettings
    problem: FitProblem


def inputs_of(
    quotes: Quotes, given: Model | None, shift: float | None, history: History | None, marks_only: bool
) -> Inputs:
    own = 0.0 if given is None else given.shift
    if shift is not None and checked_shift(shift) != own and marks_only:
        raise InputError(f"marks_only keeps the model's shift of {own:g}; drop --shift, or make a full fit")
    own = own if shift is None else checked_shift(shift)
    quotes = quotes_on_the_marks(None if given and marks_only and given.marks is None else given, quotes)
    return Inputs(quotes, shifted_quotes(quotes, own), given and with_static(given, shift=0.0), own, history)


def plan_of(
    inputs: Inputs, settings: FitSettings, default: Callable[[], tuple[Model, str]], timed: Options | None = None
) -> Plan:
    """The start gets marks and a clock where they are wanted. The clock serves the `timed` quotes, or else its own."""
    given, marks_only, options = inputs.given, settings.marks_only, inputs.quotes.options[inputs.quotes.used]
    # A model that comes without marks has no way to match its quotes but the timing of its variance.
    settings = settings._replace(constrains_timing=given is None or marks_only or given.marks is not None)
    settings, is_dated = settings.after(given, options.schedule.today[0]), options.schedule.is_dated
    if given is None:
        (model, start), wants_marks = default(), is_dated
    else:
        model, start, wants_marks = given, "the model given", marks_only or given.marks is not None
    if (wants_marks or dated_part(model)) and not is_dated:
        raise InputError("the quotes need a valuation_date (--date on the command line) to refit this model")
    wants_clock = wants_marks or model.clock is not None or len(settings.events) or (timed is not None and is_dated)
    if settings.fits_clock and wants_clock:
        closed = 1.0 if marks_only else USUAL_CLOSED
        model = with_rates_at_quotes(model, options if timed is None else timed, settings.events, closed)
    model = with_record(with_marks_at_quotes(model, options) if wants_marks else model, None)
    return Plan(inputs, model, start, settings, fit_problem(inputs.quotes, model, settings, inputs.history, timed))


def repriced(model: AnyModel, options: Options) -> tuple[Result, np.ndarray]:
    """Prices at the default tolerance, and the volatilities of the European ones."""
    european = as_european(options)
    prices = price(model, european)
    return prices if european is options else price(model, options), np.asarray(implied_vol(european, prices))


def _undetermined(objective: Objective, point: Evaluation) -> tuple[str, ...]:
    parameters = objective.parameters
    free = parameters.free
    prior_curvature = start_weight(objective.prior) ** 2 * (free < parameters.dynamics)
    values, vectors = np.linalg.eigh(point.curvature[: len(free), : len(free)] - np.diag(prior_curvature))
    is_flat = np.sum(vectors[:, values < _MIN_SENSITIVITY**2] ** 2, axis=1) > 0.25
    return tuple(dict.fromkeys(parameters.labels[index] for index in free[is_flat & (free < parameters.dynamics)]))


def _correlation_source(plan: Plan) -> str:
    given = plan.inputs.given
    if plan.problem.objective.quotes_fix_correlation:
        return "spread quotes"
    if plan.problem.history is not None:
        return "history"
    return (
        ((given and given.fitted and given.fitted.correlation) or "the model given")
        if plan.settings.marks_only
        else PRIOR
    )


def outcome(plan: Plan, best: Evaluation, ending: Ending) -> Fit:
    (as_quoted, quotes, given, shift, history), model, start, settings, (objective, months, pairs, past) = plan
    (iterations, converged, reason), source = ending, _correlation_source(plan)
    fitted = jax.tree.map(lambda leaf: immutable(np.array(leaf)), without_padding(best.model, model))
    if not np.isnat(months.today) and (given is None or given.fitted or model.marks or model.clock):
        seasonal = seasonal_marks_of(fitted.marks, months, np.asarray(best.timing.vol))
        slopes = slopes_at(objective, best, fitted) if converged else {}
        fitted = with_record_of(fitted, seasonal, quotes, source, given, settings, slopes)
    prices, vols = repriced(with_record(fitted, None), quotes.options)
    if lost := int(np.isnan(vols[quotes.used & ~np.isnan(quotes.market_vol)]).sum()):
        converged, reason = False, f"{lost} quotes are too small to have a volatility under the model; leave them out"
    statistics = objective.statistics_of(best.model)
    implausible = implausibility_warnings(statistics, best.timing, months, settings.constrains_timing)
    remarks = {_UNDATED: given is None and model.marks is None, _SHORT_HISTORY: history is not None and past is None}
    return Fit(
        model=with_static(fitted, shift=shift),
        quotes=as_quoted,
        prices=prices,
        model_vol=converted_vols(vols, quotes, as_quoted),
        rms=100 * float(np.sqrt(np.mean((vols - quotes.market_vol)[smile_quotes(quotes)] ** 2))),
        converged=converged,
        reason=reason,
        iterations=iterations,
        start=start,
        free_parameters=len(objective.parameters.free),
        undetermined=_undetermined(objective, best),
        correlation_target=None if history is None else correlation_target(history),
        warnings=(
            *implausible,
            *missed_spreads(quotes, vols),
            *missed_prices(quotes, np.asarray(prices.value)),
            *events_at_expiries(settings.events, quotes.options[quotes.used]),
            *filter(remarks.get, remarks),
        ),
        implausible=implausible,
        correlation_source=source,
        model_spreads=SpreadRatios(months, pairs, np.array(statistics.spread_ratio[0, : len(pairs.near)])),
        history_spreads=past,
        spread_rms=spread_rms(quotes, vols),
    )
