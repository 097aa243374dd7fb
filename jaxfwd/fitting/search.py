"""The searches: Optax loops, and Levenberg–Marquardt. Each yields its accepted points and returns why it stopped."""

from collections.abc import Generator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from jaxfwd.fitting.objective import Objective, Point
from jaxfwd.runtime.chunks import call

if TYPE_CHECKING:
    import optax

Search = Generator[Point, None, tuple[bool, str]]

_MEMORY = 30
_ITERATIONS_A_SCALING = 12
_LONGEST_STEP = 0.7
_TRIALS = 8
# The search has converged once the root-mean-square error gains less than both of these, in points and as a share.
_LEAST_GAIN, _LEAST_SHARE = 3e-4, 0.02
_PATIENCE = 40
_STEPS_A_JACOBIAN = 5
_ROUNDS_TO_STALL = 4


def _lbfgs() -> "optax.GradientTransformation":
    import optax

    return optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)


def _empty_memory(position: Array, _: None) -> Any:
    return _lbfgs().init(position)


def _ascent(memory: Any, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
    return _lbfgs().update(inputs[0], memory, inputs[1])  # type: ignore[return-value]


def _has_stalled(before: float, after: float) -> bool:
    return bool(np.sqrt(2 * before) - np.sqrt(2 * after) < max(_LEAST_GAIN, _LEAST_SHARE * np.sqrt(2 * after)))


def _whitening(jacobian: np.ndarray, gradient: np.ndarray, loss: float) -> np.ndarray:
    """Coordinates in which the Gauss–Newton matrix is the identity, damped so that its step is not too long."""
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    values, damping = np.maximum(values, 0), 0.01 * loss + 1e-12 * values[-1] + 1e-14
    while np.linalg.norm(vectors.T @ gradient / (values + damping)) > _LONGEST_STEP:
        damping *= 2
    return vectors / np.sqrt(values + damping)


def _line_search(objective: Objective, point: Point, direction: np.ndarray, slope: float) -> tuple[Point, float] | None:
    """Backtracking, in which a trial that cannot be priced is just a step that was too long."""
    length = min(1, _LONGEST_STEP / np.abs(direction).max())
    for _ in range(_TRIALS):
        trial = objective.at(point.vector + length * direction)
        if trial.loss <= point.loss + 1e-4 * length * slope:
            return trial, length
        curvature = trial.loss - point.loss - length * slope
        length *= np.clip(-slope * length / (2 * curvature), 0.15, 0.6)
    return None


def whitened_lbfgs(objective: Objective, point: Point) -> Search:
    """Optax's L-BFGS, restarted every few iterations in freshly whitened coordinates.

    The quotes fix some combinations of parameters a million times more sharply than others. Plain L-BFGS
    spends hundreds of iterations on learning that; one Jacobian tells it at once.
    """
    gradient = objective.gradient(point)
    while np.isfinite(gradient).all():
        first, whitening = point, _whitening(objective.jacobian(point), gradient, point.loss)
        position = np.zeros(len(gradient))
        memory = call(_empty_memory, position)
        for _ in range(_ITERATIONS_A_SCALING):
            scaled = whitening.T @ gradient
            ascent, memory = call(_ascent, memory, (scaled, position))
            if not ascent @ scaled > 0:
                ascent, memory = call(_ascent, call(_empty_memory, position), (scaled, position))
            found = _line_search(objective, point, -whitening @ ascent, -ascent @ scaled) if scaled.any() else None
            if found is None:
                break
            point, position = found[0], position - found[1] * ascent
            yield point
            gradient = objective.gradient(point)
            if not np.isfinite(gradient).all():
                break
        if point is first and np.sum((whitening.T @ gradient) ** 2) > 0.2 * point.loss + _LEAST_GAIN**2:
            return False, "no step along the gradient could be priced or lowered the loss"
        if np.isfinite(gradient).all() and _has_stalled(first.loss, point.loss):
            return True, "the error stopped falling"
    return False, "the gradient is not finite"


def _damped_trial(
    objective: Objective, point: Point, jacobian: np.ndarray, damping: float
) -> tuple[Point, float, float]:
    """A trial, the share of the promised fall in the loss that it achieves, and the damping that was needed."""
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)

    def step_against(residuals: np.ndarray) -> np.ndarray:
        return -vectors @ (vectors.T @ (jacobian.T @ residuals) / (np.maximum(values, 0) + damping))

    while np.linalg.norm(step := step_against(point.residuals)) > _LONGEST_STEP:
        damping *= 2
    expected = point.residuals + jacobian @ step
    promised = max(point.loss - expected @ expected / 2, 1e-300)
    trial = objective.at(point.vector + step)
    if 0.7 * promised > point.loss - trial.loss > -np.inf:
        # The trial shows how the valley bends, and a second one follows it.
        bend = step_against(trial.residuals - expected)
        if np.linalg.norm(bend) < np.linalg.norm(step):
            trial = min(trial, objective.at(trial.vector + bend), key=lambda tried: tried.loss)
    return trial, (point.loss - trial.loss) / promised, damping


def levenberg_marquardt(objective: Objective, point: Point) -> Search:
    """Damped Gauss–Newton steps. A Jacobian costs several trials, so Broyden's update keeps it in use."""
    damping, losses = 30 * point.loss + 1e-12, [point.loss]
    while True:
        jacobian, rejected, first = objective.jacobian(point), 0, point
        for _ in range(_STEPS_A_JACOBIAN):
            trial, gain, damping = _damped_trial(objective, point, jacobian, damping)
            damping *= 0.3 if gain > 0.6 else 1 if gain > 0.25 else 2 if gain > 0 else 4
            if gain > 0:
                step = trial.vector - point.vector
                jacobian += np.outer(trial.residuals - point.residuals - jacobian @ step, step) / (step @ step)
                point = trial
            rejected += gain <= 0
            if point is not first and (0 < gain < 0.25 or (gain <= 0 and rejected > 1)):
                break
        yield point
        losses.append(point.loss)
        if len(losses) > _ROUNDS_TO_STALL and _has_stalled(losses[-1 - _ROUNDS_TO_STALL], point.loss):
            if not np.isfinite(trial.loss):
                return False, "every further step led to a model that is too hard to price"
            return True, "the error stopped falling"


def with_optimiser(objective: Objective, point: Point, optimiser: "optax.GradientTransformation") -> Search:
    """Any Optax optimiser as it is. Only one with its own line search compiles the traced loss."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    @jax.jit
    def update(gradient: Array, state: Any, vector: Array, loss: Array) -> tuple[Array, Any]:
        return optimiser.update(gradient, state, vector, value=loss, grad=gradient, value_fn=objective.traced_loss)  # type: ignore[return-value]

    state, losses = optimiser.init(jax.device_put(point.vector)), [point.loss]
    while np.isfinite(gradient := objective.gradient(point)).all():
        step, state = update(gradient, state, point.vector, np.array(point.loss))
        trials = (objective.at(point.vector + np.asarray(step) / 4**retry) for retry in range(_TRIALS))
        priced = next((trial for trial in trials if np.isfinite(trial.loss)), None)
        if priced is None:
            return False, "the optimiser's step led only to models that cannot be priced"
        point = priced
        yield point
        losses.append(point.loss)
        if len(losses) > _PATIENCE and _has_stalled(max(losses[-_PATIENCE:]), min(losses[-_PATIENCE:])):
            return True, "the error stopped falling"
    return False, "the gradient is not finite"
