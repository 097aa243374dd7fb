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

from jaxfwd.riccati.control import ControllerState, ErrorControl, adapt_step_size, initial_step
from jaxfwd.riccati.problem import Covariance, Problem
from jaxfwd.riccati.runge_kutta import STAGES, adjoint_step, stage_times, step
from jaxfwd.riccati.state import Rows, State, packed, unpacked
from jaxfwd.riccati.stepper import (
    Scalar,
    exponent_of,
    half_vector_field_at,
    initial_state,
    stage_forcings,
    vector_field,
)
from jaxfwd.riccati.vector_field import Forcing, half_vector_field_vjp
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.split_complex import SplitComplex, concatenate
from jaxfwd.runtime.sums import contracted, small_product, total
from jaxfwd.runtime.tables import flattened
from jaxfwd.runtime.tiles import blank_rows, row_of, with_row

# The entries of P that a block keeps for each stage and lane, and the fewest and most steps in it.
_BLOCK_ENTRIES, _MIN_BLOCK_STEPS, _MAX_BLOCK_STEPS = 200, 4, 16


class Jacobian(NamedTuple):
    """The last two axes are the real and imaginary part, and the lane.

    `coefficients` are the leaves of the dynamics and then of the contract, end to end. `z` and `start` hold the complex
    derivative to a lane's own value.
    """

    coefficients: Float[Array, "*rows coefficients 2 lanes"]
    z: Float[Array, "*rows legs 2 lanes"]
    start: Float[Array, "*rows factors factors 2 lanes"]


class _ForwardPass(NamedTuple):
    """A solve under way. `stages` and `ends` hold those of its last block of steps."""

    rows: Rows
    time: Scalar
    next_time: Scalar
    controller_state: ControllerState
    stages: SplitComplex
    ends: Float[Array, "block 2"]


def _is_complex(node: PyTree) -> bool:
    return isinstance(node, SplitComplex)


def _summed(parts: SplitComplex, axis: int) -> SplitComplex:
    return jax.tree.map(lambda part: total(jnp.unstack(part, axis=axis)), parts)


def _forcing_inputs(problem: Problem) -> tuple[Array, ...]:
    time_dependence = problem.dynamics.time_dependence
    return (
        flattened(time_dependence.basis, 0)[0],
        time_dependence.price_decays,
        *problem.contract.exposure,
        problem.z.re[:, 0],
    )


def _through_forcings(problem: Problem, ends: tuple[Array, ...], to_forcings: PyTree) -> tuple[SplitComplex, ...]:
    """From the derivatives to each stage's `Forcing` to those to the `_forcing_inputs`."""
    time_dependence, (expiry, exposure), forcings = (
        problem.dynamics.time_dependence,
        problem.contract,
        stage_forcings(problem, *ends),
    )
    times, z = expiry * stage_times(ends[0], ends[1] - ends[0]), problem.z[:, None]

    def over_stages(weights: Array, cotangents: SplitComplex) -> SplitComplex:
        return jax.tree.map(lambda part: contracted(weights[..., None], part), cotangents)

    # Each z enters only as a factor of its own leg's ℓ, η and compensator.
    pairs = zip(forcings._replace(lagged=None), to_forcings)
    to_z = total(
        _summed(over_stages(forcing, cotangent), 1)
        for forcing, cotangent in pairs
        if forcing is not None and forcing.size
    )

    if time_dependence.is_fixed_lag:
        lagged = _summed(to_forcings.lagged, 0)[None]
        to_whitened, basis_times = concatenate([to_forcings.loadings, lagged]), jnp.append(times, 0)
    else:
        to_whitened, basis_times = to_forcings.loadings + to_forcings.lagged, times
    to_loadings = jax.tree.map(
        functools.partial(small_product, problem.whitening.root), to_whitened * z
    ).computed_once()
    rates, basis_of = flattened(time_dependence.basis, 0)
    slopes, basis = jax.jacfwd(lambda rates: (jax.vmap(basis_of(rates))(basis_times),) * 2, has_aux=True)(rates)
    to_coefficients = over_stages(basis[:, None], to_loadings[:, :, :, None])
    moves = jnp.sum(exposure.coefficients[..., None] * slopes[:, None], axis=3)
    to_rates = _summed(_summed(over_stages(moves, to_loadings[:, :, :, None]), 0), 0)

    growth = jax.jvp(problem.dynamics.covariance.compensators, (forcings.jumps,), (jnp.ones_like(forcings.jumps),))[1]
    to_jumps = (to_forcings.jumps + to_forcings.compensators * growth[..., None]) * z
    fading, commodities = (
        jnp.exp(-time_dependence.price_decays * times[:, None, None]),
        exposure.jumps.size // max(forcings.jumps[0].size, 1),
    )
    to_jumps = jax.tree.map(lambda part: jnp.concatenate([part] * max(commodities, 1), axis=2), to_jumps)
    to_sizes = over_stages(fading, to_jumps)
    to_decays = _summed(over_stages(-times[:, None, None] * fading * exposure.jumps, to_jumps), 0)
    return to_rates, to_decays, to_coefficients, to_sizes, to_z


