"""Sums of fixings where their Fourier price will not do: under the fixed-lag drift, or if it misses the tolerance."""

from typing import final

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.basket.pricer import BasketPricer
from jaxfwd.pricing.derivatives import Column, Derivatives, Jacobian, ModelDerivatives, Slopes
from jaxfwd.pricing.position_risk import LegDeltas, PositionRisk, summed_position_risk
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.pricing.replay import is_missed, replayed_or_repriced
from jaxfwd.pricing.scenarios import Blocks, MovedBook
from jaxfwd.pricing.spread.pricer import typical_deviation
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.basket import parts_of
from jaxfwd.simulation.fixings import fixings_baskets, simulated_differences
from jaxfwd.simulation.sensitivities import position_of, simulated_greeks

Rows = Int[np.ndarray, " rows"]

# The error of a simulated difference is so many standard errors.
_STANDARD_ERRORS = 4
_FOURIER, _GEOMETRIC = BasketPricer(), BasketPricer(is_geometric=True)


def _replaced(whole: PyTree, rows: Rows | Bool[np.ndarray, " options"], part: PyTree) -> PyTree:
    def of_column(column: np.ndarray, new: np.ndarray) -> np.ndarray:
        column = np.array(column)
        column[rows] = new
        return column

    return jax.tree.map(of_column, whole, part)


def _improved(model: BareModel, options: Options, accuracy: Accuracy, found: Result) -> tuple[Result, Rows]:
    """By simulation, where that is the more accurate. With the rows whose Fourier derivatives are too rough as well."""
    if is_transforming() or not len(rows := np.flatnonzero(is_missed(found))):
        return found, np.zeros(0, int)
    geometric = _GEOMETRIC.price(model, part := options[rows], accuracy)
    gap = simulated_differences(model, part, accuracy.sampling)
    value, error = np.maximum(geometric.value + gap.value, 0), geometric.error + _STANDARD_ERRORS * gap.error
    summed = Result(value, error, geometric.status)
    if (failed := np.isnan(value)).any():
        plain = _FOURIER.simulate(model, part[failed], accuracy)
        summed = _replaced(summed, failed, Result(plain.value, _STANDARD_ERRORS * plain.error, plain.status))
    summed = _FOURIER.judged(part.forward, accuracy, summed)
    rows = rows[is_better := summed.error < np.asarray(found.error)[rows]]
    is_rough = is_missed(_FOURIER.judged(options.forward, accuracy._replace(is_default=True), found))
    return _replaced(found, rows, take(summed, is_better)), rows[is_rough[rows]]


def _slopes(found: dict[str, np.ndarray], by_leverage: Column) -> Slopes:
    to_model = {name: found[name] for name in ModelDerivatives._fields if name in found}
    slopes = Slopes(**{name: found[name] for name in found.keys() - to_model.keys()}, carry=0 * found["forward"])  # type: ignore[arg-type]
    return slopes._replace(to_model=ModelDerivatives(**to_model, by_leverage=by_leverage)) if to_model else slopes


def _simulated_derivatives(
    model: BareModel, options: Options, accuracy: Accuracy, result: Result, to_model: bool, by_leverage: Column
) -> Derivatives:
    """The derivative `by_leverage` is not simulated."""
    found = simulated_greeks(fixings_baskets, model, options, np.asarray(result.value), accuracy.sampling, to_model)
    slopes, errors = map(_slopes, found, (by_leverage, np.zeros(len(options))))
    return Derivatives(result, slopes, typical_deviation(model, options) if to_model else None, errors)


def _simulated_position_risk(model: BareModel, options: Options, accuracy: Accuracy, result: Result) -> PositionRisk:
    zero = jax.tree.map(np.zeros_like, model)
    held = [PositionRisk(result, LegDeltas(*np.zeros((4, 0))), zero, zero)]
    for part in parts_of(fixings_baskets, model, options):
        found, error = position_of(part, model, options, np.asarray(result.value), accuracy.sampling)
        legs = LegDeltas(part.basket.legs.first, part.basket.legs.last, found.deltas, error.deltas)
        held.append(PositionRisk(result, legs, found.gradient, error.gradient))
    return summed_position_risk(result, held)


@final
class SumPricer(AbstractPricer):
    may_simulate = True

    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        if model.drift != "martingale":
            return self.simulate(model, options, accuracy)
        return _improved(model, options, accuracy, _FOURIER.price(model, options, accuracy))[0]

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return _FOURIER.simulate(model, options, accuracy)

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        if model.drift != "martingale":
            return super().in_scenarios(model, book, accuracy)
        return replayed_or_repriced(_FOURIER.replayed, self.price, model, book, accuracy)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        if model.drift != "martingale":
            noise, result = model.covariance.wishart_noise(), self.simulate(model, options, accuracy)
            by_leverage = np.full(len(options), np.nan if noise and np.any(noise[2]) else 0)
            return _simulated_derivatives(model, options, accuracy, result, to_model, by_leverage)
        found = _FOURIER.derivatives(model, options, accuracy, to_model).with_standard_errors()
        result, rough = _improved(model, options, accuracy, found.result)
        found = found._replace(result=result)
        if not len(rough):
            return found
        by_leverage = np.asarray(own.by_leverage if (own := found.slopes.to_model) else found.slopes.carry)[rough]
        simulated = _simulated_derivatives(model, options[rough], accuracy, take(result, rough), to_model, by_leverage)
        return _replaced(found, rough, simulated)

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        if model.drift != "martingale":
            return _simulated_position_risk(model, options, accuracy, self.simulate(model, options, accuracy))
        found = _FOURIER.position_risk(model, options, accuracy)
        result, rough = _improved(model, options, accuracy, found.result)
        if not len(rough):
            return found._replace(result=result)
        parts = [_simulated_position_risk(model, options[rough], accuracy, take(result, rough))]
        if len(rest := np.setdiff1d(np.arange(len(options)), rough)):
            parts.append(_FOURIER.position_risk(model, options[rest], accuracy))
        return summed_position_risk(result, parts)

    def jacobian(self, model: BareModel, options: Options, accuracy: Accuracy) -> Jacobian:
        return _FOURIER.jacobian(model, options, accuracy)
