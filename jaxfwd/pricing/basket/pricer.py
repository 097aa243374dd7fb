"""A book of averages, swaps or swaptions by Fourier inversion. The options of a group share their sum."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.baskets import Basket, baskets_in, contract_prices, open_and_known
from jaxfwd.contracts.options import Options, own_forwards, payoff_of
from jaxfwd.contracts.shift import shifted
from jaxfwd.errors import InputError
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import distinct_rows, each_alone, members_of
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.basket import sensitivities
from jaxfwd.pricing.basket.exposures import Layout, layout_of
from jaxfwd.pricing.basket.prices import prices
from jaxfwd.pricing.basket.scenarios import replayed_prices
from jaxfwd.pricing.batches import MAX_ADJOINT_STEPS, Pipeline, duplicate_offsets
from jaxfwd.pricing.derivatives import Column
from jaxfwd.pricing.fourier_pricer import AbstractFourierPricer, LegDates, Part, Pipelines
from jaxfwd.pricing.packing import PricingJob, TracedJob
from jaxfwd.pricing.replay import moved_job
from jaxfwd.pricing.scenarios import MovedBook
from jaxfwd.pricing.vanilla import prices as vanilla
from jaxfwd.runtime.arrays import active_namespace, is_traced
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.basket import simulate_baskets
from jaxfwd.simulation.fixings import fixings_baskets

Moves = Float[np.ndarray, "*rows scenarios"]

# The default tolerance, as a share of the first forward.
BASKET_TOLERANCE = 3e-4
# The solver and the inversion are held to this, so that prices are smooth and their derivatives good.
_NUMERICAL_TOLERANCE = 1e-7
# A sum costs as much as this many blocks of calls.
_BLOCKS_A_SUM = 50
# Where forwards are traced, so many options at a time find out which of them share their solves.
_TRACED_AT_ONCE, _TRACED_WITH_PAIRS = 32, 8
_pipeline = functools.partial(Pipeline, rows=12, thinning=4)


class _Sums(NamedTuple):
    """The `rows` of some `baskets` whose `layouts` have one shape, with the `number` and the `prices` of each one's."""

    baskets: list[Basket]
    layouts: Layout
    rows: Int[np.ndarray, " options"]
    number: Int[np.ndarray, " options"]
    prices: Float[Array | np.ndarray, "options contracts"]
    market: vanilla.Market


def _has_one_price(basket: Basket) -> bool:
    """Then no forward moves the weights in the sum."""
    later = basket.fixings.split[0]
    return bool(((pricing := later.contracts.pricing[later.contract]) == pricing[0]).all())


def _sums_by_shape(options: Options, is_geometric: bool) -> Iterator[_Sums]:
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
        quoted = [
            np.ones((size, 1)) if _has_one_price(each) else contract_prices(options, each)
            for each, size in zip(baskets, sizes)
        ]
        join = jnp if is_traced(quoted) else np
        quoted = join.concatenate([join.pad(each, ((0, 0), (0, width - each.shape[1])), "edge") for each in quoted])
        stacked, own = jax.tree.map(lambda *each: np.stack(each), *layouts), jax.tree.map(xp.asarray, market)
        number = np.repeat(np.arange(len(sizes)), sizes)
        yield _Sums(baskets, stacked, rows, number, quoted, take(own, rows))  # type: ignore[arg-type]


def _pricing(model: BareModel, accuracy: Accuracy) -> vanilla.Pricing:
    if model.drift != "martingale":
        raise InputError("the joint transform of a sum of fixings needs the martingale drift; use it")
    xp, finest = active_namespace(), accuracy_of().tolerance
    return vanilla.Pricing(model, xp.maximum(xp.minimum(accuracy.tolerance, _NUMERICAL_TOLERANCE), finest))


def _job(pricing: vanilla.Pricing, sums: _Sums) -> PricingJob | TracedJob:
    factors = pricing.model.covariance.factors

    def of_traced(rows: tuple[Array, Array, vanilla.Market]) -> PricingJob:
        number, quoted, market = rows
        offsets = duplicate_offsets([number, quoted[:, 0], quoted[:, 1]])
        layouts = take(jax.tree.map(jnp.asarray, sums.layouts), number)
        layouts = layouts._replace(prices=quoted, duplicate_offset=offsets)
        return PricingJob(pricing, layouts, market, each_alone(len(number)), factors)

    if is_traced(sums.prices):
        at_once = _TRACED_WITH_PAIRS if sums.layouts.has_pairs else _TRACED_AT_ONCE
        return TracedJob((jnp.asarray(sums.number), sums.prices, sums.market), of_traced, at_once)
    # The first two prices fix those that follow.
    firsts, group = distinct_rows(sums.number, *np.asarray(sums.prices).T[:2])
    layouts = take(sums.layouts, sums.number[firsts])._replace(prices=sums.prices[firsts])
    return PricingJob(pricing, layouts, sums.market, members_of(group, len(firsts)), factors, _BLOCKS_A_SUM)


