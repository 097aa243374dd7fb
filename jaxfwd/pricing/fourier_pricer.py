"""The one driver of every Fourier product. A product says only how its book is grouped, and which programs price it."""

import abc
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing import replay
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.batches import Finished, Pipeline, collected, finished_blocks, for_each_option
from jaxfwd.pricing.derivatives import Column, Derivatives, Jacobian
from jaxfwd.pricing.packing import PricingJob, TracedJob, in_book_order
from jaxfwd.pricing.position_risk import PositionRisk, exact_position_risk, joined_position_risk
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.pricing.scenarios import Blocks, MovedBook

LegDates = Float[np.ndarray, "legs 2 options"]


class Pipelines(NamedTuple):
    """Two give a `Result`, two `Derivatives` without and with those to the model, and two a `Jacobian`."""

    prices: Pipeline
    replay: Pipeline
    to_forwards: Pipeline
    to_forwards_and_model: Pipeline
    for_fit: Pipeline
    for_risk: Pipeline


class Part(NamedTuple):
    """Some `rows` of a book, whose batches have one shape. `leg_dates()` are the first and last days of each leg."""

    rows: Int[np.ndarray, " options"]
    job: PricingJob | TracedJob
    leg_dates: Callable[[], LegDates]


def whole_book(options: Options, job: PricingJob) -> list[Part]:
    return [Part(np.arange(len(options)), job, lambda: np.array(curve_dates(options)))]


class AbstractFourierPricer(AbstractPricer):
    pipelines: ClassVar[Pipelines]

    @abc.abstractmethod
    def parts(self, model: BareModel, options: Options, accuracy: Accuracy) -> Iterable[Part]:
        """Each row is in just one."""

    @abc.abstractmethod
    def moved_parts(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Iterable[Part]:
        """For `pipelines.replay`, by `replay.moved_job`. A row that is in none is priced anew."""

    def judged(self, forward: Column, accuracy: Accuracy, result: Result) -> Result:
        """With its final status, if the programs were held to another tolerance than the user's."""
        return result

    def _results(self, pipeline: Pipeline, model: BareModel, options: Options, accuracy: Accuracy) -> PyTree:
        parts = list(self.parts(model, options, accuracy))
        return in_book_order([(part.rows, for_each_option(pipeline, part.job, accuracy)) for part in parts])

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return self.judged(options.forward, accuracy, self._results(self.pipelines.prices, model, options, accuracy))

    def replayed(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Result:
        """Each scenario from today's solves. Where those do not suffice, its status says so."""
        found = replay.unpriced(book)
        for part in self.moved_parts(model, book, accuracy):
            replay.store(found, part.rows, for_each_option(self.pipelines.replay, part.job, accuracy))
        return self.judged(book.scenarios.forwards(np.arange(len(book.options))) + book.shifts[0], accuracy, found)

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        return replay.replayed_or_repriced(self.replayed, self.price, model, book, accuracy)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        pipeline = self.pipelines.to_forwards_and_model if to_model else self.pipelines.to_forwards
        found = self._results(pipeline, model, options, accuracy)
        found = found._replace(result=self.judged(options.forward, accuracy, found.result))
        return found if to_model else Derivatives(found.result, found.slopes._replace(to_model=None))

    def jacobian(self, model: BareModel, options: Options, accuracy: Accuracy) -> Jacobian:
        return self._results(self.pipelines.for_fit, model, options, accuracy)._replace(to_forwards=None)

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        quantity, parts = np.asarray(options.quantity), self.parts(model, options, accuracy)
        risk = joined_position_risk([(part.rows, self._risk_of(model, part, quantity[part.rows])) for part in parts])
        return risk._replace(result=self.judged(options.forward, accuracy, risk.result))

    def _risk_of(self, model: BareModel, part: Part, quantity: Float[np.ndarray, " options"]) -> PositionRisk:
        """The gradient is summed batch by batch, so that no table holds a row of it for each option."""
        job = part.job
        assert isinstance(job, PricingJob)
        leaves, structure = jax.tree.flatten(model)
        ends = np.cumsum([leaf.size for leaf in leaves])
        gradient = np.zeros(ends[-1])

        def summing() -> Iterator[Finished]:
            for done in finished_blocks(self.pipelines.for_risk, job):
                held = quantity[done.options] * job.members.used[done.blocks]
                gradient[:] += np.tensordot(held, done.results.to_model, 2)
                yield done._replace(results=done.results._replace(to_model=None))

        found = collected(job, summing())
        to_leaves = [own.reshape(leaf.shape) for own, leaf in zip(np.split(gradient, ends), leaves)]
        deltas = found.to_forwards.T
        dates = part.leg_dates()[: len(deltas)]
        return exact_position_risk(found.result, quantity, dates, deltas, jax.tree.unflatten(structure, to_leaves))
