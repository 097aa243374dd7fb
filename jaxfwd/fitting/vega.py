"""`risk`, with vega to the market's quotes: the derivative of the daily refit, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxfwd.analytics.risk import Risk, VegaLadder, book_risk
from jaxfwd.contracts.options import Options, has_several_commodities
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.errors import InputError
from jaxfwd.fitting.clock_rates import with_rates_at_quotes
from jaxfwd.fitting.joint import split_quotes
from jaxfwd.fitting.marking import with_marks_at_quotes
from jaxfwd.fitting.memory import refit_linear_term
from jaxfwd.fitting.objective import Evaluation
from jaxfwd.fitting.probes import Months
from jaxfwd.fitting.problem import FitSettings, fit_problem
from jaxfwd.fitting.quote_sensitivity import quote_sensitivity
from jaxfwd.fitting.seasons import SeasonalMarks, seasonal_marks_of, through_seasonal_marks, with_seasons
from jaxfwd.fitting.shifted_quotes import shifted_quotes, to_quoted_vols
from jaxfwd.fitting.timing import log_vol_jacobian
from jaxfwd.models.calendar import with_record
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.joint import AnyModel, JointModel
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

_POINT = 0.01
# A refit to the quotes of a model's own fit moves its volatilities by less than so many points.
_MAX_MOVE = 0.25


def _shapes(model: Model) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(model)]


def _has_same_dates(start: Model, model: Model) -> bool:
    dates = ([part and part.days for part in (each.marks, each.clock)] for each in (start, model))
    return _shapes(start) == _shapes(model) and all(map(np.array_equal, *dates))


def _refit_warnings(model: Model, options: Options, quotes: Quotes, has_its_marks: bool, move: float) -> list[str]:
    today, found = quotes.options.schedule.today[0], []
    reasons = {
        f"it was fitted on {model.fitted and model.fitted.date}, and they are of {today}": model.fitted
        and str(model.fitted.date) != str(today),
        "it has no marks at some of their deliveries": not has_its_marks,
        f"a refit would move its volatilities by {move:.2f} points": not move < _MAX_MOVE,
    }
    if why := [reason for reason, holds in reasons.items() if holds]:
        found.append(
            f"The model was not fitted to these quotes: {'; '.join(why)}. "
            "The vega ladder is only rough; refit with --marks-only first."
        )
    if options.schedule.is_dated and (options.schedule.today != today).any():
        found.append(f"The quotes are of {today}, but the book is valued on another day.")
    return found


def _to_leaves(
    months: Months, point: Evaluation, gradient: Model, filled: Model, seasonal: SeasonalMarks | None
) -> Float[np.ndarray, " leaves"]:
    """From the `gradient` to a model whose seasons are `filled`, that to the search's, which is padded instead."""
    through_seasons = 0.0
    if seasonal and gradient.marks and filled.marks:
        marks, to_vols = through_seasonal_marks(gradient.marks, filled.marks, seasonal)
        gradient = with_static(gradient, marks=marks)
        through_seasons = to_vols @ log_vol_jacobian(point.model, months, point.timing) if to_vols.any() else 0.0
    padded = [np.zeros(shape) for shape in _shapes(point.model)]
    for whole, slope in zip(padded, jax.tree.leaves(gradient)):
        whole[tuple(map(slice, slope.shape))] = slope
    return np.concatenate([each.ravel() for each in padded]) + through_seasons