def _contract_dates(sums: _Sums) -> LegDates:
    dates = np.full((sums.prices.shape[1], 2, len(sums.baskets)), np.nan)
    for number, contracts in enumerate(each.fixings.contracts for each in sums.baskets):
        dates[: len(contracts.first), :, number] = np.column_stack([contracts.first, contracts.last])
    return dates[..., sums.number]


def _curve_rises(book: MovedBook) -> Float[np.ndarray, "pillars scenarios"]:
    """A curve of other contracts than today's has NaN."""
    if not isinstance(curve := book.options.curve, FuturesCurve):
        return np.zeros((0, book.scenarios.size))

    def rise(scenario: int) -> np.ndarray:
        own = book.curve_in(scenario) or curve
        is_alike = jax.tree.structure(own) == jax.tree.structure(curve)  # type: ignore[operator]
        return (np.asarray(own.price) if is_alike else np.nan) - np.asarray(curve.price)  # type: ignore[attr-defined]

    return np.stack([*map(rise, range(book.scenarios.size))], axis=1)


def _moved_job(job: PricingJob, book: MovedBook, sums: _Sums, of_legs: Moves, of_curve: Moves) -> PricingJob:
    """From the rises of each option's two forwards, and of the curve."""

    def rises(pricing: Float[np.ndarray, "*sums prices"], rows: np.ndarray) -> Moves:
        own = np.tensordot(pricing[..., :2], of_legs[:, rows], 1)
        return own + (pricing[..., 2:] @ of_curve)[..., None, :] if pricing[..., 2:].any() else own

    def weighing_prices(row: int) -> Float[np.ndarray, "contracts scenarios"]:
        pricing = sums.baskets[sums.number[row]].fixings.contracts.pricing
        padded = pricing[np.minimum(np.arange(sums.prices.shape[1]), len(pricing) - 1)] * has_weights[row]
        prices = np.asarray(sums.prices[row])[:, None] + rises(padded, sums.rows[[row]])[:, 0]
        return np.where(prices > 0, prices, np.nan)

    changes, has_weights = [], ~np.array([*map(_has_one_price, sums.baskets)])[sums.number]
    for basket in sums.baskets:
        later, todays = basket.fixings.split
        changes.append(rises(np.stack([later.shares().sum(axis=0), -todays]) @ later.contracts.pricing, basket.rows))
    columns = tuple(np.concatenate(changes, axis=1) + np.array(sums.market[:2])[..., None])
    keys = of_legs[:, sums.rows] * has_weights[:, None]
    return moved_job(job, book, columns, keys, lambda rows: np.stack([*map(weighing_prices, rows)]))


@final
class BasketPricer(AbstractFourierPricer):
    """If it `is_geometric`, it prices the options on the martingale that has each sum's exposure. Those are exact."""

    pipelines = Pipelines(
        prices=_pipeline(prices, for_many_strikes=256),
        replay=_pipeline(replayed_prices),
        to_forwards=_pipeline(sensitivities.to_forwards),
        to_forwards_and_model=_pipeline(sensitivities.to_forwards_and_model),
        for_fit=_pipeline(sensitivities.for_fit, max_steps=MAX_ADJOINT_STEPS),
        for_risk=_pipeline(sensitivities.for_risk, max_steps=MAX_ADJOINT_STEPS),
    )

    def __init__(self, is_geometric: bool = False) -> None:
        self._is_geometric = is_geometric

    def parts(self, model: BareModel, options: Options, accuracy: Accuracy) -> Iterator[Part]:
        pricing = _pricing(model, accuracy)
        for sums in _sums_by_shape(options, self._is_geometric):
            yield Part(sums.rows, _job(pricing, sums), functools.partial(_contract_dates, sums))

    def moved_parts(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Iterator[Part]:
        options = shifted(book.options, *book.shifts)
        rises = book.legs() - np.asarray(own_forwards(options))[..., None], _curve_rises(book)
        for sums in _sums_by_shape(options, self._is_geometric):
            job = _job(_pricing(model, accuracy), sums)
            assert isinstance(job, PricingJob)
            yield Part(sums.rows, _moved_job(job, book, sums, *rises), functools.partial(_contract_dates, sums))

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return simulate_baskets(fixings_baskets, model, options, accuracy.sampling)

    def judged(self, forward: Column, accuracy: Accuracy, result: Result) -> Result:
        xp = active_namespace()
        allowed = (BASKET_TOLERANCE if accuracy.is_default else accuracy.tolerance) * xp.asarray(forward)
        missed = xp.where(result.error <= allowed, 0, Status.TOLERANCE_NOT_MET.value)
        status = xp.where(result.status <= Status.TOLERANCE_NOT_MET.value, missed, result.status)
        return Result(result.value, result.error, status.astype(np.int32))
