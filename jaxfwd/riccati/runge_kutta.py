"""One step of Diffrax's Dopri8 tableau on symmetric matrices, and its exact adjoint.

`diffrax.Dopri8` spends most of its time here on bookkeeping for dense output and general terms. These steps have
none of that, and their stages go by number, so that what depends on time is worked out for all of them at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.riccati import on_demand
from jaxfwd.riccati.state import State, flat_parts, row_blocks, shaped
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.devices import is_cpu
from jaxfwd.runtime.sums import total
from jaxfwd.runtime.tiles import row_of

STAGES = 13

# `stage(number, states, kept)` gives half of each state's slope, and what it keeps.
Stage = Callable[[Int[Array, ""], list[State], PyTree], tuple[list[State], PyTree]]
States = Float[Array, "*states rows lanes"]


class _Tableau(NamedTuple):
    times: Float[np.ndarray, " stages"]
    coupling: Float[np.ndarray, "stages stages"]
    solution: Float[np.ndarray, " stages"]
    error: Float[np.ndarray, " stages"]


@functools.cache
def _tableau() -> _Tableau:
    dopri = on_demand("diffrax").Dopri8.tableau
    coupling = [np.pad(row, (0, STAGES - len(row))) for row in (np.zeros(0), *dopri.a_lower[: STAGES - 1])]
    return _Tableau(
        np.append(0, dopri.c[: STAGES - 1]), np.array(coupling), dopri.b_sol[:STAGES], dopri.b_error[:STAGES]
    )


def stage_times(start: Array, width: Array) -> Float[Array, " stages"]:
    return start + width * constant(_tableau().times)


def _combination(own: float, weights: np.ndarray, base: Array, width: Array, slopes: Array) -> Array:
    """`own · base + width · weights · slopes`."""
    terms = [jax.lax.slice_in_dim(slopes, row, row + 1) * each for row, each in enumerate(weights.tolist()) if each]
    if not terms:
        return own * base
    # Two chains of additions keep the processor busier than one.
    change = (width * total(total(chain) for chain in (terms[::2], terms[1::2]) if chain)).reshape(base.shape)
    return own * base + change if own else change


def _stored(slopes: Float[Array, "stages rows lanes"], number: Int[Array, ""], halves: list[State]) -> Array:
    first = 0
    for block in (block for half in halves for block in row_blocks(half)):
        corner = (number, np.int32(first), np.int32(0))
        slopes = jax.lax.dynamic_update_slice(slopes, block[None], corner, allow_negative_indices=False)
        first += len(block)
    return slopes


def _unrolled_argument(own: np.ndarray, coupling: np.ndarray, number: Array, *operands: Array) -> list[State]:
    """For a CPU: a branch for each stage reads only the slopes that it needs, and stops XLA from computing an argument
    again in every sum that uses it. It works on flat arrays, since XLA vectorises a simple loop only if it is long."""
    base, width, slopes = operands

    def argument(own: float, weights: np.ndarray, *flat: Array) -> list[State]:
        return flat_parts(_combination(own, weights, *flat), *base.shape[-2:])

    branches = [functools.partial(argument, *weights) for weights in zip(own.tolist(), coupling)]
    return jax.lax.switch(number, branches, base.ravel(), width, slopes.reshape(STAGES, -1))


def _rolled_argument(own: np.ndarray, coupling: np.ndarray, number: Array, *operands: Array) -> list[State]:
    base, width, slopes = operands
    share, weights = row_of((constant(own), constant(coupling)), number)
    change = jnp.sum(weights[:, None] * slopes.reshape(STAGES, -1), axis=0)
    return flat_parts(share * base.ravel() + width * change, *base.shape[-2:])


def _sweep(
    stage: Stage, own: np.ndarray, coupling: np.ndarray, base: States, width: Array, kept: PyTree
) -> tuple[Float[Array, "stages rows lanes"], PyTree]:
    argument, lanes = _unrolled_argument if is_cpu() else _rolled_argument, base.shape[-1]

    def advance(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        number, slopes, kept = carry
        halves, kept = stage(number, [*map(shaped, argument(own, coupling, number, base, width, slopes))], kept)
        if not is_cpu():
            return number + 1, _stored(slopes, number, halves), kept
        # This always stores. Without the branch, a slope's arithmetic is fused into the store, and not vectorised.
        slopes = jax.lax.cond(number < STAGES, _stored, lambda slopes, *_: slopes, slopes, number, halves)
        return number + 1, slopes, kept

    first = (jnp.int32(0), jnp.zeros((STAGES, base.size // lanes, lanes), base.dtype), kept)
    return jax.lax.while_loop(lambda carry: carry[0] < STAGES, advance, first)[1:]


def step(stage: Stage, states: States, width: Array, kept: PyTree = None) -> tuple[States, States, PyTree]:
    """The new states, their embedded error, and what the stages kept."""
    _, coupling, solution, error = _tableau()
    slopes, kept = _sweep(stage, np.ones(STAGES), coupling, states, width, kept)
    return _combination(1, solution, states, width, slopes), _combination(0, error, states, width, slopes), kept


def step_back(stage: Stage, pull: States, width: Array, kept: PyTree) -> tuple[States, PyTree]:
    """From the derivative to the state after a step to that before it.

    A stage is given the derivative to its slope, over `width`. The adjoint of a Runge–Kutta step is one too, with
    the tableau transposed and the stages reversed.
    """

    def reversed_stage(number: Array, pulls: list[State], kept: PyTree) -> tuple[list[State], PyTree]:
        return stage(STAGES - 1 - number, pulls, kept)

    slopes, kept = _sweep(
        reversed_stage, _tableau().solution[::-1], _tableau().coupling.T[::-1, ::-1], pull, width, kept
    )
    return _combination(1, np.ones(STAGES), pull, width, slopes), kept
