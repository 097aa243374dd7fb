"""A book of averages, swaps or swaptions by Fourier inversion. The options of a group share their sum."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfwd.contracts.baskets import Basket, baskets_in, contract_prices, open_and_known
from jaxfwd.contracts.options import Options, payoff_of
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result, Status
from jaxfwd.market.schedule import distinct_rows, each_alone, members_of
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.basket import sensitivities
from jaxfwd.pricing.basket.exposures import Layout, layout_of
from jaxfwd.pricing.basket.prices import prices
from jaxfwd.pricing.batches import MAX_ADJOINT_STEPS, Pipeline, duplicate_offsets
from jaxfwd.pricing.fourier_pricer import AbstractFourierPricer, LegDates, Part, Pipelines
from jaxfwd.pricing.packing import PricingJob, TracedJob
from jaxfwd.pricing.vanilla import prices as vanilla
from jaxfwd.runtime.arrays import active_namespace, is_traced
from jaxfwd.runtime.chunks import take
from jaxfwd.simulation.basket import simulate_baskets
from jaxfwd.simulation.fixings import fixings_baskets

# The default tolerance, as a share of the first forward.
BASKET_TOLERANCE = 3e-4
# The solver and the inversion are held to this, so that prices are smooth and their derivatives good.
_NUMERICAL_TOLERANCE = 1e-7
# A sum costs as much as this many blocks of calls.
_BLOCKS_A_SUM = 50
# Where forwards are traced, so many options at a time find out which of them share their solves.
_TRACED_AT_ONCE = 32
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
    later = basket.fixings.split()[0]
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
        return TracedJob((jnp.asarray(sums.number), sums.prices, sums.market), of_traced, _TRACED_AT_ONCE)
    # The first two prices fix those that follow.
    firsts, group = distinct_rows(sums.number, *np.asarray(sums.prices).T[:2])
    layouts = take(sums.layouts, sums.number[firsts])._replace(prices=sums.prices[firsts])
    return PricingJob(pricing, layouts, sums.market, members_of(group, len(firsts)), factors, _BLOCKS_A_SUM)


def _contract_dates(sums: _Sums) -> LegDates:
    dates = np.full((sums.prices.shape[1], 2, len(sums.baskets)), np.nan)
    for number, contracts in enumerate(each.fixings.contracts for each in sums.baskets):
        dates[: len(contracts.first), :, number] = np.column_stack([contracts.first, contracts.last])
    return dates[..., sums.number]


@final
class BasketPricer(AbstractFourierPricer):
    """If it `is_geometric`, it prices the options on the martingale that has each sum's exposure. Those are exact."""

    pipelines = Pipelines(
        prices=_pipeline(prices, for_many_strikes=256),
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

    def simulate(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        return simulate_baskets(fixings_baskets, model, options, accuracy.sampling)

    def judged(self, options: Options, accuracy: Accuracy, result: Result) -> Result:
        xp = active_namespace()
        allowed = (BASKET_TOLERANCE if accuracy.is_default else accuracy.tolerance) * xp.asarray(options.forward)
        missed = xp.where(result.error <= allowed, 0, Status.TOLERANCE_NOT_MET.value)
        status = xp.where(result.status <= Status.TOLERANCE_NOT_MET.value, missed, result.status)
        return Result(result.value, result.error, status.astype(np.int32))
