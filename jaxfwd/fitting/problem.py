"""Setting up the loss for one day's quotes and one model."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.fitting.history import History
from jaxfwd.fitting.loss_term import AbstractLossTerm, Prior
from jaxfwd.fitting.marking import mark_weights
from jaxfwd.fitting.objective import Objective
from jaxfwd.fitting.parameters import Parameters
from jaxfwd.fitting.probes import Months, Pairs, month_pairs, months_of, padded_sizes, probes_of
from jaxfwd.fitting.quote_errors import quote_errors
from jaxfwd.fitting.spread_ratios import SpreadRatios, spread_ratios
from jaxfwd.fitting.terms import BUILT_IN_TERMS
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.schedule import Schedule
from jaxfwd.models.model import Model

MAX_PARAMETERS = 2000
# In a refit, yesterday's marks and spread ratios weigh this many times as much as a full fit's own targets.
_REFIT_MARK_WEIGHT, _REFIT_RATIO_WEIGHT = 2.0, 3.0
# Beside quotes of spreads, the history keeps this share of its weight.
_HISTORY_SHARE_BESIDE_SPREADS = 0.5
# Without a history, nothing says how far seasons set one month's spread apart from the next.
_SMOOTHING_WITHOUT_HISTORY = 0.5


class FitSettings(NamedTuple):
    """As `calibrate` takes them. Only if it `constrains_timing` is a fit kept from shifting variance in time."""

    freeze: Iterable[str] = ()
    robust: bool = False
    regularisation: float = 1.0
    marks_only: bool = False
    constrains_timing: bool = True
    loss_terms: tuple[AbstractLossTerm, ...] = ()


class FitProblem(NamedTuple):
    """The objective measures the spreads of these `pairs` of `months`, and may match them to a `history`."""

    objective: Objective
    months: Months
    pairs: Pairs
    history: SpreadRatios | None


def _prior(
    model: Model, centre: Model, schedule: Schedule, months: Months, pairs: Pairs, settings: FitSettings
) -> Prior:
    """With no target for any spread ratio yet."""
    weights = np.zeros(0), np.zeros(0)
    if model.marks is not None and centre.marks is not None:
        strength_factor = settings.regularisation * (_REFIT_MARK_WEIGHT if settings.marks_only else 1)
        weights = tuple(strength_factor * each for each in mark_weights(model.marks, len(centre.marks.days), schedule))
        if not settings.marks_only:
            centre = eqx.tree_at(lambda model: model.marks, centre, jax.tree.map(np.ones_like, centre.marks))
    padded_size, (strength, timing) = (
        (2, padded_sizes(months)[1]),
        np.array([settings.regularisation, settings.constrains_timing], float),
    )
    return Prior(
        centre,
        strength,
        *weights,
        timing,
        probes_of(months, pairs),
        np.ones(padded_size),
        np.zeros(padded_size),
        np.zeros((2, padded_size[1] - 1)),
    )


def _with_ratio_targets(prior: Prior, ratios: np.ndarray, weight: float) -> Prior:
    """With `ratios` as the targets of the pairs' spread ratios. A second row is for the ratios without jumps."""
    padding = [(0, padded_size - used) for padded_size, used in zip(prior.ratios.shape, ratios.shape)]
    weights = np.full(ratios.shape, weight / np.sqrt(max(ratios.size, 1)))
    return prior._replace(ratios=np.pad(ratios, padding, constant_values=1), ratio_weights=np.pad(weights, padding))


def _with_ratio_smoothing(prior: Prior, pairs: Pairs, weight: float) -> Prior:
    """With each pair's spread ratio tied to that of the pair a month later."""
    follows = (np.diff(pairs.near) == 1) & (np.diff(pairs.gap) == 0) & (np.diff(pairs.length) == 0)
    weights = np.zeros(prior.ratio_step_weights.shape)
    weights[:, : len(follows)] = weight * follows / np.sqrt(max(follows.sum(), 1))
    return prior._replace(ratio_step_weights=weights)


def fit_problem(quotes: Quotes, model: Model, settings: FitSettings, history: History | None = None) -> FitProblem:
    dynamics = ["loadings", "covariance", *["seasonality"] * (model.seasonality is not None)]
    parameters = Parameters(model, [*settings.freeze, *dynamics * settings.marks_only])
    if (free := parameters.coordinates.free.sum()) > MAX_PARAMETERS:
        raise InputError(f"the model has {free:,} free parameters; freeze some to get to {MAX_PARAMETERS:,}")
    errors, template = quote_errors(quotes, settings.robust), parameters.coordinates.template
    schedule = errors[0].options.schedule
    months = months_of(schedule)
    past = None if history is None else spread_ratios(history, months)
    past = past if past is not None and len(past.ratios) else None
    pairs = month_pairs(months) if past is None else past.pairs
    prior = _prior(model, template, schedule, months, pairs, settings)
    objective = Objective(errors, (*BUILT_IN_TERMS, *settings.loss_terms), parameters, prior, months)
    share = _HISTORY_SHARE_BESIDE_SPREADS if objective.quotes_fix_correlation else 1
    if past is not None:
        objective.prior = _with_ratio_targets(prior, past.ratios[None], past.weight * share)
    elif settings.marks_only:
        ratios = np.asarray(objective.statistics_of(template).spread_ratio)[:, : len(pairs.near)]
        objective.prior = _with_ratio_targets(prior, ratios, _REFIT_RATIO_WEIGHT * settings.regularisation * share)
    if objective.quotes_fix_correlation:
        objective.prior = _with_ratio_smoothing(
            objective.prior, pairs, settings.regularisation * (past.weight if past else _SMOOTHING_WITHOUT_HISTORY)
        )
    return FitProblem(objective, months, pairs, past)
