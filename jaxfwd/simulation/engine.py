"""Seeded batches of paths for a set of contracts, and the mean and standard error of what they pay."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfwd.errors import InputError
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel, Member
from jaxfwd.models.clock import elapsed
from jaxfwd.models.exposure import exposure_of, loadings_at
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.standard_form import standard_form
from jaxfwd.models.wishart import WishartCovariance
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.chunks import call, run_each, take
from jaxfwd.runtime.devices import chunk_rows
from jaxfwd.runtime.programs import program, unoptimised_on_cpu
from jaxfwd.simulation import jump, wishart
from jaxfwd.simulation.moments import FEWEST_PATHS, Moments
from jaxfwd.simulation.state import Derivative, Forwards, Interval, PathShape

DEFAULT_PATHS = 100_000
MAX_PATHS = 10**9
_SCHEMES: dict[type, Any] = {WishartCovariance: wishart, JumpCovariance: jump}
# A gradient's standard error comes from the scatter of its batches, so those are small and never few.
_GRADIENT_PATHS, _MIN_BATCHES = 256, 16


class Sampling(NamedTuple):
    paths: int
    seed: int
    steps_per_year: float | None


def sampling_of(paths: int = DEFAULT_PATHS, seed: int = 0, steps_per_year: float | None = None) -> Sampling:
    if not isinstance(paths, int | np.integer) or not 2 <= paths <= MAX_PATHS:
        raise InputError(f"paths must be a whole number from 2 to {MAX_PATHS:,}, not {paths!r}")
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2³² − 1, not {seed!r}")
    if steps_per_year is not None and not 0 < steps_per_year <= 1e6:
        raise InputError(f"steps_per_year must be positive and at most a million, not {steps_per_year!r}")
    return Sampling(int(paths), int(seed), steps_per_year)


class PathSpec(NamedTuple):
    """Contracts, each of which moves until its `stop`, and the rising `times` at which they are observed.

    Every stop must be one of the times, or past the last. `delivery.lag` counts from the stop. With a `blend`, one
    more contract moves up to each time as that mix of the others. All count calendar years from one valuation date.
    """

    model: BareModel
    stop: Any
    delivery: Delivery
    times: Any
    longest_step: Any
    blend: Any = None


def _loading_speed(member: Member) -> Float[Array, ""]:
    """The rate, per year, at which the loadings change near delivery, where they change fastest."""
    model = BareModel((member,), None, "martingale")

    def at(lag: Array) -> Array:
        return loadings_at(model, exposure_of(model, Delivery(lag, 0.0, 1, jnp.zeros(1, int), 0.0, 0.0)), jnp.zeros(()))

    first, slope = map(jnp.linalg.norm, jax.jvp(at, (jnp.zeros(()),), (jnp.ones(()),)))
    return slope / jnp.maximum(jnp.maximum(first, slope / 50), 1e-30)


def covariance_speed(member: Member) -> Float[Array, ""]:
    """The fastest rate, per year, of the covariance and of the price jumps' decay."""
    return _SCHEMES[type(own := standard_form(member.covariance))].speed(own)


@unoptimised_on_cpu
def _speed(member: Member) -> Float[Array, ""]:
    return covariance_speed(member) + 2 * _loading_speed(member)


def require_plain_call() -> None:
    if is_transforming():
        raise InputError(
            "Monte Carlo chooses its scheme from the parameters, so it cannot run inside a JAX transformation; "
            "jaxfwd.expectation can"
        )


def path_spec(
    model: BareModel, stop: np.ndarray, delivery: Delivery, times: np.ndarray, sampling: Sampling
) -> PathSpec:
    require_plain_call()
    covariance = standard_form(model.covariance)
    speed = max(float(call(_speed, each)) for each in model.members)
    if isinstance(covariance, JumpCovariance):
        # These steps only bound the reach of a Taylor polynomial, so they can be long, but no longer than this.
        return PathSpec(
            model, stop, delivery, times, np.full(len(times), 1 / max(speed + 1, sampling.steps_per_year or 0))
        )
    if sampling.steps_per_year:
        return PathSpec(model, stop, delivery, times, np.full(len(times), 1 / sampling.steps_per_year))
    ends = times if model.clock is None else call(elapsed, model.clock, np.asarray(delivery.today[0]), times)
    return PathSpec(model, stop, delivery, times, np.clip(ends / 24, 1e-9, 1 / max(24, 6 * speed)))


