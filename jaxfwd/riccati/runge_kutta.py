"""One step of Diffrax's Dopri8 tableau on symmetric matrices, and its exact adjoint.

`diffrax.Dopri8` spends most of its time here on bookkeeping for dense output and general terms. These steps have
none of that, and their stages go by number, so that what depends on time is worked out for all of them at once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.riccati import on_demand
from jaxfwd.riccati.state import State, row_blocks, split_states, unpacked, with_square_psi
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.loops import stage_by_stage
from jaxfwd.runtime.sums import total
from jaxfwd.runtime.tiles import blank_rows, with_row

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


def _is_zero(weight: float | Array) -> bool:
    return isinstance(weight, float | int) and not weight


def _stage_combination(weights: Sequence[float | Array], base: Array, width: Array, slopes: Array) -> Array:
    """`weights[0] · base + width · weights[1:] · slopes`."""
    own, *rest = weights
    terms = [jax.lax.slice_in_dim(slopes, row, row + 1) * each for row, each in enumerate(rest) if not _is_zero(each)]
    if not terms:
        return own * base
    # Two chains of additions keep the processor busier than one.
    change = (width * total(total(chain) for chain in (terms[::2], terms[1::2]) if chain)).reshape(base.shape)
    return change if _is_zero(own) else own * base + change


def _stage_slopes(
    stage: Stage, own: np.ndarray, coupling: np.ndarray, base: States, width: Array, kept: PyTree
) -> tuple[Float[Array, "stages rows lanes"], PyTree]:
    # It works on flat arrays, since XLA vectorises a simple loop only if it is long.
    def combine(weights: Sequence[float | Array], flat: Array, slopes: Array) -> list[State]:
        return split_states(_stage_combination(weights, flat, width, slopes), *base.shape[-2:])

    def on_matrices(number: Array, states: list[State], kept: PyTree) -> tuple[list[State], PyTree]:
        return stage(number, [*map(with_square_psi, states)], kept)

    def blocks_of(halves: list[State]) -> list[Array]:
        return [block for half in halves for block in row_blocks(half)]

    table, rows = np.column_stack([own, coupling]), base.reshape(-1, base.shape[-1])
    return stage_by_stage(combine, on_matrices, blocks_of, table, rows, kept)


def array_stage_slopes(stage: Callable[[Array, Array], tuple[Array, PyTree]], base: Array, width: Array) -> tuple:
    """For a state that is any array: each stage's slope, and whatever else `stage(number, state)` gives."""

    def combine(weights: Sequence[float | Array], flat: Array, slopes: Array) -> Array:
        return _stage_combination(weights, flat, width, slopes)

    def keeping(number: Array, flat: Array, extras: PyTree) -> tuple[Array, PyTree]:
        slope, extra = stage(number, flat.reshape(base.shape))
        return slope, with_row(extras, number, extra)

    table, stage = np.column_stack([np.ones(STAGES), _tableau().coupling]), jax.jit(stage)
    extras = blank_rows(stage.eval_shape(jnp.int32(0), base)[1], STAGES)
    return stage_by_stage(combine, keeping, lambda slope: [slope], table, base, extras)


def solution_and_error(base: Array, width: Array, slopes: Float[Array, "stages *state"]) -> tuple[Array, Array]:
    """The state after a step, and its embedded error."""
    solution, error = (weights.tolist() for weights in _tableau()[2:])
    return _stage_combination([1, *solution], base, width, slopes), _stage_combination([0, *error], base, width, slopes)


def step(stage: Stage, states: States, width: Array, kept: PyTree = None) -> tuple[States, State, PyTree]:
    """The new states, the embedded error of the first, and what the stages kept.

    Any other states are derivatives of the first, and follow its steps.
    """
    slopes, kept = _stage_slopes(stage, np.ones(STAGES), _tableau().coupling, states, width, kept)
    following, error = solution_and_error(states, width, slopes)
    return following, unpacked(error.reshape(-1, *error.shape[-2:])[0]), kept


def adjoint_step(stage: Stage, cotangent: States, width: Array, kept: PyTree) -> tuple[States, PyTree]:
    """From the derivative to the state after a step to that before it.

    A stage is given the derivative to its slope, over `width`. The adjoint of a Runge–Kutta step is one too, with
    the tableau transposed and the stages reversed.
    """

    def reversed_stage(number: Array, cotangents: list[State], kept: PyTree) -> tuple[list[State], PyTree]:
        return stage(STAGES - 1 - number, cotangents, kept)

    slopes, kept = _stage_slopes(
        reversed_stage, _tableau().solution[::-1], _tableau().coupling.T[::-1, ::-1], cotangent, width, kept
    )
    return _stage_combination([1] * (1 + STAGES), cotangent, width, slopes), kept
