"""`calibrate`: fit a model to quotes, and say how well and how surely."""

import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Literal, TypeAlias

import jax
import numpy as np

from jaxfwd.book.padding import without_padding
from jaxfwd.book.valuation import price
from jaxfwd.errors import InputError
from jaxfwd.fitting.clock_rates import USUAL_CLOSED, event_days, events_at_expiries, with_rates_at_quotes
from jaxfwd.fitting.fit import Fit
from jaxfwd.fitting.history import History, correlation_target
from jaxfwd.fitting.loss_term import AbstractLossTerm, checked_terms
from jaxfwd.fitting.marking import with_marks_at_quotes
from jaxfwd.fitting.memory import slopes_at, tilt_of, with_record_of
from jaxfwd.fitting.objective import Evaluation, Objective
from jaxfwd.fitting.plausibility import implausibility_warnings
from jaxfwd.fitting.price_quotes import missed_prices
from jaxfwd.fitting.problem import FitSettings, fit_problem
from jaxfwd.fitting.search import PATIENCE, Search, compiled_optimiser, first_step, search
from jaxfwd.fitting.seasons import filling_of
from jaxfwd.fitting.spread_quotes import missed_spreads, spread_rms
from jaxfwd.fitting.spread_ratios import SpreadRatios
from jaxfwd.fitting.start import Kind, starting_model
from jaxfwd.fitting.terms import start_weight
from jaxfwd.market.options import Options, as_european
from jaxfwd.market.quotes import Quotes, smile_quotes
from jaxfwd.market.result import Result
from jaxfwd.market.shift import checked_shift
from jaxfwd.market.shifted_quotes import converted_vols, shifted_quotes
from jaxfwd.market.volatility import implied_vol
from jaxfwd.models.calendar import dated_part, quotes_on_the_marks, with_record, with_static
from jaxfwd.models.model import Model
from jaxfwd.runtime.agreement import require_agreement
from jaxfwd.runtime.annotations import Dates
from jaxfwd.runtime.arrays import immutable, working_dtype
from jaxfwd.runtime.checks import MAX_FACTORS
from jaxfwd.runtime.programs import precompile
from jaxfwd.runtime.threads import with_one_blas_thread

if TYPE_CHECKING:
    import optax

Choice: TypeAlias = "Literal['lm', 'lbfgs'] | optax.GradientTransformation"
# A move of one unit (a factor e in a rate, say) that shifts the fit by less than this many points is not seen.
_MIN_SENSITIVITY = 0.01
_INTERRUPTED = "interrupted"
_UNDATED = "The quotes have no valuation date, so the model has no marks or clock. Give one (--date) for a closer fit."
_SHORT_HISTORY = "The history has too few returns of contracts a whole number of months apart, and was not used."


def _undetermined(objective: Objective, point: Evaluation) -> tuple[str, ...]:
    parameters = objective.parameters
    free = np.flatnonzero(parameters.coordinates.free)
    prior_curvature = start_weight(objective.prior) ** 2 * (free < parameters.dynamics)
    values, vectors = np.linalg.eigh(point.curvature[: len(free), : len(free)] - np.diag(prior_curvature))
    is_flat = np.sum(vectors[:, values < _MIN_SENSITIVITY**2] ** 2, axis=1) > 0.25
    return tuple(dict.fromkeys(parameters.labels[index] for index in free[is_flat & (free < parameters.dynamics)]))


def _iterate(
    search: Search, best: Evaluation, iterations: int, limit: int, progress: Callable[[int, float], object] | None
) -> tuple[Evaluation, int, bool, str]:
    try:
        while iterations < limit:
            best, iterations = next(search), iterations + 1
            if progress:
                progress(iterations, best.rms)
    except StopIteration as stop:
        converged, reason = stop.value
        return best, iterations, converged, reason
    except KeyboardInterrupt:
        return best, iterations, False, _INTERRUPTED
    return best, iterations, False, f"it reached the limit of {limit} iterations"


