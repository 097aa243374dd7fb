"""The derivatives of the exponent that Greeks need, carried forwards beside the state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.riccati import runge_kutta
from jaxfwd.riccati.problem import Problem, move_by_leverage
from jaxfwd.riccati.state import State, unpacked
from jaxfwd.riccati.stepper import exponent_of, half_vector_field_at, initial_state, stage_forcings, vector_field
from jaxfwd.riccati.vector_field import Forcing, forcing_at, trace
from jaxfwd.runtime.split_complex import SplitComplex, concatenate
from jaxfwd.runtime.tiles import row_of

_Sizes = tuple[Array, Array | None, Array]


def _scaled_vector_field(problem: Problem, forcing: Forcing, states: list[State]) -> list[State]:
    """From a state and its two derivatives to those of its half slope."""
    state, first, second = states
    sizes = (forcing.loadings, forcing.lagged, forcing.jumps)

    def half_vector_field(state: State, sizes: _Sizes) -> State:
        compensators = problem.dynamics.covariance.compensators(sizes[2])
        return half_vector_field_at(problem, Forcing(*sizes, compensators), state)

    def with_tangent(state: State, moved: _Sizes, first: State) -> tuple[State, State]:
        return jax.jvp(half_vector_field, (state, moved), (first, sizes))

    (half, half_first), (_, half_second) = jax.jvp(with_tangent, (state, sizes, first), (first, sizes, second))
    return [half, half_first, half_second]


@jax.jit
def scaled_step(problem: Problem, rows: Float[Array, "3 rows lanes"], start: Array, end: Array) -> tuple[Array, State]:
    """Of the state and its first two derivatives to a factor on all loadings and price jumps."""
    forcings = stage_forcings(problem, start, end)

    def stage(number: Array, states: list[State], _: None) -> tuple[list[State], None]:
        return _scaled_vector_field(problem, row_of(forcings, number), states), None

    return runge_kutta.step(stage, rows, problem.contract.expiry * (end - start))[:2]


def scaled_start(problem: Problem) -> Float[Array, "3 rows lanes"]:
    return jnp.pad(initial_state(problem)[None], ((0, 2), (0, 0), (0, 0)))


def scale_and_expiry(problem: Problem, rows: Float[Array, "3 rows lanes"]) -> SplitComplex:
    """The exponent, its first two derivatives to the factor, that to the expiry, and that by leverage."""
    to_expiry, loadings = (
        vector_field(jnp.ones(()), rows[0], problem),
        forcing_at(problem, problem.contract.expiry).loadings,
    )
    found = jax.vmap(exponent_of, in_axes=(None, 0))(problem, jnp.concatenate([rows, to_expiry[None]]))
    by_leverage = trace(-move_by_leverage(problem.dynamics, loadings[0]), unpacked(rows[0]).psi)
    return concatenate([found, by_leverage[None]])