def _vega_ladder(
    model: Model, options: Options, quotes: Quotes, gradient_at: Callable[[Model | None], Model], fits_clock: bool
) -> tuple[VegaLadder, list[str]]:
    """At the refit's optimum the loss has no slope, so the marks and rates move by `−H⁻¹ ∂²L/∂marks∂quotes`.

    One solve with the book's gradient then serves every smile. That is taken at the model with other dates, if need be.
    """
    if not quotes.options.schedule.is_dated:
        raise InputError("the quotes need a valuation_date (--date on the command line) to refit this model")
    as_quoted, shift, model = quotes, model.shift, with_static(model, shift=0.0)
    quotes = shifted_quotes(as_quoted, shift)
    quoted = quotes.options[quotes.used]
    refit = FitSettings(marks_only=True, fits_clock=fits_clock).after(model, today := quoted.schedule.today[0])
    start = with_marks_at_quotes(model, quoted)
    start = with_rates_at_quotes(start, quoted, refit.events, closed=1.0) if refit.fits_clock else start
    assert start.marks is not None
    objective, months, *_ = fit_problem(quotes, with_record(start, None), refit)
    objective.linear_term = refit_linear_term(objective, model, refit.regularisation)
    if not np.isfinite((point := objective.at(objective.start, raise_limits=True)).loss):
        raise InputError("the model cannot price these quotes; see `jaxfwd price` for why")
    has_its_marks = model.marks is not None and bool(np.isin(start.marks.days, model.marks.days).all())
    seasonal = seasonal_marks_of(start.marks, months, np.asarray(point.timing.vol))
    filled = with_seasons(start, seasonal)
    redated = with_static(filled, fitted=filled.fitted or Fitted(today), shift=shift)
    gradient = gradient_at(None if _has_same_dates(filled, model) else redated)
    sensitivity = quote_sensitivity(objective, point, _to_leaves(months, point, gradient, filled, seasonal))
    rows = np.concatenate([np.flatnonzero(errors.rows) for errors in objective.quotes])
    # A quote that is fitted by its price is in no smile, and stays as it is.
    in_smile = ~np.isnan(quotes.market_vol[rows])
    rows, slopes = rows[in_smile], sensitivity.slopes[in_smile] * to_quoted_vols(as_quoted, quotes)[rows[in_smile]]
    members, smile = (fitted := quotes.options[rows]).underlyings()
    blank = np.full(len(rows), np.nan)
    (first, last), (first2, last2) = (*fitted.contracts, (blank, blank))[:2]
    terms = (column[members] for column in (fitted.expiry, first, last, first2, last2))
    ladder = VegaLadder._make([*terms, _POINT * np.bincount(smile, slopes)])
    return ladder, _refit_warnings(model, options, quotes, has_its_marks, sensitivity.move)


def _vega_ladders(
    model: JointModel, options: Options, quotes: Quotes, found: Risk, **settings: Any
) -> tuple[dict[str, VegaLadder], list[str]]:
    """The refit of a joint model is that of each commodity alone, with the clock held."""
    ladders, warnings = {}, []
    for name, own in split_quotes(quotes, model)[1].items():

        def gradient_at(redated: Model | None, name: str = name) -> Model:
            whole = found.gradient
            if redated is not None:
                marked = model.commodities | {name: with_static(model.commodities[name], marks=redated.marks)}
                whole = book_risk(
                    with_static(model, commodities=marked, fitted=model.fitted or redated.fitted), options, **settings
                ).gradient
            assert isinstance(whole, JointModel)
            return with_static(
                jax.tree.map(np.zeros_like, redated or model.of(name)), marks=whole.commodities[name].marks
            )

        ladders[name], doubts = _vega_ladder(model.of(name), options, own, gradient_at, fits_clock=False)
        warnings += [f"{name}: {doubt}" for doubt in doubts]
    return ladders, warnings


def vega_ladders(
    model: AnyModel, options: Options, quotes: Quotes, found: Risk, **settings: Any
) -> tuple[VegaLadder | dict[str, VegaLadder], list[str]]:
    def gradient_at(redated: Model | None) -> Model:
        return (found if redated is None else book_risk(redated, options, **settings)).gradient  # type: ignore[return-value]

    if isinstance(model, JointModel):
        return _vega_ladders(model, options, quotes, found, **settings)
    if has_several_commodities(quotes.options):
        raise InputError("the quotes are of several commodities, but the model has one")
    return _vega_ladder(model, options, quotes, gradient_at, fits_clock=True)
