"""The joint Fourier–Laplace transform of a forward and the covariance, at any argument."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfwd.market.result import Result, Status
from jaxfwd.models.bare import BareModel
from jaxfwd.models.decay_estimate import estimate_decay
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.exposures import lane_count, solver_inputs
from jaxfwd.riccati.solver import LEGS, Active, Solution, System, Tasks, riccati_jacobian, riccati_values
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import attach_derivatives, program, stop_gradient
from jaxfwd.runtime.split_complex import SplitComplex, split
from jaxfwd.runtime.tables import Inputs, Perturbed, flattened, with_table
from jaxfwd.runtime.tiles import map_active, row_of

_STEP_SHARE = 0.002


class Request(NamedTuple):
    model: BareModel
    tolerance: Float[Array, ""]
    u2: Complex[Array, "factors factors"] | None


def _in_lanes(values: SplitComplex, lanes: int) -> SplitComplex:
    """The equations can have a solution where the expectation does not exist. It exists exactly when the solution at
    the real parts stays finite, so those fill every lane but the first."""
    im = values.im[..., None] * (np.arange(lanes) == 0)
    return SplitComplex(jnp.broadcast_to(values.re[..., None], im.shape), im)


def _first_leg(z: SplitComplex, lanes: int) -> SplitComplex:
    return _in_lanes(jax.tree.map(lambda part: jnp.pad(part, ((0, 0), (0, LEGS - 1))), z), lanes)


@program
def _point_tasks(request: Request, batch: Batch) -> tuple[System, Tasks, Active]:
    found, lanes = solver_inputs(request.model, batch.groups), lane_count(request.model)
    (model, tolerance, _), (noise, whitening, _, contracts) = jax.lax.stop_gradient((request, found))
    system = found.system(batch.limits.steps)
    if request.u2 is not None:
        system = system._replace(start=jax.tree.map(whitening.of_psi, split(request.u2)))

    def state_scale(index: Array) -> Array:
        expiry, legs = row_of(contracts, index)
        return whitening.state_scale(estimate_decay(model, noise, take(legs, 0), expiry).means)

    z = _first_leg(split(batch.columns), lanes)
    error_weights = jnp.broadcast_to((jnp.arange(lanes) < 2) / (_STEP_SHARE * tolerance), (len(batch.active), lanes))
    return (
        system,
        Tasks(found.contracts, z, error_weights.astype(z.re.dtype), map_active(state_scale, batch.active)),
        batch.active,
    )


def _with_derivatives(system: System, tasks: Tasks, active: Active, solutions: Solution) -> Solution:
    """Only the first lane gets any."""
    lanes = tasks.error_weights.shape[-1]
    shared, to_shared = flattened((system.dynamics, system.start), 0)
    points, to_points = flattened((tasks.contract, tasks.z[:, :1, 0]), 1)
    count = flattened(system.dynamics, 0)[0].size

    def table(perturbed: Perturbed, fixed: tuple[System, Tasks, Active], inputs: Inputs) -> Array:
        (system, tasks, active), (dynamics, start), (contract, z) = fixed, to_shared(inputs[0]), to_points(inputs[1])
        system = system._replace(dynamics=dynamics, start=start)
        exponents, found = riccati_jacobian(system, tasks._replace(contract=contract, z=_first_leg(z, lanes)), active)
        coefficients, to_z, to_start = (part[..., 0].reshape(len(active), -1, 2) for part in found)

        def both_parts(slope: Array) -> list[Array]:
            return [slope, jnp.stack([-slope[..., 1], slope[..., 0]], axis=-1)]

        parts = [coefficients[:, :count], *both_parts(to_start)], [coefficients[:, count:], *both_parts(to_z[:, :1])]
        entries = jnp.concatenate([each for part, moves in zip(parts, perturbed) if moves for each in part], axis=1)
        return entries.mT[:, None] + 0 * exponents.re[:, :1, None, None]

    first = solutions.exponent.paired()[:, None, :, 0]
    first = with_table(first, table, jnp.arange(len(active)), (system, tasks, active), Inputs(shared, points))
    return solutions._replace(exponent=SplitComplex(first[..., 0], first[..., 1]))


@program
def _transform_values(solutions: Solution, tolerance: Array) -> tuple[Result, LimitsReached]:
    exponent, failed, dt_min_reached = (
        solutions.exponent[:, :1],
        solutions.failed[:, None],
        solutions.dt_min_reached[:, None],
    )
    value = jnp.exp(exponent.joined())
    rounding = 4 * jnp.finfo(exponent.re.dtype).eps * (1 + exponent.magnitude())
    error = jax.lax.stop_gradient(jnp.abs(value) * (solutions.error[:, :1] + rounding))
    met = jnp.isfinite(value) & (error <= tolerance * jnp.maximum(jnp.abs(value), 1))
    failure = jnp.where(dt_min_reached, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    status = jnp.where(failed, failure, jnp.where(met, 0, Status.TOLERANCE_NOT_MET.value)).astype(jnp.int32)
    limits_reached = LimitsReached(jnp.zeros_like(solutions.failed), solutions.max_steps_reached())
    return Result(jnp.where(failed, jnp.nan, value), jnp.where(failed, jnp.inf, error), status), limits_reached


def transforms(request: Request, batch: Batch, slots: int) -> tuple[Result, LimitsReached]:
    """Each group of `batch` is one point, and its one column is `z`."""
    system, tasks, active = _point_tasks(request, batch)
    solutions = riccati_values(*stop_gradient((system, tasks, active)))
    solutions = attach_derivatives(solutions, lambda found: _with_derivatives(system, tasks, active, found))
    return _transform_values(solutions, request.tolerance)
