"""The joint Fourier–Laplace transform of a forward and the covariance, at any argument."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model, exposure_of
from jaxfwd.models.survey import survey
from jaxfwd.products.batch import Batch, Capacity, Wants
from jaxfwd.riccati.adjoint import jacobian
from jaxfwd.riccati.problem import Contract, Dynamics, Frame, Problem, dynamics_of, frame_of
from jaxfwd.riccati.stepper import Control, Solution, solve
from jaxfwd.runtime.split_complex import Split, split
from jaxfwd.runtime.tables import Inputs, Moving, flattened, with_table
from jaxfwd.runtime.tiles import map_live, row_of

_STEP_SHARE = 0.002


class Question(NamedTuple):
    model: Model
    tolerance: Float[Array, ""]
    u2: Complex[Array, "factors factors"] | None


class _Shared(NamedTuple):
    dynamics: Dynamics
    start: Split | None


class _Point(NamedTuple):
    contract: Contract
    z: Split


def _problem(frame: Frame, shared: _Shared, point: _Point) -> Problem:
    # The equations can have a solution where the expectation does not exist. It exists exactly when the
    # solution at the real parts stays finite, so those ride along in a second lane.
    def with_real_part(values: Split) -> Split:
        return Split(jnp.stack([values.re] * 2, axis=-1), jnp.stack([values.im, jnp.zeros_like(values.im)], axis=-1))

    start = None if shared.start is None else with_real_part(shared.start)
    return Problem(frame, shared.dynamics, point.contract, with_real_part(point.z), start)


def _table(frame: Frame, shared: _Shared, points: _Point, solutions: Solution, live: Array) -> tuple[Array, Array]:
    """The derivatives of each exponent's real and imaginary part, to what is shared and to its own point."""

    def both_parts(slope: Array) -> Split:
        return Split(slope, jnp.stack([-slope[..., 1, :], slope[..., 0, :]], axis=-2))

    def of_point(index: Array) -> tuple[Array, ...]:
        found = jacobian(_problem(frame, shared, row_of(points, index)), row_of(solutions.trail, index))[1]
        parts = (
            _Shared(found.dynamics, shared.start and both_parts(found.start)),
            _Point(found.contract, both_parts(found.z)),
        )
        rows = (jnp.concatenate([leaf[..., 0].reshape(-1, 2) for leaf in jax.tree.leaves(part)]) for part in parts)
        return tuple(jnp.where(solutions.failed[index], jnp.nan, row.T[None]) for row in rows)

    return map_live(of_point, live)


def transforms(question: Question, batch: Batch, capacity: Capacity) -> tuple[Result, Wants]:
    """Each group of `batch` is one point with its `Dates`, and its one column is `z`."""
    model, tolerance, u2 = question
    noise = model.covariance.diffusive_noise()
    frame = frame_of(noise, model.covariance.factors)
    start = None if u2 is None else jax.tree.map(frame.of_psi, split(u2))
    exposure = jax.vmap(functools.partial(exposure_of, model))(batch.groups.delivery)
    contracts = Contract(jnp.maximum(batch.groups.expiry, 0), jax.tree.map(lambda part: part[:, None], exposure))
    shared, points = _Shared(dynamics_of(model, noise, frame), start), _Point(contracts, split(batch.columns))
    fixed = jax.lax.stop_gradient((model, noise, exposure, shared, points, tolerance))

    def solve_point(index: Array) -> Solution:
        model, noise, exposure, shared, points, tolerance = fixed
        point = row_of(points, index)
        spread = frame.spread(survey(model, noise, row_of(exposure, index), point.contract.expiry).means)
        control = Control(jnp.full(2, 1 / (_STEP_SHARE * tolerance), spread.dtype), spread, batch.limits.steps)
        return solve(_problem(frame, shared, point), control, capacity.recorded)

    solutions = map_live(solve_point, batch.live)
    (flat_shared, to_shared), (flat_points, to_points) = flattened(shared, 0), flattened(points, 1)

    def table(moving: Moving, fixed: tuple[Frame, Solution, Array], inputs: Inputs) -> Array:
        frame, solutions, live = jax.lax.stop_gradient(fixed)
        parts = _table(frame, to_shared(inputs.shared), to_points(inputs.grouped), solutions, live)
        return jnp.concatenate([part for part, moves in zip(parts, moving) if moves], axis=-1)

    parts = with_table(
        lambda fixed, _: fixed[1].exponent.paired()[:, None, :, 0],
        table,
        jnp.arange(len(batch.live)),
        (frame, solutions, batch.live),
        Inputs(flat_shared, flat_points),
    )
    exponent = Split(*jnp.unstack(parts, axis=-1))
    value, failed, collapsed = jnp.exp(exponent.joined()), solutions.failed[:, None], solutions.collapsed[:, None]
    rounding = 4 * jnp.finfo(parts.dtype).eps * (1 + exponent.magnitude())
    error = jax.lax.stop_gradient(jnp.abs(value) * (solutions.error[:, :1] + rounding))
    met = jnp.isfinite(value) & (error <= tolerance * jnp.maximum(jnp.abs(value), 1))
    failure = jnp.where(collapsed, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    status = jnp.where(failed, failure, jnp.where(met, 0, Status.TOLERANCE_NOT_MET.value)).astype(jnp.int32)
    wants = Wants(jnp.zeros_like(batch.live), solutions.failed & ~solutions.collapsed)
    return Result(jnp.where(failed, jnp.nan, value), jnp.where(failed, jnp.inf, error), status), wants
