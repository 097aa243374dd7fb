"""The solver's programs. Each takes a flat batch of exposures, and knows no mark, date, strike or product.

Every product gives them batches of one shape. So each compiles once for a number of factors, noise, streams and basis.
Forward mode can differentiate each of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.riccati import adjoint, linear, on_demand, stepper, tangents
from jaxfwd.riccati.control import Control, Progress
from jaxfwd.riccati.problem import Contract, Dynamics, Frame, Problem
from jaxfwd.runtime.programs import program, traced_last
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.tiles import map_live, row_of

# A row has this many legs. One that needs fewer gives the others no exposure.
LEGS = 2

Live = Bool[Array, " rows"]


class System(NamedTuple):
    """What all rows share. `start` is as in a `Problem`, and the solver gives up after `steps`."""

    frame: Frame
    dynamics: Dynamics
    start: Split  # factors, factors
    steps: Int[Array, ""]


class Tasks(NamedTuple):
    """A row is one contract, with lanes that share their steps. The last two are as in `Control`."""

    contract: Contract
    z: Split  # rows, legs, lanes
    importance: Float[Array, "*rows lanes"]
    spread: Float[Array, "*rows factors"]


class Solution(NamedTuple):
    """`exponent` is the log transform. `collapsed` tells a solve that `failed` at a singularity from a long one."""

    exponent: Split
    error: Float[Array, "*rows lanes"]
    failed: Bool[Array, "*rows"]
    collapsed: Bool[Array, "*rows"]

    def max_steps_reached(self) -> Bool[Array, "*rows"]:
        return self.failed & ~self.collapsed


def _for_each_row(function: Callable[[Problem, Control], PyTree], system: System, tasks: Tasks, live: Live) -> PyTree:
    def of_row(row: Array) -> PyTree:
        contract, z, importance, spread = row_of(tasks, row)
        problem = Problem(system.frame, system.dynamics, contract, z, system.start)
        return function(problem, Control(importance, spread, system.steps))

    return map_live(of_row, live)


def _integrated(*arguments: PyTree) -> tuple[Array, Progress]:
    return on_demand("jaxfwd.riccati.adaptive").integrate(*arguments)


def blank_solutions(lanes: Float[Array, "rows lanes"]) -> Solution:
    zeros, no = jnp.zeros_like(lanes), jnp.zeros(len(lanes), bool)
    return Solution(Split(zeros, zeros), zeros, no, no)


@program
@traced_last(lambda system, tasks, live: blank_solutions(tasks.importance))
def riccati_values(system: System, tasks: Tasks, live: Live) -> Solution:
    def solve(problem: Problem, control: Control) -> Solution:
        method = linear if linear.is_linear(problem.dynamics.covariance) else stepper
        last, progress = _integrated(method.step, problem, control, method.start_of(problem))
        return Solution(method.exponent_of(problem, last), progress.error, progress.failed, progress.collapsed)

    return _for_each_row(solve, system, tasks, live)


@program
def riccati_jacobian(system: System, tasks: Tasks, live: Live) -> tuple[Split, adjoint.Jacobian]:
    """The exponents and all their first derivatives."""
    return _for_each_row(adjoint.jacobian, system, tasks, live)


@program
def riccati_tangents(system: System, tasks: Tasks, live: Live) -> Split:
    """The four rows of `tangents.scale_and_expiry` for each task. Volga needs the second derivative among them."""

    def solve(problem: Problem, control: Control) -> Split:
        rows, progress = _integrated(tangents.scaled_step, problem, control, tangents.scaled_start(problem))
        return tangents.scale_and_expiry(problem, rows + jnp.where(progress.failed, jnp.nan, 0))

    return _for_each_row(solve, system, tasks, live)
