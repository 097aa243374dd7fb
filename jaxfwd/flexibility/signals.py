"""What the holder knows at each decision, on each path: some forwards, and the volatility."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.exposure import Exposure, exposure_of, loadings_at
from jaxfwd.runtime.programs import unoptimised_on_cpu
from jaxfwd.simulation.curve import CurveState, CurveStream, advance, covariance_in, first_state, log_growth
from jaxfwd.simulation.state import PathShape, normals

# The forwards that are watched, by how far they are from a period to the last. The first is the period's own.
WATCHED = np.array([0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.75, 1])

Signals = Float[Array, "signals paths"]


class Reading(NamedTuple):
    """How the watched forwards move with the model's state, and with the spot factor."""

    exposure: Exposure
    spot: Float[Array, "*periods watched"]


class Watch(NamedTuple):
    """The same forwards `now`, and at the decision that was `length` years of the model's clock `earlier`."""

    length: Float[Array, "*periods"]
    now: Reading
    earlier: Reading


class Market(NamedTuple):
    """The spot factor is `∫ exp(−κ(t − s)) dW`, for which `κ` is the `reversion`."""

    stream: CurveStream
    reversion: Float[Array | np.ndarray, ""]


class MarketState(NamedTuple):
    curve: CurveState
    spot: Float[Array, " paths"]
    spot_variance: Float[Array, " 1"]


@unoptimised_on_cpu
def watches(model: BareModel, spot: BareModel, deliveries: Delivery, decided: Float[Array, " periods"]) -> Watch:
    """`deliveries` has the shape 2 × periods × watched. `spot` has the loading of the spot factor alone."""

    def reading(delivery: Delivery) -> Reading:
        return Reading(exposure_of(model, delivery), jnp.sum(exposure_of(spot, delivery).coefficients))

    both = jax.vmap(jax.vmap(jax.vmap(reading)))(deliveries)
    length = jnp.diff(elapsed(model.clock, deliveries.today[0, 0, 0], decided), prepend=0)
    return Watch(length, jax.tree.map(lambda leaf: leaf[0], both), jax.tree.map(lambda leaf: leaf[1], both))


def opening_state(market: Market, shape: PathShape) -> MarketState:
    return MarketState(first_state(market.stream, shape), jnp.zeros(shape.paths), jnp.zeros(1))


def next_state(market: Market, state: MarketState, watch: Watch, key: PRNGKeyArray, shape: PathShape) -> MarketState:
    (curve_key, spot_key), decay = jax.random.split(key), jnp.maximum(market.reversion * watch.length, 1e-20)
    kept, added = jnp.exp(-decay), -jnp.expm1(-2 * decay) / (2 * decay) * watch.length
    return MarketState(
        advance(market.stream, state.curve, watch.length, curve_key, shape),
        kept * state.spot + jnp.sqrt(added) * normals(spot_key, state.spot.shape),
        kept**2 * state.spot_variance + added,
    )


def _log_growth(market: Market, state: MarketState, reading: Reading) -> Float[Array, "watched paths"]:
    spot = reading.spot[:, None]
    return log_growth(market.stream, state.curve, reading.exposure) + spot * (
        state.spot - spot * state.spot_variance / 2
    )


def signals(market: Market, state: MarketState, reading: Reading, shape: PathShape) -> Signals:
    """The log growth of each watched forward. Then the volatility of their mean, and of the first against that."""
    loadings = loadings_at(market.stream.model, reading.exposure, jnp.zeros(()))
    directions = jnp.stack([mean := loadings.mean(axis=0), loadings[0] - mean])
    variances = jnp.tensordot(directions[:, :, None] * directions[:, None], covariance_in(state.curve, shape))
    return jnp.concatenate([_log_growth(market, state, reading), jnp.sqrt(jnp.maximum(variances, 0))])


def slope_to_scale(market: Market, state: MarketState, reading: Reading) -> Float[Array, " paths"]:
    """Of the log growth of a period's own price, as every loading and price jump grows by the same share."""
    own = jax.tree.map(lambda leaf: leaf[:1], reading)
    return jax.jvp(lambda reading: _log_growth(market, state, reading)[0], (own,), (own,))[1]
