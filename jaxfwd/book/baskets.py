"""A book of averages, swaps or swaptions, handed to the programs of `products.basket`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.book.accuracy import Accuracy, accuracy_of
from jaxfwd.book.batches import MAX_ADJOINT_STEPS, Pipeline, duplicate_offsets, for_each_option, weighted_gradient
from jaxfwd.book.packing import PricingJob
from jaxfwd.book.position_risk import PositionRisk, no_position_risk, summed_position_risk
from jaxfwd.contracts.baskets import Basket, baskets_in, contract_prices, open_and_known
from jaxfwd.contracts.options import Options, payoff_of
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import distinct_rows, each_alone, members_of
from jaxfwd.models.model import Model
from jaxfwd.products import basket, basket_sensitivities, vanilla
from jaxfwd.products.basket_exposures import Layout, layout_of
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace, is_traced
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import in_chunks

# The default tolerance, as a share of the first forward.
BASKET_TOLERANCE = 3e-4
# The solver and the inversion are held to this, so that prices are smooth and their derivatives good.
_NUMERICAL_TOLERANCE = 1e-7
# A sum costs as much as this many blocks of calls.
_BLOCKS_A_SUM = 50
# Where forwards are traced, so many options at a time find out which of them share their solves.
_TRACED_AT_ONCE = 32

_PRICES = Pipeline(basket.prices, blocks=32, for_many_strikes=256, thinning=4)
_DELTAS = Pipeline(basket_sensitivities.to_forwards, blocks=32, thinning=4)
_GREEKS = _DELTAS._replace(function=basket_sensitivities.to_forwards_and_model)
_JACOBIAN = _DELTAS._replace(function=basket_sensitivities.with_jacobian, max_steps=MAX_ADJOINT_STEPS)


class _Part(NamedTuple):
    """The `rows` of some `baskets` whose `layouts` have one shape, with the `number` and the `prices` of each one's."""

    baskets: list[Basket]
    layouts: Layout
    rows: Int[np.ndarray, " options"]
    number: Int[np.ndarray, " options"]
    prices: Float[Array | np.ndarray, "options contracts"]
    market: vanilla.Market


def _has_one_price(basket: Basket) -> bool:
    """Then no forward moves the weights in the sum."""
    later = basket.fixings.split()[0]
    return bool(((pricing := later.contracts.pricing[later.contract]) == pricing[0]).all())


def _parts(options: Options, is_geometric: bool = False) -> Iterator[_Part]:
    (still_open, known), xp, today = open_and_known(options), active_namespace(), options.valuation_date
    market = vanilla.Market(still_open, xp.asarray(options.strike) - known, options.discount, payoff_of(options))  # type: ignore[arg-type]
    by_shape: dict[tuple, list[tuple[Basket, Layout]]] = {}
    for each in baskets_in(options):
        layout = layout_of(each.fixings, today[each.rows[0]], is_geometric)
        layout = layout._replace(expiry=np.minimum(layout.expiry, options.expiry[each.rows[0]]))
        by_shape.setdefault((*layout.shares.shape, layout.delivery.marked is None), []).append((each, layout))
    for (_, _, width, _), found in by_shape.items():
        baskets, layouts = map(list, zip(*found))
        rows, sizes = np.concatenate([each.rows for each in baskets]), [len(each.rows) for each in baskets]
        prices = [
            np.ones((size, 1)) if _has_one_price(each) else contract_prices(options, each)
            for each, size in zip(baskets, sizes)
        ]
        join = jnp if is_traced(prices) else np
        prices = join.concatenate([join.pad(each, ((0, 0), (0, width - each.shape[1])), "edge") for each in prices])
        stacked, own = jax.tree.map(lambda *each: np.stack(each), *layouts), jax.tree.map(xp.asarray, market)
        yield _Part(baskets, stacked, rows, np.repeat(np.arange(len(sizes)), sizes), prices, take(own, rows))  # type: ignore[arg-type]


def _pricing(model: Model, accuracy: Accuracy) -> vanilla.Pricing:
    if model.drift != "martingale":
        raise InputError("the joint transform of a sum of fixings needs the martingale drift; use it")
    xp, finest = active_namespace(), accuracy_of().tolerance
    return vanilla.Pricing(model, xp.maximum(xp.minimum(accuracy.tolerance, _NUMERICAL_TOLERANCE), finest))


def _job(pricing: vanilla.Pricing, part: _Part) -> PricingJob:
    # The first two prices fix those that follow.
    firsts, group = distinct_rows(part.number, *np.asarray(part.prices).T[:2])
    layouts = take(part.layouts, part.number[firsts])._replace(prices=part.prices[firsts])
    factors = pricing.model.covariance.factors
    return PricingJob(pricing, layouts, part.market, members_of(group, len(firsts)), factors, _BLOCKS_A_SUM)