def shape_of(
    model: BareModel, contracts: int, times: int = 1, *, noise: bool = False, derivative: Derivative = None
) -> PathShape:
    covariance = standard_form(model.covariance)
    # The factor scheme holds only for whole degrees, and so has no derivative to them.
    has_factor = isinstance(covariance, WishartCovariance) and derivative != "reverse"
    is_large = covariance.factors * max(covariance.factors, contracts) > 100 or contracts * times > 500
    paths = _GRADIENT_PATHS if derivative == "reverse" else 512 if is_large else 2048
    return PathShape(chunk_rows(paths), wishart.factor_rows(covariance) if has_factor else 0, noise, derivative)  # type: ignore[arg-type]


class Point(NamedTuple):
    """Where the paths are at one time. The `state` is the scheme's own."""

    state: PyTree
    forwards: Forwards


class Walk(NamedTuple):
    """`advance(point, step)` goes on from the `first` point by each of the `steps`, to each of a spec's times."""

    first: Point
    steps: PyTree
    advance: Callable[[Point, PyTree], Point]
    covariance_at: Callable[[Point], Float[Array, "factors factors paths"]]


def walk_of(spec: PathSpec, key: PRNGKeyArray, shape: PathShape, delay: Array | np.ndarray | float = 0.0) -> Walk:
    """The paths start so many years of the model's clock earlier as the `delay`."""
    model = spec.model.in_standard_form()
    scheme = _SCHEMES[type(model.covariance)]
    exposures = jax.vmap(functools.partial(exposure_of, model))
    anchor = loadings_at(model, exposures(spec.delivery), jnp.zeros(())) if model.drift == "fixed_lag" else None

    def with_blend(rows: PyTree, blend: Array | None) -> PyTree:
        if blend is None:
            return rows
        return jax.tree.map(lambda part: jnp.concatenate([part, jnp.tensordot(blend, part, 1)[None]]), rows)

    def advance(point: Point, step: tuple[Array, ...]) -> Point:
        end, length, longest_step, blend, key = step
        moving = end <= spec.stop
        exposure = exposures(spec.delivery._replace(lag=spec.delivery.lag + jnp.maximum(spec.stop - end, 0)))
        exposure = jax.tree.map(lambda part: (part.T * moving).T, exposure)
        interval = Interval(length, longest_step, *with_blend((exposure, anchor), blend))
        return Point(*scheme.advance(model, interval, *point, key, shape))

    zeros = jnp.zeros((len(spec.stop) + (spec.blend is not None), shape.paths))
    forwards = Forwards(zeros, zeros, zeros if shape.noise else None, zeros[0] + 1 if shape.derivative else None)
    steps = (
        spec.times,
        jnp.diff(elapsed(model.clock, spec.delivery.today[0], spec.times) + delay * (spec.times > 0), prepend=0),
        spec.longest_step,
        spec.blend,
        jax.random.split(key, len(spec.times)),
    )
    first = Point(scheme.start(model.covariance, shape.paths, shape.rows), forwards)
    return Walk(first, steps, advance, lambda point: scheme.covariance_of(point.state, shape.rows))


def observe(
    spec: PathSpec, key: PRNGKeyArray, shape: PathShape, delay: Array | np.ndarray | float = 0.0
) -> tuple[Forwards, Array]:
    """The forwards and the covariance at each time, which is the first axis."""
    walk = walk_of(spec, key, shape, delay)

    def to_next(point: Point, step: PyTree) -> tuple[Point, tuple[Forwards, Array]]:
        point = walk.advance(point, step)
        return point, (point.forwards, walk.covariance_at(point))

    return jax.lax.scan(to_next, walk.first, walk.steps)[1]


