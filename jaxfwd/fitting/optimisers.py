"""Levenberg–Marquardt and a preconditioned L-BFGS, as Optax transformations.

Besides the gradient, each `update` takes the loss as `value` and its Gauss–Newton matrix as `curvature`. Each keeps
the best point so far. If a step fails to improve on that, the search starts from there again with a shorter one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

Scalar = Float[Array, ""]
Vector = Float[Array, " parameters"]
Matrix = Float[Array, "parameters parameters"]

# A unit of any coordinate is a large move, such as a factor e in a rate.
_LONGEST_STEP = 0.7
_SECANT_DECAY, _MIN_SECANT_COSINE = 0.7, 0.1
_MEMORY, _STEPS_A_SCALING = 30, 12


class _Point(NamedTuple):
    params: Vector
    value: Scalar
    gradient: Vector
    curvature: Matrix


def _no_point(params: Vector) -> _Point:
    return _Point(params, jnp.full((), jnp.inf, params.dtype), 0 * params, jnp.outer(0 * params, params))


def _either(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def _damped(point: _Point, damping: Scalar) -> tuple[Scalar, Matrix, Vector]:
    """A damping of at least the given one whose step is short enough, the damped matrix's root, and the step."""

    def attempt(damping: Scalar) -> tuple[Scalar, Matrix, Vector]:
        root = jnp.linalg.cholesky(point.curvature + damping * jnp.eye(len(point.params)))
        return damping, root, -cho_solve((root, True), point.gradient)

    def is_long(state: tuple[Scalar, Matrix, Vector]) -> Array:
        return ~(jnp.max(jnp.abs(state[2])) <= _LONGEST_STEP) & jnp.isfinite(state[0])

    damping = jnp.maximum(damping, 1e-13 * jnp.trace(point.curvature) + 1e-14)
    untried = (damping / 2, point.curvature, jnp.full_like(point.params, jnp.inf))
    return jax.lax.while_loop(is_long, lambda state: attempt(2 * state[0]), untried)


def _with_secant(missing: Matrix, start: _Point, end: _Point) -> Matrix:
    """The curvature that Gauss–Newton misses, after a symmetric rank-one update that keeps it semidefinite."""
    step, missing = end.params - start.params, _SECANT_DECAY * missing
    unexplained = end.gradient - start.gradient - ((start.curvature + end.curvature) / 2 + missing) @ step
    is_clear = unexplained @ step > _MIN_SECANT_COSINE * jnp.linalg.norm(unexplained) * jnp.linalg.norm(step)
    return jnp.where(is_clear, missing + jnp.outer(unexplained, unexplained) / (unexplained @ step), missing)


class _MarquardtState(NamedTuple):
    best: _Point
    start: _Point
    missing_curvature: Matrix
    damping: Scalar
    predicted_reduction: Scalar
    is_correcting: Bool[Array, ""]


def levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Gauss–Newton steps, damped by how much of its promised fall the last one achieved.

    A spread's volatility is like the distance between its legs' loadings, which is far from linear where it is
    small. So the missing curvature is learnt from the gradients, after Dennis, Gay and Welsch. And a long step along
    a curved valley ends up its side, so one that comes out worse is first corrected from there (a watchdog step).
    """

    def init(params: Vector) -> _MarquardtState:
        point, one = _no_point(params), jnp.ones((), params.dtype)
        return _MarquardtState(point, point, point.curvature, one, one, jnp.zeros((), bool))

    def update(
        gradient: Vector, state: _MarquardtState, params: Vector, *, value: Scalar, curvature: Matrix, **_: object
    ) -> tuple[Vector, _MarquardtState]:
        here, gain = _Point(params, value, gradient, curvature), (state.best.value - value) / state.predicted_reduction
        best, corrects = _either(gain > 0, here, state.best), ~(gain > 0) & ~state.is_correcting
        start, missing = _either(corrects, here, best), _with_secant(state.missing_curvature, state.start, here)
        factor = jnp.where(gain > 0, jnp.where(state.is_correcting, 1, jnp.maximum(1 / 4, 1 - (2 * gain - 1) ** 3)), 4)
        damping, _root, step = _damped(
            start._replace(curvature=start.curvature + missing),
            jnp.where(jnp.isinf(gain), 3 * value, factor * state.damping),
        )
        reduction = jnp.maximum(step @ (damping * step - start.gradient) / 2, 1e-300)
        damping = jnp.where(corrects, state.damping, damping)
        return start.params + step - params, _MarquardtState(best, start, missing, damping, reduction, corrects)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


class _BfgsState(NamedTuple):
    best: _Point
    root: Matrix
    memory: optax.OptState
    steps: Int[Array, ""]


def preconditioned_lbfgs() -> optax.GradientTransformationExtraArgs:
    """Optax's L-BFGS, restarted every few steps in coordinates where the Gauss–Newton matrix is the identity.

    The quotes fix some combinations of parameters a million times more sharply than others. Plain L-BFGS
    spends hundreds of iterations on learning that; one Jacobian tells it at once.
    """
    inner = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)

    def init(params: Vector) -> _BfgsState:
        return _BfgsState(_no_point(params), jnp.eye(len(params)), inner.init(params), jnp.zeros((), jnp.int32))

    def update(
        gradient: Vector, state: _BfgsState, params: Vector, *, value: Scalar, curvature: Matrix, **_: object
    ) -> tuple[Vector, _BfgsState]:
        here, restart = _Point(params, value, gradient, curvature), state.steps % _STEPS_A_SCALING == 0
        root, memory = _either(restart, (_damped(here, 0.01 * value)[1], inner.init(params)), state[1:3])
        scaled = solve_triangular(root, gradient, lower=True)
        ascent, memory = inner.update(scaled, memory, root.T @ params)
        downhill = ascent @ scaled > 0
        step = -solve_triangular(root.T, jnp.where(downhill, ascent, scaled))
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.max(jnp.abs(step)))
        advanced = _BfgsState(here, root, memory, jnp.where(downhill, state.steps + 1, 0))
        return _either(value < state.best.value, (step, advanced), (0.7 * (state.best.params - params), state))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
