"""The fit of several commodities to one day's quotes."""

import copy
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxfwd.contracts.options import is_across, names_of
from jaxfwd.contracts.quotes import Quotes, smile_quotes, some_quotes
from jaxfwd.contracts.shift import shifted
from jaxfwd.errors import InputError
from jaxfwd.fitting import co_movement
from jaxfwd.fitting.co_movement import CoMovement, Pair
from jaxfwd.fitting.fit import Fit
from jaxfwd.fitting.joint_objective import JointObjective
from jaxfwd.fitting.joint_start import starting_models, usual_factors
from jaxfwd.fitting.mean_covariance import held
from jaxfwd.fitting.plan import Inputs, inputs_of, outcome, plan_of, repriced
from jaxfwd.fitting.problem import FitSettings
from jaxfwd.fitting.quote_errors import quote_errors
from jaxfwd.fitting.search import Ending, SearchSettings, minimised, start_compiling
from jaxfwd.fitting.spread_quotes import missed_spreads, spread_rms
from jaxfwd.fitting.start import Kind
from jaxfwd.market import columns
from jaxfwd.market.commodities import name_among
from jaxfwd.market.history import History
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.calendar import quotes_on_the_marks, with_record
from jaxfwd.models.fitted import Fitted, is_guessed
from jaxfwd.models.joint import JointModel, commodities_of, joined_models
from jaxfwd.models.legs import leg_numbers, on_own_curve
from jaxfwd.runtime.arrays import with_static

_KEPT = "across two commodities, whose correlation a refit keeps"


class JointInputs(NamedTuple):
    """`legs` holds the commodity of each leg of the `quotes`, and `parts` the inputs of each that has any."""

    quotes: Quotes
    given: JointModel | None
    legs: np.ndarray
    parts: dict[str, Inputs]

    def rows_of(self, first: str, second: str) -> np.ndarray:
        return np.flatnonzero((self.legs[0] == first) & (self.legs[1] == second))


def split_quotes(quotes: Quotes, model: JointModel | None) -> tuple[np.ndarray, dict[str, Quotes]]:
    """The name of each leg's commodity, and the quotes that are on each alone, if any of them is used."""
    options = quotes.options
    if model is None:
        legs = np.array([names_of(options), names_of(options, 1)])
        columns.require(legs[0] != "", "commodity", "is missing, and the other quotes have several; fill it in")
    else:
        legs = np.array(list(model.commodities))[leg_numbers(commodities_of(model), options)]
    found = {}
    for name in dict.fromkeys(legs[0].tolist()):
        if quotes.used[rows := np.flatnonzero((legs == name).all(axis=0))].any():
            found[name] = some_quotes(quotes, rows, on_own_curve(options, rows))
            found[name].commodity = name
    return legs, found


def _for_each(values: Mapping | None, names: list[str], what: str) -> dict:
    found = {name_among(name, names): each for name, each in (values or {}).items()}
    if None in found:
        raise InputError(f"{what} is given for {', '.join(values or ())}, but the quotes are of {', '.join(names)}")
    return found


def joint_inputs(
    quotes: Quotes,
    given: JointModel | None,
    shift: float | Mapping[str, float] | None,
    history: History | Mapping[str, History] | None,
    marks_only: bool,
) -> JointInputs:
    if isinstance(history, History):
        raise InputError("several commodities need a history each; give a dictionary of them by name")
    quotes = quotes_on_the_marks(given, quotes)
    legs, own = split_quotes(quotes, given)
    names = list(dict.fromkeys([*legs[:, quotes.used].ravel().tolist(), *(given.commodities if given else ())]))
    for name in own if marks_only else names:
        if name not in own or not smile_quotes(own[name]).any():
            raise InputError(f"no quote of a call or put on {name} is left to fit; give some, or leave {name} out")
    shifts = _for_each(shift, names, "a shift") if isinstance(shift, Mapping) else dict.fromkeys(own, shift)
    histories = _for_each(history, names, "a history")
    parts = {
        name: inputs_of(each, given and given.of(name), shifts.get(name), histories.get(name), marks_only)
        for name, each in own.items()
    }
    return JointInputs(quotes, given, legs, parts)


def _spreads(inputs: JointInputs) -> dict[Pair, Quotes]:
    """The quotes that are used across each two commodities, in shifted terms."""
    quotes, found = inputs.quotes, {}
    across = np.flatnonzero(quotes.used & is_across(quotes.options))
    for first, second in inputs.legs.T[across[distinct_rows(*inputs.legs[:, across])[0]]].tolist():
        rows = np.intersect1d(inputs.rows_of(first, second), across)
        options = shifted(quotes.options[rows], inputs.parts[first].shift, inputs.parts[second].shift)
        found[first, second] = some_quotes(quotes, rows, options)
    return found


