"""Calendar spread options, `(F₁ − F₂ − K)⁺`, by two-dimensional inversion of the joint transform.

For a negative strike the legs change places, which turns calls into puts. So every option is a call on a *pair*
at a strike of zero or more, and put-call parity does the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.fourier import mellin
from jaxfwd.fourier.inversion import Blocks
from jaxfwd.fourier.marching import MarchState
from jaxfwd.fourier.moments import Moments, moments_of
from jaxfwd.market.result import Result, Status
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.exposures import solver_inputs
from jaxfwd.pricing.spread.pairs import (
    DerivativeRule,
    MarchResult,
    Outcome,
    Pairs,
    Panels,
    Solved,
    initial_march_states,
    outcomes_of,
    solve_pairs,
    spread_envelope_of,
)
from jaxfwd.riccati.solver import LEGS, System, riccati_jacobian
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import attach_derivatives, program, stop_gradient
from jaxfwd.runtime.split_complex import SplitComplex, concatenate
from jaxfwd.runtime.tables import Inputs, Perturbed, flat_size, flattened, with_derivative_of, with_table
from jaxfwd.runtime.tiles import map_active, row_of

Column = Float[Array, "blocks width"]

# A strike below this share of the spread's size takes its slope from the chord.
_MIN_STRIKE = 1e-3


class Shared(NamedTuple):
    model: BareModel
    tolerance: Float[Array, ""]


class Market(NamedTuple):
    """The options of a group share their dates, their forwards, their `target_tolerance` and the sign of their strike.

    A group with a `duplicate_offset` is the same as the one so many places before it, which is solved for both.
    Each forward is its contract's times a `ratio`.
    """

    forward: Column
    forward2: Column
    ratio: Column
    ratio2: Column
    strike: Column
    discount: Column
    is_call: Bool[Array, "blocks width"]
    has_zero_strike: Bool[Array, "blocks width"]
    target_tolerance: Column
    duplicate_offset: Int[Array, "blocks width"]

    @property
    def swapped(self) -> Bool[Array, "blocks width"]:
        return self.strike < 0

    def unit(self) -> Column:
        """The forward of the pair's first leg, which is held fixed as the unit of its prices."""
        return jax.lax.stop_gradient(jnp.where(self.swapped, self.forward2, self.forward))

    def level(self) -> Column:
        """The strike of the call on the pair."""
        return jnp.where(self.swapped, -self.strike, self.strike) / self.unit()


@program
def pairs_of(model: BareModel, batch: Batch, tightening: float) -> tuple[System, Pairs, MarchState, Blocks]:
    """Only the first of some groups that are the same is active, and it owns the blocks of them all."""
    found, numbers = solver_inputs(model, batch.groups), jnp.arange(len(batch.active), dtype=jnp.int32)
    first = jnp.minimum(jnp.sum(batch.blocks.owner < numbers[:, None], axis=1), len(batch.blocks.owner) - 1)
    market = jax.tree.map(lambda column: column[first, 0], batch.columns)
    log_forwards = jnp.log(jnp.stack([market.forward, market.forward2], axis=1))
    target = 0.9 * market.target_tolerance * market.forward / (tightening * market.unit())
    terms = (
        jnp.where(market.swapped, -1, 1) * (log_forwards[:, 0] - log_forwards[:, 1]),
        jnp.clip(target, 20 * jnp.finfo(target.dtype).eps, 1e-3),
        ~market.has_zero_strike,
    )
    model, (noise, whitening, _, contracts), rows = jax.lax.stop_gradient((model, found, (market.swapped, terms)))

    def estimated(pair: Array) -> tuple[Array, ...]:
        contract, (swapped, own) = row_of((contracts, rows), pair)
        legs = jax.tree.map(lambda part: jnp.where(swapped, part[::-1], part), contract.exposure)
        spread_envelope, means = spread_envelope_of(model, noise, contract._replace(exposure=legs), own)
        return spread_envelope, whitening.state_scale(means)  # type: ignore[return-value]

    active = batch.active & (batch.groups.expiry > 0) & (market.duplicate_offset == 0)
    pairs = Pairs(found.contracts, log_forwards, market.swapped, active, *map_active(estimated, active))
    blocks = batch.blocks._replace(owner=(numbers - market.duplicate_offset)[batch.blocks.owner])
    return found.system(batch.limits.steps), pairs, initial_march_states(pairs), blocks


def _for_each_block(
    function: Callable[[Outcome, Array], Array], found: Outcome, blocks: Blocks, level: Column
) -> Array:
    def of_block(block: Array) -> Array:
        outcome = row_of(found, row_of(blocks.owner, block))
        return jnp.where(jnp.isfinite(outcome.error), function(outcome, row_of(level, block)), jnp.nan)

    return map_active(of_block, blocks.active)


def _each_series(outcome: Outcome, level: Float[Array, " width"]) -> Float[Array, "width series"]:
    return jax.vmap(lambda series: mellin.call_of(outcome.panel_grid, series, level), out_axes=1)(outcome.series)


def calls_of(outcomes: Outcome, blocks: Blocks, market: Market) -> Float[Array, "blocks width series"]:
    """The calls on the pairs, and then whatever derivatives of them the `outcomes` hold."""
    return _for_each_block(_each_series, outcomes, blocks, market.level())


def _along_jacobian(panel: Panels, moments: Moments, solved: Solved) -> SplitComplex:
    def fields(row: Array) -> Array:
        return jnp.concatenate([row_of(solved.derivatives[1].coefficients, row), row_of(solved.z, row).paired()])

    return concatenate([moments.value[None], panel.changes(moments, fields)])


