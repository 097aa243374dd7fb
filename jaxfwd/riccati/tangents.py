"""The derivatives of the exponent that Greeks need, carried forwards beside the state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.riccati import runge_kutta
from jaxfwd.riccati.field import Drive
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.state import State
from jaxfwd.riccati.stepper import drives_in, exponent_of, half_slope_at, slope, start_of
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.tiles import row_of


def _scaled_slopes(problem: Problem, drive: Drive, states: list[State]) -> list[State]:
    """From a state and its two derivatives to those of its half slope."""
    state, first, second = states
    sizes = (drive.loadings, drive.lagged)

    def half_slope(state: State, sizes: tuple[Array, Array | None]) -> State:
        return half_slope_at(problem, drive._replace(loadings=sizes[0], lagged=sizes[1]), state)

    def with_slope(state: State, moved: tuple[Array, Array | None], first: State) -> tuple[State, State]:
        return jax.jvp(half_slope, (state, moved), (first, sizes))

    (half, half_first), (_, half_second) = jax.jvp(with_slope, (state, sizes, first), (first, sizes, second))
    return [half, half_first, half_second]


@jax.jit
def scaled_step(problem: Problem, rows: Float[Array, "3 rows lanes"], start: Array, end: Array) -> tuple[Array, State]:
    """Of the state and its first two derivatives to a factor on all loadings."""
    drives = drives_in(problem, start, end)

    def stage(number: Array, states: list[State], _: None) -> tuple[list[State], None]:
        return _scaled_slopes(problem, row_of(drives, number), states), None

    return runge_kutta.step(stage, rows, problem.contract.expiry * (end - start))[:2]


def scaled_start(problem: Problem) -> Float[Array, "3 rows lanes"]:
    return jnp.pad(start_of(problem)[None], ((0, 2), (0, 0), (0, 0)))


def scale_and_expiry(problem: Problem, rows: Float[Array, "3 rows lanes"]) -> Split:
    """The exponent, its first two derivatives to the factor, and its derivative to the expiry."""
    to_expiry = slope(jnp.ones(()), rows[0], problem)
    return jax.vmap(exponent_of, in_axes=(None, 0))(problem, jnp.concatenate([rows, to_expiry[None]]))
