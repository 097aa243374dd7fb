"""`expectation`: the mean of a user's own function of the curve's path, from the stream."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfwd.errors import InputError
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.dates import SAME_DAY, as_dates, as_years
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.exposure import exposure_of
from jaxfwd.models.joint import AnyModel
from jaxfwd.runtime.annotations import Date, Numbers, Times, Words
from jaxfwd.runtime.arrays import active_namespace, is_traced, is_transforming
from jaxfwd.runtime.chunks import run_each
from jaxfwd.runtime.devices import chunk_rows
from jaxfwd.runtime.programs import program_for_one_use
from jaxfwd.simulation import curve
from jaxfwd.simulation.engine import sampling_of
from jaxfwd.simulation.paths import contracts_read, rising_times
from jaxfwd.simulation.sensitivities import with_symmetric_gradient
from jaxfwd.simulation.state import PathShape

_BATCH, _MOST_READINGS = 1024, 10**6


class Now(NamedTuple):
    """One path at one time, as `expectation` describes it."""

    number: Int[Array, ""]
    time: Float[Array, ""]
    forward: Float[Array, " contracts"]
    covariance: Float[Array, "factors factors"]


@dataclasses.dataclass(frozen=True, eq=False)
class _Fold:
    update: Callable[[PyTree, Now], PyTree]
    payoff: Callable[[PyTree], Array] | None


class _Readings(NamedTuple):
    """The contracts that are read at each time, with their prices today."""

    time: Float[np.ndarray, " times"]
    delivery: Delivery
    forward: Float[Array | np.ndarray, "times contracts"]
    shift: Float[np.ndarray, "times contracts"]


def _readings(
    model: AnyModel, times: Float[np.ndarray, " times"], today: Date | None, terms: dict[str, Any]
) -> tuple[BareModel, _Readings]:
    first = np.atleast_1d(as_years(terms["delivery"], as_dates(today, "valuation_date"), "deliveries"))
    if (shape := (len(times), first.shape[-1]))[0] * shape[1] > _MOST_READINGS:
        raise InputError(f"that is over {_MOST_READINGS:,} prices on each path; read fewer contracts at each time")
    for name, given in terms.items():
        if not isinstance(given, AbstractCurve | Mapping | None):
            xp = jnp if is_traced(given) else np
            if (array := xp.asarray(given)).shape not in ((), (1,), shape[1:], (shape[0], 1), shape):
                raise InputError(f"{name} needs an entry for each contract, or a row of those for each time")
            terms[name] = xp.broadcast_to(array, shape).ravel()
    if (first < times[:, None] - SAME_DAY).any():
        fix = "np.maximum(deliveries, times[:, None]) reads the spot price from then on"
        raise InputError(f"deliveries must not be before the times at which they are read; {fix}")
    bare, contracts, delivery, shift = contracts_read(model, times.repeat(shape[1]), today, **terms)
    if bare.drift != "martingale":
        raise InputError("expectation needs forwards that are martingales; use a model with that drift, or simulate")
    found = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), (delivery, contracts.forward, shift))
    return bare, _Readings(times, *found)


def _paid(
    model: BareModel, readings: _Readings, start: PyTree, key: PRNGKeyArray, fold: _Fold, shape: PathShape
) -> tuple[Float[Array, "paths *payoffs"], Float[Array, " paths"]]:
    """With each path's likelihood."""
    passed = elapsed(model.clock, readings.delivery.today[0, 0], jnp.asarray(readings.time))
    stream = curve.curve_stream(with_symmetric_gradient(model), passed[-1])

    def to_next(carry: tuple[curve.CurveState, PyTree], step: tuple) -> tuple[tuple[curve.CurveState, PyTree], None]:
        (state, kept), (number, length, (time, delivery, forward, shift)) = carry, step
        state = curve.advance(stream, state, length, jax.random.fold_in(key, number), shape)
        growth = jnp.exp(curve.log_growth(stream, state, jax.vmap(functools.partial(exposure_of, model))(delivery)))
        now = Now(number, time, (forward + shift) * growth.T - shift, curve.covariance_in(state, shape))
        updated = jax.vmap(fold.update, (0, Now(None, None, 0, -1)))(kept, now)  # type: ignore[arg-type]
        if jax.tree.map(jnp.shape, updated) != jax.tree.map(jnp.shape, kept):
            raise InputError("update must return arrays of the same shapes as those of start")
        return (state, jax.tree.map(lambda leaf: leaf.astype(float), updated)), None

    first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf.astype(float), (shape.paths, *leaf.shape)), start)
    steps = jnp.arange(len(passed)), jnp.diff(passed, prepend=0), readings
    state, kept = jax.lax.scan(jax.checkpoint(to_next), (curve.first_state(stream, shape), first), steps)[0]
    if not isinstance(paid := kept if fold.payoff is None else jax.vmap(fold.payoff)(kept), jax.Array):
        raise InputError("what is kept is not one array, so pass a payoff that makes one of it")
    return paid.astype(float), state.likelihood


