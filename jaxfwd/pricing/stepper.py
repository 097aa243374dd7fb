"""The Diffrax solve of a batch of Riccati systems, with a step-size controller that knows what errors cost.

The controller weighs each lane by its effect on the price, and adds up the error that it lets through.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.pricing import adjoint, runge_kutta

Mode = Literal["reverse", "forward"]

_FIRST_STEP = 0.12
# The embedded estimate is the error of a seventh-order step, but the eighth-order one is taken.
_ORDER_GAIN = 24
# A slice that is out of steps may still finish if it needs no more than this many.
_GRACE = 4


class _Dopri8(diffrax.AbstractAdaptiveSolver):
    coefficients: Callable[[Array], PyTree]

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 8

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, self.coefficients(t0))

    def step(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: None, made_jump: Any) -> Any:
        coefficients = jax.vmap(self.coefficients)(runge_kutta.stage_times(t0, t1 - t0))
        y1, error, _ = runge_kutta.step(lambda y, at: terms.vf(t0, y, at), y0, t1 - t0, coefficients)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Control(NamedTuple):
    """Each slice keeps `Σ importance · lane error` below 1 in every step, and gives up after `steps` steps."""

    importance: Float[Array, "slices lanes"]
    steps: Int[Array, " slices"]


class Progress(NamedTuple):
    """`collapsed` tells a slice that `failed` at a singularity from one that ran out of steps."""

    error: Float[Array, "slices lanes"]
    failed: Bool[Array, " slices"]
    collapsed: Bool[Array, " slices"]


class _Record(NamedTuple):
    """A slice is `charged` only for the steps that it needs itself.

    `times` are the ends of the `accepted` steps, kept only for the adjoint.
    """

    progress: Progress
    charged: Int[Array, " slices"]
    accepted: Int[Array, ""]
    times: Float[Array, " times"] | None


class _Controller(diffrax.AbstractStepSizeController):
    """The slices share their steps. One that holds the others up is dropped, and they go on without it."""

    control: Control
    lane_error: Callable[[PyTree], Array]
    recorded: int

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, dt0: Any, args: Any, func: Any, order: Any) -> Any:
        nobody = jnp.zeros_like(self.control.steps, dtype=bool)
        progress = Progress(jnp.zeros_like(self.control.importance), nobody, nobody)
        times = jnp.zeros(self.recorded + 1, progress.error.dtype) if self.recorded else None
        return t0 + dt0, _Record(progress, nobody.astype(jnp.int32), jnp.int32(0), times)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: PyTree, y1: PyTree, args: Any, y_error: PyTree, order: Any, record: _Record
    ) -> Any:
        state = record.progress
        error = jax.lax.stop_gradient(self.lane_error(y_error)) / _ORDER_GAIN
        size = jnp.where(state.failed, 0, jnp.sum(error * self.control.importance, axis=1))
        keep = jnp.all(size <= 1)
        start = jnp.where(keep, t1, t0)
        factor = jnp.where(jnp.isfinite(size), jnp.clip(0.85 * size ** (-1 / 8), 0.1, 5), 0.2)
        wanted = jax.lax.stop_gradient((t1 - t0) * factor)

        running = ~state.failed & (start < 1)
        collapsed = running & (wanted < jnp.maximum(64 * jnp.finfo(wanted.dtype).eps * start, 1e-30))
        charged = record.charged + (factor < 3)
        exhausted = running & (charged >= self.control.steps) & (wanted < (1 - start) / _GRACE)
        failed = state.failed | collapsed | exhausted
        width = jnp.min(jnp.where(failed, 1, wanted))
        # Two even steps are more accurate than a full one and a sliver.
        width = jnp.where((width < 1 - start) & (1 - start < 2 * width), (1 - start) / 2, width)
        error = state.error + jnp.where(keep, error, 0)
        progress = Progress(error, failed, state.collapsed | collapsed)
        accepted = record.accepted + keep
        times = None if record.times is None else jax.lax.dynamic_update_index_in_dim(record.times, start, accepted, 0)
        record = _Record(progress, charged, accepted, times)
        return keep, start, start + width, False, record, diffrax.RESULTS.successful


def _solve(
    equation: PyTree, lane_error: Callable, control: Control, max_steps: int, recorded: bool
) -> tuple[PyTree, _Record]:
    field, coefficients, start = equation
    shapes = jax.eval_shape(coefficients, jnp.zeros((), control.importance.dtype))
    # A slice that uses up its own steps leaves as many again for the others.
    most = 2 * max_steps + 8 * _GRACE
    # Nothing may raise, and the times must be concrete: either would compile a host callback in.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda time, state, at_time: field(state, at_time)),
        _Dopri8(coefficients),
        0.0,
        1.0,
        _FIRST_STEP,
        start,
        jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=_Controller(control, lane_error, most if recorded else 0),
        adjoint=diffrax.ForwardMode(),
        max_steps=most,
        throw=False,
    )
    record = solution.controller_state
    assert record is not None
    failed = record.progress.failed | (solution.result != diffrax.RESULTS.successful)
    return jax.tree.map(lambda saved: saved[0], solution.ys), record._replace(
        progress=record.progress._replace(failed=failed)
    )


@eqx.filter_custom_vjp
def _solve_reversibly(equation: PyTree, *settings: Any) -> tuple[PyTree, Progress]:
    state, record = _solve(equation, *settings, recorded=False)  # type: ignore[misc]
    return state, record.progress


@_solve_reversibly.def_fwd
def _solve_and_record(moving: PyTree, equation: PyTree, *settings: Any) -> tuple[tuple[PyTree, Progress], PyTree]:
    state, record = _solve(equation, *settings, recorded=True)  # type: ignore[misc]
    return (state, record.progress), (record.times, record.accepted)


@_solve_reversibly.def_bwd
def _pull_back(record: PyTree, cotangents: PyTree, moving: PyTree, equation: PyTree, *settings: Any) -> PyTree:
    cotangent = jax.tree.map(
        lambda like, given: jnp.zeros_like(like) if given is None else given, equation[2], cotangents[0]
    )
    return adjoint.pull_through(equation, moving, record[0], record[1], cotangent)


def integrate(
    field: runge_kutta.Field,
    coefficients: Callable[[Array], PyTree],
    start: PyTree,
    lane_error: Callable[[PyTree], Array],
    control: Control,
    max_steps: int,
    mode: Mode,
) -> tuple[PyTree, Progress]:
    """Solve `y' = field(y, coefficients(t))` from 0 to 1."""
    if mode == "forward":
        state, record = _solve((field, coefficients, start), lane_error, control, max_steps, recorded=False)
        return state, record.progress
    zero = jnp.zeros((), control.importance.dtype)
    coefficients = eqx.filter_closure_convert(coefficients, zero)
    field = eqx.filter_closure_convert(field, start, coefficients(zero))
    lane_error = eqx.filter_closure_convert(lane_error, start)
    settings = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, (lane_error, control)
    )
    return _solve_reversibly((field, coefficients, start), *settings, max_steps)
