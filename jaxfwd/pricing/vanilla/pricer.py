"""A book of one payoff on one forward. Its groups are the slices of its schedule."""

import functools
from typing import final

import jax
import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.options import Options, payoff_of
from jaxfwd.contracts.shift import shifted
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import Members
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.batch import Dates
from jaxfwd.pricing.batches import MAX_ADJOINT_STEPS, Pipeline, for_each_option
from jaxfwd.pricing.fourier_pricer import AbstractFourierPricer, Part, Pipelines, whole_book
from jaxfwd.pricing.packing import PricingJob
from jaxfwd.pricing.scenarios import AT_ONCE, Blocks, MovedBook, stacked
from jaxfwd.pricing.vanilla import sensitivities
from jaxfwd.pricing.vanilla.prices import Market, Pricing, prices
from jaxfwd.runtime.arrays import is_traced, working_dtype
from jaxfwd.runtime.chunks import take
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


def _in_each_covariance(
    job: PricingJob, forwards: Float[np.ndarray, "scenarios options"], initial: np.ndarray
) -> PricingJob:
    """The `job` once for each scenario, end to end."""
    (count, options), groups, members = forwards.shape, len(job.groups.expiry), job.members
    dates, market = (
        take(job.groups, np.tile(np.arange(groups), count)),
        jax.tree.map(lambda each: np.tile(each, count), job.columns),
    )
    number = np.arange(count).repeat(len(members.group))
    group, places, used = take(members, np.tile(np.arange(len(members.group)), count))
    return job._replace(
        groups=dates._replace(initial=initial.repeat(groups, axis=0).astype(working_dtype())),
        columns=market._replace(forward=forwards.ravel().astype(market.forward.dtype)),
        members=Members(group + groups * number, places + options * number[:, None], used),
        schedule=None,
    )


@final
class VanillaPricer(AbstractFourierPricer):
    pipelines = Pipelines(
        prices=_pipeline(prices, for_many_strikes=256, widens=True),
        to_forwards=_pipeline(sensitivities.to_forward, for_many_strikes=256, widens=True),
        to_forwards_and_model=_pipeline(sensitivities.to_forward_and_model, widens=True),
        for_fit=_pipeline(sensitivities.with_jacobian, max_steps=MAX_ADJOINT_STEPS),
        for_risk=_pipeline(functools.partial(sensitivities.with_jacobian, deltas=True), max_steps=MAX_ADJOINT_STEPS),
    )

    def parts(self, model: BareModel, options: Options, accuracy: Accuracy) -> list[Part]:
        return whole_book(options, job_of(model, options, accuracy))

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return simulate_vanillas(model, options, accuracy.sampling)

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        if book.scenarios.initial is None:
            yield from super().in_scenarios(model, book, accuracy)
            return
        (options, scenarios, (shift,)), parts = book, []
        job, rows = job_of(model, shifted(options, shift), accuracy), np.arange(len(options))
        for start in range(0, scenarios.size, step := max(AT_ONCE // len(options), 1)):
            some = scenarios.only(np.s_[start : start + step])
            own = _in_each_covariance(job, np.asarray(some.forwards(rows)) + shift, np.asarray(some.initial))
            found = for_each_option(self.pipelines.prices, own, accuracy)
            parts.append(jax.tree.map(lambda column: column.reshape(-1, len(rows)), found))
        yield rows, stacked(parts)

    def price_on_contour(self, model: BareModel, options: Options, accuracy: Accuracy, damping: float) -> Result:
        if not (np.isfinite(damping) and (damping > 1 or damping < 0)):
            raise InputError(f"damping must be above 1 for calls or below 0 for puts, but is {damping}")
        if not is_traced(options.is_call) and (np.asarray(options.is_call) != (damping > 1)).any():
            side, other = ("calls", "puts") if damping > 1 else ("puts", "calls")
            raise InputError(f"damping {damping} prices {side}, but the book holds {other}; price those separately")
        return for_each_option(self.pipelines.prices, job_of(model, options, accuracy, float(damping)), accuracy)
