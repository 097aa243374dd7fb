"""The jumps of a Wishart process, while nothing else moves. Their rates are then constant between them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.models.stream import JumpStream
from jaxfwd.runtime.sums import total
from jaxfwd.simulation.state import MAX_EVENTS, PathShape, fired_size, likelihood_ratio, stretch_of

_Carry = tuple[Float[Array, " paths"], Float[Array, "n n paths"], Float[Array, "contracts paths"], Array, Array]


def jumps_within(
    streams: tuple[JumpStream, ...],
    price_jumps: Float[Array, "contracts streams"],
    length: Float[Array, ""],
    matrices: Float[Array, "n n paths"],
    key: PRNGKeyArray,
    shape: PathShape,
) -> tuple[Float[Array, "n n paths"], Float[Array, "contracts paths"], Float[Array, " paths"]]:
    """The covariance after `length` years, the compensated change in each log price, and the likelihood."""
    stretch = stretch_of(length)

    def rate_of(stream: JumpStream, matrices: Array) -> Float[Array, " paths"]:
        excited = jnp.zeros(matrices.shape[-1]) if stream.feedback is None else jnp.tensordot(stream.feedback, matrices)
        return jnp.where(stream.intensity + excited < 0, 0, stream.intensity + excited) * stretch

    def one_event(carry: _Carry) -> _Carry:
        left, matrices, change, likelihood, count = carry
        uniform = 1 - jax.random.uniform(jax.random.fold_in(key, count), (3, len(left)), jnp.float32).astype(float)
        rates = [rate_of(stream, matrices) for stream in streams]
        drawn = [jax.lax.stop_gradient(rate) + shape.extra_rate for rate in rates]
        wait = -jnp.log(uniform[0]) / total(drawn)
        elapsed, level = jnp.where(wait < left, wait, left), jnp.where(wait < left, uniform[1] * total(drawn), jnp.inf)
        for stream, rate, drawn_at, jump in zip(streams, rates, drawn, price_jumps.T[..., None]):
            fires, size = fired_size(stream.law, level, drawn_at, uniform[2])
            matrices += size * stream.size[..., None]
            change += size * jump - elapsed * rate * stream.compensator(jump)
            if shape.derivative:
                likelihood *= likelihood_ratio(fires, rate, drawn_at) * jnp.exp((drawn_at - rate) * elapsed)
            level -= drawn_at
        return left - elapsed, matrices, change, likelihood, count + 1

    ones = jnp.ones(matrices.shape[-1])
    first = (
        ones * jax.lax.stop_gradient(length),
        matrices,
        jnp.zeros((len(price_jumps), len(ones))),
        ones,
        jnp.int32(0),
    )
    left, matrices, change, likelihood, _ = shape.repeat(
        lambda c: (c[0] > 0).any() & (c[4] < MAX_EVENTS), one_event, first
    )
    return matrices, jnp.where(left > 0, jnp.nan, change), likelihood
