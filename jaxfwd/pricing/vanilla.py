"""Calls and puts by Fourier inversion."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.market.options import Options
from jaxfwd.market.status import Prices, Status
from jaxfwd.models.model import Model
from jaxfwd.pricing.inversion import WIDTH, blocks_of, capped_share
from jaxfwd.pricing.refinement import Solved, cut, first_effort, segments_a_chunk, solve_slices, total_error
from jaxfwd.pricing.spectrum import Segment, Spectrum, solve_segment
from jaxfwd.pricing.stepper import Mode
from jaxfwd.runtime.arrays import namespace, working_dtype
from jaxfwd.runtime.chunks import RowFunction, chunk_rows, map_traced, stream_chunks, take

BLOCKS_A_CHUNK = 64
# Beyond this, a strike's own no-arbitrage bounds are soon tighter than any integral.
_MOST_AMPLIFICATION = 1e5


class Book(NamedTuple):
    """The numbers of a book as NumPy arrays, or as traced ones."""

    forward: Any
    strike: Any
    discount: Any
    is_call: Any


def book_of(options: Options, xp: Any = np) -> Book:
    return Book(*(xp.asarray(x) for x in (options.forward, options.strike, options.discount, options.is_call)))


def amplification(book: Book, damping: Any) -> Any:
    """The factor by which an error in a slice's integral reaches each option, as a share of its forward."""
    xp = namespace(book, damping)
    ratio = xp.where(book.strike > 0, book.strike / book.forward, 1)
    factor = xp.sqrt(ratio) if isinstance(damping, float) and damping == 0.5 else ratio ** (1 - damping)
    return xp.where(book.strike > 0, factor, 0)


def slice_targets(options: Options, amplified: Any, tolerance: Any) -> Any:
    schedule = options.schedule
    if isinstance(amplified, np.ndarray):
        worst = np.maximum.reduceat(amplified[schedule.order], schedule.starts)
    else:
        worst = jax.ops.segment_max(amplified, schedule.slice_of, len(schedule))
    xp = namespace(worst, tolerance)
    return xp.maximum(0.9 * tolerance / xp.clip(worst, 1, _MOST_AMPLIFICATION), np.finfo(working_dtype()).eps)


def _invert_block(_: None, row: tuple[Spectrum, Array, Array], unroll: bool) -> Array:
    return capped_share(*row, unroll)