def _for_each_option(
    pipeline: Pipeline, pricing: vanilla.Pricing, part: _Part, accuracy: Accuracy, **more: bool
) -> PyTree:
    if not is_traced(part.prices):
        return for_each_option(pipeline, _job(pricing, part), accuracy.budget, **more)

    def of_chunk(chunk: tuple[Array, Array, vanilla.Market]) -> PyTree:
        number, prices, market = chunk
        offsets = duplicate_offsets([number, prices[:, 0], prices[:, 1]])
        layouts = take(jax.tree.map(jnp.asarray, part.layouts), number)._replace(
            prices=prices, duplicate_offset=offsets
        )
        job = PricingJob(pricing, layouts, market, each_alone(len(number)), pricing.model.covariance.factors)
        return for_each_option(pipeline, job, accuracy.budget)

    return in_chunks(of_chunk, (jnp.asarray(part.number), part.prices, part.market), _TRACED_AT_ONCE)


def _in_book_order(options: Options, function: Callable[[_Part], PyTree], is_geometric: bool = False) -> PyTree:
    rows, found = zip(*((part.rows, function(part)) for part in _parts(options, is_geometric)))
    return jax.tree.map(lambda *each: active_namespace().concatenate(each)[np.argsort(np.concatenate(rows))], *found)


def judged(options: Options, accuracy: Accuracy, result: Result, miss: Array | np.ndarray) -> Result:
    """With the `miss` in its error, which then sets its status."""
    xp, error = active_namespace(), result.error + miss
    allowed = (BASKET_TOLERANCE if accuracy.is_default else accuracy.tolerance) * xp.asarray(options.forward)
    missed = xp.where(error <= allowed, 0, Status.TOLERANCE_NOT_MET.value)
    status = xp.where(result.status <= Status.TOLERANCE_NOT_MET.value, missed, result.status)
    return Result(result.value, error, status.astype(np.int32))


def geometric_prices(model: Model, options: Options, accuracy: Accuracy) -> Result:
    """Of the options on the martingale that has each sum's exposure. Those are exact."""
    pricing = _pricing(model, accuracy)
    return _in_book_order(options, lambda part: _for_each_option(_PRICES, pricing, part, accuracy)[0], True)


def price_baskets(model: Model, options: Options, accuracy: Accuracy) -> Result:
    pricing = _pricing(model, accuracy)
    found = _in_book_order(options, lambda part: _for_each_option(_PRICES, pricing, part, accuracy))
    return judged(options, accuracy, *found)


def basket_derivatives(model: Model, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
    pricing, pipeline = _pricing(model, accuracy), _GREEKS if to_model else _DELTAS
    raw, miss = _in_book_order(options, lambda part: _for_each_option(pipeline, pricing, part, accuracy))
    return Derivatives(judged(options, accuracy, raw.result, miss), *raw[1 : None if to_model else 4])


def basket_position_risk(model: Model, options: Options, accuracy: Accuracy) -> tuple[Result, PositionRisk]:
    pricing, held = _pricing(model, accuracy), []

    def of_part(part: _Part) -> tuple[Result, np.ndarray]:
        quantity = np.asarray(options.quantity)[part.rows]
        priced, deltas, gradient = weighted_gradient(_JACOBIAN, _job(pricing, part), quantity)
        first, last = (np.concatenate([each.fixings.contracts[end] for each in part.baskets]) for end in (1, 2))
        by_basket = np.zeros((len(part.baskets), len(deltas)))
        np.add.at(by_basket, part.number, (deltas * quantity).T)
        delta = np.concatenate([row[: len(each.fixings.contracts.first)] for row, each in zip(by_basket, part.baskets)])
        held.append(no_position_risk(gradient)._replace(first=first, last=last, delta=delta, delta_error=0 * delta))
        return priced  # type: ignore[return-value]

    return judged(options, accuracy, *_in_book_order(options, of_part)), summed_position_risk(held)


def basket_jacobian(
    model: Model, options: Options, accuracy: Accuracy, raise_limits: bool
) -> tuple[Result, Float[np.ndarray, "options parameters"]]:
    """As `vanillas.price_jacobian`. The errors leave out the method's miss, which is no reason to stop a search."""
    pricing = _pricing(model, accuracy)

    def of_part(part: _Part) -> tuple[Result, np.ndarray]:
        (result, _), slopes, _ = _for_each_option(_JACOBIAN, pricing, part, accuracy, raise_limits=raise_limits)
        return result, slopes

    return _in_book_order(options, of_part)
