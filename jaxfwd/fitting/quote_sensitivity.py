"""How a fit's optimum follows its quotes, by the implicit function theorem."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.fitting.objective import Evaluation, Matrix, Objective, Vector

_CONJUGATE_STEPS, _DIFFERENCE_STEP = 8, 1e-5


class QuoteSensitivity(NamedTuple):
    """The `slopes` of a value to each quote's volatility, and the `move` in points that a further step would make."""

    slopes: Float[np.ndarray, " quotes"]
    move: float


def _solved(objective: Objective, point: Evaluation, curvature: Matrix, target: Vector) -> Vector:
    """The loss's Hessian's inverse times `target`, by a few conjugate gradients from Gauss–Newton's `curvature`.

    The Hessian is known only by differences of the gradient, and matters where a spread's quote is missed.
    """
    found, residual, direction, last = 0 * target, target, 0 * target, np.inf
    for _ in range(_CONJUGATE_STEPS):
        if not (size := residual @ (scaled := np.linalg.solve(curvature, residual))) > 1e-6 * (target @ found):
            break
        direction, last = scaled + size / last * direction, size
        step = _DIFFERENCE_STEP / np.abs(direction).max()
        moved = objective.at(
            point.vector + np.pad(step * direction, (0, len(point.vector) - len(target))), raise_limits=True
        )
        if not direction @ (product := (moved.gradient - point.gradient)[: len(target)] / step) > 0:
            return np.linalg.solve(curvature, target)
        length = size / (direction @ product)
        found, residual = found + length * direction, residual - length * product
    return found


def quote_sensitivity(
    objective: Objective, point: Evaluation, gradient: Float[np.ndarray, " leaves"]
) -> QuoteSensitivity:
    """Of a value with this `gradient` to the model, when the optimum at `point` follows the quotes."""
    count = (to_leaves := point.to_leaves).shape[1]
    curvature, kinds = point.curvature[:count, :count], []
    for kind, (errors, jacobian) in zip(objective.quotes, point.quotes):
        residuals, (slope, second_derivative, to_quote) = jacobian @ to_leaves, kind.loss_derivatives(errors)
        # Gauss–Newton takes the square of a residual's slope for its loss's curvature, which is less in the tails.
        moves = residuals / slope[:, None]
        curvature = curvature + moves.T @ ((second_derivative - slope**2)[:, None] * moves)
        kinds.append((moves, second_derivative * to_quote))
    adjoint = _solved(objective, point, curvature, gradient @ to_leaves)
    step = np.linalg.solve(curvature, point.gradient[:count])
    slopes = np.concatenate([-(moves @ adjoint) * mixed_derivative for moves, mixed_derivative in kinds])
    return QuoteSensitivity(slopes, float(np.sqrt(np.mean((kinds[0][0] @ step) ** 2))))
