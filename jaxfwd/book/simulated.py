"""Sums of fixings where their Fourier price will not do: under the fixed-lag drift, or if it misses the tolerance."""

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.baskets import basket_derivatives, basket_position_risk, geometric_prices, judged, price_baskets
from jaxfwd.book.position_risk import PositionRisk, no_position_risk, summed_position_risk
from jaxfwd.book.spreads import typical_deviation
from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace, is_transforming
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.basket import parts_of, simulate_baskets
from jaxfwd.simulation.engine import Sampling
from jaxfwd.simulation.fixings import fixings_baskets, simulated_differences
from jaxfwd.simulation.sensitivities import position_of, simulated_greeks

Rows = Int[np.ndarray, " rows"]

# The error of a simulated difference is so many standard errors.
_STANDARD_ERRORS = 4


def simulate_sums(model: Model, options: Options, sampling: Sampling) -> Result:
    return simulate_baskets(fixings_baskets, model, options, sampling)


def _replaced(whole: PyTree, rows: Rows | Bool[np.ndarray, " options"], part: PyTree) -> PyTree:
    def of_column(column: np.ndarray, new: np.ndarray) -> np.ndarray:
        column = np.array(column)
        column[rows] = new
        return column

    return jax.tree.map(of_column, whole, part)


def _is_missed(result: Result) -> Bool[np.ndarray, " options"]:
    return np.isin(result.status, (Status.TOLERANCE_NOT_MET.value, Status.SOLVER_FAILED.value))


def _improved(
    model: Model, options: Options, accuracy: Accuracy, sampling: Sampling, found: Result
) -> tuple[Result, Rows]:
    """With the rows that a simulation makes more accurate than they were `found`."""
    if is_transforming() or not len(rows := np.flatnonzero(_is_missed(found))):
        return found, np.zeros(0, int)
    geometric, gap = (
        geometric_prices(model, part := options[rows], accuracy),
        simulated_differences(model, part, sampling),
    )
    summed = Result(np.maximum(geometric.value + gap.value, 0), geometric.error, geometric.status)
    summed = judged(part, accuracy, summed, _STANDARD_ERRORS * gap.error)
    if (failed := np.isnan(np.asarray(summed.value))).any():
        plain = simulate_sums(model, part[failed], sampling)
        summed = _replaced(summed, failed, judged(part[failed], accuracy, plain, (_STANDARD_ERRORS - 1) * plain.error))
    is_better = summed.error < np.asarray(found.error)[rows]
    return _replaced(found, rows[is_better], take(summed, is_better)), rows[is_better]


def _too_rough(options: Options, accuracy: Accuracy, found: Result, rows: Rows) -> Rows:
    """Those of the `rows` that miss even the default tolerance. Only there are simulated derivatives the better."""
    if not len(rows):
        return rows
    return rows[_is_missed(judged(options, accuracy._replace(is_default=True), found, np.zeros(())))[rows]]


def price_sums(model: Model, options: Options, accuracy: Accuracy, sampling: Sampling) -> Result:
    if model.drift != "martingale":
        return simulate_sums(model, options, sampling)
    return _improved(model, options, accuracy, sampling, price_baskets(model, options, accuracy))[0]


def _simulated_derivatives(
    model: Model, options: Options, result: Result, sampling: Sampling, to_model: bool
) -> tuple[Derivatives, Derivatives]:
    values, errors = simulated_greeks(fixings_baskets, model, options, np.asarray(result.value), sampling, to_model)
    deviation = [typical_deviation(model, options)] if to_model else []
    return Derivatives(result, *values, *deviation), Derivatives(result, *errors, *deviation)


def without_errors(raw: Derivatives) -> Derivatives:
    """The standard errors of derivatives that were not simulated."""
    zeros = active_namespace().zeros_like
    result = Result(raw.result.value, zeros(raw.result.error), raw.result.status)
    return jax.tree.map(zeros, raw)._replace(result=result, typical_deviation=raw.typical_deviation)


def sum_derivatives(
    model: Model, options: Options, accuracy: Accuracy, sampling: Sampling, to_model: bool
) -> tuple[Derivatives, Derivatives]:
    """With their standard errors."""
    if model.drift != "martingale":
        return _simulated_derivatives(model, options, simulate_sums(model, options, sampling), sampling, to_model)
    raw = basket_derivatives(model, options, accuracy, to_model)
    result, rows = _improved(model, options, accuracy, sampling, raw.result)
    found = raw._replace(result=result), without_errors(raw)
    if not len(rows := _too_rough(options, accuracy, raw.result, rows)):
        return found
    return _replaced(found, rows, _simulated_derivatives(model, options[rows], take(result, rows), sampling, to_model))


def _simulated_position_risk(model: Model, options: Options, result: Result, sampling: Sampling) -> PositionRisk:
    held = [no_position_risk(jax.tree.map(np.zeros_like, model))]
    for part in parts_of(fixings_baskets, model, options):
        found, error = position_of(part, model, options, np.asarray(result.value), sampling)
        held.append(PositionRisk(*part.basket.legs[:2], found.deltas, error.deltas, found.gradient, error.gradient))
    return summed_position_risk(held)


def sum_position_risk(
    model: Model, options: Options, accuracy: Accuracy, sampling: Sampling
) -> tuple[Result, PositionRisk]:
    if model.drift != "martingale":
        result = simulate_sums(model, options, sampling)
        return result, _simulated_position_risk(model, options, result, sampling)
    found, held = basket_position_risk(model, options, accuracy)
    result, rows = _improved(model, options, accuracy, sampling, found)
    if not len(rows := _too_rough(options, accuracy, found, rows)):
        return result, held
    parts = [_simulated_position_risk(model, options[rows], take(result, rows), sampling)]
    if len(rest := np.setdiff1d(np.arange(len(options)), rows)):
        parts.append(basket_position_risk(model, options[rest], accuracy)[1])
    return result, summed_position_risk(parts)
