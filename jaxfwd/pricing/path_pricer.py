"""Payoffs of a whole path, by simulation.

Greeks are central differences on the same draws, which hold across any step in the payoff. The gradient to the model
comes from a backward sweep.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options, as_european, payoff_of, with_product
from jaxfwd.contracts.products.calls_and_puts import VANILLA
from jaxfwd.contracts.products.path import AbstractPathProduct
from jaxfwd.contracts.products.payoff import Payoff
from jaxfwd.contracts.terms import distinct
from jaxfwd.contracts.volatility import implied_vol
from jaxfwd.errors import RowError
from jaxfwd.market import columns, holidays
from jaxfwd.market.dates import SAME_DAY, date_after, years_to
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.exposure import exposure_of, loadings_at
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.derivatives import Derivatives, ModelDerivatives, Slopes
from jaxfwd.pricing.position_risk import LegDeltas, PositionRisk, summed_position_risk, zero_gradient
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.runtime.chunks import call, take
from jaxfwd.runtime.programs import unoptimised_on_cpu
from jaxfwd.simulation.engine import (
    PathSpec,
    Sampling,
    batches,
    mean_of_batches,
    padded,
    path_spec,
    require_plain_call,
    sample_batch,
    shape_of,
)
from jaxfwd.simulation.moments import FEWEST_PATHS, Controlled
from jaxfwd.simulation.path_payoffs import PathTerms, path_gradient, path_payoffs

Rows = Int[np.ndarray, " rows"]
Samples = Float[np.ndarray, "4 options paths"]
Deviations = Callable[[BareModel, Options], Float[np.ndarray, " options"]]

_DAYS, _OPTIONS, _LONGEST = (32, 64), (3, 6, 15, 30), 10
# Shares of the first day's length, and of the volatility.
_DAY_BUMP, _SCALE_BUMP = 0.5, 0.05
_GRADIENT_SHARE = 4


class _Part(NamedTuple):
    """Some `rows` of a book that share their paths."""

    rows: Rows
    spec: PathSpec
    terms: PathTerms

    def samples(self, sampling: Sampling, model: BareModel | None = None, delay: float = 0) -> Iterator[Samples]:
        """Each batch's, under another `model` if there is one."""
        spec = self.spec._replace(model=model or self.spec.model)
        terms, shape = self.terms._replace(delay=np.array(float(delay))), shape_of(spec.model, 1, noise=True)
        # The other scheme's draws go with the eigenvectors of the initial covariance.
        for counts, found in batches(sample_batch, spec, terms, path_payoffs, shape._replace(rows=0), sampling):
            yield found[0, ..., : counts[0]]


def _watched(options: Options, row: int) -> Float[np.ndarray, " days"]:
    """The years to each business day after today, and to the expiry."""
    today, expiry, future = (
        options.terms.today[row],
        options.terms.payoff.expiry[row],
        options.terms.legs[0].commodity.at(row).future,
    )
    calendar = options.terms.underlying.calendar.at(row) or (future.calendar.lower() if future else "")
    days = years_to(holidays.business_days(today, date_after(today, np.array([expiry]))[0], calendar), today)
    return np.append(days[(days > 0) & (days < expiry - SAME_DAY)], expiry)


def _bump(forward: np.ndarray, payoff: Payoff, deviation: float, days: int) -> np.ndarray:
    """Beside a watched level, the value bends within a day's deviation. Further off, it does within the whole one."""
    assert isinstance(payoff.product, AbstractPathProduct)
    room = np.asarray(payoff.product.room(forward if payoff.shift is None else forward - payoff.shift)) / forward  # type: ignore[arg-type]
    widest = 0.15 * deviation
    return forward * np.clip(np.clip(room / 3, min(0.5 * deviation / np.sqrt(days), widest), widest), 2e-4, 0.1)


