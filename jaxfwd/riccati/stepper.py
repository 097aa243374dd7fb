"""The Diffrax solve of a Riccati problem, with a step-size controller that knows what errors cost.

The controller weighs each lane by its effect on the price, and adds up the error that it lets through. It leaves
a trail of its steps, along which derivatives are taken.
"""

import functools
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.riccati import runge_kutta
from jaxfwd.riccati.field import Drive, drive_at, half_slope, trace
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.runge_kutta import State
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tiles import with_row

Scalar = Float[Array, ""]

_FIRST_STEP = 0.12
# The embedded estimate is the error of a seventh-order step, but the eighth-order one is taken.
_ORDER_GAIN = 24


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


class Solution(NamedTuple):
    """`exponent` is the log transform. `collapsed` tells a solve that `failed` at a singularity from a long one."""

    exponent: Split
    error: Float[Array, " lanes"]
    failed: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    trail: Trail


def start_of(problem: Problem) -> State:
    lanes = jnp.zeros_like(problem.z.re[0])
    matrices = jnp.zeros((*problem.dynamics.initial.shape, len(lanes)), lanes.dtype)
    return State(Split(matrices, matrices) if problem.start is None else problem.start, Split(lanes, lanes))


def exponent_of(problem: Problem, state: State) -> Split:
    return (state.phi + trace(problem.dynamics.initial, state.psi)) * -1.0


def drives_in(problem: Problem, start: Scalar, end: Scalar) -> Drive:
    times = problem.contract.expiry * runge_kutta.stage_times(start, end - start)
    return jax.vmap(functools.partial(drive_at, problem))(times)


# Diffrax traces a step several times over; `jit` remembers the first.
@jax.jit
def step(problem: Problem, state: State, start: Scalar, end: Scalar, *kept: Split | Array) -> tuple:
    field = functools.partial(half_slope, problem.dynamics.covariance, problem.z)
    width = problem.contract.expiry * (end - start)
    return runge_kutta.step(field, state, width, drives_in(problem, start, end), *kept)  # type: ignore[arg-type]


@jax.jit
def slope(time: Scalar, state: State, problem: Problem) -> State:
    """The derivative of the state to the years to expiry, at `time` as a share of the expiry."""
    drive = drive_at(problem, problem.contract.expiry * time)
    half, phi = half_slope(problem.dynamics.covariance, problem.z, drive, state.psi)
    return State(runge_kutta.completed(half), phi)


def _vector_field(time: Scalar, state: State, problem: Problem) -> State:
    return jax.tree.map(problem.contract.expiry.__mul__, slope(time, state, problem))


class _Dopri8(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 8

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: State, args: Problem) -> None:  # type: ignore[override]
        return None

    def func(self, terms: diffrax.ODETerm, t0: Scalar, y0: State, args: Problem) -> State:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: State, args: Problem, *_: None) -> tuple:  # type: ignore[override]
        y1, error, _stages = step(args, y0, t0, t1)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _Record(NamedTuple):
    error: Float[Array, " lanes"]
    collapsed: Bool[Array, ""]
    tried: Int[Array, ""]
    trail: Trail


class _Controller(diffrax.AbstractStepSizeController):
    control: Control
    recorded: int

    def wrap(self, direction: Int[Array, ""]) -> "_Controller":  # type: ignore[override]
        return self

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: State, dt0: Scalar, *_: None) -> tuple:  # type: ignore[override]
        error, none = jnp.zeros_like(self.control.importance), jnp.int32(0)
        return t0 + dt0, _Record(error, jnp.array(False), none, Trail(jnp.zeros(self.recorded + 1, error.dtype), none))

    def _lane_error(self, error: State) -> Float[Array, " lanes"]:
        spread = self.control.spread
        return (contracted(spread, contracted(spread, error.psi.magnitude())) + error.phi.magnitude()) / _ORDER_GAIN

    def adapt_step_size(  # type: ignore[override]
        self, t0: Scalar, t1: Scalar, y0: State, y1: State, args: Problem, y_error: State, order: int, record: _Record
    ) -> tuple:
        error = self._lane_error(y_error)
        size = jnp.sum(error * self.control.importance)
        keep = size <= 1
        start = jnp.where(keep, t1, t0)
        width = (t1 - t0) * jnp.where(jnp.isfinite(size), jnp.clip(0.85 * size ** (-1 / 8), 0.1, 5), 0.2)
        collapsed = (start < 1) & (width < jnp.maximum(64 * jnp.finfo(width.dtype).eps * start, 1e-30))
        failed = collapsed | ((start < 1) & (record.tried + 1 >= self.control.steps))
        # Two even steps are more accurate than a full one and a sliver.
        width = jnp.where((width < 1 - start) & (1 - start < 2 * width), (1 - start) / 2, width)
        steps = record.trail.steps + keep
        trail = Trail(with_row(record.trail.times, steps, start), steps)
        record = _Record(record.error + jnp.where(keep, error, 0), collapsed, record.tried + 1, trail)
        result = diffrax.RESULTS.where(failed, diffrax.RESULTS.max_steps_reached, diffrax.RESULTS.successful)
        return keep, start, start + width, False, record, result


def solve(problem: Problem, control: Control, recorded: int) -> Solution:
    """The trail holds `recorded` steps, so `control.steps` must be no more if it is to be followed."""
    # Nothing may raise, and the times must be concrete: either would compile a host callback in.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),  # type: ignore[arg-type]
        _Dopri8(),
        0.0,
        1.0,
        _FIRST_STEP,
        start_of(problem),
        problem,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=_Controller(control, recorded),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    record = solution.controller_state
    assert record is not None
    exponent = exponent_of(problem, jax.tree.map(lambda saved: saved[0], solution.ys))
    failed = solution.result != diffrax.RESULTS.successful
    trail = record.trail._replace(steps=jnp.where(failed, 0, record.trail.steps))
    return Solution(exponent, record.error, failed, record.collapsed, trail)


def replay(problem: Problem, trail: Trail) -> tuple[Split, Split]:
    """The exponent from the steps of `trail`, and its derivative to the expiry. Forward mode can differentiate it."""

    def advance(index: Array, state: State) -> State:
        return step(problem, state, trail.times[index], trail.times[index + 1])[0]

    state = jax.lax.fori_loop(0, trail.steps, advance, start_of(problem))
    return exponent_of(problem, state), exponent_of(problem, slope(jnp.ones(()), state, problem))
