"""A book of one payoff on one forward. Its groups are the slices of its schedule."""

import functools
from typing import final

import numpy as np

from jaxfwd.contracts.options import Options, payoff_of
from jaxfwd.contracts.shift import shifted
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.batch import Dates
from jaxfwd.pricing.batches import MAX_ADJOINT_STEPS, Pipeline, for_each_option
from jaxfwd.pricing.fourier_pricer import AbstractFourierPricer, Part, Pipelines, whole_book
from jaxfwd.pricing.packing import PricingJob
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.pricing.replay import moved_job
from jaxfwd.pricing.scenarios import Blocks, MovedBook
from jaxfwd.pricing.vanilla import sensitivities
from jaxfwd.pricing.vanilla.prices import Market, Pricing, prices
from jaxfwd.pricing.vanilla.scenarios import replayed_prices
from jaxfwd.runtime.arrays import is_traced
from jaxfwd.simulation.vanilla import simulate_vanillas

# Every kind has batches of one shape, and so they share their programs.
_pipeline = functools.partial(Pipeline, blocks=64)


def job_of(model: BareModel, options: Options, accuracy: Accuracy, damping: float | None = None) -> PricingJob:
    schedule = options.schedule
    return PricingJob(
        shared=Pricing(model, accuracy.tolerance, damping),  # type: ignore[arg-type]
        groups=Dates(schedule.expiry, schedule.delivery),
        columns=Market(options.forward, options.strike, options.discount, payoff_of(options)),
        members=schedule.members,
        factors=model.covariance.factors,
        weight=model.covariance.factors**2,
        schedule=schedule,
    )


@final
class VanillaPricer(AbstractFourierPricer):
    pipelines = Pipelines(
        prices=_pipeline(prices, for_many_strikes=256, widens=True),
        replay=_pipeline(replayed_prices),
        to_forwards=_pipeline(sensitivities.to_forward, for_many_strikes=256, widens=True),
        to_forwards_and_model=_pipeline(sensitivities.to_forward_and_model, widens=True),
        for_fit=_pipeline(sensitivities.with_jacobian, max_steps=MAX_ADJOINT_STEPS),
        for_risk=_pipeline(functools.partial(sensitivities.with_jacobian, deltas=True), max_steps=MAX_ADJOINT_STEPS),
    )

    def parts(self, model: BareModel, options: Options, accuracy: Accuracy) -> list[Part]:
        return whole_book(options, job_of(model, options, accuracy))

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return simulate_vanillas(model, options, accuracy.sampling)

    def moved_parts(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> list[Part]:
        options = shifted(book.options, *book.shifts)
        return whole_book(options, moved_job(job_of(model, options, accuracy), book, book.legs()[0]))

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        # No solve depends on the forward, so its scenarios share theirs as any strikes do.
        owner = AbstractPricer if book.scenarios.initial is None else AbstractFourierPricer
        return owner.in_scenarios(self, model, book, accuracy)

    def price_on_contour(self, model: BareModel, options: Options, accuracy: Accuracy, damping: float) -> Result:
        if not (np.isfinite(damping) and (damping > 1 or damping < 0)):
            raise InputError(f"damping must be above 1 for calls or below 0 for puts, but is {damping}")
        if not is_traced(options.is_call) and (np.asarray(options.is_call) != (damping > 1)).any():
            side, other = ("calls", "puts") if damping > 1 else ("puts", "calls")
            raise InputError(f"damping {damping} prices {side}, but the book holds {other}; price those separately")
        return for_each_option(self.pipelines.prices, job_of(model, options, accuracy, float(damping)), accuracy)