def sum_over_segments(
    function: RowFunction, options: Options, owner: np.ndarray, spectra: Any, book: Book, static: tuple = ()
) -> np.ndarray:
    """For each option, the sum of `function(None, (spectrum, forwards, strikes))` over its slice's segments."""
    blocks = blocks_of(options.schedule, owner)
    one_each = len(owner) == len(options.schedule)
    sums = np.zeros(0)

    def rows_at(rows: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        members, _ = blocks.options(rows)
        return take(spectra, blocks.segment[rows]), book.forward[members], book.strike[members]

    size = chunk_rows(BLOCKS_A_CHUNK)
    for rows, shares in stream_chunks(function, None, rows_at, len(blocks.segment), size, static):
        if not sums.size:
            sums = np.zeros((len(options), *shares.shape[2:]))
        members, used = blocks.options(rows)
        if one_each:
            sums[members[used]] = shares[used]
        else:
            with np.errstate(invalid="ignore"):
                np.add.at(sums, members[used], shares[used])
    return sums


def settle(options: Options, book: Book, capped: Any, solved: Solved, amplified: Any, tolerance: Any) -> Prices:
    """Prices from `E min(F(T), K)`, held within the no-arbitrage bounds, with their errors and statuses."""
    xp = namespace(book, capped, tolerance)
    schedule, errors = options.schedule, solved.errors
    of = schedule.slice_of
    integral_error = total_error(errors) - errors.mean
    failed = ~xp.isfinite(integral_error + errors.mean)
    failure = xp.where(errors.collapsed > 0, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    slice_status = xp.where(schedule.expiry < 0, Status.EXPIRED.value, xp.where(failed, failure, 0))[of]

    mean = book.forward * xp.exp(xp.where(failed, 0, solved.log_mean))[of]
    ceiling = xp.minimum(mean, book.strike)
    at_expiry = (schedule.expiry == 0)[of]
    payoff_cap = xp.where(book.is_call, mean, book.strike)
    bounded = xp.where(at_expiry, ceiling, xp.clip(capped, 0, ceiling))
    if xp is jnp:
        # The bounds move the value by no more than its error, and must not flatten its derivatives.
        smooth = jnp.where(at_expiry, ceiling, capped)
        bounded = jax.lax.stop_gradient(bounded) + (smooth - jax.lax.stop_gradient(smooth))
    value = book.discount * (payoff_cap - bounded)

    error = xp.minimum(book.forward * amplified * xp.where(failed, 0, integral_error)[of], ceiling)
    error = xp.where(at_expiry, 0, error + book.forward * xp.where(failed, 0, errors.mean)[of])
    error = book.discount * (error + 4 * np.finfo(working_dtype()).eps * xp.maximum(payoff_cap, ceiling))
    met = (error <= tolerance * book.forward) & xp.isfinite(value)
    status = xp.where(slice_status > 0, slice_status, xp.where(met, 0, Status.TOLERANCE_NOT_MET.value))
    value, error = xp.where(slice_status > 0, xp.nan, value), xp.where(slice_status > 0, xp.inf, error)
    return Prices(value, jax.lax.stop_gradient(error) if xp is jnp else error, status.astype(np.int32))


def solve_book(model: Model, options: Options, amplified: Any, tolerance: float, damping: float = 0.5) -> Solved:
    solved = solve_slices(model, first_effort(options.schedule, damping, slice_targets(options, amplified, tolerance)))
    return _without_false_explosions(model, solved, damping)


def _without_false_explosions(model: Model, solved: Solved, damping: Any) -> Solved:
    """A martingale has every moment between 0 and 1, so there a collapsed step is the solver's own failure."""
    can_explode = (model.drift == "fixed_lag") | (damping != 0.5)
    return solved._replace(errors=solved.errors._replace(collapsed=solved.errors.collapsed * can_explode))


def invert_book(options: Options, book: Book, solved: Solved, amplified: Any, tolerance: float) -> Prices:
    capped = sum_over_segments(_invert_block, options, solved.owner, solved.spectra, book, (True,))
    with np.errstate(invalid="ignore", over="ignore"):
        return settle(options, book, capped, solved, amplified, tolerance)


def price_refined(model: Model, options: Options, tolerance: float, damping: float = 0.5) -> Prices:
    """For concrete inputs: each slice gets the effort that it needs."""
    book = book_of(options)
    amplified = amplification(book, damping)
    return invert_book(options, book, solve_book(model, options, amplified, tolerance, damping), amplified, tolerance)


def price_with_effort(
    model: Model, options: Options, effort: Segment, tolerance: Any, max_steps: int, mode: Mode, damping: Any = 0.5
) -> Prices:
    """For traced inputs: each slice gets the effort that it is given. `effort.count` must be concrete."""
    book = book_of(options, jnp)
    owner, segments = cut(effort)
    spectra, errors = map_traced(solve_segment, model, segments, segments_a_chunk(model), (max_steps, mode))
    errors = jax.tree.map(lambda part: jax.ops.segment_sum(part, owner, len(options.schedule)), errors)
    solved = Solved(owner, segments, spectra, errors, spectra.log_mean[segments.index == 0])

    blocks = blocks_of(options.schedule, owner)
    members, used = blocks.options(slice(None))
    width = min(WIDTH, int(options.schedule.sizes.max()))
    members, used = members[:, :width], used[:, :width]
    rows = (take(spectra, blocks.segment), book.forward[members], book.strike[members])
    shares = map_traced(_invert_block, None, rows, chunk_rows(4 * BLOCKS_A_CHUNK), (False,))
    capped = jax.ops.segment_sum(jnp.where(used, shares, 0).ravel(), members.ravel(), len(options))
    amplified = amplification(jax.lax.stop_gradient(book), damping)
    return settle(options, book, capped, _without_false_explosions(model, solved, damping), amplified, tolerance)


def price_on_budget(
    model: Model, options: Options, tolerance: Any, segments: int, steps: int, mode: Mode, damping: Any = 0.5
) -> Prices:
    amplified = amplification(jax.lax.stop_gradient(book_of(options, jnp)), damping)
    effort = first_effort(options.schedule, damping, slice_targets(options, amplified, tolerance), segments, steps)
    # With no second pass to come, err on the safe side.
    effort = effort._replace(caution=3 * effort.caution, stretch=(1.15 if segments > 1 else 1) * effort.stretch)
    return price_with_effort(model, options, effort, tolerance, steps, mode, damping)
