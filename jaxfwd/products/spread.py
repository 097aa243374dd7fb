"""Calendar spread options, `(F₁ − F₂ − K)⁺`, by two-dimensional inversion of the joint transform.

For a negative strike the legs change places, which turns calls into puts. So every option is a call on a *pair*
at a strike of zero or more, and put-call parity does the rest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier import mellin
from jaxfwd.fourier.inversion import Blocks
from jaxfwd.fourier.marching import Attempt
from jaxfwd.fourier.moments import changes_of, moments_of
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.products.pairs import Derive, Outcome, Pair, Setting, for_each_tile, outcome_of
from jaxfwd.products.slices import exposures_of
from jaxfwd.riccati.adjoint import jacobian
from jaxfwd.riccati.problem import Contract, Problem, dynamics_of, frame_of
from jaxfwd.riccati.stepper import Trail
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.split_complex import Split, concatenate
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tables import Inputs, Moving, flattened, with_slope_of, with_table
from jaxfwd.runtime.tiles import fused, map_live, row_of

Column = Float[Array, "blocks width"]

# A strike below this share of the spread's size takes its slope from the chord.
_LEAST_STRIKE = 1e-3


class Shared(NamedTuple):
    model: Model
    tolerance: Float[Array, ""]


class Market(NamedTuple):
    """The options of a group share their dates, their forwards, the error to `aim` at and the sign of their strike.

    Those known to have none are `strikeless`. The group so many places `behind` is the same, and solves for both.
    """

    forward: Column
    forward2: Column
    strike: Column
    discount: Column
    is_call: Bool[Array, "blocks width"]
    strikeless: Bool[Array, "blocks width"]
    aim: Column
    behind: Int[Array, "blocks width"]

    @property
    def swapped(self) -> Bool[Array, "blocks width"]:
        return self.strike < 0

    def unit(self) -> Column:
        """The forward of the pair's first leg, which is held fixed as the unit of its prices."""
        return jax.lax.stop_gradient(jnp.where(self.swapped, self.forward2, self.forward))

    def level(self) -> Column:
        """The strike of the call on the pair."""
        return jnp.where(self.swapped, -self.strike, self.strike) / self.unit()


class Book(NamedTuple):
    """`pairs` has a row for each group. Each takes its results from its `leader`, and only those are `live`."""

    setting: Setting
    pairs: Pair
    live: Bool[Array, " groups"]
    leader: Int[Array, " groups"]


def book_of(model: Model, batch: Batch, tightening: float = 1) -> Book:
    noise = model.covariance.diffusive_noise()
    frame = frame_of(noise, model.covariance.factors)
    (expiry, delivery), numbers = batch.groups, jnp.arange(len(batch.live), dtype=jnp.int32)
    first = jnp.minimum(jnp.sum(batch.blocks.owner < numbers[:, None], axis=1), len(batch.blocks.owner) - 1)
    market = jax.tree.map(lambda column: column[first, 0], batch.columns)

    def ordered(legs: Array) -> Array:
        return jnp.where(jnp.expand_dims(market.swapped, range(1, legs.ndim)), legs[:, ::-1], legs)

    target = 0.9 * market.aim * market.forward / (tightening * market.unit())
    pairs = Pair(
        Contract(jnp.maximum(expiry, 0), exposures_of(model, jax.tree.map(ordered, delivery))),
        jnp.log(ordered(jnp.stack([market.forward, market.forward2], axis=1))),
        jnp.clip(target, 20 * jnp.finfo(target.dtype).eps, 1e-3),
        ~market.strikeless,
        market.swapped,
    )
    setting = Setting(model, noise, frame, dynamics_of(model, noise, frame), batch.limits.steps)
    return Book(setting, pairs, batch.live & (expiry > 0) & (market.behind == 0), numbers - market.behind)


def outcomes_of(book: Book, derive: Derive | None = None, recorded: int = 0) -> Outcome:
    found = map_live(
        lambda pair: outcome_of(book.setting, row_of(book.pairs, pair), derive, recorded), book.live, fuse=False
    )
    return take(found, book.leader)


def _for_each_block(
    function: Callable[[Outcome, Array], Array], found: Outcome, blocks: Blocks, level: Column
) -> Array:
    def of_block(block: Array) -> Array:
        outcome = row_of(found, row_of(blocks.owner, block))
        return jnp.where(jnp.isfinite(outcome.error), function(outcome, row_of(level, block)), jnp.nan)

    return map_live(of_block, blocks.live)


def _each_series(outcome: Outcome, level: Float[Array, " width"]) -> Float[Array, "width series"]:
    return jax.vmap(lambda series: mellin.call_of(outcome.ruler, series, level), out_axes=1)(outcome.series)


def calls_of(outcomes: Outcome, blocks: Blocks, level: Column) -> Float[Array, "blocks width series"]:
    """The calls on the pairs, and then whatever derivatives of them the `outcomes` hold."""
    return _for_each_block(_each_series, outcomes, blocks, level)


