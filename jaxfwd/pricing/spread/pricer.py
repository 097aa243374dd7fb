"""A book of spread options. Those of a group share their dates, their forwards and the sign of their strike."""

from typing import final

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.options import Options, is_across, leg_weights
from jaxfwd.contracts.shift import shifted
from jaxfwd.errors import InputError
from jaxfwd.market.labels import Labels
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import delivery_days, distinct_rows, each_alone, members_of
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.batch import Dates
from jaxfwd.pricing.batches import MAX_ADJOINT_STEPS, Pipeline, duplicate_offsets, for_each_option
from jaxfwd.pricing.derivatives import Derivatives
from jaxfwd.pricing.fourier_pricer import AbstractFourierPricer, Part, Pipelines, whole_book
from jaxfwd.pricing.packing import PricingJob
from jaxfwd.pricing.replay import moved_job
from jaxfwd.pricing.scenarios import MovedBook
from jaxfwd.pricing.spread import sensitivities
from jaxfwd.pricing.spread.pairs import ROWS_A_PAIR
from jaxfwd.pricing.spread.prices import Market, Shared, prices
from jaxfwd.pricing.spread.scenarios import replayed_prices
from jaxfwd.runtime.arrays import active_namespace, is_traced, namespace, working_dtype
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.basket import simulate_baskets
from jaxfwd.simulation.spread import spread_baskets

# The default tolerance, as a share of the first leg.
SPREAD_TOLERANCE = 1e-6
# A pair costs as much as this many blocks of calls.
_BLOCKS_A_PAIR = 100

_JACOBIAN = Pipeline(sensitivities.with_jacobian, rows=ROWS_A_PAIR, max_steps=MAX_ADJOINT_STEPS)
_DEVIATIONS = Pipeline(sensitivities.typical_deviations, blocks=64, rows=4)


def _dates(options: Options, rows: Int[np.ndarray, " groups"]) -> Dates:
    first, last = (np.fmax(np.stack(times, axis=1)[rows].ravel(), 0) for times in zip(*options.contracts))
    expiry = options.expiry[rows]
    axes = Labels.joined([leg.period_axis[rows] for leg in options.terms.legs])[
        np.arange(len(first)).reshape(2, -1).T.ravel()
    ]
    legs = delivery_days(np.maximum(expiry, 0).repeat(2), first, last, options.valuation_date[rows].repeat(2), axes)
    legs = legs._replace(commodity=np.tile([0, 1], len(rows)) if is_across(options).any() else None)
    return Dates(expiry, jax.tree.map(lambda part: part.reshape(len(rows), 2, *part.shape[1:]), legs))  # type: ignore[arg-type]


def _job(model: BareModel, options: Options, accuracy: Accuracy) -> PricingJob:
    if model.drift != "martingale":
        raise InputError("the joint transform of a spread needs the martingale drift; use it, or the mc method")
    xp, count, ratios = active_namespace(), len(options), abs(leg_weights(options)).astype(working_dtype())
    assert options.forward2 is not None
    forward, forward2 = (
        ratios[leg] * namespace(each).asarray(each) for leg, each in enumerate((options.forward, options.forward2))
    )
    has_zero_strike = np.zeros(count, dtype=bool) if is_traced(options.strike) else np.asarray(options.strike) == 0
    tolerance = xp.maximum(xp.asarray(accuracy.tolerance), SPREAD_TOLERANCE * accuracy.is_default)
    # At a strike of zero the accuracy of a call costs little.
    target_tolerance = xp.where(has_zero_strike, accuracy.tolerance, tolerance)
    dates = distinct_rows(options.underlyings()[1], has_zero_strike)[1]
    duplicate_offset: Array | np.ndarray
    if is_traced((forward, forward2, options.strike)):
        # Only the running program can see which options share their forwards.
        rows, members = np.arange(count), each_alone(count)
        duplicate_offset = duplicate_offsets([dates, options.forward, options.forward2, options.strike < 0])
    else:
        rows, group = distinct_rows(dates, np.asarray(forward), np.asarray(forward2), np.asarray(options.strike) < 0)
        members, duplicate_offset = members_of(group, len(rows)), np.zeros(count, np.int32)
    market = Market(
        forward=forward,
        forward2=forward2,
        ratio=ratios[0],
        ratio2=ratios[1],
        strike=options.strike,
        discount=options.discount,
        is_call=options.is_call,
        has_zero_strike=has_zero_strike,  # type: ignore[arg-type]
        target_tolerance=target_tolerance,
        duplicate_offset=duplicate_offset,  # type: ignore[arg-type]
    )
    shared = Shared(model, tolerance)
    return PricingJob(shared, _dates(options, rows), market, members, model.covariance.factors, _BLOCKS_A_PAIR)


def typical_deviation(model: BareModel, options: Options) -> Float[np.ndarray, " options"]:
    """About `σ √T` of each option's first contract."""
    rows, group = distinct_rows(options.schedule.slice_of)
    expiry, legs = _dates(options, rows)
    job = PricingJob(
        model, Dates(expiry, take(legs, np.s_[:, 0])), expiry, each_alone(len(rows)), model.covariance.factors
    )
    return for_each_option(_DEVIATIONS, job, accuracy_of())[group]


@final
class SpreadPricer(AbstractFourierPricer):
    pipelines = Pipelines(
        prices=Pipeline(prices, rows=ROWS_A_PAIR),
        replay=Pipeline(replayed_prices, rows=ROWS_A_PAIR),
        to_forwards=Pipeline(sensitivities.to_forwards, rows=ROWS_A_PAIR),
        to_forwards_and_model=Pipeline(sensitivities.to_forwards_and_model, rows=ROWS_A_PAIR),
        for_fit=_JACOBIAN,
        for_risk=_JACOBIAN,
    )

    def parts(self, model: BareModel, options: Options, accuracy: Accuracy) -> list[Part]:
        return whole_book(options, _job(model, options, accuracy))

    def moved_parts(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> list[Part]:
        options = shifted(book.options, *book.shifts)
        legs = abs(leg_weights(options))[..., None] * np.where((legs := book.legs()) > 0, legs, 1)
        job = moved_job(
            _job(model, options, accuracy), book, tuple(legs), legs, lambda rows: np.log(legs[0, rows] / legs[1, rows])
        )
        return whole_book(options, job)

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return simulate_baskets(spread_baskets, model, options, accuracy.sampling)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        found = super().derivatives(model, options, accuracy, to_model)
        return found._replace(typical_deviation=typical_deviation(model, options)) if to_model else found
