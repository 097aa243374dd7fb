"""Setting up the loss for one day's quotes and one model."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxfwd.contracts.options import Options, quoted_in
from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.errors import InputError
from jaxfwd.fitting.clock_rates import Days, is_ordinary_day, rate_weights
from jaxfwd.fitting.loss_term import AbstractLossTerm, Ceilings, Prior
from jaxfwd.fitting.marking import mark_weights
from jaxfwd.fitting.objective import HISTORY, LOSS_TERMS, PRIORS, Objective
from jaxfwd.fitting.parameters import Parameters
from jaxfwd.fitting.probes import Months, Pairs, month_pairs, months_of, padded_sizes, probes_of
from jaxfwd.fitting.quote_errors import quote_errors
from jaxfwd.fitting.spread_ratios import SpreadRatios, spread_ratios
from jaxfwd.fitting.terms import BUILT_IN_TERMS, SpreadRatioTargets
from jaxfwd.fitting.usual_spreads import usual_ratios
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers
from jaxfwd.market.history import History
from jaxfwd.models.calendar import with_even_clock
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

MAX_PARAMETERS = 2000
# In a refit, yesterday's marks, rates and spread ratios weigh this many times as much as a full fit's own targets.
_REFIT_MARK_WEIGHT, _REFIT_RATIO_WEIGHT = 2.0, 3.0
# Beside quotes of spreads, the history keeps this share of its weight.
_HISTORY_SHARE_BESIDE_SPREADS = 0.5
# Without a history, nothing says how far seasons set one month's spread apart from the next.
_SMOOTHING_WITHOUT_HISTORY = 0.5
# With nothing else to go by, spread ratios are drawn to the usual ones with these weights: with jumps, and without.
_USUAL_WEIGHTS = np.array([[0.3], [0.15]])
# A spread's ceiling over its target, the weight of that at delivery, and the years before at which it has halved.
_CEILING, _CEILING_WEIGHT, _CEILING_YEARS = 1.35, 0.7, 0.2
# Beside spread quotes or in a refit, only a spread in its last days has one. It has doubled this many days before.
_FRONT_DAYS, _LAST_FRONT_DAY = 20, 45


class FitSettings(NamedTuple):
    """As `calibrate` takes them. Only if it `constrains_timing` is a fit kept from shifting variance in time."""

    freeze: Iterable[str] = ()
    robust: bool = False
    regularisation: float = 1.0
    marks_only: bool = False
    constrains_timing: bool = True
    loss_terms: tuple[AbstractLossTerm, ...] = ()
    events: Days = np.zeros(0)
    fits_clock: bool = True

    def after(self, given: Model | None, today: np.datetime64) -> "FitSettings":
        """With the events of an earlier fit that are still to come, and in a refit with its other settings too."""
        if not (memory := given and given.fitted and given.fitted.refit):
            return self
        settings = self._replace(events=np.union1d(self.events, day_numbers(memory.events[memory.events >= today])))
        if not self.marks_only:
            return settings
        strength = max(memory.regularisation, 1.0) if self.regularisation == 1 else self.regularisation
        fits_clock = self.fits_clock and (memory.fits_clock or len(self.events) > 0)
        return settings._replace(robust=self.robust or memory.robust, regularisation=strength, fits_clock=fits_clock)


class FitProblem(NamedTuple):
    """The objective measures the spreads of these `pairs` of `months`, and may match them to a `history`."""

    objective: Objective
    months: Months
    pairs: Pairs
    history: SpreadRatios | None


def _unmarked(model: Model) -> Model:
    """With marks and rates of 1."""
    clock = model.clock and with_static(model.clock, rates=np.ones_like(model.clock.rates))
    return with_static(model, marks=jax.tree.map(np.ones_like, model.marks), clock=clock)


def _prior(model: Model, padded: Model, quotes: Quotes, months: Months, settings: FitSettings, timed: Options) -> Prior:
    """With no target for any spread ratio yet."""
    of_marks, of_rates = (np.zeros(0), np.zeros(0)), np.zeros((0, 0))
    if model.marks is not None and padded.marks is not None:
        of_marks = mark_weights(model.marks, len(padded.marks.days), quotes.options[smile_quotes(quotes)].schedule)
    if model.clock is not None and padded.clock is not None:
        of_rates = rate_weights(model.clock, len(padded.clock.days), timed, settings.events)
    strength_factor = settings.regularisation * (_REFIT_MARK_WEIGHT if settings.marks_only else 1)
    padded_size, (strength, timing) = (
        (2, padded_sizes(months)[1]),
        np.array([settings.regularisation, settings.constrains_timing], float),
    )
    return Prior(
        padded if settings.marks_only else _unmarked(padded),
        strength,
        strength_factor * of_marks[0],
        strength_factor * of_marks[1],
        strength_factor * of_rates,
        timing,
        probes_of(months, is_ordinary_day(model.clock, months.today, settings.events)),
        np.ones(padded_size),
        np.zeros(padded_size),
        np.zeros((2, padded_size[1] - 1)),
        Ceilings(np.ones(padded_size[1]), np.zeros(padded_size), np.zeros(padded_size[1], bool)),
    )


def _with_ratio_targets(prior: Prior, ratios: np.ndarray, weight: float | np.ndarray) -> Prior:
    """With `ratios` as the targets of the pairs' spread ratios. A second row is for the ratios without jumps."""
    targets, weights = np.ones(prior.ratios.shape), np.zeros(prior.ratios.shape)
    targets[:, : ratios.shape[1]] = ratios
    weights[: len(ratios), : ratios.shape[1]] = weight / np.sqrt(max(ratios.size, 1))
    return prior._replace(ratios=targets, ratio_weights=weights)