def _to_inputs(pair: Pairs, panel: Panels, solved: Solved) -> SplitComplex:
    return _along_jacobian(panel, panel.moments, solved)


def _to_inputs_differentiable(pair: Pairs, panel: Panels, solved: Solved) -> SplitComplex:
    move = pair.log_forwards - jax.lax.stop_gradient(pair.log_forwards)
    z, exponents = panel.placement.on_grid((solved.z, solved.derivatives[0]))
    exponents += z[:, 0] * move[0] + z[:, 1] * move[1]
    return _along_jacobian(panel, moments_of(panel.placement.tensor, panel.rule, exponents), solved)


def _input_count(system: System, pairs: Pairs) -> int:
    return flat_size((system.dynamics, take(pairs.contract, 0))) + LEGS


# To the dynamics, the contract and the log forwards. Only the second has derivatives itself.
TO_INPUTS = DerivativeRule(riccati_jacobian, _to_inputs, _input_count)
_TO_INPUTS_DIFFERENTIABLE = TO_INPUTS._replace(changes=_to_inputs_differentiable)


def _table_row(outcome: Outcome, level: Float[Array, " width"]) -> Float[Array, "width inputs"]:
    own, rest = take(outcome.series, 0), take(outcome.series, slice(1, None))
    to_level = mellin.strike_derivative(outcome.panel_grid, own, level, _MIN_STRIKE * outcome.size)
    return jnp.concatenate([_each_series(outcome._replace(series=rest), level), to_level[:, None]], axis=1)


def _with_table(calls: Array, system: System, pairs: Pairs, blocks: Blocks, batch: Batch) -> Array:
    """With derivatives in every mode and to every order. The table is found by solving the pairs again."""
    shared, to_dynamics = flattened(system.dynamics, 0)
    grouped, to_terms = flattened(pairs[:2], 1)

    def table(perturbed: Perturbed, fixed: tuple[System, Pairs, Blocks], inputs: Inputs) -> Array:
        system, pairs, blocks = fixed
        system = system._replace(dynamics=to_dynamics(inputs.shared))
        pairs = Pairs._make([*to_terms(inputs.grouped), *pairs[2:]])
        march_result = solve_pairs(
            system, pairs, initial_march_states(pairs), len(system.whitening.root), _TO_INPUTS_DIFFERENTIABLE
        )
        outcomes = outcomes_of(march_result)
        entries = _for_each_block(_table_row, outcomes, blocks, inputs.own[0][..., 0])
        parts = jnp.split(entries, [len(inputs.shared), entries.shape[-1] - 1], axis=-1)
        return jnp.concatenate([part for part, moves in zip(parts, perturbed) if moves], axis=-1)[:, :, None]

    inputs = Inputs(shared, grouped, (batch.columns.level()[..., None],))
    return with_table(calls, table, batch.blocks.owner, (system, pairs, blocks), inputs)


def bounded(tolerance: Array, market: Market, expiry: Array, calls: Array, error: Array) -> Result:
    """From the calls on the pairs, and their `error`, to discounted prices within their bounds."""
    unit, gain = market.unit(), market.forward - market.forward2 - market.strike
    floor = jnp.maximum(jnp.where(market.swapped, -gain, gain), 0)
    calls = jnp.where(expiry > 0, unit * calls, floor)
    calls = with_derivative_of(jnp.clip(calls, floor, jnp.maximum(unit, floor)), calls)
    value = market.discount * (calls + (market.is_call.astype(gain.dtype) - ~market.swapped) * gain)
    rounding = 4 * jnp.finfo(gain.dtype).eps * (unit + jnp.abs(market.strike))
    error = jax.lax.stop_gradient(market.discount * (unit * error + rounding))
    missed = jnp.where(error <= tolerance * market.forward, 0, Status.TOLERANCE_NOT_MET.value)
    status = jnp.where(jnp.isfinite(error + value), missed, Status.SOLVER_FAILED.value)
    status = jnp.where(expiry < 0, Status.EXPIRED.value, status).astype(jnp.int32)
    priced = status <= Status.TOLERANCE_NOT_MET.value
    return Result(jnp.where(priced, value, jnp.nan), jnp.where(priced, error, jnp.inf), status)


def to_result(
    tolerance: Array, batch: Batch, blocks: Blocks, outcomes: Outcome, calls: Array
) -> tuple[Result, LimitsReached]:
    expiry, error = batch.groups.expiry[batch.blocks.owner, None], outcomes.error[blocks.owner, None]
    result = bounded(tolerance, batch.columns, expiry, calls[..., 0], error)
    return result, LimitsReached(jnp.zeros_like(batch.active), outcomes.max_steps_reached)


@program
def _spread_prices(tolerance: Array, batch: Batch, blocks: Blocks, march_result: MarchResult) -> tuple:
    outcomes = outcomes_of(march_result)
    calls = calls_of(outcomes, blocks, batch.columns)
    return *to_result(tolerance, batch, blocks, outcomes, calls), outcomes, calls


def prices(shared: Shared, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    """The columns of `batch` are a `Market`."""
    system, pairs, first, blocks = pairs_of(shared.model, batch, 1.0)
    march_result = solve_pairs(*stop_gradient((system, pairs)), first, shared.model.covariance.factors)
    result, limits_reached, outcomes, calls = _spread_prices(
        *stop_gradient((shared.tolerance, batch, blocks, march_result))
    )

    def attach(_: Result) -> Result:
        return to_result(shared.tolerance, batch, blocks, outcomes, _with_table(calls, system, pairs, blocks, batch))[0]

    return attach_derivatives(result, attach), limits_reached