def _moments(shared: tuple[BareModel, _Readings, PyTree, Array], number: Array, *, fold: _Fold, paths: int) -> Array:
    """The mean and the variance in one batch."""
    key = jax.random.fold_in(jax.random.key(shared[3]), number)
    paid, likelihood = _paid(*shared[:3], key, fold, PathShape(paths, 0, True, "reverse"))
    # The other paths' mean does not depend on this one's jumps, so it takes noise off the derivative and adds no bias.
    others = jax.lax.stop_gradient((paid.sum(axis=0) - paid) / (paths - 1))
    weighted = others + ((paid - others).T * likelihood).T
    return jnp.stack([weighted.mean(axis=0), jax.lax.stop_gradient(weighted).var(axis=0, ddof=1)])


def expectation(
    model: AnyModel,
    update: Callable[[PyTree, Now], PyTree],
    start: PyTree,
    times: Times,
    deliveries: Times,
    forward: Numbers | AbstractCurve | Mapping[str, AbstractCurve] = 1.0,
    *,
    payoff: Callable[[PyTree], Array] | None = None,
    delivery_end: Times | None = None,
    valuation_date: Date | None = None,
    paths: int = 10_000,
    seed: int = 0,
    commodity: Words | None = None,
) -> Result:
    """The mean of what a function keeps along each path of the curve. No path is stored.

    It works under `jit`, `grad` and `vmap`. A gradient is that along the paths, with the jumps' likelihood for their
    rates, so it is right only if what is paid is continuous in the prices. Write a step as a steep ramp.

    Args:
        model: A model with the martingale drift.
        update: `update(kept, now)` returns what is kept after each time, for one path, in `jax.numpy`. `now` has the
            time's `number` from 0, the `time` in years, the `forward` of each contract, and the `covariance`.
        start: What is kept before the first time: a number, an array, or a tuple or a dictionary of them.
        times: Rising dates, or years from today.
        deliveries: Each contract's last trading day or first day of delivery, likewise. With a row for each time,
            other contracts are read at each, and `times[:, None]` reads the spot price. None is before its time.
        forward: Today's price of each of those, or one for all, or a curve.
        payoff: Turns what is kept at the end into the array whose mean is wanted. It discounts if it should.
        delivery_end: Each contract's last day, if it delivers over a period.
        valuation_date: Today's date, which dates need.
        paths: At least so many are drawn, in whole batches.
        seed: That of the random numbers, from 0 to 2³² − 1.
        commodity: That of each contract, under a `JointModel`.

    Returns:
        The mean and its standard error, in the shape of one path's payoff.

    Examples:
        >>> import jax.numpy as jnp, numpy as np
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> weeks = np.arange(1, 27) / 52
        >>> def highest(kept, now):
        ...     return jnp.maximum(kept, now.forward[0])
        >>> round(float(jaxfwd.expectation(model, highest, 70.0, weeks, weeks[:, None], 70.0).value), -1)
        80.0
    """
    sampling, times = sampling_of(paths, seed), rising_times(times, valuation_date)
    terms = {"delivery": deliveries, "delivery_end": delivery_end, "forward": forward, "commodity": commodity}
    bare, readings = _readings(model, times, valuation_date, terms)
    xp, batch = active_namespace(), chunk_rows(_BATCH)
    shared = bare, readings, jax.tree.map(xp.asarray, start), np.uint32(sampling.seed)
    # What a user's function closes over may have changed since the last call.
    pipeline = functools.partial(program_for_one_use(_moments), fold=_Fold(update, payoff), paths=batch)
    numbers = np.arange(-(-sampling.paths // batch), dtype=np.uint32)
    if is_transforming():
        moments = jax.lax.map(jax.checkpoint(functools.partial(pipeline, shared)), numbers)
    else:
        moments = np.stack([*run_each(pipeline, lambda number: (shared, number), [*numbers])])
    mean, variance = moments.mean(axis=0)
    error = xp.sqrt(jax.lax.stop_gradient(variance) / (len(numbers) * batch))
    return Result(mean, error, xp.where(xp.isfinite(error), 0, Status.SOLVER_FAILED.value).astype(np.int32))
