"""A book of calendar spread options, handed to the programs of `products.spread`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.book.accuracy import Accuracy, Budget
from jaxfwd.book.batches import MOST_ADJOINT_STEPS, Pipeline, for_each_option, weighted_gradient
from jaxfwd.book.holdings import Holdings, exact_holdings
from jaxfwd.book.packing import Work
from jaxfwd.errors import InputError
from jaxfwd.market.options import Options
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import delivery_days, distinct_rows, each_alone, members_of
from jaxfwd.models.model import Model
from jaxfwd.products import spread, spread_sensitivities
from jaxfwd.products.batch import Dates
from jaxfwd.products.pairs import ROWS_A_PAIR
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace, is_traced
from jaxfwd.runtime.chunks import take

# The default tolerance, as a share of the first forward.
SPREAD_TOLERANCE = 1e-6
# A pair costs as much as this many blocks of calls.
_WEIGHT = 100

_PRICES = Pipeline(spread.prices, blocks=32, rows=ROWS_A_PAIR)
_DELTAS = _PRICES._replace(function=spread_sensitivities.to_forwards)
_GREEKS = _PRICES._replace(function=spread_sensitivities.to_forwards_and_model)
_JACOBIAN = _PRICES._replace(function=spread_sensitivities.with_jacobian, most_steps=MOST_ADJOINT_STEPS)
_DEVIATIONS = Pipeline(spread_sensitivities.typical_deviations, blocks=64, rows=4)


def _dates(options: Options, rows: Int[np.ndarray, " groups"]) -> Dates:
    first, last = (np.fmax(np.stack(times, axis=1)[rows].ravel(), 0) for times in zip(*options.contracts))
    expiry = options.expiry[rows]
    legs = delivery_days(np.maximum(expiry, 0).repeat(2), first, last, options.valuation_date[rows].repeat(2))
    return Dates(expiry, jax.tree.map(lambda part: part.reshape(len(rows), 2, *part.shape[1:]), legs))  # type: ignore[arg-type]


def _behind(keys: list[PyTree]) -> Int[Array, " options"]:
    """How many places back the first option with the same `keys` is."""
    table = jax.lax.stop_gradient(jnp.stack(keys, axis=1))
    first = jax.lax.map(lambda row: jnp.argmax(jnp.all(table == row, axis=1)), table)
    return (jnp.arange(len(table)) - first).astype(jnp.int32)


def _work(model: Model, options: Options, accuracy: Accuracy) -> Work:
    if model.drift != "martingale":
        raise InputError("the joint transform of a spread needs the martingale drift; use it, or the mc method")
    xp, count, prices = active_namespace(), len(options), (options.forward, options.forward2, options.strike)
    strikeless = np.zeros(count, dtype=bool) if is_traced(options.strike) else np.asarray(options.strike) == 0
    tolerance = xp.maximum(xp.asarray(accuracy.tolerance), SPREAD_TOLERANCE * accuracy.is_default)
    # At a strike of zero the accuracy of a call costs little.
    aim = xp.where(strikeless, accuracy.tolerance, tolerance)
    dates = distinct_rows(options.underlyings()[1], strikeless)[1]
    behind: Array | np.ndarray
    if is_traced(prices):
        # Only the running program can see which options share their forwards.
        rows, members = np.arange(count), each_alone(count)
        behind = _behind([dates, options.forward, options.forward2, options.strike < 0])
    else:
        rows, group = distinct_rows(dates, *map(np.asarray, prices[:2]), np.asarray(options.strike) < 0)
        members, behind = members_of(group, len(rows)), np.zeros(count, np.int32)
    market = spread.Market(*prices, options.discount, options.is_call, strikeless, aim, behind)  # type: ignore[arg-type]
    shared = spread.Shared(model, tolerance)
    return Work(shared, _dates(options, rows), market, members, model.covariance.factors, _WEIGHT)


def price_spreads(model: Model, options: Options, accuracy: Accuracy) -> Result:
    return for_each_option(_PRICES, _work(model, options, accuracy), accuracy.budget)


def typical_deviation(model: Model, options: Options) -> Float[np.ndarray, " options"]:
    """About `σ √T` of each option's first contract."""
    rows, group = distinct_rows(options.schedule.slice_of)
    expiry, legs = _dates(options, rows)
    work = Work(model, Dates(expiry, take(legs, np.s_[:, 0])), expiry, each_alone(len(rows)), model.covariance.factors)
    return for_each_option(_DEVIATIONS, work, Budget())[group]


def spread_derivatives(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    found = for_each_option(_GREEKS if to_model else _DELTAS, _work(model, options, accuracy), accuracy.budget)
    return found._replace(typical_deviation=typical_deviation(model, options)) if to_model else found


def spread_holdings(model: Model, options: Options, accuracy: Accuracy) -> tuple[Result, Holdings]:
    work = _work(model, options, accuracy)
    result, deltas, gradient = weighted_gradient(_JACOBIAN, work, np.asarray(options.quantity))
    return result, exact_holdings(options, deltas, gradient)


def spread_jacobian(
    model: Model, options: Options, accuracy: Accuracy, thorough: bool
) -> tuple[Result, Float[np.ndarray, "options parameters"]]:
    """As `vanillas.price_jacobian`."""
    return for_each_option(_JACOBIAN, _work(model, options, accuracy), accuracy.budget, thorough)[:2]
