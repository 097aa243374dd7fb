"""One step of a Riccati problem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.riccati import runge_kutta
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.state import Rows, State, packed, row_blocks, unpacked
from jaxfwd.riccati.vector_field import Forcing, forcing_at, half_vector_field, trace
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.tiles import row_of

Scalar = Float[Array, ""]


def initial_state(problem: Problem) -> Rows:
    lanes = jnp.zeros_like(problem.z.re[0])
    re, im = problem.start.re[..., None] + lanes, problem.start.im[..., None] * (jnp.arange(len(lanes)) == 0)
    return packed(State(SplitComplex(re, im), SplitComplex(lanes, lanes)))


def exponent_of(problem: Problem, rows: Rows) -> SplitComplex:
    state = unpacked(rows)
    return (state.phi + trace(problem.dynamics.initial, state.psi)) * -1.0


def initial_slopes(rows: Rows) -> SplitComplex:
    """The derivatives of the exponent to the whitened initial covariance, with a row for each of its upper entries."""
    psi = unpacked(rows).psi
    row, column = np.triu_indices(len(psi.re))
    return psi[row, column] * np.where(row == column, -1, -2)[:, None]


@jax.jit
def stage_forcings(problem: Problem, start: Scalar, end: Scalar) -> Forcing:
    times = problem.contract.expiry * runge_kutta.stage_times(start, end - start)
    return jax.vmap(functools.partial(forcing_at, problem))(times)


@jax.jit
def half_vector_field_at(problem: Problem, forcing: Forcing, state: State) -> State:
    return half_vector_field(problem.dynamics.covariance, problem.z, forcing, state.psi)


# Diffrax traces a step several times over; `jit` remembers the first.
@jax.jit
def step(problem: Problem, rows: Rows, start: Scalar, end: Scalar) -> tuple[Rows, State]:
    forcings = stage_forcings(problem, start, end)

    def stage(number: Array, states: list[State], _: None) -> tuple[list[State], None]:
        return [half_vector_field_at(problem, row_of(forcings, number), *states)], None

    return runge_kutta.step(stage, rows, problem.contract.expiry * (end - start))[:2]


@jax.jit
def vector_field(time: Scalar, rows: Rows, problem: Problem) -> Rows:
    """The derivative of the state to the years to expiry, at `time` as a share of the expiry."""
    forcing = forcing_at(problem, problem.contract.expiry * time)
    return jnp.concatenate(row_blocks(half_vector_field_at(problem, forcing, unpacked(rows))))
