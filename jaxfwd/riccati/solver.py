"""The solver's programs. Each takes a flat batch of exposures, and knows no mark, date, strike or product.

Every product gives them batches of one shape. So each compiles once for a number of factors, noise, streams and basis.
Forward mode can differentiate each of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.riccati import adjoint, linear, on_demand, stepper, tangents
from jaxfwd.riccati.control import ControllerState, ErrorControl
from jaxfwd.riccati.problem import Contract, Dynamics, Problem, Whitening
from jaxfwd.runtime.devices import ROWS_A_SLICE
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.tiles import map_active, row_of

# A row has this many legs. One that needs fewer gives the others no exposure.
LEGS = 2

Active = Bool[Array, " rows"]


class System(NamedTuple):
    """What all rows share. `start` is as in a `Problem`, and the solver gives up after `max_steps`."""

    whitening: Whitening
    dynamics: Dynamics
    start: SplitComplex  # factors, factors
    max_steps: Int[Array, ""]


class Tasks(NamedTuple):
    """A row is one contract, with lanes that share their steps. The next two are as in `ErrorControl`.

    It may have an `initial` covariance of its own, whitened.
    """

    contract: Contract
    z: SplitComplex  # rows, legs, lanes
    error_weights: Float[Array, "*rows lanes"]
    state_scale: Float[Array, "*rows factors"]
    initial: Float[Array, "*rows factors factors"] | None = None


class Solution(NamedTuple):
    """`exponent` is the log transform. A solve that `failed` with `dt_min_reached` has met a singularity.

    An exponent that is a series has the size of its `last_term`.
    """

    exponent: SplitComplex
    error: Float[Array, "*rows lanes"]
    failed: Bool[Array, "*rows"]
    dt_min_reached: Bool[Array, "*rows"]
    last_term: Float[Array, "*rows lanes"] | None = None

    def max_steps_reached(self) -> Bool[Array, "*rows"]:
        return self.failed & ~self.dt_min_reached


def for_each_row(
    function: Callable[[Problem, ErrorControl], PyTree], system: System, tasks: Tasks, active: Active
) -> PyTree:
    def of_row(row: Array) -> PyTree:
        contract, z, error_weights, state_scale, initial = row_of(tasks, row)
        dynamics = system.dynamics if initial is None else system.dynamics._replace(initial=initial)
        problem = Problem(system.whitening, dynamics, contract, z, system.start)
        return function(problem, ErrorControl(error_weights, state_scale, system.max_steps))

    return map_active(of_row, active, one_in=ROWS_A_SLICE)


def initial_moves(
    system: System, initial: Float[Array, "scenarios factors factors"]
) -> Float[Array, "entries scenarios"]:
    """What `riccati_slopes` are to be multiplied by."""
    moves = jax.vmap(system.whitening.of_covariance)(initial) - system.dynamics.initial
    return moves[:, *np.triu_indices(len(system.dynamics.initial))].T


def integrate(*arguments: PyTree) -> tuple[Array, ControllerState]:
    return on_demand("jaxfwd.riccati.adaptive").integrate(*arguments)


def blank_solutions(lanes: Float[Array, "rows lanes"]) -> Solution:
    zeros, no = jnp.zeros_like(lanes), jnp.zeros(len(lanes), bool)
    return Solution(SplitComplex(zeros, zeros), zeros, no, no)


@program
def riccati_values(system: System, tasks: Tasks, active: Active) -> Solution:
    def solve(problem: Problem, control: ErrorControl) -> Solution:
        method = linear if linear.applies_to(problem) else stepper
        last, controller_state = integrate(method.step, problem, control, method.initial_state(problem))
        return Solution(
            method.exponent_of(problem, last),
            controller_state.error,
            controller_state.failed,
            controller_state.dt_min_reached,
        )

    return for_each_row(solve, system, tasks, active)


@program
def riccati_slopes(system: System, tasks: Tasks, active: Active) -> SplitComplex:
    """To the initial covariance, in which the exponent is linear."""

    def solve(problem: Problem, control: ErrorControl) -> SplitComplex:
        rows, controller_state = integrate(stepper.step, problem, control, stepper.initial_state(problem))
        return stepper.initial_slopes(rows + jnp.where(controller_state.failed, jnp.nan, 0))

    return for_each_row(solve, system, tasks, active)


@program
def riccati_jacobian(system: System, tasks: Tasks, active: Active) -> tuple[SplitComplex, adjoint.Jacobian]:
    """The exponents and all their first derivatives."""
    return for_each_row(adjoint.jacobian, system, tasks, active)


@program
def riccati_tangents(system: System, tasks: Tasks, active: Active) -> SplitComplex:
    """The five rows of `tangents.scale_and_expiry` for each task. Volga needs the second derivative among them."""

    def solve(problem: Problem, control: ErrorControl) -> SplitComplex:
        rows, controller_state = integrate(tangents.scaled_step, problem, control, tangents.scaled_start(problem))
        return tangents.scale_and_expiry(problem, rows + jnp.where(controller_state.failed, jnp.nan, 0))

    return for_each_row(solve, system, tasks, active)


class Solver(NamedTuple):
    """The programs that give the exponent of each task, and its Jacobian."""

    values: Callable[[System, Tasks, Active], Solution]
    jacobian: Callable[[System, Tasks, Active], tuple[SplitComplex, adjoint.Jacobian]]


ONE_STRETCH = Solver(riccati_values, riccati_jacobian)
