"""The Jacobian of the exponent: every lane's derivative to every coefficient, from one sweep backwards.

Lanes are independent and each ends in one number, so one adjoint that keeps them apart gives the whole table.
It is the exact derivative of the steps taken. Memory holds the stages of one block of steps; longer solves are
taken again for each block.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfwd.riccati.control import Control, Progress, adapted, first_step
from jaxfwd.riccati.field import Drive, half_pull
from jaxfwd.riccati.problem import Covariance, Problem
from jaxfwd.riccati.runge_kutta import STAGES, stage_times, step, step_back
from jaxfwd.riccati.state import Rows, State, packed, unpacked
from jaxfwd.riccati.stepper import Scalar, drives_in, exponent_of, half_slope_at, slope, start_of
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.split_complex import Split, concatenate
from jaxfwd.runtime.sums import contracted, small_product, total
from jaxfwd.runtime.tables import flattened
from jaxfwd.runtime.tiles import blank_rows, row_of, with_row

# The entries of P that a block keeps for each stage and lane, and the fewest and most steps in it.
_BLOCK_ENTRIES, _SHORTEST, _LONGEST = 200, 4, 16


class Jacobian(NamedTuple):
    """The last two axes are the real and imaginary part, and the lane.

    `coefficients` are the leaves of the dynamics and then of the contract, end to end. `z` and `start` hold the complex
    derivative to a lane's own value.
    """

    coefficients: Float[Array, "*rows coefficients 2 lanes"]
    z: Float[Array, "*rows legs 2 lanes"]
    start: Float[Array, "*rows factors factors 2 lanes"]


class _Sweep(NamedTuple):
    """A solve under way. `stages` and `ends` hold those of its last block of steps."""

    rows: Rows
    time: Scalar
    next_time: Scalar
    progress: Progress
    stages: Split
    ends: Float[Array, "block 2"]


def _is_split(node: PyTree) -> bool:
    return isinstance(node, Split)


def _summed(parts: Split, axis: int) -> Split:
    return jax.tree.map(lambda part: total(jnp.unstack(part, axis=axis)), parts)


def _drive_inputs(problem: Problem) -> tuple[Array, ...]:
    decay = problem.dynamics.decay
    return flattened(decay.basis, 0)[0], decay.price_decays, *problem.contract.exposure, problem.z.re[:, 0]


def _through_drives(problem: Problem, ends: tuple[Array, ...], to_drives: PyTree) -> tuple[Split, ...]:
    """From the derivatives to each stage's `Drive` to those to the `_drive_inputs`."""
    decay, (expiry, exposure), drives = problem.dynamics.decay, problem.contract, drives_in(problem, *ends)
    times, z = expiry * stage_times(ends[0], ends[1] - ends[0]), problem.z[:, None]

    def over_stages(weights: Array, pulls: Split) -> Split:
        return jax.tree.map(lambda part: contracted(weights[..., None], part), pulls)

    # Each z enters only as a factor of its own leg's ℓ, η and compensator.
    pairs = zip(drives._replace(lagged=None), to_drives)
    to_z = total(_summed(over_stages(drive, pull), 1) for drive, pull in pairs if drive is not None and drive.size)

    if decay.is_fixed_lag:
        lagged = _summed(to_drives.lagged, 0)[None]
        to_framed, basis_times = concatenate([to_drives.loadings, lagged]), jnp.append(times, 0)
    else:
        to_framed, basis_times = to_drives.loadings + to_drives.lagged, times
    to_loadings = jax.tree.map(functools.partial(small_product, problem.frame.root), to_framed * z).computed_once()
    rates, basis_of = flattened(decay.basis, 0)
    slopes, basis = jax.jacfwd(lambda rates: (jax.vmap(basis_of(rates))(basis_times),) * 2, has_aux=True)(rates)
    to_coefficients = over_stages(basis[:, None], to_loadings[:, :, :, None])
    moves = jnp.sum(exposure.coefficients[..., None] * slopes[:, None], axis=3)
    to_rates = _summed(_summed(over_stages(moves, to_loadings[:, :, :, None]), 0), 0)

    growth = jax.jvp(problem.dynamics.covariance.compensators, (drives.jumps,), (jnp.ones_like(drives.jumps),))[1]
    to_jumps = (to_drives.jumps + to_drives.compensators * growth[..., None]) * z
    to_sizes = over_stages(jnp.exp(-decay.price_decays * times[:, None, None]), to_jumps)
    to_decays = _summed(over_stages(-times[:, None, None] * drives.jumps, to_jumps), 0)
    return to_rates, to_decays, to_coefficients, to_sizes, to_z


