"""Paths of the whole forward curve and of the covariance."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.contracts.options import Options
from jaxfwd.errors import InputError
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.dates import as_dates, as_years
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel, as_members
from jaxfwd.models.calendar import dated
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.models.legs import on_contracts, require_priceable
from jaxfwd.runtime.annotations import Date, Numbers, Times, Words
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.engine import PathSpec, batches, observe, path_spec, sample_batch, sampling_of, shape_of
from jaxfwd.simulation.state import PathShape

_MAX_NUMBERS = 10**9


@final
class Paths(eqx.Module):
    """Simulated paths, as NumPy arrays.

    Attributes:
        times: Years to each observation.
        deliveries: Years to each delivery.
        forward: Prices, of shape paths × times × deliveries.
        covariance: `Y`, of shape paths × times × N × N.

    Examples:
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> jaxfwd.simulate(model, times=[0.5, 1.0], deliveries=[1.0], paths=1000).covariance.shape
        (1000, 2, 1, 1)
    """

    times: Float[np.ndarray, " times"]
    deliveries: Float[np.ndarray, " deliveries"]
    forward: Float[np.ndarray, "paths times deliveries"]
    covariance: Float[np.ndarray, "paths times factors factors"]


def rising_times(times: Times, valuation_date: Date | None) -> Float[np.ndarray, " times"]:
    years = np.atleast_1d(as_years(times, as_dates(valuation_date, "valuation_date"), "times"))
    if years.ndim != 1 or not len(years) or not (np.diff(years, prepend=0) >= 0).all() or years[-1] > 200:
        raise InputError("times must be a list of rising times, from today to at most 200 years")
    return years


def contracts_read(
    model: AnyModel, times: Numbers, valuation_date: Date | None, **terms: Any
) -> tuple[BareModel, Options, Delivery, Float[np.ndarray, " contracts"]]:
    """The commodities that some contracts are of, the contracts, their days as seen then, and their shifts."""
    if isinstance(terms["forward"], AbstractCurve | Mapping):
        terms["curve"] = terms.pop("forward")
    contracts = Options(expiry=times, valuation_date=valuation_date, strike=0.0, **terms)
    contracts = dated(commodities := commodities_of(model), contracts)
    require_priceable(commodities, contracts)
    (models, member), schedule = on_contracts(commodities, contracts), contracts.schedule
    delivery = take(schedule.delivery, schedule.slice_of)._replace(commodity=member)
    return as_members(*models), contracts, delivery, np.array([each.shift for each in models])[member]


def _growth_and_covariance(spec: PathSpec, key: PRNGKeyArray, shape: PathShape, wanted: Array) -> tuple[Array, Array]:
    forwards, covariance = observe(spec, key, shape)
    return jnp.exp(forwards.log_growth())[wanted], covariance[wanted]


def simulate(
    model: AnyModel,
    times: Times,
    deliveries: Times,
    forward: Numbers | AbstractCurve | Mapping[str, AbstractCurve] = 1.0,
    *,
    delivery_end: Times | None = None,
    valuation_date: Date | None = None,
    paths: int = 10_000,
    seed: int = 0,
    steps_per_year: float | None = None,
    commodity: Words | None = None,
) -> Paths:
    """Paths of the forwards `F(t, τ)` and of the covariance `Y(t)`.

    A forward stays at its last value once its delivery has begun. Under the `fixed_lag` drift, the lag is
    the one at the last of the `times`. `expectation` stores no paths, and has a gradient.

    Args:
        model: The model.
        times: Rising dates, or years from today, at which the paths are observed.
        deliveries: Each contract's last trading day or first day of delivery, likewise.
        forward: Today's price of each contract, or one for all, or a curve.
        delivery_end: Each contract's last day, if it delivers over a period.
        valuation_date: Today's date, which dates need.
        paths: How many paths to draw.
        seed: That of the random numbers, from 0 to 2³² − 1.
        steps_per_year: Overrides the time step.
        commodity: That of each contract, under a `JointModel`.

    Returns:
        The paths.

    Examples:
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> paths = jaxfwd.simulate(model, times=[0.5, 1.0], deliveries=[1.0], forward=70.0)
        >>> paths.forward.shape, bool(abs(paths.forward[:, -1].mean() - 70) < 1)
        ((10000, 2, 1), True)
    """
    sampling, times = sampling_of(paths, seed, steps_per_year), rising_times(times, valuation_date)
    terms = {"delivery": deliveries, "delivery_end": delivery_end, "forward": forward, "commodity": commodity}
    bare, contracts, delivery, shift = contracts_read(model, 0.0, valuation_date, **terms)
    size = model.covariance.factors
    if paths * len(times) * (len(contracts) + size**2) > _MAX_NUMBERS:
        raise InputError(
            "that would return over a billion numbers; ask for fewer paths at a time, with different seeds"
        )

    stop = np.minimum(first := contracts.schedule.first[contracts.schedule.slice_of], times[-1])
    observed = np.union1d(times, stop)
    spec = path_spec(bare, stop, delivery._replace(lag=first - stop), observed, sampling)
    shape = shape_of(spec.model, len(stop), noise=True)
    growth, covariance = np.empty((paths, len(times), len(stop))), np.empty((paths, len(times), size, size))
    filled = 0
    for counts, parts in batches(
        sample_batch, spec, np.searchsorted(observed, times), _growth_and_covariance, shape, sampling
    ):
        for whole, part in zip((growth, covariance), parts):
            whole[filled : filled + counts.sum()] = np.moveaxis(part, -1, 1).reshape(-1, *whole.shape[1:])[
                : counts.sum()
            ]
        filled += counts.sum()
    growth *= np.asarray(contracts.forward) + shift
    growth -= shift
    return Paths(times, first, growth, covariance)
