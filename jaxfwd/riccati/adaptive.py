"""The Diffrax solve of a Riccati problem, with a step-size controller that knows what errors cost.

The controller weighs each lane by its effect on the price, and adds up the error that it lets through.
"""

from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.state import Rows, unpacked
from jaxfwd.riccati.stepper import Control, Scalar, Solution, Trail, exponent_of, slope, start_of, step
from jaxfwd.runtime.sums import computed_once, contracted
from jaxfwd.runtime.tiles import with_row

# The first step's share of an expiry of one year. The frequencies that matter fall with the root of the expiry.
_FIRST_STEP = 0.12
# The next step aims at this share of the error that it is allowed.
_AIM = 0.4
# A step shorter than this is allowed less error in proportion, since it comes with many others, but only so much less.
_FULL_STEP, _LEAST_ALLOWANCE = 0.1, 0.3
# The embedded estimate is the error of a seventh-order step, but the eighth-order one is taken.
_ORDER_GAIN = 24


def _vector_field(time: Scalar, rows: Rows, problem: Problem) -> Rows:
    return problem.contract.expiry * slope(time, rows, problem)


class _Dopri8(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 8

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Rows, args: Problem) -> None:  # type: ignore[override]
        return None

    def func(self, terms: diffrax.ODETerm, t0: Scalar, y0: Rows, args: Problem) -> Rows:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Rows, args: Problem, *_: None) -> tuple:  # type: ignore[override]
        y1, error = step(args, y0, t0, t1)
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

    def init(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Rows, dt0: None, args: Problem, *_: None
    ) -> tuple:
        error, none = jnp.zeros_like(self.control.importance), jnp.int32(0)
        first = jnp.minimum(_FIRST_STEP * jax.lax.rsqrt(args.contract.expiry), 0.5)
        return first, _Record(error, jnp.array(False), none, Trail(jnp.zeros(self.recorded + 1, error.dtype), none))

    def _lane_error(self, error: Rows) -> Float[Array, " lanes"]:
        spread, (psi, phi) = self.control.spread, unpacked(jnp.abs(error))
        return (contracted(spread, contracted(spread, psi.re + psi.im)) + phi.re + phi.im) / _ORDER_GAIN

    def adapt_step_size(  # type: ignore[override]
        self, t0: Scalar, t1: Scalar, y0: Rows, y1: Rows, args: Problem, y_error: Rows, order: int, record: _Record
    ) -> tuple:
        error = computed_once(self._lane_error(y_error))
        size = jnp.sum(error * self.control.importance) / jnp.clip((t1 - t0) / _FULL_STEP, _LEAST_ALLOWANCE, 1)
        keep = size <= 1
        start = jnp.where(keep, t1, t0)
        width = (t1 - t0) * jnp.where(jnp.isfinite(size), jnp.clip((size / _AIM) ** (-1 / 8), 0.1, 5), 0.2)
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
    # Nothing may raise, and the times must be concrete: either would compile a host callback in.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),  # type: ignore[arg-type]
        _Dopri8(),
        0.0,
        1.0,
        None,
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
    exponent = exponent_of(problem, solution.ys[0])
    failed = solution.result != diffrax.RESULTS.successful
    trail = record.trail._replace(steps=jnp.where(failed, 0, record.trail.steps))
    return Solution(exponent, record.error, failed, record.collapsed, trail)