def _forwards(problem: Problem, control: Control, block: int, most_steps: Array, before: _Sweep) -> _Sweep:
    """From the start to the expiry, or for `most_steps`. Only the room for the stages is taken from `before`."""

    def try_step(sweep: _Sweep) -> _Sweep:
        start, end, place = sweep.time, sweep.next_time, jax.lax.rem(sweep.progress.steps, jnp.int32(block))
        drives = drives_in(problem, start, end)

        def stage(number: Array, states: list[State], stages: Split) -> tuple[list[State], Split]:
            half = half_slope_at(problem, row_of(drives, number), *states)
            return [half], with_row(stages, place * STAGES + number, jax.tree.map(jnp.ravel, states[0].psi))

        rows, error, stages = step(stage, sweep.rows, problem.contract.expiry * (end - start), sweep.stages)
        keep, *times, progress = adapted(control, start, end, error, sweep.progress)
        ends = with_row(sweep.ends, place, jnp.stack([start, end]))
        return _Sweep(jnp.where(keep, rows, sweep.rows), times[0], times[1], progress, stages, ends)

    def goes_on(sweep: _Sweep) -> Array:
        return (sweep.time < 1) & ~sweep.progress.failed & (sweep.progress.steps < most_steps)

    return jax.lax.while_loop(goes_on, try_step, _at_start(problem, control, before.stages, before.ends))


def _at_start(problem: Problem, control: Control, stages: Split, ends: Array) -> _Sweep:
    end, progress = first_step(control, problem.contract.expiry)
    return _Sweep(start_of(problem), jnp.zeros_like(end), end, progress, stages, ends)


def jacobian(problem: Problem, control: Control) -> tuple[Split, Jacobian]:
    """The exponent and its derivatives, from the steps that `control` chooses. They are NaN if the solve fails."""
    covariance, start = problem.dynamics.covariance, start_of(problem)
    block = min(max(_BLOCK_ENTRIES // covariance.drift.size, _SHORTEST), _LONGEST)
    blank_lanes = jax.tree.map(jnp.zeros_like, problem.z[0])
    # The derivative of the exponent to `P` and to `φ`.
    pull = packed(State(blank_lanes - problem.dynamics.initial[:, :, None], blank_lanes - 1.0))

    @jax.jit
    def stage_pull(drive: Drive, psi: Split, pull: State) -> tuple[Split, Covariance, Drive]:
        return half_pull(covariance, problem.z, drive, psi, pull.psi, pull.phi.re[0])

    zero, state, shape = (
        jnp.zeros_like(problem.contract.expiry),
        unpacked(start),
        (*covariance.drift.shape, start.shape[1]),
    )
    _, to_covariance, to_drive = stage_pull.eval_shape(take(drives_in(problem, zero, zero), 0), state.psi, state)

    def backwards(index: Array, sweep: _Sweep, carry: tuple[Rows, PyTree, PyTree]) -> tuple[Rows, PyTree, PyTree]:
        place = jax.lax.rem(index, jnp.int32(block))
        ends = jnp.unstack(row_of(sweep.ends, place))
        width, drives = problem.contract.expiry * (ends[1] - ends[0]), drives_in(problem, *ends)

        def stage(number: Array, pulls: list[State], kept: tuple[PyTree, Drive]) -> tuple[list[State], PyTree]:
            psi = jax.tree.map(lambda flat: flat.reshape(shape), row_of(sweep.stages, place * STAGES + number))
            half, to_covariance, to_drive = stage_pull(row_of(drives, number), psi, *pulls)
            summed = jax.tree.map(lambda before, part: before + width * part, kept[0], to_covariance)
            to_drives = with_row(kept[1], number, jax.tree.map(width.__mul__, to_drive))
            return [State(half, blank_lanes)], (summed, to_drives)

        pull, (to_covariance, to_drives) = step_back(stage, carry[0], width, (carry[1], blank_rows(to_drive, STAGES)))
        return pull, to_covariance, jax.tree.map(jnp.add, carry[2], _through_drives(problem, ends, to_drives))

    def one_block(carry: tuple[Array, Rows, _Sweep, PyTree]) -> tuple[Array, Rows, _Sweep, PyTree]:
        most_steps, last, sweep, pulled = carry
        sweep = _forwards(problem, control, block, most_steps, sweep)
        end = jnp.where(sweep.progress.failed, 0, sweep.progress.steps)
        pulled = jax.lax.fori_loop(
            jnp.int32(0), jnp.minimum(end, block), lambda done, pulled: backwards(end - 1 - done, sweep, pulled), pulled
        )
        last = jnp.where(most_steps == control.steps, sweep.rows, last) + jnp.where(sweep.progress.failed, jnp.nan, 0)
        return end - block, last, sweep, pulled

    to_rest = tuple(blank_lanes + jnp.zeros_like(each)[..., None] for each in _drive_inputs(problem))
    stages = blank_rows(jax.tree.map(jnp.ravel, state.psi), block * STAGES)
    sweep = _at_start(problem, control, stages, jnp.zeros((block, 2), zero.dtype))
    first = (control.steps, start, sweep, (pull, jax.tree.map(jnp.zeros_like, to_covariance), to_rest))
    _, last, _, pulled = jax.lax.while_loop(lambda carry: carry[0] > 0, one_block, first)
    to_start, to_covariance, (to_rates, to_decays, *to_exposure, to_z) = pulled
    to_expiry = exponent_of(problem, slope(jnp.ones(()), last, problem))
    to_dynamics = to_covariance, to_rates, to_decays, unpacked(last).psi * -1.0
    leaves = jax.tree.leaves((to_dynamics, to_expiry, to_exposure), is_leaf=_is_split)
    coefficients = concatenate([jax.tree.map(lambda part: part.reshape(-1, shape[-1]), leaf) for leaf in leaves])
    return exponent_of(problem, last), Jacobian(coefficients.paired(), to_z.paired(), unpacked(to_start).psi.paired())