def _solve_forwards(
    problem: Problem, control: ErrorControl, first: Rows, block: int, max_steps: Array, before: _ForwardPass
) -> _ForwardPass:
    """From the `first` state to the expiry, or for `max_steps`. Only buffers are taken from `before`."""

    def try_step(forward_pass: _ForwardPass) -> _ForwardPass:
        start, end, place = (
            forward_pass.time,
            forward_pass.next_time,
            jax.lax.rem(forward_pass.controller_state.num_accepted_steps, jnp.int32(block)),
        )
        forcings = stage_forcings(problem, start, end)

        def stage(number: Array, states: list[State], stages: SplitComplex) -> tuple[list[State], SplitComplex]:
            half = half_vector_field_at(problem, row_of(forcings, number), *states)
            return [half], with_row(stages, place * STAGES + number, jax.tree.map(jnp.ravel, states[0].psi))

        rows, error, stages = step(
            stage, forward_pass.rows, problem.contract.expiry * (end - start), forward_pass.stages
        )
        keep_step, *times, controller_state = adapt_step_size(control, start, end, error, forward_pass.controller_state)
        ends = with_row(forward_pass.ends, place, jnp.stack([start, end]))
        return _ForwardPass(
            jnp.where(keep_step, rows, forward_pass.rows), times[0], times[1], controller_state, stages, ends
        )

    def is_unfinished(forward_pass: _ForwardPass) -> Array:
        return (
            (forward_pass.time < 1)
            & ~forward_pass.controller_state.failed
            & (forward_pass.controller_state.num_accepted_steps < max_steps)
        )

    return jax.lax.while_loop(is_unfinished, try_step, _at_start(problem, control, first, before.stages, before.ends))


def _at_start(problem: Problem, control: ErrorControl, first: Rows, stages: SplitComplex, ends: Array) -> _ForwardPass:
    end, controller_state = initial_step(control, problem.contract.expiry)
    return _ForwardPass(first, jnp.zeros_like(end), end, controller_state, stages, ends)


class Sweep(NamedTuple):
    """The `last` state of a solve, and derivatives to its inputs. `to_dynamics` leaves out the initial covariance."""

    last: Rows
    to_start: Rows
    to_dynamics: PyTree
    to_exposure: list[SplitComplex]
    to_z: SplitComplex


def final_cotangent(problem: Problem) -> Rows:
    """The derivative of the exponent to `P` and to `φ`."""
    blank_lanes = jax.tree.map(jnp.zeros_like, problem.z[0])
    return packed(State(blank_lanes - problem.dynamics.initial[:, :, None], blank_lanes - 1.0))


def end_to_end(derivatives: PyTree) -> SplitComplex:
    """With a row for each coefficient."""
    leaves = jax.tree.leaves(derivatives, is_leaf=_is_complex)
    return concatenate([jax.tree.map(lambda part: part.reshape(-1, part.shape[-1]), leaf) for leaf in leaves])


