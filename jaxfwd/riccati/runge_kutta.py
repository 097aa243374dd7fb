"""One step of Diffrax's Dopri8 tableau on symmetric matrices, and its exact adjoint.

`diffrax.Dopri8` spends most of its time here on bookkeeping for dense output and general terms. These steps have
none of that, and take the time-dependent coefficients of all their stages ready made.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import total
from jaxfwd.runtime.tiles import blank_rows, row_of, with_row

STAGES = 13
_TABLEAU = diffrax.Dopri8.tableau
_TIMES = np.concatenate([[0], _TABLEAU.c[: STAGES - 1]])
_COUPLING = np.array([np.pad(row, (0, STAGES - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower[: STAGES - 1])])
_SOLUTION, _ERROR = _TABLEAU.b_sol[:STAGES], _TABLEAU.b_error[:STAGES]
# Each row weighs the state and then the earlier stages. The adjoint of a Runge–Kutta step is one too, with the
# tableau transposed and the stages reversed.
_FORWARDS = np.column_stack([np.ones(STAGES), _COUPLING[:, :-1]])
_BACKWARDS = np.column_stack([_SOLUTION[::-1], _COUPLING.T[::-1, :0:-1]])

Stage = Callable[[Array, Split, PyTree], tuple[Split, PyTree]]


class State(NamedTuple):
    psi: Split  # factors, factors, lanes
    phi: Split  # lanes


def stage_times(start: Array, width: Array) -> Float[Array, " stages"]:
    return start + width * constant(_TIMES)


def completed(half: Split) -> Split:
    return half + half.transposed()


def _combination(weights: np.ndarray, parts: list[Split]) -> Split:
    """Written out, because XLA would copy the whole buffer of stages for a dot product."""
    return total(part * weight for weight, part in zip(weights.tolist(), parts) if weight)


def _listed(stages: Split) -> list[Split]:
    return [Split(*parts) for parts in zip(jnp.unstack(stages.re), jnp.unstack(stages.im))]


def _sweep(stage: Stage, weights: np.ndarray, base: Split, width: Array, kept: PyTree) -> tuple[list[Split], PyTree]:
    """Each stage's slope times `width`. `stage(number, argument, kept)` gives half a slope, and what it keeps."""

    def argument(weights: np.ndarray, base: Split, slopes: Split) -> Split:
        return _combination(weights, [base, *_listed(slopes)])

    # A branch for each stage reads only the slopes that it needs, and stops XLA from computing an argument
    # again in every sum that uses it.
    branches = [functools.partial(argument, row) for row in weights]

    # Each slope is stored one stage late. Stored at once, its arithmetic is fused into the store, and not vectorised.
    def advance(number: Array, carry: tuple[Split, Split, PyTree]) -> tuple[Split, Split, PyTree]:
        slopes, half, kept = carry
        slopes = with_row(slopes, jnp.maximum(number, 1) - 1, completed(half) * width)
        return slopes, *stage(number, jax.lax.switch(number, branches, base, slopes), kept)

    first = (blank_rows(base, STAGES - 1), base, kept)
    slopes, half, kept = jax.lax.fori_loop(np.int32(0), np.int32(STAGES), advance, first)
    return [*_listed(slopes), completed(half) * width], kept


def step(
    half_slope: Callable[[PyTree, Split], tuple[Split, Split]],
    state: State,
    width: Array,
    drives: PyTree,
    stages: Split | None = None,
    first: Array | None = None,
) -> tuple[State, State, Split | None]:
    """The new state and its embedded error. `drives` has a row for each stage.

    If `stages` is given, it comes back with each stage's `P` in its rows from `first` on.
    """

    def stage(number: Array, psi: Split, kept: tuple[Split, Split | None]) -> tuple[Split, tuple[Split, Split | None]]:
        half, rate = half_slope(row_of(drives, number), psi)
        stages = None if first is None else with_row(kept[1], first + number, psi)
        return half, (with_row(kept[0], number, rate * width), stages)

    slopes, (rates, stages) = _sweep(stage, _FORWARDS, state.psi, width, (blank_rows(state.phi, STAGES), stages))
    change, error = (State(_combination(row, slopes), _combination(row, _listed(rates))) for row in (_SOLUTION, _ERROR))
    return State(state.psi + change.psi, state.phi + change.phi), error, stages


def step_back(
    half_pull: Callable[[Array, Split, Array, PyTree], tuple[Split, PyTree]], pull: Split, width: Array, kept: PyTree
) -> tuple[Split, PyTree]:
    """From the derivative to `P` after a step to that before it, where the derivative to `φ` is 1.

    `half_pull(stage, pull, weight, kept)` gets the derivatives to that stage's `P'` and `φ'`, over `width`.
    """

    def stage(number: Array, argument: Split, kept: PyTree) -> tuple[Split, PyTree]:
        return half_pull(STAGES - 1 - number, argument, row_of(constant(_BACKWARDS[:, 0]), number), kept)

    slopes, kept = _sweep(stage, _BACKWARDS, pull, width, kept)
    return pull + total(slopes), kept
