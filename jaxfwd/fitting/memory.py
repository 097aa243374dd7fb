"""What makes a fitted model a fixed point of its own refit.

At a fit's optimum the slope of the quotes' loss is balanced by that of all else: the priors, the limits, a history.
A refit holds the marks near their last values instead, which pulls on nothing, so the quotes alone would move them.
So the model keeps that slope, and the refit takes it off its loss. Only a change in the quotes then moves a mark.
"""

import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.placement import last_deliveries
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.fitting.objective import HISTORY, LOSS_TERMS, PRIORS, Evaluation, LinearTerm, Objective
from jaxfwd.fitting.problem import FitSettings
from jaxfwd.fitting.seasons import SeasonalMarks, is_filled, with_seasons
from jaxfwd.market.dates import date_after
from jaxfwd.models.calendar import with_record
from jaxfwd.models.fitted import Fitted, RefitMemory
from jaxfwd.models.model import Model

Slopes = dict[str, Float[np.ndarray, " parameters"]]
Keys = list[tuple[str, int, float]]


def _keys(model: Model, is_kept: np.ndarray | slice = np.s_[:]) -> Keys:
    """The name, row and day of each mark and each rate, in the order of a `RefitMemory`."""
    keys: Keys = []
    if marks := model.marks:
        days = np.asarray(marks.days)[is_kept].tolist()
        for name, rows in (("marks.factors", marks.factors), ("marks.jumps", marks.jumps)):
            keys += [(name, row, day) for row in range(0 if rows is None else len(rows)) for day in days]
    return keys + [("clock.rates", 0, day) for day in (np.asarray(model.clock.days).tolist() if model.clock else ())]


def _free_keys(objective: Objective) -> list[tuple[str, int, float] | None]:
    """For each entry of the search's vector, or `None` if it is no mark or rate."""
    parameters = objective.parameters
    own = iter(_keys(parameters.template))
    keys = [next(own) if label.startswith(("marks.", "clock.rates")) else None for label in parameters.labels]
    free = [keys[index] for index in parameters.free]
    return free + [None] * (len(objective.start) - len(free))


def _reordered(slopes: np.ndarray, keys: list, wanted: list) -> np.ndarray:
    known = {key: slope for key, slope in zip(keys, slopes.tolist()) if key}
    return np.array([known.get(key, 0.0) for key in wanted])


def slopes_at(objective: Objective, point: Evaluation, model: Model) -> Slopes:
    """For the marks and rates of `model`."""
    keys, wanted = _free_keys(objective), _keys(model)
    found = objective.by_source(point)
    return {source: _reordered(each.gradient, keys, wanted) for source, each in found.items() if source != PRIORS}


def refit_linear_term(objective: Objective, given: Model, regularisation: float) -> LinearTerm | None:
    """For a refit of `given`. With less `regularisation` than it had, part of what held it is let go."""
    memory, keys = given.fitted and given.fitted.refit, _keys(given, ~is_filled(given))
    # Slopes of another length are those of a model that has since been edited.
    if not memory or {len(slopes) for slopes in memory.slopes.values()} != {len(keys)}:
        return None
    if not np.isfinite((point := objective.at(objective.start, raise_limits=True)).loss):
        return None
    sources, wanted = objective.by_source(point), _free_keys(objective)
    slope = sources[PRIORS].gradient.copy()
    for source in sources.keys() & memory.slopes.keys():
        # A mark whose smile is no longer quoted stays where it is.
        kept = _reordered(memory.slopes[source], keys, wanted) * (np.diag(sources[source].curvature) > 0)
        # Nor do quotes that hardly pull at all, such as the model's own volatilities, move anything.
        pull = np.linalg.norm(sources[source].gradient) / (np.linalg.norm(kept) + 1e-300)
        slope += np.interp(pull, (0.25, 0.5), (0, 1)) * kept
    slope *= min(regularisation / memory.regularisation, 1) ** 2 if memory.regularisation else 1
    held = sum(each.curvature for source, each in sources.items() if source in (PRIORS, HISTORY, LOSS_TERMS))
    # With this constant the loss is still a sum of squares, near enough, and so stays positive.
    return LinearTerm(slope, float(slope @ np.linalg.lstsq(held, slope, rcond=1e-10)[0]) / 2)


def with_record_of(
    model: Model,
    seasonal: SeasonalMarks | None,
    quotes: Quotes,
    correlation: str,
    given: Model | None,
    settings: FitSettings,
    slopes: Slopes,
) -> Model:
    """The fitted `model` with its seasons filled in, and all that the warnings and a refit need."""
    options = quotes.options[quotes.used]
    today, last_days = options.schedule.today[0], last_deliveries(options.terms)
    expiry, delivery = (date_after(today, np.nanmax(years)).item() for years in (options.expiry, last_days))
    events, filled = (
        days.astype("datetime64[D]") for days in (settings.events, seasonal.days if seasonal else np.zeros(0))
    )
    memory = RefitMemory(bool(settings.robust), settings.regularisation, settings.fits_clock, events, filled, slopes)
    commodity = quotes.commodity or (given.fitted.commodity if given and given.fitted else None)
    return with_record(with_seasons(model, seasonal), Fitted(today, correlation, commodity, expiry, delivery, memory))
