"""The joint Fourier–Laplace transform of a forward and the covariance, at any argument."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.models.survey import survey
from jaxfwd.products.batch import Batch, Unmet
from jaxfwd.products.exposures import lane_count, reduced
from jaxfwd.riccati.solver import LEGS, Live, Solution, System, Tasks, riccati_jacobian, riccati_values
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program, with_slopes, without_slopes
from jaxfwd.runtime.split_complex import Split, split
from jaxfwd.runtime.tables import Inputs, Moving, flattened, with_table
from jaxfwd.runtime.tiles import map_live, row_of

_STEP_SHARE = 0.002


class Request(NamedTuple):
    model: Model
    tolerance: Float[Array, ""]
    u2: Complex[Array, "factors factors"] | None


def _in_lanes(values: Split, lanes: int) -> Split:
    """The equations can have a solution where the expectation does not exist. It exists exactly when the solution at
    the real parts stays finite, so those fill every lane but the first."""
    im = values.im[..., None] * (np.arange(lanes) == 0)
    return Split(jnp.broadcast_to(values.re[..., None], im.shape), im)


def _first_leg(z: Split, lanes: int) -> Split:
    return _in_lanes(jax.tree.map(lambda part: jnp.pad(part, ((0, 0), (0, LEGS - 1))), z), lanes)


@program
def _point_tasks(request: Request, batch: Batch) -> tuple[System, Tasks, Live]:
    found, lanes = reduced(request.model, batch.groups), lane_count(request.model)
    (model, tolerance, _), (noise, frame, _, contracts) = jax.lax.stop_gradient((request, found))
    system = found.system(batch.limits.steps)
    if request.u2 is not None:
        system = system._replace(start=jax.tree.map(frame.of_psi, split(request.u2)))

    def spread(index: Array) -> Array:
        expiry, legs = row_of(contracts, index)
        return frame.spread(survey(model, noise, take(legs, 0), expiry).means)

    z = _first_leg(split(batch.columns), lanes)
    importance = jnp.broadcast_to((jnp.arange(lanes) < 2) / (_STEP_SHARE * tolerance), (len(batch.live), lanes))
    return system, Tasks(found.contracts, z, importance.astype(z.re.dtype), map_live(spread, batch.live)), batch.live


def _with_slopes(system: System, tasks: Tasks, live: Live, solutions: Solution) -> Solution:
    """Only the first lane gets any."""
    lanes = tasks.importance.shape[-1]
    shared, to_shared = flattened((system.dynamics, system.start), 0)
    points, to_points = flattened((tasks.contract, tasks.z[:, :1, 0]), 1)
    count = flattened(system.dynamics, 0)[0].size

    def table(moving: Moving, fixed: tuple[System, Tasks, Live], inputs: Inputs) -> Array:
        (system, tasks, live), (dynamics, start), (contract, z) = fixed, to_shared(inputs[0]), to_points(inputs[1])
        system = system._replace(dynamics=dynamics, start=start)
        exponents, found = riccati_jacobian(system, tasks._replace(contract=contract, z=_first_leg(z, lanes)), live)
        coefficients, to_z, to_start = (part[..., 0].reshape(len(live), -1, 2) for part in found)

        def both_parts(slope: Array) -> list[Array]:
            return [slope, jnp.stack([-slope[..., 1], slope[..., 0]], axis=-1)]

        parts = [coefficients[:, :count], *both_parts(to_start)], [coefficients[:, count:], *both_parts(to_z[:, :1])]
        entries = jnp.concatenate([each for part, moves in zip(parts, moving) if moves for each in part], axis=1)
        return entries.mT[:, None] + 0 * exponents.re[:, :1, None, None]

    first = solutions.exponent.paired()[:, None, :, 0]
    first = with_table(first, table, jnp.arange(len(live)), (system, tasks, live), Inputs(shared, points))
    return solutions._replace(exponent=Split(first[..., 0], first[..., 1]))


@program
def _transform_values(solutions: Solution, tolerance: Array) -> tuple[Result, Unmet]:
    exponent, failed, collapsed = solutions.exponent[:, :1], solutions.failed[:, None], solutions.collapsed[:, None]
    value = jnp.exp(exponent.joined())
    rounding = 4 * jnp.finfo(exponent.re.dtype).eps * (1 + exponent.magnitude())
    error = jax.lax.stop_gradient(jnp.abs(value) * (solutions.error[:, :1] + rounding))
    met = jnp.isfinite(value) & (error <= tolerance * jnp.maximum(jnp.abs(value), 1))
    failure = jnp.where(collapsed, Status.MOMENT_EXPLOSION.value, Status.SOLVER_FAILED.value)
    status = jnp.where(failed, failure, jnp.where(met, 0, Status.TOLERANCE_NOT_MET.value)).astype(jnp.int32)
    unmet = Unmet(jnp.zeros_like(solutions.failed), solutions.max_steps_reached())
    return Result(jnp.where(failed, jnp.nan, value), jnp.where(failed, jnp.inf, error), status), unmet


def transforms(request: Request, batch: Batch, slots: int) -> tuple[Result, Unmet]:
    """Each group of `batch` is one point, and its one column is `z`."""
    system, tasks, live = _point_tasks(request, batch)
    solutions = riccati_values(*without_slopes((system, tasks, live)))
    solutions = with_slopes(solutions, lambda found: _with_slopes(system, tasks, live, found))
    return _transform_values(solutions, request.tolerance)
