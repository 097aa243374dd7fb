"""Setting up the loss for one day's quotes and one model."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.fitting.history import History
from jaxfwd.fitting.marking import mark_weights
from jaxfwd.fitting.objective import Objective
from jaxfwd.fitting.parameters import Parameters
from jaxfwd.fitting.probes import Months, Pairs, month_pairs, months_of, probes_of, room_for
from jaxfwd.fitting.quote_errors import quote_errors
from jaxfwd.fitting.spread_ratios import SpreadRatios, spread_ratios
from jaxfwd.fitting.terms import Prior
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.schedule import Schedule
from jaxfwd.models.model import Model

MAX_PARAMETERS = 2000
# A refit holds yesterday's marks and spread ratios this many times more firmly than a full fit holds its own.
_REFIT_MARKS, _REFIT_RATIOS = 2.0, 3.0
# Beside quotes of spreads, the history keeps this share of its weight.
_OUTRANKED = 0.5
# Without a history, nothing says how far seasons set one month's spread apart from the next.
_SEASONS_UNKNOWN = 0.5


class Choices(NamedTuple):
    """As `calibrate` takes them. Only if it `holds_timing` is a fit kept from shifting variance in time."""

    freeze: Iterable[str] = ()
    robust: bool = False
    regularisation: float = 1.0
    marks_only: bool = False
    holds_timing: bool = True


class Setting(NamedTuple):
    """The objective measures the spreads of these `pairs` of `months`, and may hold them near a `history`."""

    objective: Objective
    months: Months
    pairs: Pairs
    history: SpreadRatios | None


def _prior(model: Model, centre: Model, schedule: Schedule, months: Months, pairs: Pairs, choices: Choices) -> Prior:
    """With no spread ratio to hold yet."""
    weights = np.zeros(0), np.zeros(0)
    if model.marks is not None and centre.marks is not None:
        firmness = choices.regularisation * (_REFIT_MARKS if choices.marks_only else 1)
        weights = tuple(firmness * each for each in mark_weights(model.marks, len(centre.marks.days), schedule))
        if not choices.marks_only:
            centre = eqx.tree_at(lambda model: model.marks, centre, jax.tree.map(np.ones_like, centre.marks))
    room, (strength, timing) = (2, room_for(months)[1]), np.array([choices.regularisation, choices.holds_timing], float)
    return Prior(
        centre,
        strength,
        *weights,
        timing,
        probes_of(months, pairs),
        np.ones(room),
        np.zeros(room),
        np.zeros((2, room[1] - 1)),
    )


def _holding(prior: Prior, ratios: np.ndarray, weight: float) -> Prior:
    """With the spread ratio of each pair held near `ratios`. A second row holds it without jumps too."""
    padding = [(0, room - used) for room, used in zip(prior.ratios.shape, ratios.shape)]
    weights = np.full(ratios.shape, weight / np.sqrt(max(ratios.size, 1)))
    return prior._replace(ratios=np.pad(ratios, padding, constant_values=1), ratio_weights=np.pad(weights, padding))


def _carrying_over(prior: Prior, pairs: Pairs, weight: float) -> Prior:
    """With each pair's spread ratio tied to that of the pair a month later."""
    follows = (np.diff(pairs.near) == 1) & (np.diff(pairs.gap) == 0) & (np.diff(pairs.length) == 0)
    weights = np.zeros(prior.ratio_step_weights.shape)
    weights[:, : len(follows)] = weight * follows / np.sqrt(max(follows.sum(), 1))
    return prior._replace(ratio_step_weights=weights)


def setting_of(quotes: Quotes, model: Model, choices: Choices, history: History | None = None) -> Setting:
    dynamics = ["loadings", "covariance", *["seasonality"] * (model.seasonality is not None)]
    parameters = Parameters(model, [*choices.freeze, *dynamics * choices.marks_only])
    if (free := parameters.coordinates.free.sum()) > MAX_PARAMETERS:
        raise InputError(f"the model has {free:,} free parameters; freeze some to get to {MAX_PARAMETERS:,}")
    errors, template = quote_errors(quotes, choices.robust), parameters.coordinates.template
    schedule = errors[0].options.schedule
    months = months_of(schedule)
    past = None if history is None else spread_ratios(history, months)
    past = past if past is not None and len(past.ratios) else None
    pairs = month_pairs(months) if past is None else past.pairs
    prior = _prior(model, template, schedule, months, pairs, choices)
    objective = Objective(errors, parameters, prior, months)
    share = _OUTRANKED if objective.quotes_fix_correlation else 1
    if past is not None:
        objective.prior = _holding(prior, past.ratios[None], past.weight * share)
    elif choices.marks_only:
        ratios = np.asarray(objective.measures_of(template).spread_ratio)[:, : len(pairs.near)]
        objective.prior = _holding(prior, ratios, _REFIT_RATIOS * choices.regularisation * share)
    if objective.quotes_fix_correlation:
        objective.prior = _carrying_over(
            objective.prior, pairs, choices.regularisation * (past.weight if past else _SEASONS_UNKNOWN)
        )
    return Setting(objective, months, pairs, past)
