"""One step of a Riccati problem, and the trail of steps that a solve leaves, along which derivatives are taken."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.riccati import on_demand, runge_kutta
from jaxfwd.riccati.field import Drive, drive_at, half_slope, trace
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.state import Rows, State, packed, row_blocks, unpacked
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.tiles import row_of

Scalar = Float[Array, ""]


class Control(NamedTuple):
    """Every step keeps `Σ importance · lane error` below 1, and the solver gives up after `steps` of them.

    `spread` is the deviation that each coordinate of the frame reaches, which tells what an error in `P` costs.
    """

    importance: Float[Array, " lanes"]
    spread: Float[Array, " factors"]
    steps: Int[Array, ""]


class Trail(NamedTuple):
    """The first `steps` + 1 `times` are the ends of the accepted steps, as shares of the expiry."""

    times: Float[Array, " times"]
    steps: Int[Array, ""]

    def ends_of(self, step: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        return row_of(self.times, step), row_of(self.times, step + 1)


class Solution(NamedTuple):
    """`exponent` is the log transform. `collapsed` tells a solve that `failed` at a singularity from a long one."""

    exponent: Split
    error: Float[Array, " lanes"]
    failed: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    trail: Trail


def start_of(problem: Problem) -> Rows:
    lanes, factors = jnp.zeros_like(problem.z.re[0]), len(problem.dynamics.initial)
    if problem.start is None:
        return jnp.zeros((2 * factors**2 + 2, len(lanes)), lanes.dtype)
    return packed(State(problem.start, Split(lanes, lanes)))


def exponent_of(problem: Problem, rows: Rows) -> Split:
    state = unpacked(rows)
    return (state.phi + trace(problem.dynamics.initial, state.psi)) * -1.0


def drives_in(problem: Problem, start: Scalar, end: Scalar) -> Drive:
    times = problem.contract.expiry * runge_kutta.stage_times(start, end - start)
    return jax.vmap(functools.partial(drive_at, problem))(times)


def half_slope_at(problem: Problem, drive: Drive, state: State) -> State:
    return half_slope(problem.dynamics.covariance, problem.z, drive, state.psi)


# Diffrax traces a step several times over; `jit` remembers the first.
@jax.jit
def step(problem: Problem, rows: Rows, start: Scalar, end: Scalar) -> tuple[Rows, Rows]:
    drives = drives_in(problem, start, end)

    def stage(number: Array, states: list[State], _: None) -> tuple[list[State], None]:
        return [half_slope_at(problem, row_of(drives, number), *states)], None

    return runge_kutta.step(stage, rows, problem.contract.expiry * (end - start))[:2]


@jax.jit
def slope(time: Scalar, rows: Rows, problem: Problem) -> Rows:
    """The derivative of the state to the years to expiry, at `time` as a share of the expiry."""
    drive = drive_at(problem, problem.contract.expiry * time)
    return jnp.concatenate(row_blocks(half_slope_at(problem, drive, unpacked(rows))))


def solve(problem: Problem, control: Control, recorded: int) -> Solution:
    """The trail holds `recorded` steps, so `control.steps` must be no more if it is to be followed."""
    return on_demand("jaxfwd.riccati.adaptive").solve(problem, control, recorded)


def replay(problem: Problem, trail: Trail) -> Split:
    """The exponent from the steps of `trail`. Forward mode can differentiate it."""

    def advance(index: Array, rows: Rows) -> Rows:
        return step(problem, rows, *trail.ends_of(index))[0]

    return exponent_of(problem, jax.lax.fori_loop(0, trail.steps, advance, start_of(problem)))
