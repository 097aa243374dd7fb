"""`calibrate`: fit a model to quotes, and say how well and how surely."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jaxfwd.book.curve import deliveries_covered, variance_and_correlation
from jaxfwd.book.valuation import prepared, price
from jaxfwd.errors import InputError
from jaxfwd.fitting.history import History, correlation_target
from jaxfwd.fitting.objective import CorrelationTarget, Objective, Point, Prior
from jaxfwd.fitting.parameters import Parameters, named_leaves
from jaxfwd.fitting.search import Search, levenberg_marquardt, whitened_lbfgs, with_optimiser
from jaxfwd.fitting.start import Kind, starting_model
from jaxfwd.market.dates import day_numbers
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.result import Result
from jaxfwd.market.volatility import implied_vol
from jaxfwd.models.calendar import with_record
from jaxfwd.models.fitted import Fitted
from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import immutable, working_dtype
from jaxfwd.runtime.checks import MAX_FACTORS

if TYPE_CHECKING:
    import optax

MAX_PARAMETERS = 2000
_SEARCHES = {"lm": levenberg_marquardt, "lbfgs": whitened_lbfgs}
# A move of one unit (a factor e in a rate, say) that shifts the fit by less than this many points is not seen.
_LEAST_VISIBLE = 0.01


@dataclasses.dataclass(frozen=True)
class Fit:
    """A calibrated `model`. `prices` and `model_vol` are for every quote, used or not, at full accuracy.

    `rms` is the unweighted root-mean-square error of the quotes used, in volatility points. `undetermined` names
    the parameters that others can stand in for, so that their fitted values mean little on their own.
    `warnings` are reasons not to rely on the model beyond options like the quoted ones.
    """

    model: Model
    quotes: Quotes
    prices: Result
    model_vol: np.ndarray
    rms: float
    converged: bool
    reason: str
    iterations: int
    start: str
    free_parameters: int
    undetermined: tuple[str, ...]
    correlation_target: CorrelationTarget | None
    warnings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the search converged and every quote used was repriced to tolerance."""
        return self.converged and bool(np.isfinite(self.rms) and np.asarray(self.prices.ok)[self.quotes.used].all())


def _undetermined(objective: Objective, point: Point) -> tuple[str, ...]:
    jacobian = objective.jacobian(point)[: len(point.slopes)]
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    unseen = np.sum(vectors[:, values < _LEAST_VISIBLE**2] ** 2, axis=1)
    return tuple(dict.fromkeys(label for label, share in zip(objective.parameters.labels, unseen) if share > 0.25))


def _warnings(model: Model, quotes: Quotes) -> tuple[str, ...]:
    lags, months = deliveries_covered(quotes.options.schedule)
    correlation = variance_and_correlation(model, quotes.options.schedule, lags, months)[1]
    if correlation.min() >= 0:
        return ()
    first, second = sorted(lags[list(np.unravel_index(correlation.argmin(), correlation.shape))])
    return (
        f"The forwards for delivery in {first:.1f} and {second:.1f} years have a correlation of "
        f"{correlation.min():.2f}, which the quotes cannot rule out. Before pricing spreads, or options that expire "
        "long before delivery, fit again with a history of futures prices.",
    )


def _run(
    search: Search, best: Point, limit: int, progress: Callable[[int, float], Any] | None
) -> tuple[Point, int, bool, str]:
    iterations = 0
    try:
        while iterations < limit:
            point = next(search)
            best, iterations = point if point.loss < best.loss else best, iterations + 1
            if progress:
                progress(iterations, best.rms)
    except StopIteration as stop:
        converged, reason = stop.value
        return best, iterations, converged, reason
    except KeyboardInterrupt:
        return best, iterations, False, "interrupted"
    return best, iterations, False, f"it reached the limit of {limit} iterations"


