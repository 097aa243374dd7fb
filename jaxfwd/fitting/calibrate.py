"""`calibrate`: fit a model to quotes, and say how well and how surely."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from jaxfwd.contracts.options import has_several_commodities
from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.errors import InputError
from jaxfwd.fitting.clock_rates import event_days
from jaxfwd.fitting.fit import Fit, sole_model
from jaxfwd.fitting.joint import fit_jointly, joint_inputs, refit_each
from jaxfwd.fitting.loss_term import AbstractLossTerm, checked_terms
from jaxfwd.fitting.memory import refit_linear_term
from jaxfwd.fitting.plan import Inputs, inputs_of, outcome, plan_of, repriced
from jaxfwd.fitting.problem import FitSettings
from jaxfwd.fitting.restarts import compared, perturbed
from jaxfwd.fitting.search import PATIENCE, Choice, SearchSettings, minimised, start_compiling
from jaxfwd.fitting.start import Family, Kind, starting_model
from jaxfwd.market.history import History
from jaxfwd.models.joint import AnyModel, JointModel
from jaxfwd.models.model import Model
from jaxfwd.runtime.agreement import require_agreement
from jaxfwd.runtime.annotations import Dates
from jaxfwd.runtime.arrays import working_dtype
from jaxfwd.runtime.checks import MAX_FACTORS
from jaxfwd.runtime.threads import with_one_blas_thread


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


def _fit_alone(
    inputs: Inputs, settings: FitSettings, search: SearchSettings, start: Callable[[Quotes], tuple[Model, str]]
) -> Fit:
    plan = plan_of(inputs, settings, lambda: start(inputs.quotes))
    objective = plan.problem.objective
    start_compiling(objective, search, lambda: repriced(plan.model, inputs.quotes.options))
    if settings.marks_only and inputs.given is not None:
        objective.linear_term = refit_linear_term(objective, inputs.given, plan.settings.regularisation)
    return outcome(plan, *minimised(objective, search))


def _with_restarts(
    fit: Fit, refit: Callable[..., Fit], start: Callable[[Quotes], tuple[Model, str]], count: int
) -> Fit:
    def start_of(seed: int, quotes: Quotes) -> tuple[Model, str]:
        return perturbed(start(quotes)[0], seed), "perturbed"

    others = [(sole_model(own := refit(start=functools.partial(start_of, seed))), own.rms) for seed in range(count)]
    assert fit.model_spreads
    return dataclasses.replace(fit, restarts=compared(sole_model(fit), others, fit.model_spreads.months))


@with_one_blas_thread
def calibrate(
    quotes: Quotes,
    model: AnyModel | None = None,
    *,
    kind: Kind = "wishart",
    loadings: Family = "exponential",
    factors: int | None = None,
    freeze: Iterable[str] = (),
    robust: bool = False,
    regularisation: float = 1.0,
    history: History | Mapping[str, History] | None = None,
    marks_only: bool = False,
    events: Dates = (),
    shift: float | Mapping[str, float] | None = None,
    correlation: Mapping[str, float] | None = None,
    loss_terms: Iterable[AbstractLossTerm] = (),
    optimiser: Choice = "lm",
    max_iterations: int = 400,
    restarts: int = 0,
    progress: Callable[[int, float], object] | None = None,
) -> Fit:
    """Fit a model to one day's quotes. It needs float64. Nothing is random: the same input gives the same fit.

    Args:
        quotes: Calls and puts on forwards, averages or swaps, and any spreads or other payoffs beside them. If they
            name several commodities, those are fitted together as a `JointModel`.
        model: Where to start. By default a model with marks and a clock, whose level and skew are read off the quotes.
        kind: The covariance process of that default start.
        loadings: Its family of loadings: `"exponential"`, or for one commodity `"laguerre"`.
        factors: Its number of factors. By default 2, or in a joint fit one for each commodity and at least 3.
        freeze: Parameters to leave as they are, such as `"loadings"`, `"degrees"` or `"decay[0]"`. With `"clock"`, a
            model that has none gets none.
        robust: Errors above half a volatility point count linearly, so a bad quote has less effect.
        regularisation: Scales the priors on the dynamics and the marks. 0 turns them off.
        history: Futures prices, to whose spreads' volatilities the model is matched. Spread quotes outrank it.
            A joint fit takes a dictionary of them by commodity.
        marks_only: The daily refit. The dynamics of `model` stay, and its marks and its clock's rates move only as
            far as the quotes have. It keeps the `robust`, `regularisation` and `events` of that model's fit.
        events: Days, such as that of a crop report, that get a rate of their own on the clock.
        shift: The model's `shift`, in units of price, which lets forwards and strikes be below zero. By default that
            of `model`, or 0. A joint fit also takes a dictionary by commodity.
        correlation: Views of how two commodities move together, such as `{"CL:HO": 0.95}`. They outrank the history.
        loss_terms: Terms of your own, which are added to the loss.
        optimiser: `"lm"` (Levenberg–Marquardt, the fastest), `"lbfgs"` (preconditioned), or any Optax optimiser.
        max_iterations: The most steps that the search takes.
        restarts: Also fit from so many perturbed starts, for `Fit.restarts`. The fit itself stays the same.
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
    _check(quotes, kind, 2 if factors is None else factors, regularisation)
    if isinstance(optimiser, str) and optimiser not in PATIENCE:
        raise InputError(f'optimiser must be "lm", "lbfgs" or an Optax optimiser, not {optimiser!r}')
    if not isinstance(model, AnyModel | None):
        raise InputError(f"model must be a jaxfwd.Model, such as load_model returns, not {type(model).__name__}")
    if marks_only and model is None:
        raise InputError("marks_only keeps the dynamics of a model, so give one (--model on the command line)")
    loss_terms, freeze = checked_terms(loss_terms), [freeze] if isinstance(freeze, str) else list(freeze)
    past = [each.moves for each in history.values()] if isinstance(history, Mapping) else history and history.moves
    require_agreement(model, loss_terms, kind, factors, regularisation, robust, marks_only, past, shift, correlation)
    require_agreement(days := event_days(events, quotes.options[quotes.used]))
    is_joint = isinstance(model, JointModel) or has_several_commodities(quotes.options)
    if loadings not in ("exponential", "laguerre"):
        raise InputError(f'loadings must be "exponential" or "laguerre", not {loadings!r}')
    if loadings == "laguerre" and (is_joint or model is not None):
        raise InputError("Laguerre loadings shape the start that is read off one commodity's quotes, and no other")
    if restarts and (is_joint or model is not None or not 0 < restarts <= 100):
        raise InputError("restarts, up to 100, perturb the start that is read off one commodity's quotes, and no other")
    fits_clock = "clock" not in freeze and not (is_joint and marks_only)
    if len(days) and not fits_clock:
        raise InputError("an event takes a rate of the clock, so do not freeze the clock too; a joint refit does")
    if correlation and (marks_only or not is_joint):
        raise InputError("a correlation is that of two commodities in a full fit; give quotes of both, with --joint")
    others, search = [name for name in freeze if name != "clock"], SearchSettings(optimiser, max_iterations, progress)
    settings = FitSettings(others, robust, regularisation, marks_only, True, loss_terms, days, fits_clock)
    start = functools.partial(starting_model, kind=kind, factors=factors or 2, family=loadings)
    fit_alone = functools.partial(_fit_alone, settings=settings, search=search, start=start)
    if not is_joint:
        if isinstance(history, Mapping) or isinstance(shift, Mapping):
            raise InputError("the quotes are of one commodity, so give one history and one shift")
        fit = fit_alone(own := inputs_of(quotes, model, shift, history, marks_only))  # type: ignore[arg-type]
        return _with_restarts(fit, functools.partial(fit_alone, own), start, restarts) if restarts else fit
    if isinstance(model, Model):
        raise InputError("the quotes are of several commodities, but the model has one; start without it")
    inputs = joint_inputs(quotes, model, shift, history, marks_only)
    if marks_only:
        return refit_each(inputs, fit_alone)
    return fit_jointly(inputs, settings, search, kind, factors, correlation or {})
