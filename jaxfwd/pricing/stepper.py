"""A Diffrax solver and step-size controller made for many small Riccati systems.

`diffrax.Dopri8` spends most of its time here on bookkeeping for dense output and general terms. This is the same
tableau without that, with the time-dependent coefficients of all stages evaluated once a step, and with a
controller that weighs each lane by its effect on the price and adds up the error that it lets through.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

Mode = Literal["reverse", "forward"]

_STAGES = 13
_TABLEAU = diffrax.Dopri8.tableau
_TIMES = np.concatenate([[0], _TABLEAU.c[: _STAGES - 1]])
_COUPLING = np.zeros((_STAGES, _STAGES - 1))
for _stage, _row in enumerate(_TABLEAU.a_lower[: _STAGES - 1], start=1):
    _COUPLING[_stage, :_stage] = _row
_CHECKPOINTS = 16
_FIRST_STEP = 0.12
# The embedded estimate is the error of a seventh-order step, but the eighth-order one is taken.
_ORDER_GAIN = 8
# A slice that is out of steps may still finish if it needs no more than this many.
_GRACE = 4


def _combination(weights: Any, slopes: Array, latest: Array) -> Array:
    """Σ weights · (slopes, then latest), unrolled: XLA would copy the whole buffer for a dot product."""
    terms = [
        weight * slopes[index]
        for index, weight in enumerate(weights[:-1])
        if not isinstance(weight, float) or weight != 0
    ]
    return sum(terms, weights[-1] * latest)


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
        width = t1 - t0
        times = t0 + width * _TIMES.astype(width.dtype)

        # Each slope is stored one stage late. Stored at once, XLA fuses its arithmetic into the store,
        # where it is no longer vectorised.
        def stage(carry: tuple[PyTree, PyTree], inputs: Any) -> tuple[tuple[PyTree, PyTree], None]:
            slopes, latest = carry
            index, time, coefficients, weights = inputs
            slopes = jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0), slopes, latest
            )
            state = jax.tree.map(lambda y, old: y + _combination(list(weights), old, old[-1]), y0, slopes)
            return (slopes, terms.vf(time, state, coefficients)), None

        empty = jax.tree.map(lambda y: jnp.zeros((_STAGES - 1, *y.shape), y.dtype), y0)
        previous = np.maximum(np.arange(_STAGES, dtype=np.int32) - 1, 0)
        inputs = (previous, times, jax.vmap(self.coefficients)(times), width * _COUPLING.astype(width.dtype))
        (slopes, latest), _ = jax.lax.scan(stage, (empty, jax.tree.map(jnp.zeros_like, y0)), inputs)

        def weighted(weights: np.ndarray) -> PyTree:
            listed = weights[:_STAGES].tolist()
            return jax.tree.map(lambda old, new: width * _combination(listed, old, new), slopes, latest)

        y1 = jax.tree.map(jnp.add, y0, weighted(_TABLEAU.b_sol))
        return y1, weighted(_TABLEAU.b_error), {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Control(NamedTuple):
    """Each slice keeps `Σ importance · lane error` below 1 in every step, and gives up after `steps` steps."""

    importance: Float[Array, "slices lanes"]
    steps: Int[Array, " slices"]


class Progress(NamedTuple):
    """`collapsed` tells a slice that `failed` at a singularity from one that ran out of steps."""

    error: Float[Array, "slices lanes"]
    failed: Bool[Array, " slices"]
    collapsed: Bool[Array, " slices"]
    steps: Int[Array, ""] | None


class _Controller(diffrax.AbstractStepSizeController):
    """The slices share their steps. One that holds the others up is dropped, and they go on without it."""

    control: Control
    lane_error: Callable[[PyTree], Array]

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, dt0: Any, args: Any, func: Any, order: Any) -> Any:
        nobody = jnp.zeros_like(self.control.steps, dtype=bool)
        return t0 + dt0, Progress(jnp.zeros_like(self.control.importance), nobody, nobody, jnp.int32(0))

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: PyTree, y1: PyTree, args: Any, y_error: PyTree, order: Any, state: Progress
    ) -> Any:
        error = jax.lax.stop_gradient(self.lane_error(y_error)) / _ORDER_GAIN
        size = jnp.where(state.failed, 0, jnp.sum(error * self.control.importance, axis=1))
        keep = jnp.all(size <= 1)
        start = jnp.where(keep, t1, t0)
        factor = jnp.where(jnp.isfinite(size), jnp.clip(0.85 * size ** (-1 / 8), 0.1, 5), 0.2)
        wanted = jax.lax.stop_gradient((t1 - t0) * factor)

        running = ~state.failed & (start < 1)
        collapsed = running & (wanted < jnp.maximum(64 * jnp.finfo(wanted.dtype).eps * start, 1e-30))
        exhausted = running & (state.steps + 1 >= self.control.steps) & (wanted < (1 - start) / _GRACE)
        failed = state.failed | collapsed | exhausted
        width = jnp.min(jnp.where(failed, 1, wanted))
        # Two even steps are more accurate than a full one and a sliver.
        width = jnp.where((width < 1 - start) & (1 - start < 2 * width), (1 - start) / 2, width)
        error = state.error + jnp.where(keep, error, 0)
        progress = Progress(error, failed, state.collapsed | collapsed, state.steps + 1)
        return keep, start, start + width, False, progress, diffrax.RESULTS.successful


def integrate(
    field: Callable[[PyTree, PyTree], PyTree],
    coefficients: Callable[[Array], PyTree],
    start: PyTree,
    lane_error: Callable[[PyTree], Array],
    control: Control,
    max_steps: int,
    mode: Mode,
) -> tuple[PyTree, Progress]:
    """Solve `y' = field(y, coefficients(t))` from 0 to 1. Nothing raises, so no host callback is compiled in."""
    zero = jnp.zeros((), control.importance.dtype)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda time, state, at_time: field(state, at_time)),
        _Dopri8(coefficients),
        zero,
        zero + 1,
        zero + _FIRST_STEP,
        start,
        jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(coefficients, zero)),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=_Controller(control, lane_error),
        adjoint=diffrax.ForwardMode() if mode == "forward" else diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        max_steps=max_steps + 8 * _GRACE,
        throw=False,
    )
    progress = solution.controller_state
    assert progress is not None
    failed = progress.failed | (solution.result != diffrax.RESULTS.successful)
    return jax.tree.map(lambda saved: saved[0], solution.ys), progress._replace(failed=failed)
