"""The jumps of a Wishart process, while nothing else moves. Their rates are then constant between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.models.stream import JumpStream
from jaxfwd.runtime.sums import total
from jaxfwd.simulation.state import MAX_EVENTS, PathShape, fired_size, likelihood_ratio, stretch_of


class Fired(NamedTuple):
    """For each stream, the sum of its jumps' `sizes` and how many were `expected` at its rate."""

    sizes: tuple[Float[Array, " paths"], ...]
    expected: tuple[Float[Array, " paths"], ...]
    likelihood: Float[Array, " paths"]

    def price_change(
        self, streams: tuple[JumpStream, ...], price_jumps: Float[Array, "contracts streams"]
    ) -> Float[Array, "contracts paths"]:
        """Of each log price, compensated."""
        each = zip(streams, self.sizes, self.expected, price_jumps.T[..., None])
        return total(size * jump - expected * stream.compensator(jump) for stream, size, expected, jump in each)


_Carry = tuple[Float[Array, " paths"], Float[Array, "n n paths"], Fired, Array]


def jumps_within(
    streams: tuple[JumpStream, ...],
    length: Float[Array, ""],
    matrices: Float[Array, "n n paths"],
    key: PRNGKeyArray,
    shape: PathShape,
) -> tuple[Float[Array, "n n paths"], Fired]:
    """The covariance after `length` years, and what fired."""
    stretch = stretch_of(length)

    def rate_of(stream: JumpStream, matrices: Array) -> Float[Array, " paths"]:
        excited = jnp.zeros(matrices.shape[-1]) if stream.feedback is None else jnp.tensordot(stream.feedback, matrices)
        return jnp.where(stream.intensity + excited < 0, 0, stream.intensity + excited) * stretch

    def one_event(carry: _Carry) -> _Carry:
        left, matrices, fired, count = carry
        sizes, likelihood = [], fired.likelihood
        uniform = 1 - jax.random.uniform(jax.random.fold_in(key, count), (3, len(left)), jnp.float32).astype(float)
        rates = [rate_of(stream, matrices) for stream in streams]
        drawn = [jax.lax.stop_gradient(rate) + shape.extra_rate for rate in rates]
        wait = -jnp.log(uniform[0]) / total(drawn)
        elapsed, level = jnp.where(wait < left, wait, left), jnp.where(wait < left, uniform[1] * total(drawn), jnp.inf)
        for stream, rate, drawn_at, so_far in zip(streams, rates, drawn, fired.sizes):
            fires, size = fired_size(stream.law, level, drawn_at, uniform[2])
            matrices += size * stream.size[..., None]
            sizes.append(so_far + size)
            if shape.derivative:
                likelihood *= likelihood_ratio(fires, rate, drawn_at) * jnp.exp((drawn_at - rate) * elapsed)
            level -= drawn_at
        expected = tuple(so_far + elapsed * rate for so_far, rate in zip(fired.expected, rates))
        return left - elapsed, matrices, Fired(tuple(sizes), expected, likelihood), count + 1

    ones = jnp.ones(matrices.shape[-1])
    nothing = (0 * ones,) * len(streams)
    first = (ones * jax.lax.stop_gradient(length), matrices, Fired(nothing, nothing, ones), jnp.int32(0))
    left, matrices, fired, _ = shape.repeat(lambda c: (c[0] > 0).any() & (c[3] < MAX_EVENTS), one_event, first)
    return matrices, fired._replace(sizes=tuple(jnp.where(left > 0, jnp.nan, each) for each in fired.sizes))
