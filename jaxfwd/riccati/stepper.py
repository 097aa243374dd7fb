"""One step of a Riccati problem."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.riccati import runge_kutta
from jaxfwd.riccati.field import Drive, drive_at, half_slope, trace
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.state import Rows, State, packed, row_blocks, unpacked
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.tiles import row_of

Scalar = Float[Array, ""]


def start_of(problem: Problem) -> Rows:
    lanes = jnp.zeros_like(problem.z.re[0])
    re, im = problem.start.re[..., None] + lanes, problem.start.im[..., None] * (jnp.arange(len(lanes)) == 0)
    return packed(State(Split(re, im), Split(lanes, lanes)))


def exponent_of(problem: Problem, rows: Rows) -> Split:
    state = unpacked(rows)
    return (state.phi + trace(problem.dynamics.initial, state.psi)) * -1.0


@jax.jit
def drives_in(problem: Problem, start: Scalar, end: Scalar) -> Drive:
    times = problem.contract.expiry * runge_kutta.stage_times(start, end - start)
    return jax.vmap(functools.partial(drive_at, problem))(times)


@jax.jit
def half_slope_at(problem: Problem, drive: Drive, state: State) -> State:
    return half_slope(problem.dynamics.covariance, problem.z, drive, state.psi)


# Diffrax traces a step several times over; `jit` remembers the first.
@jax.jit
def step(problem: Problem, rows: Rows, start: Scalar, end: Scalar) -> tuple[Rows, State]:
    drives = drives_in(problem, start, end)

    def stage(number: Array, states: list[State], _: None) -> tuple[list[State], None]:
        return [half_slope_at(problem, row_of(drives, number), *states)], None

    return runge_kutta.step(stage, rows, problem.contract.expiry * (end - start))[:2]


@jax.jit
def slope(time: Scalar, rows: Rows, problem: Problem) -> Rows:
    """The derivative of the state to the years to expiry, at `time` as a share of the expiry."""
    drive = drive_at(problem, problem.contract.expiry * time)
    return jnp.concatenate(row_blocks(half_slope_at(problem, drive, unpacked(rows))))