def _own_correlations(inputs: JointInputs) -> dict[Pair, np.ndarray]:
    """Those of the model given, unless they were a guess."""
    if (given := inputs.given) is None:
        return {}
    models = {name: held(with_static(given.of(name), clock=None)) for name in inputs.parts}
    dates = co_movement.probes_at(
        co_movement.DELIVERIES, co_movement.DELIVERIES, inputs.quotes.options.schedule.today[0]
    )
    return {
        pair: co_movement.correlation_from(
            co_movement.log_distances(models[pair[0]], models[pair[1]], dates).value.mean(axis=0)
        )
        for pair in itertools.combinations(models, 2)
        if not is_guessed(given.fitted, pair)
    }


def _together(inputs: JointInputs, parts: dict[str, Fit], between: list[CoMovement], ending: Ending, free: int) -> Fit:
    quotes, given, first = inputs.quotes, inputs.given, next(iter(parts.values()))
    models = {name: given.of(name) for name in given.commodities} if given else {}
    models |= {name: part.model for name, part in parts.items()}  # type: ignore[misc]
    source = (
        ", ".join(f"{':'.join(each.names)} by {each.source}" for each in between)
        or (given and given.fitted and given.fitted.correlation)
        or co_movement.GIVEN
    )
    records = {name: each.fitted for name, each in models.items() if each.fitted}
    fitted = first.model.fitted and Fitted(first.model.fitted.date, source, ", ".join(models), commodities=records)
    model = joined_models({name: with_static(each, clock=first.model.clock) for name, each in models.items()}, fitted)
    prices, vols = repriced(with_record(model, None), quotes.options)
    vols, counts = vols.copy(), [smile_quotes(part.quotes).sum() for part in parts.values()]
    for name, part in parts.items():
        vols[inputs.rows_of(name, name)] = part.model_vol
    across = some_quotes(quotes, rows := np.flatnonzero(is_across(quotes.options)), quotes.options[rows])
    stopped = next((part for part in parts.values() if not part.converged), first)

    def named(field: str) -> tuple[str, ...]:
        return tuple(f"{name}: {each}" for name, part in parts.items() for each in getattr(part, field))

    return Fit(
        model=model,
        quotes=quotes,
        prices=jax.device_put(prices),
        model_vol=vols,
        rms=float(np.sqrt(np.average([part.rms**2 for part in parts.values()], weights=counts))),
        converged=stopped.converged,
        reason=stopped.reason,
        iterations=ending.iterations,
        start=first.start,
        free_parameters=free,
        undetermined=named("undetermined"),
        correlation_target=None,
        warnings=(*co_movement.doubts_about(between), *named("warnings"), *missed_spreads(across, vols[rows])),
        implausible=named("implausible"),
        correlation_source=", ".join(dict.fromkeys(part.correlation_source for part in parts.values())),
        spread_rms=spread_rms(quotes, vols),
        commodities=parts,
        co_movements=tuple(between),
    )


def fit_jointly(
    inputs: JointInputs,
    settings: FitSettings,
    search: SearchSettings,
    kind: Kind,
    factors: int | None,
    views: Mapping[str, float],
) -> Fit:
    quotes, spreads = {name: each.quotes for name, each in inputs.parts.items()}, _spreads(inputs)
    histories = {name: each.history for name, each in inputs.parts.items() if each.history}
    aims = co_movement.co_movements(
        quotes, spreads, histories, co_movement.checked_views(views, list(quotes)), _own_correlations(inputs)
    )
    starts = {} if inputs.given else starting_models(quotes, aims, kind, factors or usual_factors(len(quotes)))
    timed = inputs.quotes.options[inputs.quotes.used]
    plans = {
        name: plan_of(each, settings, functools.partial(starts.__getitem__, name), timed)
        for name, each in inputs.parts.items()
    }
    objective = JointObjective(
        {name: plan.problem.objective for name, plan in plans.items()},
        [(pair, errors) for pair, each in spreads.items() for errors in quote_errors(each, settings.robust)],
        aims,
        timed.schedule.today[0],
        settings.regularisation,
    )
    repricings = (functools.partial(repriced, plan.model, plan.inputs.quotes.options) for plan in plans.values())
    start_compiling(objective, search, *repricings)
    best, ending = minimised(objective, search)
    # The clock is shared, so a refit of one commodity leaves it.
    plans = {name: plan._replace(settings=plan.settings._replace(fits_clock=False)) for name, plan in plans.items()}
    reached = [
        aim._replace(model=co_movement.correlation_from(best.distances[aim.names][0, : len(aim.delivery)]))
        for aim in aims
    ]
    parts = {name: outcome(plan, best.parts[name], ending) for name, plan in plans.items()}
    return _together(inputs, parts, reached, ending, objective.free_parameters)


def refit_each(inputs: JointInputs, fit_alone: Callable[[Inputs], Fit]) -> Fit:
    """With the dynamics and the clock held, no commodity's marks bear on another's."""
    quotes, parts = copy.copy(inputs.quotes), {name: fit_alone(each) for name, each in inputs.parts.items()}
    quotes.set_aside = np.where(quotes.used & is_across(quotes.options), _KEPT, quotes.set_aside)
    ending = Ending(sum(part.iterations for part in parts.values()), True, "")
    return _together(
        inputs._replace(quotes=quotes), parts, [], ending, sum(part.free_parameters for part in parts.values())
    )