# From a `PathSpec`, one batch's key and shape, and a product's terms. The last axis of its arrays is mostly the paths.
Sampler = Callable[[PathSpec, PRNGKeyArray, PathShape, PyTree], PyTree]


def sample_batch(
    shared: tuple[PathSpec, PyTree, Array], rows: tuple[Array, Array], *, sampler: Sampler, shape: PathShape
) -> PyTree:
    spec, terms, seed = shared
    key = jax.random.fold_in(jax.random.key(seed), rows[0][0])
    return jax.tree.map(lambda values: values[None], sampler(spec, key, shape, terms))


def _moments_of_batch(
    shared: tuple[PathSpec, PyTree, Array], rows: tuple[Array, Array], *, sampler: Sampler, shape: PathShape
) -> Array:
    values = sample_batch(shared, rows, sampler=sampler, shape=shape)
    used = (jnp.arange(shape.paths) < rows[1][0]).astype(values.dtype)
    mean = values @ used / rows[1][0]
    return jnp.stack([mean, (values - mean[..., None]) ** 2 @ used], axis=1)


def batches(
    function: Any, spec: PathSpec, terms: PyTree, sampler: Sampler, shape: PathShape, sampling: Sampling
) -> Iterator[tuple[np.ndarray, PyTree]]:
    """The number of paths that count in each batch, with its result. A batch's draws depend on its number alone."""

    def rows_at(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return numbers.astype(np.uint32), np.minimum(sampling.paths - numbers * shape.paths, shape.paths).astype(
            np.int32
        )

    shared, count = (spec, terms, np.uint32(sampling.seed)), -(-sampling.paths // shape.paths)
    pipeline, numbers = functools.partial(program(function), sampler=sampler, shape=shape), np.arange(count)[:, None]
    for number, result in zip(numbers, run_each(pipeline, lambda number: (shared, rows_at(number)), [*numbers])):
        yield rows_at(number)[1], result


def estimate(spec: PathSpec, terms: PyTree, sampler: Sampler, shape: PathShape, sampling: Sampling) -> Result:
    """The mean of one array of payoffs and its standard error, in memory that does not grow with the paths."""
    seen = Moments()
    for counts, moments in batches(_moments_of_batch, spec, terms, sampler, shape, sampling):
        seen.merge(int(counts[0]), *moments[0].astype(np.float64))
    mean, error = seen.estimate()
    few = (mean == 0) | (mean**2 < FEWEST_PATHS * error**2) | (seen.count < FEWEST_PATHS)
    status = np.where(np.isfinite(error), np.where(few, Status.FEW_PATHS.value, 0), Status.SOLVER_FAILED.value)
    return Result(mean, error, status.astype(np.int32))


def mean_of_batches(
    spec: PathSpec, terms: PyTree, sampler: Sampler, shape: PathShape, sampling: Sampling
) -> tuple[PyTree, PyTree]:
    """The mean of what `sampler` gives for each whole batch, and its standard error."""
    count = max(-(-sampling.paths // shape.paths), _MIN_BATCHES)
    sums: PyTree = None
    for _, found in batches(sample_batch, spec, terms, sampler, shape, sampling._replace(paths=count * shape.paths)):
        powers = jax.tree.map(lambda rows: np.stack([rows, rows**2]).sum(axis=1, dtype=np.float64) / count, found)
        sums = powers if sums is None else jax.tree.map(np.add, sums, powers)
    error = jax.tree.map(lambda both: np.sqrt(np.maximum(both[1] - both[0] ** 2, 0) / (count - 1)), sums)
    return take(sums, 0), error


def padded(values: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """`values`, with its last entry repeated up to the next of `sizes` or the next multiple of the largest."""
    size = next((size for size in sizes if size >= len(values)), -(-len(values) // sizes[-1]) * sizes[-1])
    return values[np.minimum(np.arange(size), len(values) - 1)]
