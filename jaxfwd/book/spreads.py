"""A book of spread options, handed to the programs of `products.spread`."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.book.accuracy import Accuracy, Budget
from jaxfwd.book.batches import MAX_ADJOINT_STEPS, Pipeline, duplicate_offsets, for_each_option, weighted_gradient
from jaxfwd.book.packing import PricingJob
from jaxfwd.book.position_risk import PositionRisk, exact_position_risk
from jaxfwd.contracts.options import Options, is_across, leg_weights
from jaxfwd.errors import InputError
from jaxfwd.market.labels import Labels
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import delivery_days, distinct_rows, each_alone, members_of
from jaxfwd.models.model import Model
from jaxfwd.products import spread, spread_sensitivities
from jaxfwd.products.batch import Dates
from jaxfwd.products.pairs import ROWS_A_PAIR
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace, is_traced, working_dtype
from jaxfwd.runtime.chunks import take

# The default tolerance, as a share of the first leg.
SPREAD_TOLERANCE = 1e-6
# A pair costs as much as this many blocks of calls.
_BLOCKS_A_PAIR = 100

_PRICES = Pipeline(spread.prices, blocks=32, rows=ROWS_A_PAIR)
_DELTAS = _PRICES._replace(function=spread_sensitivities.to_forwards)
_GREEKS = _PRICES._replace(function=spread_sensitivities.to_forwards_and_model)
_JACOBIAN = _PRICES._replace(function=spread_sensitivities.with_jacobian, max_steps=MAX_ADJOINT_STEPS)
_DEVIATIONS = Pipeline(spread_sensitivities.typical_deviations, blocks=64, rows=4)


def _dates(options: Options, rows: Int[np.ndarray, " groups"]) -> Dates:
    first, last = (np.fmax(np.stack(times, axis=1)[rows].ravel(), 0) for times in zip(*options.contracts))
    expiry = options.expiry[rows]
    axes = Labels.joined([leg.period_axis[rows] for leg in options.terms.legs])[
        np.arange(len(first)).reshape(2, -1).T.ravel()
    ]
    legs = delivery_days(np.maximum(expiry, 0).repeat(2), first, last, options.valuation_date[rows].repeat(2), axes)
    legs = legs._replace(commodity=np.tile([0, 1], len(rows)) if is_across(options).any() else None)
    return Dates(expiry, jax.tree.map(lambda part: part.reshape(len(rows), 2, *part.shape[1:]), legs))  # type: ignore[arg-type]


def _ratios(options: Options) -> Float[np.ndarray, "2 options"]:
    return abs(leg_weights(options)).astype(working_dtype())


def _job(model: Model, options: Options, accuracy: Accuracy) -> PricingJob:
    if model.drift != "martingale":
        raise InputError("the joint transform of a spread needs the martingale drift; use it, or the mc method")
    xp, count, forwards = active_namespace(), len(options), (options.forward, options.forward2)
    prices = (
        *(ratio * each if (ratio != 1).any() else each for ratio, each in zip(_ratios(options), forwards)),
        options.strike,
    )
    has_zero_strike = np.zeros(count, dtype=bool) if is_traced(options.strike) else np.asarray(options.strike) == 0
    tolerance = xp.maximum(xp.asarray(accuracy.tolerance), SPREAD_TOLERANCE * accuracy.is_default)
    # At a strike of zero the accuracy of a call costs little.
    target_tolerance = xp.where(has_zero_strike, accuracy.tolerance, tolerance)
    dates = distinct_rows(options.underlyings()[1], has_zero_strike)[1]
    duplicate_offset: Array | np.ndarray
    if is_traced(prices):
        # Only the running program can see which options share their forwards.
        rows, members = np.arange(count), each_alone(count)
        duplicate_offset = duplicate_offsets([dates, options.forward, options.forward2, options.strike < 0])
    else:
        rows, group = distinct_rows(dates, *map(np.asarray, prices[:2]), np.asarray(options.strike) < 0)
        members, duplicate_offset = members_of(group, len(rows)), np.zeros(count, np.int32)
    market = spread.Market._make(
        [*prices, options.discount, options.is_call, has_zero_strike, target_tolerance, duplicate_offset]
    )
    shared = spread.Shared(model, tolerance)
    return PricingJob(shared, _dates(options, rows), market, members, model.covariance.factors, _BLOCKS_A_PAIR)


def price_spreads(model: Model, options: Options, accuracy: Accuracy) -> Result:
    return for_each_option(_PRICES, _job(model, options, accuracy), accuracy.budget)


def typical_deviation(model: Model, options: Options) -> Float[np.ndarray, " options"]:
    """About `σ √T` of each option's first contract."""
    rows, group = distinct_rows(options.schedule.slice_of)
    expiry, legs = _dates(options, rows)
    job = PricingJob(
        model, Dates(expiry, take(legs, np.s_[:, 0])), expiry, each_alone(len(rows)), model.covariance.factors
    )
    return for_each_option(_DEVIATIONS, job, Budget())[group]


def spread_derivatives(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    found = for_each_option(_GREEKS if to_model else _DELTAS, _job(model, options, accuracy), accuracy.budget)
    ratio, ratio2 = _ratios(options)
    found = found._replace(
        forward=ratio * found.forward,
        forward_forward=ratio**2 * found.forward_forward,
        forward2=ratio2 * found.forward2,
    )
    if found.forward_scale is None:
        return found
    return found._replace(
        forward_scale=ratio * found.forward_scale, typical_deviation=typical_deviation(model, options)
    )


def spread_position_risk(model: Model, options: Options, accuracy: Accuracy) -> tuple[Result, PositionRisk]:
    job = _job(model, options, accuracy)
    result, deltas, gradient = weighted_gradient(_JACOBIAN, job, np.asarray(options.quantity))
    return result, exact_position_risk(options, _ratios(options) * deltas, gradient)


def spread_jacobian(
    model: Model, options: Options, accuracy: Accuracy, raise_limits: bool
) -> tuple[Result, Float[np.ndarray, "options parameters"]]:
    """As `vanillas.price_jacobian`."""
    return for_each_option(_JACOBIAN, _job(model, options, accuracy), accuracy.budget, raise_limits)[:2]