def _to_inputs(anew: bool, setting: Setting, pair: Pair, panel: Attempt) -> Split:
    """To the dynamics, the contract and the log forwards, flattened. Only if taken `anew` has it derivatives itself."""
    move = pair.log_forwards - jax.lax.stop_gradient(pair.log_forwards)

    def differentiated(problem: Problem, trail: Trail) -> tuple[Split, Array]:
        exponent, slopes = jacobian(problem, trail)
        leaves = [*jax.tree.leaves((slopes.dynamics, slopes.contract)), problem.z.paired()]
        moved = exponent + jax.tree.map(functools.partial(contracted, move), problem.z)
        return moved, jnp.concatenate([leaf.reshape(-1, *slopes.z.shape[1:]) for leaf in leaves])

    exponents, fields = for_each_tile(differentiated, setting, pair, panel)
    moments = fused(moments_of, panel.tensor, panel.rule, exponents) if anew else panel.moments
    return concatenate([moments.value[None], fused(changes_of, panel.tensor, moments, fields)])


def _table_row(with_level: bool, outcome: Outcome, level: Float[Array, " width"]) -> Float[Array, "width inputs"]:
    own, rest = take(outcome.series, 0), take(outcome.series, slice(1, None))
    to_level = mellin.slope_of(outcome.ruler, own, level, _LEAST_STRIKE * outcome.size) if with_level else level
    return jnp.concatenate([_each_series(outcome._replace(series=rest), level), to_level[:, None]], axis=1)


def _calls(book: Book, outcomes: Outcome, batch: Batch, recorded: int) -> Column:
    """With derivatives in every mode and to every order, or with first ones alone if the `outcomes` hold them.

    The steps of all a pair's solves would fill too much memory, so its table is found by solving it again.
    """
    shared, to_dynamics = flattened(book.setting.dynamics, 0)
    grouped, to_terms = flattened(book.pairs[:2], 1)

    def value(fixed: tuple[Book, Outcome, Blocks], inputs: Inputs) -> Column:
        _, outcomes, blocks = fixed
        plain = outcomes._replace(series=take(outcomes.series, (slice(None), slice(1))))
        return calls_of(plain, blocks, inputs.own[0][..., 0])[..., 0]

    def table(moving: Moving, fixed: tuple[Book, Outcome, Blocks], inputs: Inputs) -> Array:
        book, outcomes, blocks = jax.lax.stop_gradient(fixed)
        if outcomes.series.mean.shape[1] == 1:
            setting = book.setting._replace(dynamics=to_dynamics(inputs.shared))
            book = book._replace(setting=setting, pairs=Pair._make([*to_terms(inputs.grouped), *book.pairs[2:]]))
            outcomes = outcomes_of(book, functools.partial(_to_inputs, True), recorded)
        entries = _for_each_block(functools.partial(_table_row, moving[2]), outcomes, blocks, inputs.own[0][..., 0])
        parts = jnp.split(entries, [len(shared), entries.shape[-1] - 1], axis=-1)
        return jnp.concatenate([part for part, moves in zip(parts, moving) if moves], axis=-1)

    inputs = Inputs(shared, grouped, (batch.columns.level()[..., None],))
    return with_table(value, table, batch.blocks.owner, (book, outcomes, batch.blocks), inputs)


def settle(tolerance: Array, batch: Batch, outcomes: Outcome, calls: Column) -> tuple[Result, Wants]:
    """From the calls on the pairs to discounted prices within their bounds, with their errors and statuses."""
    market, owner = batch.columns, batch.blocks.owner[:, None]
    expiry, unit, gain = batch.groups.expiry[owner], market.unit(), market.forward - market.forward2 - market.strike
    floor = jnp.maximum(jnp.where(market.swapped, -gain, gain), 0)
    calls = jnp.where(expiry > 0, unit * calls, floor)
    calls = with_slope_of(jnp.clip(calls, floor, jnp.maximum(unit, floor)), calls)
    value = market.discount * (calls + (market.is_call.astype(gain.dtype) - ~market.swapped) * gain)
    rounding = 4 * jnp.finfo(gain.dtype).eps * (unit + jnp.abs(market.strike))
    error = jax.lax.stop_gradient(market.discount * (unit * outcomes.error[owner] + rounding))
    missed = jnp.where(error <= tolerance * market.forward, 0, Status.TOLERANCE_NOT_MET.value)
    status = jnp.where(jnp.isfinite(error + value), missed, Status.SOLVER_FAILED.value)
    status = jnp.where(expiry < 0, Status.EXPIRED.value, status).astype(jnp.int32)
    priced = status <= Status.TOLERANCE_NOT_MET.value
    result = Result(jnp.where(priced, value, jnp.nan), jnp.where(priced, error, jnp.inf), status)
    return result, Wants(jnp.zeros_like(batch.live), outcomes.tired)


def prices(shared: Shared, batch: Batch, capacity: Capacity, for_jacobian: bool = False) -> tuple[Result, Wants]:
    """`batch` holds `Dates` with an axis for the legs, and a `Market`. A Jacobian is best taken in the same pass."""
    book = book_of(shared.model, batch)
    derived = (functools.partial(_to_inputs, False), capacity.recorded) if for_jacobian else ()
    outcomes = outcomes_of(jax.lax.stop_gradient(book), *derived)
    return settle(shared.tolerance, batch, outcomes, _calls(book, outcomes, batch, capacity.recorded))