def swept(problem: Problem, control: ErrorControl, start: Rows, cotangent: Rows) -> Sweep:
    """Forwards from `start`, and back from the `cotangent` of the last state. That state is NaN if the solve fails."""
    covariance = problem.dynamics.covariance
    block = min(max(_BLOCK_ENTRIES // covariance.drift.size, _MIN_BLOCK_STEPS), _MAX_BLOCK_STEPS)
    blank_lanes = jax.tree.map(jnp.zeros_like, problem.z[0])

    @jax.jit
    def stage_vjp(forcing: Forcing, psi: SplitComplex, cotangent: State) -> tuple[SplitComplex, Covariance, Forcing]:
        return half_vector_field_vjp(covariance, problem.z, forcing, psi, cotangent.psi, cotangent.phi.re[0])

    zero, state, shape = (
        jnp.zeros_like(problem.contract.expiry),
        unpacked(start),
        (*covariance.drift.shape, start.shape[1]),
    )
    _, to_covariance, to_forcing = stage_vjp.eval_shape(take(stage_forcings(problem, zero, zero), 0), state.psi, state)

    def backwards(
        index: Array, forward_pass: _ForwardPass, carry: tuple[Rows, PyTree, PyTree]
    ) -> tuple[Rows, PyTree, PyTree]:
        place = jax.lax.rem(index, jnp.int32(block))
        ends = jnp.unstack(row_of(forward_pass.ends, place))
        width, forcings = problem.contract.expiry * (ends[1] - ends[0]), stage_forcings(problem, *ends)

        def stage(number: Array, cotangents: list[State], kept: tuple[PyTree, Forcing]) -> tuple[list[State], PyTree]:
            psi = jax.tree.map(lambda flat: flat.reshape(shape), row_of(forward_pass.stages, place * STAGES + number))
            half, to_covariance, to_forcing = stage_vjp(row_of(forcings, number), psi, *cotangents)
            summed = jax.tree.map(lambda before, part: before + width * part, kept[0], to_covariance)
            to_forcings = with_row(kept[1], number, jax.tree.map(width.__mul__, to_forcing))
            return [State(half, blank_lanes)], (summed, to_forcings)

        cotangent, (to_covariance, to_forcings) = adjoint_step(
            stage, carry[0], width, (carry[1], blank_rows(to_forcing, STAGES))
        )
        return cotangent, to_covariance, jax.tree.map(jnp.add, carry[2], _through_forcings(problem, ends, to_forcings))

    def one_block(carry: tuple[Array, Rows, _ForwardPass, PyTree]) -> tuple[Array, Rows, _ForwardPass, PyTree]:
        max_steps, last, forward_pass, cotangents_so_far = carry
        forward_pass = _solve_forwards(problem, control, start, block, max_steps, forward_pass)
        end = jnp.where(forward_pass.controller_state.failed, 0, forward_pass.controller_state.num_accepted_steps)
        cotangents_so_far = jax.lax.fori_loop(
            jnp.int32(0),
            jnp.minimum(end, block),
            lambda done, cotangents_so_far: backwards(end - 1 - done, forward_pass, cotangents_so_far),
            cotangents_so_far,
        )
        last = jnp.where(max_steps == control.max_steps, forward_pass.rows, last) + jnp.where(
            forward_pass.controller_state.failed, jnp.nan, 0
        )
        return end - block, last, forward_pass, cotangents_so_far

    to_rest = tuple(blank_lanes + jnp.zeros_like(each)[..., None] for each in _forcing_inputs(problem))
    stages = blank_rows(jax.tree.map(jnp.ravel, state.psi), block * STAGES)
    forward_pass = _at_start(problem, control, start, stages, jnp.zeros((block, 2), zero.dtype))
    first = (control.max_steps, start, forward_pass, (cotangent, jax.tree.map(jnp.zeros_like, to_covariance), to_rest))
    _, last, _, cotangents_so_far = jax.lax.while_loop(lambda carry: carry[0] > 0, one_block, first)
    to_start, to_covariance, (to_rates, to_decays, *to_exposure, to_z) = cotangents_so_far
    return Sweep(last, to_start, (to_covariance, to_rates, to_decays), to_exposure, to_z)


def jacobian(problem: Problem, control: ErrorControl) -> tuple[SplitComplex, Jacobian]:
    """The exponent and its derivatives, from the steps that `control` chooses. They are NaN if the solve fails."""
    last, to_start, to_dynamics, to_exposure, to_z = swept(
        problem, control, initial_state(problem), final_cotangent(problem)
    )
    to_expiry = exponent_of(problem, vector_field(jnp.ones(()), last, problem))
    coefficients = end_to_end((to_dynamics, unpacked(last).psi * -1.0, to_expiry, to_exposure))
    return exponent_of(problem, last), Jacobian(coefficients.paired(), to_z.paired(), unpacked(to_start).psi.paired())
