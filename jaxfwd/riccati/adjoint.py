"""The Jacobian of the exponent: every lane's derivative to every coefficient, from one sweep backwards.

Lanes are independent and each ends in one number, so one adjoint that keeps them apart gives the whole table.
It is the exact derivative of the steps taken. Memory holds the stages of one block of steps; longer solves are
replayed more than once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfwd.models.model import Exposure
from jaxfwd.riccati.field import Drive, half_pull
from jaxfwd.riccati.problem import Contract, Decay, Dynamics, Problem
from jaxfwd.riccati.runge_kutta import STAGES, State, stage_times, step_back
from jaxfwd.riccati.stepper import Trail, drives_in, exponent_of, slope, start_of, step
from jaxfwd.runtime.split_complex import Split, concatenate
from jaxfwd.runtime.sums import contracted, small_product, total
from jaxfwd.runtime.tables import flattened
from jaxfwd.runtime.tiles import blank_rows, row_of, with_row

# The entries of P that a block keeps for each stage and lane, and the fewest and most steps in it.
_BLOCK_ENTRIES, _SHORTEST, _LONGEST = 200, 4, 32


class Jacobian(NamedTuple):
    """Shaped like the problem, with two more axes on every leaf: the real and imaginary part, and the lane.

    `z` and `start` have their lanes already, and hold the complex derivative to that lane's own value.
    """

    dynamics: Dynamics
    contract: Contract
    z: Array
    start: Array


def _is_split(node: PyTree) -> bool:
    return isinstance(node, Split)


def _paired(tree: PyTree) -> PyTree:
    return jax.tree.map(Split.paired, tree, is_leaf=_is_split)


def _summed(parts: Split, axis: int) -> Split:
    return jax.tree.map(lambda part: total(jnp.unstack(part, axis=axis)), parts)


def _through_drives(problem: Problem, ends: tuple[Array, Array], to_drives: Drive) -> tuple[Decay, Exposure, Array]:
    """From the derivatives to each stage's drive to those to its parameters, and to `z`."""
    decay, (expiry, exposure), drives = problem.dynamics.decay, problem.contract, drives_in(problem, *ends)
    times, z = expiry * stage_times(ends[0], ends[1] - ends[0]), problem.z[:, None]

    def over_stages(weights: Array, pulls: Split) -> Split:
        return jax.tree.map(lambda part: contracted(weights[..., None], part), pulls)

    # Each z enters only as a factor of its own leg's ℓ, η and compensator.
    pairs = zip(drives._replace(lagged=None), to_drives)
    to_z = total(_summed(over_stages(*pair), 1) for pair in pairs if pair[0] is not None and pair[0].size)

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
    to_rates = _summed(_summed(over_stages(moves, to_loadings[:, :, :, None]), 0), 0).paired()
    to_basis = jax.tree.map(lambda part: jnp.moveaxis(part, (0, 1), (-2, -1)), basis_of(jnp.moveaxis(to_rates, 0, -1)))

    growth = jax.jvp(problem.dynamics.covariance.compensators, (drives.jumps,), (jnp.ones_like(drives.jumps),))[1]
    to_jumps = (to_drives.jumps + to_drives.compensators * growth[..., None]) * z
    to_sizes = over_stages(jnp.exp(-decay.price_decays * times[:, None, None]), to_jumps)
    to_decays = _summed(over_stages(-times[:, None, None] * drives.jumps, to_jumps), 0)
    to_decay = Decay(to_basis, to_decays.paired(), decay.is_fixed_lag)
    return to_decay, Exposure(to_coefficients.paired(), to_sizes.paired()), to_z.paired()


def jacobian(problem: Problem, trail: Trail) -> tuple[Split, Jacobian]:
    """The exponent from the steps of `trail`, and its derivatives."""
    covariance, start = problem.dynamics.covariance, start_of(problem)
    block = min(max(_BLOCK_ENTRIES // covariance.drift.size, _SHORTEST), _LONGEST)
    pull = start.psi * 0.0 - problem.dynamics.initial[:, :, None]

    def ends_of(index: Array) -> tuple[Array, Array]:
        return trail.times[index], trail.times[index + 1]

    def forwards(index: Array, carry: tuple[State, Split]) -> tuple[State, Split]:
        state, _, stages = step(problem, carry[0], *ends_of(index), carry[1], index % block * STAGES)
        return state, stages

    stage_pull = jax.jit(lambda *arguments: half_pull(covariance, problem.z, *arguments))
    drives = jax.eval_shape(drives_in, problem, *ends_of(trail.steps))
    _, to_covariance, to_drive = stage_pull.eval_shape(
        jax.eval_shape(row_of, drives, trail.steps), start.psi, pull, trail.times[0]
    )

    def backwards(index: Array, stages: Split, carry: tuple[Split, PyTree, PyTree]) -> tuple[Split, PyTree, PyTree]:
        ends = ends_of(index)
        drives, width = drives_in(problem, *ends), problem.contract.expiry * (ends[1] - ends[0])

        def stage(number: Array, pull: Split, weight: Array, kept: tuple[PyTree, Drive]) -> tuple[Split, PyTree]:
            psi = row_of(stages, index % block * STAGES + number)
            half, to_covariance, to_drive = stage_pull(row_of(drives, number), psi, pull, -weight)
            summed = jax.tree.map(lambda before, part: before + width * part, kept[0], to_covariance)
            return half, (summed, with_row(kept[1], number, jax.tree.map(width.__mul__, to_drive)))

        pull, (to_covariance, to_drives) = step_back(stage, carry[0], width, (carry[1], blank_rows(to_drive, STAGES)))
        return pull, to_covariance, jax.tree.map(jnp.add, carry[2], _through_drives(problem, ends, to_drives))

    def one_block(carry: tuple[Array, State, Split, PyTree]) -> tuple[Array, State, Split, PyTree]:
        end, last, stages, pulled = carry
        state, stages = jax.lax.fori_loop(0, end, forwards, (start, stages))
        pulled = jax.lax.fori_loop(
            0, jnp.minimum(end, block), lambda done, pulled: backwards(end - 1 - done, stages, pulled), pulled
        )
        last = jax.tree.map(lambda new, old: jnp.where(end == trail.steps, new, old), state, last)
        return end - block, last, stages, pulled

    def blank(tree: PyTree, lanes: tuple[int, ...] = ()) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, *lanes), leaf.dtype), tree)

    lanes = (2, len(start.phi.re))
    to_rest = blank((problem.dynamics.decay, problem.contract.exposure, problem.z.re[:, 0]), lanes)
    first = (trail.steps, start, blank_rows(start.psi, block * STAGES), (pull, blank(to_covariance), to_rest))
    _, last, _, pulled = jax.lax.while_loop(lambda carry: carry[0] > 0, one_block, first)
    to_start, to_covariance, (to_decay, to_exposure, to_z) = pulled
    to_expiry = exponent_of(problem, slope(jnp.ones(()), last, problem))
    dynamics = Dynamics(_paired(to_covariance), to_decay, -last.psi.paired())
    return exponent_of(problem, last), Jacobian(
        dynamics, Contract(to_expiry.paired(), to_exposure), to_z, to_start.paired()
    )