def _parts(
    model: BareModel, options: Options, deviations: np.ndarray, sampling: Sampling, moves: tuple[float, ...] = (0,)
) -> Iterator[_Part]:
    """Expired options are in none. Each is there once for each of the `moves` of its forward, in bumps."""
    schedule, live, leg = options.schedule, options.expiry >= 0, options.terms.legs[0]
    columns.require(~np.isnat(options.terms.today), "valuation_date", "is needed to count the days that are watched")
    columns.require(
        options.expiry <= _LONGEST, "expiry", f"must be at most {_LONGEST} years away, for a payoff of the path"
    )
    calendars = options.terms.underlying.calendar
    columns.require(calendars.facts(holidays.is_known), "calendar", f"must be blank or one of {holidays.EXAMPLES}")
    firsts, group = distinct((schedule.slice_of, calendars, leg.commodity))
    given = jax.tree.map(np.asarray, (options.forward, options.strike, payoff_of(options)))
    for first in firsts[live[firsts]]:
        days, own, at = _watched(options, first), np.flatnonzero(group == group[first]), schedule.slice_of[[first]]
        spec = path_spec(model, days[-1:], take(schedule.delivery, at), times := padded(days, _DAYS), sampling)
        spec = spec._replace(longest_step=np.full(len(times), spec.longest_step[-1]))
        is_watched = np.arange(len(times)) < np.count_nonzero(days)
        for rows in np.split(own, range(width := _OPTIONS[-1] // len(moves), len(own), width)):
            places = padded(np.arange(len(rows) * len(moves)), _OPTIONS)[:, None]
            forward, strike, payoff = take(given, rows[places // len(moves)])
            moved = (
                forward + _bump(forward, payoff, deviations[first], len(days)) * np.array(moves)[places % len(moves)]
            )
            terms = PathTerms(forward, moved, strike, payoff, is_watched, np.array(deviations[first]), np.zeros(()))
            yield _Part(rows, spec, terms)


def _priced(part: _Part, sampling: Sampling, european: Float[np.ndarray, " rows"]) -> Result:
    found = Controlled()
    for samples in part.samples(sampling):
        found.add(samples[:, : len(part.rows)])
    (value, error), (own, plain) = found.estimate(np.outer(european, [1, 0, 0])), found.nonzero.T[:2]
    # If no path pays where many pay the European amount, that is the answer.
    is_few = (own < FEWEST_PATHS) & ((own > 0) | (plain < FEWEST_PATHS)) & part.terms.is_watched.any()
    status = np.where(np.isfinite(value), is_few * Status.FEW_PATHS.value, Status.SOLVER_FAILED.value)
    return Result(value, error, status)


@unoptimised_on_cpu
def _first_day(model: BareModel, delivery: Delivery, times: Float[Array, " days"]) -> tuple[Array, Array, Array]:
    """Its length on the clock; a log return; and the covariances that are expected with that, and with its opposite."""
    covariance, own = model.covariance, take(delivery, 0)
    first, whole = elapsed(model.clock, own.today, times[jnp.array([0, -1])])
    loadings, noise = loadings_at(model, exposure_of(model, own), whole), covariance.diffusive_noise()
    covariation = jnp.zeros_like(loadings) if noise is None else noise.covariation
    # As a congruence, the move leaves the covariance semidefinite.
    turn = loadings[:, None] * covariation / jnp.maximum(loadings @ covariance.initial @ loadings, 1e-30)
    size = _SCALE_BUMP / jnp.maximum(abs(jnp.trace(turn)), 1e-2 + jnp.linalg.norm(turn) / 4)
    flows = jnp.eye(len(turn)) + jnp.array([size, -size])[:, None, None] * turn
    return first, size, flows.mT @ covariance.initial @ flows


def _differences(
    part: _Part, sampling: Sampling, to_model: bool
) -> Iterator[dict[str, Float[np.ndarray, "3 rows paths"]]]:
    count, model = len(part.rows), part.spec.model.in_standard_form()
    bump, runs = (part.terms.moved - part.terms.forward)[1 : 3 * count : 3], [part.samples(sampling)]
    if to_model:
        day, size, initials = call(_first_day, model, part.spec.delivery, part.spec.times)
        runs += [part.samples(sampling, model.scaled(1 + side * _SCALE_BUMP)) for side in (1, -1)]
        runs += [part.samples(sampling, delay=side * _DAY_BUMP * day) for side in (1, -1)]
        runs += [part.samples(sampling, model.with_initial(each)) for each in initials]
    for found in zip(*runs):
        # The European payoff is no control here, as its own differences have no known mean.
        own = np.array(found, np.float64)[:, [0, 2, 3], : 3 * count]
        level, up, down = (own[:, :, move::3] for move in range(3))
        deltas = (up - down) / (2 * bump)
        slopes = {"forward": deltas[0], "forward_forward": (up[0] - 2 * level[0] + down[0]) / bump**2}
        if to_model:
            slopes |= {
                "scale": (level[1] - level[2]) / (2 * _SCALE_BUMP),
                "scale_scale": (level[1] - 2 * level[0] + level[2]) / _SCALE_BUMP**2,
                "forward_scale": (deltas[1] - deltas[2]) / (2 * _SCALE_BUMP),
                "expiry": (level[3] - level[4]) / (2 * _DAY_BUMP * day or 1),
                "by_leverage": (level[5] - level[6]) / (2 * size),
            }
        yield slopes


def _as_slopes(found: Float[np.ndarray, "slopes options"], to_model: bool) -> Slopes:
    none = np.zeros(found.shape[1])
    return Slopes(found[0], found[1], none, none, ModelDerivatives(*found[2:]) if to_model else None)


@final
class PathPricer(AbstractPricer):
    """From the pricer of the product's `european` payoff, and a guess at each option's `σ √T`."""

    may_simulate = True

    def __init__(self, european: AbstractPricer, deviations: Deviations) -> None:
        self._european, self._deviations = european, deviations

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        require_plain_call()
        european, discount = self._european.price(model, options, accuracy), np.asarray(options.discount)
        value, error, status = map(np.array, (european.value, european.error, european.status))
        for part in _parts(model, options, self._deviations(model, options), accuracy.sampling):
            found = _priced(part, accuracy.sampling, value[rows := part.rows] / discount[rows])
            value[rows], error[rows] = discount[rows] * found.value, discount[rows] * found.error + error[rows]
            status[rows] = np.where(status[rows] > 0, status[rows], found.status)
        return Result(value, error, status)

    simulate = price

    def _implied(self, model: BareModel, options: Options, accuracy: Accuracy, otherwise: np.ndarray) -> np.ndarray:
        """The `σ √T` of each one's call or put, so that a point of vega is the same for both."""
        plain = as_european(with_product(options, VANILLA))
        found = np.asarray(implied_vol(plain, self._european.price(model, plain, accuracy))) * np.sqrt(
            abs(options.expiry)
        )
        return np.where(found > 0, found, otherwise)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        result, deviations = self.price(model, options, accuracy), self._deviations(model, options)
        found = np.zeros((2, 7 if to_model else 2, len(options)))
        for part in _parts(model, options, deviations, accuracy.sampling, (0, 1, -1)):
            sums = Controlled()
            for differences in _differences(part, accuracy.sampling, to_model):
                sums.add(np.stack([*differences.values()], axis=1))
            found[..., part.rows] = sums.estimate()
        slopes, errors = (_as_slopes(each * np.asarray(options.discount), to_model) for each in found)
        return Derivatives(
            result, slopes, self._implied(model, options, accuracy, deviations) if to_model else None, errors
        )

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        found, sampling = self.derivatives(model, options, accuracy, False), accuracy.sampling
        assert found.standard_errors is not None
        quantity, discount, result = np.asarray(options.quantity), np.asarray(options.discount), found.result
        deltas, errors = (quantity * each.forward for each in (found.slopes, found.standard_errors))
        legs, zero = LegDeltas(*curve_dates(options)[0], deltas, abs(errors)), zero_gradient(model)
        parts = [PositionRisk(result, legs, zero, zero)]
        for rows, spec, terms in _parts(model, options, self._deviations(model, options), sampling):
            places = padded(rows, _OPTIONS)
            held = (quantity * discount)[places] * (np.arange(len(places)) < len(rows))
            given, shape = (
                (terms, (result.value / discount)[places, None], held),
                shape_of(model, 1, noise=True, derivative="reverse"),
            )
            fewer = sampling._replace(paths=sampling.paths // _GRADIENT_SHARE)
            (gradient, swept), (error, noise) = mean_of_batches(spec, given, path_gradient, shape, fewer)
            gaps, allowed = abs(swept[: len(rows), 0] - deltas[rows]), 6 * (noise[: len(rows), 0] + abs(errors[rows]))
            if (
                is_missed := gaps > allowed + 0.05 * abs(deltas[rows]) + 1e-3 * abs(quantity[rows])
            ).any() and terms.is_watched.any():
                fix = "has a step that a derivative misses; write it with day.above or day.below"
                raise RowError(int(rows[is_missed.argmax()]), "product", fix)
            parts.append(PositionRisk(result, LegDeltas(*np.zeros((4, 0))), gradient, error))
        return summed_position_risk(result, parts)