def _minimised(
    objective: Objective, optimiser: Choice, limit: int, progress: Callable[[int, float], object] | None
) -> tuple[Evaluation, int, bool, str]:
    """Calls and puts are fitted first, as they cost a tenth of what spreads do."""
    vanillas, whole = objective.first_stage(), objective

    def stage(objective: Objective, vector: np.ndarray, done: int) -> tuple[Evaluation, int, bool, str]:
        if not np.isfinite((first := objective.at(vector, raise_limits=True)).loss):
            raise InputError(
                "the starting model cannot price these quotes; see `jaxfwd price` for why, or start without it"
            )
        steps = compiled_optimiser(optimiser, objective)
        # A stage that another follows need only come near.
        steps = steps if objective is whole else steps._replace(patience=steps.patience // 2)
        return _iterate(search(objective, first, steps), first, done, limit, progress)

    found = stage(vanillas, objective.start, 0)
    is_done = vanillas is objective or found[3] == _INTERRUPTED
    return found if is_done else stage(objective, found[0].vector, found[1])


def _repriced(model: Model, options: Options) -> tuple[Result, np.ndarray]:
    """Prices at the default tolerance, and the volatilities of the European ones."""
    european = as_european(options)
    prices = price(model, european)
    return prices if european is options else price(model, options), np.asarray(implied_vol(european, prices))


def _start_compiling(objective: Objective, optimiser: Choice, model: Model, options: Options) -> None:
    """A first fit is mostly compilation, which then goes on while the next program is traced."""
    precompile(lambda: objective.at(objective.start))
    if isinstance(optimiser, str):
        precompile(lambda: first_step(compiled_optimiser(optimiser, objective), objective.start))
    precompile(lambda: _repriced(model, options))


def check_quotes(quotes: Quotes) -> None:
    if not isinstance(quotes, Quotes):
        kind = type(quotes).__name__
        raise InputError(f"quotes must be jaxfwd.Quotes, such as read_quotes or Quotes.from_frame returns, not {kind}")
    if working_dtype() != np.float64:
        raise InputError(
            'calibration needs float64: call jax.config.update("jax_enable_x64", True), or drop --precision'
        )
    if not quotes.used.any():
        reasons = ", ".join(
            f"{count} {reason}" for reason, count in zip(*np.unique(quotes.set_aside, return_counts=True))
        )
        raise InputError(f"no quote is left to fit; set aside: {reasons}")
    if not smile_quotes(quotes).any():
        raise InputError("spreads or other payoffs alone do not fix a model; give the quotes of calls and puts too")
    if len(np.unique(quotes.options.schedule.today)) > 1:
        raise InputError("the quotes have several valuation dates; calibrate one day at a time")
    require_agreement(
        quotes.options, quotes.options.contracts, quotes.market_vol, quotes.price, quotes.weight, quotes.used
    )


def _check(quotes: Quotes, kind: str, factors: int, regularisation: float) -> None:
    check_quotes(quotes)
    if kind not in ("wishart", "jump") or factors not in range(1, MAX_FACTORS + 1):
        raise InputError(
            f'kind must be "wishart" or "jump" and factors from 1 to {MAX_FACTORS}, not {kind!r} and {factors}'
        )
    if not 0 <= regularisation < np.inf:
        raise InputError(f"regularisation must be zero or positive, not {regularisation}")


def _shift_of(given: Model | None, shift: float | None, marks_only: bool) -> float:
    own = 0.0 if given is None else given.shift
    if shift is not None and checked_shift(shift) != own and marks_only:
        raise InputError(f"marks_only keeps the model's shift of {own:g}; drop --shift, or make a full fit")
    return own if shift is None else checked_shift(shift)


def _first_model(
    quotes: Quotes, model: Model | None, kind: Kind, factors: int, settings: FitSettings
) -> tuple[Model, str, list[str]]:
    """The model to start from, with marks and a clock where they are wanted; its description; and what to freeze."""
    freeze, marks_only, events = list(settings.freeze), settings.marks_only, settings.events
    options, start, wants_marks = quotes.options[quotes.used], "the model given", marks_only
    schedule = options.schedule
    if model is None:
        if marks_only:
            raise InputError("marks_only keeps the dynamics of a model, so give one (--model on the command line)")
        laguerre = any(re.search(r"\b(alpha|weights)\b", name) for name in freeze)
        (model, start), wants_marks = starting_model(quotes, kind, factors, laguerre), schedule.is_dated
        # Marks carry the seasons in this model.
        freeze = [name for name in freeze if not name.startswith("seasonality")]
    wants_marks |= model.marks is not None
    if (wants_marks or dated_part(model)) and not schedule.is_dated:
        raise InputError("the quotes need a valuation_date (--date on the command line) to refit this model")
    if settings.fits_clock and (wants_marks or model.clock is not None or len(events)):
        model = with_rates_at_quotes(model, options, events, 1.0 if marks_only else USUAL_CLOSED)
    return with_record(with_marks_at_quotes(model, options) if wants_marks else model, None), start, freeze


@with_one_blas_thread
def calibrate(
    quotes: Quotes,
    model: Model | None = None,
    *,
    kind: Kind = "wishart",
    factors: int = 2,
    freeze: Iterable[str] = (),
    robust: bool = False,
    regularisation: float = 1.0,
    history: History | None = None,
    marks_only: bool = False,
    events: Dates = (),
    shift: float | None = None,
    loss_terms: Iterable[AbstractLossTerm] = (),
    optimiser: Choice = "lm",
    max_iterations: int = 400,
    progress: Callable[[int, float], object] | None = None,
) -> Fit:
    """Fit a model to one day's quotes. It needs float64. Nothing is random: the same input gives the same fit.

    Args:
        quotes: Calls and puts on forwards, averages or swaps, and any spreads or other payoffs beside them.
        model: Where to start. By default a model with marks and a clock, whose level and skew are read off the quotes.
        kind: The covariance process of that default start.
        factors: Its number of factors.
        freeze: Parameters to leave as they are, such as `"loadings"`, `"degrees"` or `"decay[0]"`. With `"clock"`, a
            model that has none gets none.
        robust: Errors above half a volatility point count linearly, so a bad quote has less effect.
        regularisation: Scales the priors on the dynamics and the marks. 0 turns them off.
        history: Futures prices, to whose spreads' volatilities the model is matched. Spread quotes outrank it.
        marks_only: The daily refit. The dynamics of `model` stay, and its marks and its clock's rates move only as
            far as the quotes have. It keeps the `robust`, `regularisation` and `events` of that model's fit.
        events: Days, such as that of a crop report, that get a rate of their own on the clock.
        shift: The model's `shift`, in units of price, which lets forwards and strikes be below zero. By default that
            of `model`, or 0.
        loss_terms: Terms of your own, which are added to the loss.
        optimiser: `"lm"` (Levenberg–Marquardt, the fastest), `"lbfgs"` (preconditioned), or any Optax optimiser.
        max_iterations: The most steps that the search takes.
        progress: Called after each step with its number and the error in volatility points. Ctrl-C stops the search
            and keeps the best model.

    Returns:
        The model, and how well and how surely it fits.

    Examples:
        >>> options = jaxfwd.Options(expiry=[0.5] * 3 + [1.0] * 3, forward=70.0, strike=[60.0, 70.0, 80.0] * 2)
        >>> quotes = jaxfwd.Quotes(options, implied_vol=[0.34, 0.31, 0.29, 0.33, 0.305, 0.29])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(v0=0.09, kappa=1.5, theta=0.09, sigma=0.5, rho=-0.4))
        >>> fit.ok, fit.rms < 0.1
        (True, True)
    """
    _check(quotes, kind, factors, regularisation)
    if isinstance(optimiser, str) and optimiser not in PATIENCE:
        raise InputError(f'optimiser must be "lm", "lbfgs" or an Optax optimiser, not {optimiser!r}')
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a jaxfwd.Model, such as load_model returns, not {type(model).__name__}")
    loss_terms = checked_terms(loss_terms)
    require_agreement(
        model, loss_terms, kind, factors, regularisation, robust, marks_only, history and history.moves, shift
    )
    given, freeze = model, [freeze] if isinstance(freeze, str) else list(freeze)
    shift = _shift_of(given, shift, marks_only)
    as_quoted = quotes if given is None else quotes_on_the_marks(given, quotes)
    quotes, given = shifted_quotes(as_quoted, shift), given and with_static(given, shift=0.0)
    days = event_days(events, quotes.options[quotes.used])
    require_agreement(days)
    if "clock" in freeze and len(days):
        raise InputError("an event takes a rate of the clock, so do not freeze the clock too")
    # A model that comes without marks has no way to match its quotes but the timing of its variance.
    constrains_timing = given is None or marks_only or given.marks is not None
    others, fits_clock = [name for name in freeze if name != "clock"], "clock" not in freeze
    settings = FitSettings(others, robust, regularisation, marks_only, constrains_timing, loss_terms, days, fits_clock)
    settings = settings.after(given, quotes.options.schedule.today[0])
    model, start, freeze = _first_model(quotes, given, kind, factors, settings)
    settings = settings._replace(freeze=freeze)
    objective, months, pairs, past = fit_problem(quotes, model, settings, history)
    _start_compiling(objective, optimiser, model, quotes.options)
    if marks_only and given is not None:
        objective.tilt = tilt_of(objective, given, settings.regularisation)
    best, iterations, converged, reason = _minimised(objective, optimiser, max_iterations, progress)

    source = "prior" if past is None else "history"
    if objective.quotes_fix_correlation:
        source = "spread quotes"
    elif marks_only and past is None:
        source = (given and given.fitted and given.fitted.correlation) or "the model given"
    fitted = jax.tree.map(lambda leaf: immutable(np.array(leaf)), without_padding(best.model, model))
    if not np.isnat(months.today) and (given is None or given.fitted or model.marks or model.clock):
        filling = filling_of(fitted.marks, months, np.asarray(best.timing.vol))
        slopes = slopes_at(objective, best, fitted) if converged else {}
        fitted = with_record_of(fitted, filling, quotes, source, given, settings, slopes)
    prices, vols = _repriced(with_record(fitted, None), quotes.options)
    if lost := int(np.isnan(vols[quotes.used & ~np.isnan(quotes.market_vol)]).sum()):
        converged, reason = False, f"{lost} quotes are too small to have a volatility under the model; leave them out"
    statistics = objective.statistics_of(best.model)
    implausible = implausibility_warnings(statistics, best.timing, months, constrains_timing)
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
        free_parameters=int(objective.parameters.coordinates.free.sum()),
        undetermined=_undetermined(objective, best),
        correlation_target=None if history is None else correlation_target(history),
        warnings=(
            *implausible,
            *missed_spreads(quotes, vols),
            *missed_prices(quotes, np.asarray(prices.value)),
            *events_at_expiries(days, quotes.options[quotes.used]),
            *filter(remarks.get, remarks),
        ),
        implausible=implausible,
        correlation_source=source,
        model_spreads=SpreadRatios(months, pairs, np.array(statistics.spread_ratio[0, : len(pairs.near)])),
        history_spreads=past,
        spread_rms=spread_rms(quotes, vols),
    )
