"""Averages, swaps and swaptions, with the geometric mean of their fixings as control variate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.contracts.baskets import baskets_in, contract_prices
from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.bare import BareModel
from jaxfwd.simulation.basket import Basket, Control, Legs, Strikes, Weights, parts_of
from jaxfwd.simulation.engine import PathSpec, Sampling, estimate, observe, padded
from jaxfwd.simulation.state import Forwards, PathShape

_TIMES, _CONTRACTS = (1, 24), (2, 4, 7, 13, 25, 31, 92, 366)


def _growths(forwards: Forwards, weights: Weights) -> tuple[Float[Array, "legs paths"], Control]:
    """The last contract is the blend, whose noise is that of the geometric average."""
    assert forwards.noise is not None
    growths = jnp.matmul(weights[1], jnp.einsum("tc,tcp->cp", weights[0], jnp.exp(forwards.log_growth()[:, :-1])))
    mean = jnp.tensordot(weights[0] / jnp.sum(weights[0]), forwards.mean[:, :-1], 2)
    return growths, Control(mean + forwards.noise[-1, -1], mean, forwards.variance[-1, -1])


def _still_held(weights: Float[np.ndarray, "times contracts"]) -> Float[np.ndarray, "times contracts"]:
    """A move before one fixing reaches that fixing and all later ones."""
    return np.cumsum(weights[::-1], axis=0)[::-1] / weights.sum()


def fixings_baskets(options: Options) -> list[tuple[Basket, np.ndarray]]:
    found = []
    for basket in baskets_in(options):
        fixings, today = basket.fixings, options.valuation_date[basket.rows[0]]
        contracts, (days, day) = fixings.contracts, np.unique(fixings.times, return_inverse=True)
        times, deliveries = padded(days, _TIMES), padded(contracts.deliveries, _CONTRACTS)
        weights = np.zeros((len(times), len(deliveries)))
        weights[day, fixings.contract] = fixings.weights
        # The days of a swap are one leg.
        firsts, leg = distinct_rows(contracts.first, contracts.last)
        in_leg = np.zeros((len(firsts), len(deliveries)))
        in_leg[leg, np.arange(len(leg))] = 1
        stop = np.max(times[:, None] * (weights > 0), axis=0)
        deliveries, prices = np.fmax(deliveries, stop), np.asarray(contract_prices(options, basket))[:, firsts]
        own = Basket(
            stop=stop,
            delivery=contracts.delivery(stop, deliveries, today),
            times=times,
            growths=_growths,
            weights=(weights, in_leg),
            shares=in_leg @ weights.sum(axis=0),
            legs=Legs(contracts.first[firsts], contracts.last[firsts], contracts.pricing[firsts, :2].T, prices),
            blend=_still_held(weights),
            fixed_share=fixings.fixed_share,
            todays_shares=in_leg @ weights[0] * (times[0] == 0),
        )
        found.append((own, basket.rows))
    return found


def _differences(
    spec: PathSpec, key: PRNGKeyArray, shape: PathShape, terms: tuple[Weights, Strikes, Array]
) -> Float[Array, "3 options paths"]:
    """Both have the same mean, so their calls, their puts and the mean of those all differ by the same."""
    (weights, strikes, known), forwards = terms, observe(spec, key, shape)[0]
    whole = jnp.sum(strikes.forwards * _growths(forwards, weights)[0][:, None], axis=0)
    geometric = known + (jnp.sum(strikes.forwards * strikes.shares, axis=0) - known) * jnp.exp(
        forwards.log_growth()[-1, -1]
    )
    calls = jnp.maximum(whole - strikes.strike, 0) - jnp.maximum(geometric - strikes.strike, 0)
    return jnp.stack([calls - share * (whole - geometric) for share in (0, 0.5, 1)])


def simulated_differences(model: BareModel, options: Options, sampling: Sampling) -> Result:
    """From each option on the martingale that has its sum's exposure, to that on the sum."""
    value, error, status = np.zeros(len(options)), np.zeros(len(options)), np.zeros(len(options), np.int32)
    for basket, rows, strikes, certain in parts_of(fixings_baskets, model, options, by_prices=True):
        if certain:
            continue
        (weights, in_leg), prices = basket.weights, np.asarray(strikes.forwards)[:, 0, 0]
        blend = _still_held(weights * (basket.times > 0)[:, None] * (prices @ in_leg))
        spec, shape = basket._replace(blend=blend).setting(model, sampling)
        known = np.asarray(np.sum(basket.todays_shares * prices))
        found = estimate(spec, (basket.weights, strikes, known), _differences, shape, sampling)
        # A side on which no path ends has no noise, and is right to within any path's worth.
        best = np.nan_to_num(found.error, nan=np.inf).argmin(axis=0), np.arange(len(rows))
        value[rows], error[rows] = found.value[best], found.error[best] + found.error[1] / np.sqrt(sampling.paths)
    discount = np.asarray(options.discount)
    return Result(discount * value, discount * error, status)
