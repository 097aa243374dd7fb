"""The joint Fourier–Laplace transform of a forward and the covariance, at any argument."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.errors import InputError
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery, Schedule
from jaxfwd.models.model import Model, exposure_of, require_dates
from jaxfwd.models.split_complex import split
from jaxfwd.models.symmetric import pack
from jaxfwd.pricing import riccati
from jaxfwd.pricing.accuracy import Accuracy, Budget, accuracy_of
from jaxfwd.pricing.refinement import MAX_STEPS
from jaxfwd.pricing.stepper import Control, Mode
from jaxfwd.pricing.survey import survey
from jaxfwd.runtime.arrays import active_namespace, is_transforming
from jaxfwd.runtime.chunks import chunk_rows, map_rows, take

_STEP_SHARE = 0.002


class _Point(NamedTuple):
    expiry: Any
    delivery: Delivery
    z: Any


def _solve_points(shared: tuple[Model, Any, Any], points: _Point, max_steps: int, mode: Mode) -> Result:
    model, u2, tolerance = shared
    exposure = jax.vmap(functools.partial(exposure_of, model))(points.delivery)
    reach = jax.vmap(functools.partial(survey, model))(exposure, points.expiry).reach

    # The equations can have a solution where the expectation does not exist. It exists exactly when the
    # solution at the real parts stays finite, so those ride along in a second lane.
    def with_real_part(values: Array) -> Array:
        return jnp.stack([values, jnp.real(values).astype(values.dtype)], axis=-1)

    z = with_real_part(points.z)
    start = None if u2 is None else split(with_real_part(pack(u2))[:, None] * jnp.ones(z.shape))
    problem = riccati.Problem(points.expiry, jax.tree.map(lambda x: x[:, None], exposure), split(z[None]), reach, start)
    importance = jnp.broadcast_to(1 / (_STEP_SHARE * tolerance), z.shape).astype(reach.dtype)
    control = Control(importance, jnp.full(len(z), max_steps))
    exponent, progress = riccati.solve(model, problem, control, max_steps, mode)

    value = jnp.exp(exponent.joined()[:, 0])
    rounding = 4 * jnp.finfo(reach.dtype).eps * (1 + exponent.magnitude()[:, 0])
    error = jax.lax.stop_gradient(jnp.abs(value) * (progress.error[:, 0] + rounding))
    met = jnp.isfinite(value) & (error <= tolerance * jnp.maximum(jnp.abs(value), 1))
    failure = jnp.where(progress.collapsed, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    status = jnp.where(progress.failed, failure, jnp.where(met, 0, Status.TOLERANCE_NOT_MET.value))
    failed = progress.failed
    return Result(jnp.where(failed, jnp.nan, value), jnp.where(failed, jnp.inf, error), status.astype(jnp.int32))


def _evaluate(model: Model, schedule: Schedule, slices: np.ndarray, z: Any, u2: Any, accuracy: Accuracy) -> Result:
    require_dates(model, schedule.is_dated)
    xp = active_namespace()
    z = xp.broadcast_to(xp.asarray(z) + 0j, slices.shape)
    points = _Point(np.maximum(schedule.expiry, 0)[slices], take(schedule.delivery, slices), z)
    static = (accuracy.budget.steps, accuracy.mode) if is_transforming() else (MAX_STEPS, "forward")
    return map_rows(_solve_points, (model, u2, accuracy.tolerance), points, chunk_rows(32), static)


def slice_transform(model: Model, schedule: Schedule, z: float, accuracy: Accuracy) -> Result:
    return _evaluate(model, schedule, np.arange(len(schedule)), z, None, accuracy)


def transform(
    model: Model,
    z: Any,
    expiry: Any,
    delivery: Any = None,
    *,
    u2: Any = None,
    delivery_end: Any = None,
    valuation_date: Any = None,
    tolerance: Any = None,
    budget: Budget | None = None,
    mode: Mode = "reverse",
) -> Result:
    """`E[(F(T, τ) / F(0, τ))^z · exp(−tr(u2 Y(T)))]`, for complex `z` and a complex symmetric N × N `u2`.

    `z` and the dates broadcast against each other. Where the expectation is infinite, the value is NaN and
    the status is `MOMENT_EXPLOSION`. `tolerance` is absolute up to a value of 1, and relative above.
    """
    xp = active_namespace()
    z = xp.asarray(z)
    dates = {"expiry": expiry, "delivery": delivery, "delivery_end": delivery_end, "valuation_date": valuation_date}
    dates = {name: value for name, value in dates.items() if value is not None}
    shape = np.broadcast_shapes(z.shape, *map(np.shape, dates.values()))
    flat: dict[str, Any] = {name: np.broadcast_to(value, shape).ravel() for name, value in dates.items()}
    schedule = Options(forward=1.0, strike=1.0, **flat).schedule
    if (schedule.expiry < 0).any():
        raise InputError(f"expiry must not be in the past, but is {schedule.expiry.min():g} years")
    if xp is np and not np.isfinite(z).all():
        raise InputError("z must be finite")
    if u2 is not None:
        u2, size = xp.asarray(u2) + 0j, model.covariance.factors
        if u2.shape != (size, size):
            raise InputError(f"u2 must be {size} × {size} like the covariance, but has shape {u2.shape}")
    accuracy = accuracy_of(tolerance, budget, mode)
    result = _evaluate(model, schedule, schedule.slice_of, xp.broadcast_to(z, shape).ravel(), u2, accuracy)
    return jax.device_put(jax.tree.map(lambda values: values.reshape(shape), result))


def forward_moment(
    model: Model, options: Options, *, tolerance: Any = None, budget: Budget | None = None, mode: Mode = "reverse"
) -> Result:
    """`E F(T, τ)` of each option's contract: today's forward under the martingale drift, but not under `fixed_lag`."""
    schedule, xp = options.schedule, active_namespace()
    unit = take(slice_transform(model, schedule, 1.0, accuracy_of(tolerance, budget, mode)), schedule.slice_of)
    forward = xp.where(options.expiry < 0, xp.nan, xp.asarray(options.forward))
    status = xp.where(options.expiry < 0, Status.EXPIRED.value, unit.status)
    return jax.device_put(Result(forward * xp.real(unit.value), forward * unit.error, status))
