"""Calls and puts by Fourier inversion."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.errors import InputError
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.inversion import capped_share, sum_over_segments
from jaxfwd.pricing.refinement import Solved, first_effort, solve_once, solve_refined, total_error
from jaxfwd.pricing.spectrum import Spectrum
from jaxfwd.pricing.transform import slice_transform
from jaxfwd.runtime.arrays import active_namespace, is_transforming, namespace, working_dtype

# The contour on which the transform of a martingale always exists.
CENTRAL = 0.5
# Beyond this, a strike's own no-arbitrage bounds are soon tighter than any integral.
_MOST_AMPLIFICATION = 1e5


class Book(NamedTuple):
    """A book's numbers. An error in a slice's integral reaches an option times `forward · amplification`."""

    forward: Any
    strike: Any
    discount: Any
    is_call: Any
    amplification: Any


def book_of(options: Options, damping: float = CENTRAL) -> Book:
    xp = active_namespace()
    forward, strike, *others = map(xp.asarray, (options.forward, options.strike, options.discount, options.is_call))
    ratio: Any = strike / forward if xp is np else jax.lax.stop_gradient(strike / forward)
    factor = xp.sqrt(ratio) if damping == CENTRAL else xp.where(ratio > 0, ratio, 1) ** (1 - damping) * (ratio > 0)
    return Book(forward, strike, others[0], others[1], factor)


def slice_targets(options: Options, book: Book, tolerance: Any) -> Any:
    schedule, xp = options.schedule, namespace(book, tolerance)
    worst: Any
    if xp is np:
        worst = np.maximum.reduceat(np.asarray(book.amplification)[schedule.order], schedule.starts)
    else:
        worst = jax.ops.segment_max(book.amplification, schedule.slice_of, len(schedule))
    return xp.maximum(0.9 * tolerance / xp.clip(worst, 1, _MOST_AMPLIFICATION), np.finfo(working_dtype()).eps)


def solve_book(model: Model, options: Options, targets: Any, accuracy: Accuracy, damping: float = CENTRAL) -> Solved:
    """Refined until each slice meets its target or, inside a JAX transformation, solved once on the budget."""
    effort = first_effort(options.schedule, damping, targets)
    if is_transforming():
        solved = solve_once(model, accuracy.budget.applied(effort), accuracy.budget.steps, accuracy.mode)
    else:
        solved = solve_refined(model, effort)
    # A martingale has every moment between 0 and 1, so there a collapsed step is the solver's own failure.
    errors = solved.errors._replace(collapsed=solved.errors.collapsed * (model.drift == "fixed_lag"))
    if damping != CENTRAL:
        status = slice_transform(model, options.schedule, damping, accuracy).status
        failed = (status == Status.MOMENT_EXPLOSION.value) | (status == Status.SOLVER_FAILED.value)
        solver = active_namespace().where(failed, np.inf, errors.solver)
        errors = errors._replace(solver=solver, collapsed=errors.collapsed + (status == Status.MOMENT_EXPLOSION.value))
    return solved._replace(errors=errors)


def settle(options: Options, book: Book, capped: Any, solved: Solved, tolerance: Any) -> Result:
    """Prices from `E min(F(T), K)`, held within the no-arbitrage bounds, with their errors and statuses."""
    xp = active_namespace()
    schedule, errors = options.schedule, solved.errors
    of = schedule.slice_of
    failed = ~xp.isfinite(total_error(errors))
    failure = xp.where(errors.collapsed > 0, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    slice_status = xp.where(schedule.expiry < 0, Status.EXPIRED.value, xp.where(failed, failure, 0))
    running = ~failed & (schedule.expiry > 0)

    mean = book.forward * xp.exp(xp.where(running, solved.log_mean, 0))[of]
    ceiling = xp.minimum(mean, book.strike)
    if (schedule.expiry == 0).any():
        capped = xp.where((schedule.expiry == 0)[of], ceiling, capped)
    bounded = xp.clip(capped, 0, ceiling)
    if xp is jnp:
        # The bounds move the value by no more than its error, and must not flatten its derivatives.
        bounded = jax.lax.stop_gradient(bounded) + (capped - jax.lax.stop_gradient(capped))
    payoff_cap = xp.where(book.is_call, mean, book.strike)
    value = book.discount * (payoff_cap - bounded) + xp.where(slice_status > 0, xp.nan, 0)[of]

    integral_error = xp.where(running, total_error(errors._replace(mean=0)), 0)[of]
    error = xp.minimum(book.forward * book.amplification * integral_error, ceiling)
    error += book.forward * xp.where(slice_status > 0, xp.inf, xp.where(running, errors.mean, 0))[of]
    error = book.discount * (error + 4 * np.finfo(working_dtype()).eps * payoff_cap)
    met = (error <= tolerance * book.forward) & xp.isfinite(value)
    status = xp.where(met, 0, xp.maximum(slice_status, Status.TOLERANCE_NOT_MET.value).astype(np.int32)[of])
    return Result(value, jax.lax.stop_gradient(error) if xp is jnp else error, status)


def _invert_blocks(_: None, rows: tuple[Spectrum, tuple[Array, Array]], unroll: bool) -> Array:
    return jax.vmap(lambda spectrum, market: capped_share(spectrum, market[0], market[1], unroll))(*rows)


def invert_book(options: Options, book: Book, solved: Solved, tolerance: Any) -> Result:
    market = (book.forward, book.strike)
    capped = sum_over_segments(_invert_blocks, options.schedule, solved.owner, solved.spectra, market)
    return settle(options, book, capped, solved, tolerance)


def check_damping(options: Options, damping: float) -> None:
    if not (np.isfinite(damping) and (damping > 1 or damping < 0)):
        raise InputError(f"damping must be above 1 for calls or below 0 for puts, but is {damping}")
    if namespace(options.is_call) is np and (np.asarray(options.is_call) != (damping > 1)).any():
        side, other = ("calls", "puts") if damping > 1 else ("puts", "calls")
        raise InputError(f"damping {damping} prices {side}, but the book holds {other}; price those separately")


def price_vanillas(model: Model, options: Options, accuracy: Accuracy, damping: float = CENTRAL) -> Result:
    book = book_of(options, damping)
    solved = solve_book(model, options, slice_targets(options, book, accuracy.tolerance), accuracy, damping)
    return invert_book(options, book, solved, accuracy.tolerance)


def price_vanilla_scenarios(model: Model, scenarios: list[Options], accuracy: Accuracy) -> list[Result]:
    """For books that differ only in their forwards, which enter after the one Riccati solve."""
    targets = [slice_targets(options, book_of(options), accuracy.tolerance) for options in scenarios]
    solved = solve_book(model, scenarios[0], active_namespace().stack(targets).min(axis=0), accuracy)
    return [invert_book(options, book_of(options), solved, accuracy.tolerance) for options in scenarios]