def _with_ratio_smoothing(prior: Prior, pairs: Pairs, weight: float) -> Prior:
    """With each pair's spread ratio tied to that of the pair a month later."""
    follows = (np.diff(pairs.near) == 1) & (np.diff(pairs.gap) == 0) & (np.diff(pairs.length) == 0)
    weights = np.zeros(prior.ratio_step_weights.shape)
    weights[:, : len(follows)] = weight * follows / np.sqrt(max(follows.sum(), 1))
    return prior._replace(ratio_step_weights=weights)


def _with_ceilings(prior: Prior, quotes: Quotes, months: Months, pairs: Pairs, weight: float | None) -> Prior:
    """On adjacent months, or with no `weight` on the front ones alone. No day's differ much from the next's."""
    years, is_adjacent = months.first[pairs.near], (pairs.gap == 1) & (pairs.length == 1)
    quoted = quotes.options.contracts[0][0][quotes.used & quoted_in(quotes.options, "normal")]
    ceilings, days, own = jax.tree.map(np.copy, prior.ceilings), years * DAYS_A_YEAR, np.s_[: len(years)]
    ceilings.is_quoted[own] = (np.abs(days[:, None] - quoted * DAYS_A_YEAR) < 10).any(axis=1)
    if weight is None:
        ceilings.multiple[own] = _CEILING * (1 + (days / _FRONT_DAYS) ** 4)
        ceilings.weights[0, own] = _CEILING_WEIGHT * is_adjacent * (days < _LAST_FRONT_DAY)
    else:
        ceilings.multiple[own] = _CEILING
        ceilings.weights[:, own] = _CEILING_WEIGHT * weight * is_adjacent / (1 + years / _CEILING_YEARS)
    return prior._replace(ceilings=ceilings)


def fit_problem(
    quotes: Quotes, model: Model, settings: FitSettings, history: History | None = None, timed: Options | None = None
) -> FitProblem:
    """The clock serves the `timed` options, or else these quotes."""
    dynamics = ["loadings", "covariance", *["seasonality"] * (model.seasonality is not None)]
    dynamics += ["clock.closed"] * (model.clock is not None)
    clock = ["clock"] * (model.clock is not None and not settings.fits_clock)
    parameters = Parameters(model, [*settings.freeze, *clock, *dynamics * settings.marks_only])
    if (free := len(parameters.free)) > MAX_PARAMETERS:
        raise InputError(f"the model has {free:,} free parameters; freeze some to get to {MAX_PARAMETERS:,}")
    errors, template = quote_errors(quotes, settings.robust), parameters.template
    months = months_of(errors[0].options.schedule)
    past = None if history is None else spread_ratios(history, months)
    past = past if past is not None and len(past.ratios) else None
    pairs = month_pairs(months) if past is None else past.pairs
    prior = _prior(model, template, quotes, months, settings, quotes.options[quotes.used] if timed is None else timed)
    terms = [(HISTORY if past and isinstance(term, SpreadRatioTargets) else PRIORS, term) for term in BUILT_IN_TERMS]
    terms += [(LOSS_TERMS, term) for term in settings.loss_terms]
    objective = Objective(errors, terms, parameters, prior, months, pairs)
    share = _HISTORY_SHARE_BESIDE_SPREADS if objective.quotes_fix_correlation else 1
    if past is not None:
        objective.prior = _with_ratio_targets(prior, past.ratios[None], past.weight * share)
    elif settings.marks_only:
        weight = share if objective.quotes_fix_correlation else _REFIT_RATIO_WEIGHT
        ratios = np.asarray(objective.statistics_of(with_even_clock(template)).spread_ratio)[:, : len(pairs.near)]
        objective.prior = _with_ratio_targets(prior, ratios, weight * settings.regularisation)
    else:
        weight = settings.regularisation * settings.constrains_timing * (not objective.quotes_fix_correlation)
        usual = np.tile(usual_ratios(quotes, months, pairs), (2, 1))
        objective.prior = _with_ratio_targets(prior, usual, weight * _USUAL_WEIGHTS)
    if objective.quotes_fix_correlation:
        objective.prior = _with_ratio_smoothing(
            objective.prior, pairs, settings.regularisation * (past.weight if past else _SMOOTHING_WITHOUT_HISTORY)
        )
    is_open = (past or settings.constrains_timing) and not (objective.quotes_fix_correlation or settings.marks_only)
    firmness = (past.weight if past else 1) if is_open else None
    objective.prior = _with_ceilings(objective.prior, quotes, months, pairs, firmness)
    return FitProblem(objective, months, pairs, past)