def _check(quotes: Quotes, kind: str, factors: int, regularisation: float) -> None:
    if not isinstance(quotes, Quotes):
        raise InputError(f"quotes must be jaxfwd.Quotes, such as read_quotes returns, not {type(quotes).__name__}")
    if working_dtype() != np.float64:
        raise InputError(
            'calibration needs float64: call jax.config.update("jax_enable_x64", True), or drop --precision'
        )
    if not quotes.used.any():
        reasons = ", ".join(
            f"{count} {reason}" for reason, count in zip(*np.unique(quotes.set_aside, return_counts=True))
        )
        raise InputError(f"no quote is left to fit; set aside: {reasons}")
    if len(np.unique(quotes.options.schedule.today)) > 1:
        raise InputError("the quotes have several valuation dates; calibrate one day at a time")
    if kind not in ("wishart", "jump") or factors not in range(1, MAX_FACTORS + 1):
        raise InputError(
            f'kind must be "wishart" or "jump" and factors from 1 to {MAX_FACTORS}, not {kind!r} and {factors}'
        )
    if not 0 <= regularisation < np.inf:
        raise InputError(f"regularisation must be zero or positive, not {regularisation}")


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
    optimiser: "Literal['lm', 'lbfgs'] | optax.GradientTransformation" = "lm",
    max_iterations: int = 400,
    progress: Callable[[int, float], Any] | None = None,
) -> Fit:
    """Fit `model`, or else a `kind` of model with `factors` factors that is read off the quotes.

    - `freeze`: parameters to leave as they are, such as `"loadings"`, `"degrees"` or `"decay[0]"`.
    - `robust`: errors above half a point count linearly, so a bad quote pulls less.
    - `regularisation`: scales the pull towards the start; 0 turns it off.
    - `history`: futures prices whose correlation across deliveries the model is held near.
    - `optimiser`: `"lm"` (Levenberg–Marquardt, the fastest), `"lbfgs"` (preconditioned), or any Optax optimiser.
    - `progress(iteration, rms)` is called after each step. Ctrl-C stops the search and keeps the best model.

    Nothing is random: the same input gives the same fit.
    """
    _check(quotes, kind, factors, regularisation)
    if isinstance(optimiser, str) and optimiser not in _SEARCHES:
        raise InputError(f'optimiser must be "lm", "lbfgs" or an Optax optimiser, not {optimiser!r}')
    start = "the model given"
    if model is None:
        model, start = starting_model(quotes, kind, factors)
    record, (model, options) = getattr(model, "fitted", None), prepared(model, quotes.options)
    if options is not quotes.options:
        raise InputError("the quotes need a valuation_date (--date on the command line) to refit this model")
    today = options.schedule.today[0]
    parameters = Parameters(model, freeze)
    if len(parameters.start) > MAX_PARAMETERS:
        raise InputError(
            f"the model has {len(parameters.start):,} free parameters; freeze some to get to {MAX_PARAMETERS:,}"
        )
    target = None if history is None else correlation_target(history)
    template = jax.tree.unflatten(jax.tree.structure(model), named_leaves(model).values())
    objective = Objective(
        quotes,
        parameters,
        Prior(template, parameters.start, np.array(0.003 * regularisation), target, day_numbers(today)),
        robust,
    )

    first = objective.at(parameters.start, thorough=True)
    if not np.isfinite(first.loss):
        raise InputError(
            "the starting model cannot price these quotes; see `jaxfwd price` for why, or start without it"
        )
    search = (
        _SEARCHES[optimiser](objective, first)
        if isinstance(optimiser, str)
        else with_optimiser(objective, first, optimiser)
    )
    best, iterations, converged, reason = _run(search, first, max_iterations, progress)

    fitted = jax.tree.map(lambda leaf: immutable(np.array(leaf)), best.model)
    if record is not None and not np.isnat(today):
        fitted = with_record(fitted, Fitted(today, record.correlation if history is None else "history"))
    prices = price(fitted, quotes.options)
    vols = np.asarray(implied_vol(quotes.options, prices))
    rms = 100 * float(np.sqrt(np.mean((vols - quotes.market_vol)[quotes.used] ** 2)))
    return Fit(
        model=fitted,
        quotes=quotes,
        prices=prices,
        model_vol=vols,
        rms=rms,
        converged=converged,
        reason=reason,
        iterations=iterations,
        start=start,
        free_parameters=len(best.vector),
        undetermined=_undetermined(objective, best),
        correlation_target=target,
        warnings=_warnings(fitted, quotes),
    )
